"""A quadratic Hamiltonian over a whole run, and its exact propagator.

    H/m = Σ_j [V_j²/2 − a_j(t) X_j] + Σ_jk K_jk(t) X_j X_k/2,    V = P/m

The coordinates are mass-weighted, X_j = √(m_j/m) x_j, so that K is symmetric for any mix of
species. They count from the ions' classical path. No rotating-wave approximation is made.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Floats
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.oscillators import OMEGA_UNIT


@dataclass(frozen=True, eq=False)
class ModeBasis:
    """D modes in whose Fock bases states are written."""

    omega: Floats
    """(D,)."""
    vectors: Floats
    """(D, D): orthonormal columns, in the coordinates of a Hamiltonian."""

    @classmethod
    def of(cls, given: "ModeBasis | Floats") -> "ModeBasis":
        """`given` itself, or for frequencies (D,) the basis with one mode for each coordinate."""
        return given if isinstance(given, ModeBasis) else cls(given, np.eye(len(given)))

    def lengths(self, mass: float) -> Floats:
        """(2D,): what one unit of each quadrature is in a flow that is weighted to `mass`."""
        length = np.sqrt(hbar / (mass * self.omega))
        return np.append(length, length * self.omega / OMEGA_UNIT)

    def projected(self, rows: Floats) -> Floats:
        """`rows` (2D, K) of positions and then velocities, along the modes."""
        return (self.vectors.T @ rows.reshape(2, len(self.omega), -1)).reshape(rows.shape)


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """A run from start to end. An interval that recurs is the same object, and is solved once."""

    mass: float
    """The m to which the coordinates are weighted."""
    intervals: tuple[Interval, ...]

    @cached_property
    def edges(self) -> Floats:
        """The time at which each interval starts, and then the end."""
        return np.cumsum([0.0, *(interval.duration for interval in self.intervals)])

    @property
    def duration(self) -> float:
        """In seconds."""
        return float(self.edges[-1])

    def between(self, start: float, end: float) -> "Hamiltonian":
        """The part from `start` to `end`. The maps of consecutive parts compose."""
        intervals = tuple(self._intervals_between(start, end))
        return self if intervals == self.intervals else replace(self, intervals=intervals)

    def propagator(self, start: ModeBasis | Floats, end: ModeBasis | Floats) -> AffineMap:
        """The lab-frame map from the Fock bases `start` to the Fock bases `end`.

        Plain frequencies (D,) stand for bases with one mode along each coordinate.
        """
        start, end = ModeBasis.of(start), ModeBasis.of(end)
        flow = self._flow if self.intervals else AffineMap.identity(len(start.omega))
        rows = end.projected(np.column_stack([start.projected(flow.matrix.T).T, flow.shift]))
        rows /= end.lengths(self.mass)[:, None]
        return AffineMap(rows[:, :-1] * start.lengths(self.mass), rows[:, -1])

    @cached_property
    def _flow(self) -> AffineMap:
        """The classical map of (X, Ẋ/OMEGA_UNIT) over all intervals."""
        flow = self.intervals[0].flow
        for interval in self.intervals[1:]:
            flow = interval.flow @ flow
        return flow

    @property
    def _slack(self) -> float:
        """Times closer than this differ only by the rounding of their sums."""
        return 1e-13 * self.duration

    def _intervals_between(self, start: float, end: float) -> Iterator[Interval]:
        """The intervals that lie between two times, with those at either end cut to fit."""
        first = int(np.searchsorted(self.edges, start + self._slack, side="right")) - 1
        for index in range(max(first, 0), len(self.intervals)):
            interval, (opens, closes) = self.intervals[index], self.edges[index : index + 2]
            if max(opens, start) >= end - self._slack:
                return
            whole = start <= opens + self._slack and closes <= end + self._slack
            yield interval if whole else interval.between(start - opens, end - opens)
