"""The Hamiltonian of the computing modes, and its exact propagator.

    H/m = Σ_j [V_j²/2 + ω_j(t)² X_j²/2 − a_j(t) X_j] + Σ_{j>k} c_jk(t) X_j X_k

with V = P/m. No rotating-wave approximation is made.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Floats
from trapctl.gaussian.flows import OMEGA_UNIT, changing_flow, steady_flow
from trapctl.gaussian.maps import AffineMap


@dataclass(frozen=True, eq=False)
class Interval:
    """A span of time, as G groups of S slices in each of which H is constant.

    A hold is one group of one slice, however long. Elsewhere a slice turns the fastest mode by
    about 0.2 rad, and the values are set so that pairs of slices make a fourth-order Magnus step:
    see `slices`. A group lasts about half a period. Slices of zero duration fill the last group.
    """

    durations: Floats
    """(G, S) in s."""
    omega_squared: Floats
    """(G, S, N) in rad²/s², with the Coulomb shift."""
    acceleration: Floats
    """(G, S, N): the force per mass a_j, in m/s²."""
    coupling: Floats
    """(G, N, N): c_jk in rad²/s², with a zero diagonal."""
    volts: Floats | None = None
    """(G, C): each group's mean voltages on the electrodes. An ideal run has none."""

    @classmethod
    def steady(cls, duration: float, omega_squared: Floats, coupling: Floats) -> "Interval":
        """A hold with no force."""
        values = omega_squared[None, None]
        return cls(np.array([[duration]]), values, np.zeros_like(values), coupling[None])

    @cached_property
    def duration(self) -> float:
        return float(self.durations.sum())

    @property
    def is_steady(self) -> bool:
        return self.durations.size == 1

    @cached_property
    def flow(self) -> AffineMap:
        """The classical map of (X, V/OMEGA_UNIT), in metres."""
        solve = steady_flow if self.is_steady else changing_flow
        return solve(self.durations, self.omega_squared, self.acceleration, self.coupling)

    def between(self, start: float, end: float) -> "Interval":
        """The part from `start` to `end`, counted from the start of this interval."""
        edges = np.clip(np.append(0.0, self.durations.cumsum()), start, end)
        durations = np.diff(edges).reshape(self.durations.shape)
        kept = durations.any(axis=1)
        return Interval(
            durations[kept],
            self.omega_squared[kept],
            self.acceleration[kept],
            self.coupling[kept],
            None if self.volts is None else self.volts[kept],
        )


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """A run from start to end. A interval that recurs is the same object, and is solved once."""

    mass: float
    intervals: tuple[Interval, ...]
    rest_start: Floats
    """(N,): the X at which the input states are centred, in metres."""
    rest_end: Floats
    """(N,): the X from which the final states are measured."""

    @cached_property
    def edges(self) -> Floats:
        """The time at which each interval starts, and then the end."""
        return np.cumsum([0.0, *(interval.duration for interval in self.intervals)])

    @property
    def duration(self) -> float:
        return float(self.edges[-1])

    def between(self, start: float, end: float) -> "Hamiltonian":
        """The part from `start` to `end`. The maps of consecutive parts compose."""
        return replace(
            self,
            intervals=tuple(self._intervals_between(start, end)),
            rest_end=self.rest_end if end >= self.duration - self._slack else self.rest_start,
        )

    def propagator(self, omega_start: Floats, omega_end: Floats) -> AffineMap:
        """The lab-frame map from the Fock bases at `omega_start` to those at `omega_end`."""
        flow = AffineMap.identity(len(omega_start))
        for interval in self.intervals:
            flow = interval.flow @ flow
        start, end = self._lengths(omega_start), self._lengths(omega_end)
        still = np.zeros_like(self.rest_start)
        shift = flow.matrix @ np.append(self.rest_start, still) + flow.shift
        return AffineMap(
            flow.matrix * start / end[:, None], (shift - np.append(self.rest_end, still)) / end
        )

    def _lengths(self, omega: Floats) -> Floats:
        """What one unit of each quadrature is in the coordinates of `Interval.flow`."""
        length = np.sqrt(hbar / (self.mass * omega))
        return np.append(length, length * omega / OMEGA_UNIT)

    @property
    def _slack(self) -> float:
        """Times closer than this differ only by the rounding of their sums."""
        return 1e-13 * self.duration

    def _intervals_between(self, start: float, end: float) -> Iterator[Interval]:
        first = int(np.searchsorted(self.edges, start + self._slack, side="right")) - 1
        for index in range(max(first, 0), len(self.intervals)):
            interval, (opens, closes) = self.intervals[index], self.edges[index : index + 2]
            if max(opens, start) >= end - self._slack:
                return
            whole = start <= opens + self._slack and closes <= end + self._slack
            yield interval if whole else interval.between(start - opens, end - opens)
