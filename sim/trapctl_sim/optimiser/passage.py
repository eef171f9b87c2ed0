"""Where the phonons are during a planned layer, and so how much a disturbance costs.

The modes follow i ȧ = H(t) a in the rotating-wave approximation, so that a(t) = U(t) a. A detuning
δ_j(t) then acts on the input as the generator G = Σ_j ∫ δ_j a† U† |j⟩⟨j| U a dt, and costs Var G.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from math import ceil
from typing import Self

import numpy as np
from scipy.linalg import expm

from trapctl.arrays import Complexes, Floats
from trapctl.model.moments import Spread
from trapctl.schedule.crosstalk import RESONANT
from trapctl.schedule.layers import Layer
from trapctl.units import UM, US

_STEP = 0.2 * US
"""Within ramps. It is short against the beat between any two modes."""
_CELLS_A_HOLD = 12


@dataclass(frozen=True, eq=False)
class Passage:
    """T cells of a layer of M modes, whose states have the moments `spread`."""

    spread: Spread
    times: Floats
    """(T,): the middle of each cell."""
    widths: Floats
    omega: Floats
    """(T, M)."""
    flows: Complexes
    """(T, M, M): U in the middle of each cell."""
    whole: Complexes
    """(M, M): U at the end, in the normal modes of the idle ions. Their mixing never adds up."""

    @classmethod
    def through(cls, layer: Layer, coupling: Floats, spread: Spread) -> Self:
        """That of states with `spread` through `layer`, whose modes start with `coupling` c_jk."""
        marks = [0.0, *(time for span in layer.busy_spans() for time in span[:2]), layer.duration]
        parts = [
            np.linspace(start, end, 1 + (ceil((end - start) / _STEP) if k % 2 else _CELLS_A_HOLD))
            for k, (start, end) in enumerate(pairwise(marks))
        ]
        edges = np.unique(np.concatenate(parts))
        times, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        omega, (x, z) = np.sqrt(layer.omega_squared(times)), layer.start.places.T
        nearness = (_distances(x, z) / _distances(x, layer.z(times))) ** 3
        hopping = coupling * nearness / (2 * np.sqrt(omega[:, None] * omega[..., None]))
        rates, modes = np.linalg.eigh(hopping + omega[:, None] * np.eye(len(x)))
        halves = modes * np.exp(-0.5j * rates * widths[:, None])[:, None] @ modes.mT
        steps = [halves[0], *(halves[1:] @ halves[:-1])]
        flows = np.array(list(accumulate(steps, lambda done, step: step @ done)))
        before, after = (_normal_modes(hopping[end], omega[end]) for end in (0, -1))
        return cls(spread, times, widths, omega, flows, after.T @ halves[-1] @ flows[-1] @ before)

    @cached_property
    def kick_costs(self) -> Floats:
        """(T, M): the infidelity for each phonon that a random force adds, Var x + Var p."""
        return np.asarray(self._shares @ np.diag(self.spread.covariance).reshape(2, -1).sum(axis=0))

    @cached_property
    def number_variances(self) -> Floats:
        """(T, M): Var n of each mode, with the terms that keep the number of phonons."""
        shares, phonons = self._shares, self._phonons
        own = np.array([self.spread.variance(_quadratic(np.diag(j))) for j in np.eye(len(phonons))])
        mean = shares @ phonons
        return np.asarray(shares**2 @ (own - phonons * (phonons + 1)) + mean * (mean + 1))

    def detuning_covariance(self, shapes: Floats) -> Floats:
        """(S, M, S, M): Cov G, for a unit detuning of each mode with each of `shapes` (S, T)."""
        count = self.omega.shape[1]
        rows = self.flows.transpose(1, 0, 2)
        weighted = (shapes * self.widths)[:, None, :, None] * rows
        generators = [
            _quadratic(one) for one in (rows.conj().mT @ weighted).reshape(-1, count, count)
        ]
        gradients = np.array([self.spread.gradient(one).ravel() for one in generators])
        covariance = np.reshape(generators, gradients.shape) @ gradients.T
        return np.asarray(covariance.reshape(len(shapes), count, len(shapes), count))

    def crosstalk(self, partners: tuple[int, ...]) -> float:
        """The cost of all hopping but that among the modes `partners`, if every mode is in use."""
        strayed = np.abs(self.whole) ** 2
        strayed[np.ix_(partners, partners)] = 0
        np.fill_diagonal(strayed, 0)
        # Earlier gates may have carried any of the states here.
        phonons = self._phonons.mean()
        return float(strayed.sum() * phonons * (phonons + 1))

    @cached_property
    def _shares(self) -> Floats:
        return np.abs(self.flows) ** 2

    @cached_property
    def _phonons(self) -> Floats:
        squares = np.diag(self.spread.covariance) + self.spread.mean**2
        return np.asarray((squares.reshape(2, -1).sum(axis=0) - 1) / 2)


def _normal_modes(hopping: Floats, omega: Floats) -> Floats:
    """(M, M): each mode at `omega`, with what the `hopping` mixes into it of those far from it."""
    gaps = omega - omega[:, None]
    return np.asarray(expm(hopping / np.where(np.abs(gaps) > RESONANT, gaps, np.inf)))


def _distances(x: Floats, z: Floats) -> Floats:
    """(..., M, M) between wells at `x` (M,) and `z` (..., M). None counts as closer than 1 µm."""
    return np.maximum(np.hypot(x[:, None] - x, z[..., None] - z[..., None, :]), UM)


def _quadratic(hermitian: Complexes | Floats) -> Floats:
    """The generator of `moments` that is a† · `hermitian` · a."""
    count = len(hermitian)
    generator = np.zeros((2 * count + 1, 2 * count + 1))
    generator[:count, :count] = generator[count:-1, count:-1] = hermitian.real
    generator[count:-1, :count], generator[:count, count:-1] = hermitian.imag, -hermitian.imag
    return generator
