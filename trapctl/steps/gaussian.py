"""The steps `gaussian`, `two_mode_squeeze`, `cz` and `sum`, which squeeze as well as mix.

The Bloch-Messiah decomposition turns each into a mesh of beamsplitters, a squeeze of each mode,
and another mesh. The squeezes are played side by side.
"""

from collections.abc import Iterator
from math import asinh, pi, sinh
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from trapctl.arrays import Complexes
from trapctl.errors import InputError
from trapctl.files.spec import TYPED_DIGITS, Real
from trapctl.gaussian.bloch_messiah import BlochMessiah
from trapctl.gaussian.maps import AffineMap, quadratures, symplectic_form
from trapctl.recipes.mesh import decompose
from trapctl.recipes.step import RoutedGate, Routing, gates_of
from trapctl.steps.beamsplitter import Beamsplitter, HoppingStep, TwoIonStep, between_neighbours
from trapctl.steps.phase import Phase
from trapctl.steps.squeeze import MAX_R, NO_SQUEEZE, Squeeze

_MAX_S = round(2 * sinh(MAX_R))
"""The strongest `cz` or `sum`, whose squeezes are the strongest that a step may ask for."""
_NEGLIGIBLE_PHASE = 1e-9
"""A phase below this, in radians, is a rounding error of the decomposition, and is not played."""


class _SqueezingStep(HoppingStep):
    """A step that is decomposed into beamsplitters and squeezes.

    Its `ramp_us` is the length of the squeezes' drive. The beamsplitters choose their own ramps.
    """

    @property
    def heisenberg(self) -> AffineMap:
        """What the step does to (x_1 … x_N, p_1 … p_N) of its ions, in the order listed."""
        raise NotImplementedError

    def _squeeze(self, r: float, keys: dict[str, Any]) -> Squeeze:
        """Make one of the step's squeezes, of a class whose refusal names the step's own key."""
        return Squeeze(r=r, **keys)

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        if not routing.is_tuned:
            raise InputError(
                f'{self.gate} needs its phases set, and method = "paper" leaves them as they fall. '
                'Use method = "tuned".'
            )
        order = self._order_along_chain(routing)
        ions = [self.ions[place] for place in order]
        parts = BlochMessiah.of(self.heisenberg.block(order))
        if parts.r.max() <= NO_SQUEEZE:
            yield from self._passive(parts.last @ parts.first, ions, routing)
            return

        # The first mesh would end with phase gates. The squeezes turn their axes to match instead,
        # and the last mesh takes over those phases.
        mixers, phases = decompose(parts.first)
        yield from self._mesh(mixers, ions, routing)
        for ion, r, angle in zip(ions, parts.r.tolist(), np.angle(phases).tolist(), strict=True):
            if r > NO_SQUEEZE:
                keys = self.model_dump(include={"ramp_us", "settle_us"})
                keys |= {"ions": (ion,), "phi_pi": 1 - 2 * angle / pi}
                yield from gates_of(self._squeeze(min(r, MAX_R), keys), routing)
        yield from self._passive(parts.last * phases, ions, routing)

    def _passive(
        self, unitary: Complexes, ions: list[int], routing: Routing
    ) -> Iterator[RoutedGate]:
        """Route the passive map a → `unitary` a.

        Each final phase joins the last gate on its mode.
        """
        mixers, phases = decompose(unitary)
        phases = phases.copy()
        for place, (k, mixer) in reversed(list(enumerate(mixers))):
            mixers[place] = k, phases[k : k + 2, None] * mixer
            phases[k : k + 2] = 1
        yield from self._mesh(mixers, ions, routing)
        for ion, angle in zip(ions, np.angle(phases).tolist(), strict=True):
            if abs(angle) > _NEGLIGIBLE_PHASE:
                turn = Phase(ions=(ion,), phi_pi=-angle / pi, settle_us=self.settle_us)
                yield from gates_of(turn, routing)

    def _mesh(
        self, mixers: list[tuple[int, Complexes]], ions: list[int], routing: Routing
    ) -> Iterator[RoutedGate]:
        keys = self._shared_keys | {"ramp_us": None}
        for k, unitary in mixers:
            pair = Beamsplitter(ions=(ions[k], ions[k + 1]), **keys)
            yield from between_neighbours(pair, unitary, routing)


class _MatrixSqueeze(Squeeze):
    """One of the squeezes of a `gaussian` step."""

    too_fast_advice = (
        f"{Squeeze.too_fast_advice} A symplectic matrix with the largest singular value exp(r) "
        "needs a squeeze by r."
    )


class Gaussian(_SqueezingStep):
    """Apply the map r → `symplectic` r, on r = (x_1 … x_N, p_1 … p_N) of the ions as listed."""

    gate: Literal["gaussian"] = "gaussian"
    symplectic: tuple[tuple[Real, ...], ...]
    """The rows of the 2N × 2N symplectic matrix."""

    @model_validator(mode="after")
    def _is_symplectic(self) -> Self:
        count = len(self.ions)
        if len(self.symplectic) != 2 * count or {*map(len, self.symplectic)} != {2 * count}:
            raise ValueError(f"for {count} ions the matrix must be {2 * count} × {2 * count}")
        matrix = np.array(self.symplectic)
        r = np.log(max(1.0, float(np.linalg.norm(matrix, 2))))
        if r > MAX_R + TYPED_DIGITS:
            raise ValueError(f"the matrix squeezes by r = {r:.3g}, and the limit is {MAX_R:g}")
        form, allowed = symplectic_form(count), TYPED_DIGITS * max(1.0, np.abs(matrix).max())
        if (defect := np.abs(matrix @ form @ matrix.T - form).max()) <= allowed:
            return self
        paired = np.argsort(np.reshape(quadratures(range(count), count), (2, -1)).T.ravel())
        reordered = matrix[np.ix_(paired, paired)]
        hint = ""
        if np.abs(reordered @ form @ reordered.T - form).max() <= allowed:
            hint = ". It seems to be ordered x_1, p_1, x_2, …: put all x before all p"
        raise ValueError(f"the matrix is not symplectic: S J Sᵀ is {defect:.2g} off J{hint}")

    @property
    def heisenberg(self) -> AffineMap:
        return AffineMap.linear(np.array(self.symplectic))

    def _squeeze(self, r: float, keys: dict[str, Any]) -> Squeeze:
        return _MatrixSqueeze(r=r, **keys)


class TwoModeSqueeze(_SqueezingStep, TwoIonStep):
    """Squeeze two ions jointly by exp(ξ* ab − ξ a†b†), with ξ = r·e^(iφ)."""

    gate: Literal["two_mode_squeeze"] = "two_mode_squeeze"
    r: Real = Field(ge=-MAX_R, le=MAX_R)
    """The strength r of the squeeze."""
    phi_pi: Real = 0.0
    """The phase φ of the squeeze."""

    @property
    def heisenberg(self) -> AffineMap:
        crossed = -np.exp(1j * pi * self.phi_pi) * np.sinh(self.r) * np.eye(2)[::-1]
        return AffineMap.from_ladder(np.cosh(self.r) * np.eye(2, dtype=complex), crossed)


class _ShearSqueeze(Squeeze):
    """One of the two squeezes of a `cz` or a `sum` of strength `s`, for which sinh r = s/2."""

    s: float

    strength_key = "s"

    @property
    def signed_r(self) -> float:
        return asinh(self.s / 2)


class _Shear(_SqueezingStep, TwoIonStep):
    """A step that shifts each ion's quadrature by `s` times one of the other's."""

    s: Real = Field(1.0, ge=-_MAX_S, le=_MAX_S)
    """The strength s of the gate."""

    def _squeeze(self, r: float, keys: dict[str, Any]) -> Squeeze:
        return _ShearSqueeze(r=r, s=abs(self.s), **keys)


class Cz(_Shear):
    """Apply exp(i s x_a x_b), with x = (a + a†)/√2. For s = 1 it is the CZ of GKP qubits."""

    gate: Literal["cz"] = "cz"

    @property
    def heisenberg(self) -> AffineMap:
        matrix = np.eye(4)
        matrix[2, 1] = matrix[3, 0] = self.s
        return AffineMap.linear(matrix)


class Sum(_Shear):
    """Apply exp(−i s x_a p_b). For s = 1 it is a CNOT of GKP qubits, controlled by the first."""

    gate: Literal["sum"] = "sum"

    @property
    def heisenberg(self) -> AffineMap:
        matrix = np.eye(4)
        matrix[1, 0], matrix[2, 3] = self.s, -self.s
        return AffineMap.linear(matrix)
