"""The step `interferometer`: any passive map on N ions, as a mesh of two-mode gates."""

from collections.abc import Iterator
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from trapctl.errors import InputError
from trapctl.files.spec import TYPED_DIGITS, Complex
from trapctl.recipes.mesh import decompose
from trapctl.recipes.step import RoutedGate, Routing, gates_of
from trapctl.steps.beamsplitter import Beamsplitter, HoppingStep, between_neighbours
from trapctl.steps.phase import Phase


class Interferometer(HoppingStep):
    """Apply the passive map a_j → Σ_k unitary[j][k] a_k on the ions, in the order listed."""

    gate: Literal["interferometer"] = "interferometer"
    unitary: tuple[tuple[Complex, ...], ...]
    """The rows of the N × N unitary matrix. It is played at most N beamsplitters deep."""

    @model_validator(mode="after")
    def _is_unitary(self) -> Self:
        size = len(self.ions)
        if len(self.unitary) != size or any(len(row) != size for row in self.unitary):
            raise ValueError(f"for {size} ions the unitary must be {size} × {size}")
        matrix = np.array(self.unitary)
        defect = np.abs(matrix @ matrix.conj().T - np.eye(size)).max()
        if defect > TYPED_DIGITS:
            raise ValueError(f"the matrix is not unitary: U U† is {defect:.2g} off the identity")
        return self

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        if not routing.is_tuned:
            raise InputError(
                'an interferometer needs its phases set, and method = "paper" leaves them as they '
                'fall. Use method = "tuned".'
            )
        order = self._order_along_chain(routing)
        ions = np.array(self.ions)[order].tolist()
        mixers, phases = decompose(np.array(self.unitary)[np.ix_(order, order)])
        for k, unitary in mixers:
            pair = Beamsplitter(ions=(ions[k], ions[k + 1]), **self._shared_keys)
            yield from between_neighbours(pair, unitary, routing)
        for ion, angle in zip(ions, np.angle(phases).tolist(), strict=True):
            turn = Phase(ions=(ion,), phi_pi=-angle / np.pi, settle_us=self.settle_us)
            yield from gates_of(turn, routing)
