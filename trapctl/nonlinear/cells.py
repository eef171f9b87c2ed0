"""Spans of a run over which the slow anharmonic terms are integrated in one go.

Within a cell each ladder operator is a fast phase exp(−i∫ω dt) times a slow envelope. The envelope
is taken from the exact harmonic motion at a few nodes and is interpolated between them, while the
phases are integrated exactly (Filon's method). A cell may thus span any number of periods, and a
ramp that crosses a resonance gets its Landau-Zener amplitude with the right phase.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Bools, Complexes, Floats, Ints
from trapctl.gaussian.interval import Interval
from trapctl.nonlinear.couplings import Anharmonicity
from trapctl.nonlinear.local_modes import (
    LocalModes,
    hopping_rates,
)
from trapctl.nonlinear.terms import (
    NO_MODE,
    NonlinearTerms,
    Occupation,
    is_cubic,
    may_resonate,
    slow_terms,
)

AnharmonicityAt: TypeAlias = Callable[[Interval, Ints], Anharmonicity]
"""Gives the anharmonic terms in K groups (K,) of an interval."""

_NEGLIGIBLE_CUBIC, _NEGLIGIBLE_QUARTIC = 1e-5, 1e-8
"""In rad. A term that gathers less in a cell costs under 1e-8 on ten phonons."""
_NEIGHBOUR_ANGLE = 3e-5
"""In rad. Two ions whose Coulomb cubic term gathers less exchange under 1e-9 of a phonon pair."""


@dataclass(frozen=True, eq=False)
class Quadrature:
    """∫H dt/ħ over a cell, as a weighted sum of T terms at each of n nodes."""

    terms: NonlinearTerms
    times: Floats
    """(K,): the times into the cell at which the terms have their rates."""
    modes: Ints
    """(L,): the local modes that occur in the terms."""
    weights: Complexes
    """(n, T), in rad."""
    operators: Callable[[Floats], Complexes]
    """Gives the ladder operators (n, L, K) of those modes, as coefficients of the input's ℓ, from
    the flow (2D, K) at the start of the cell."""
    hopping_angle: float = 0.0
    """The largest κt, in rad, through which the states hop between modes in a hold."""
    is_resolved: bool = True
    """False if the nodes are too few to follow the hopping between the modes."""


class Cell(ABC):
    """One interval, for coordinates that are weighted to `mass`."""

    def __init__(self, interval: Interval, mass: float, anharmonicity: AnharmonicityAt) -> None:
        self.interval, self.mass, self._anharmonicity_at = interval, mass, anharmonicity
        self.middle = len(interval.durations) // 2
        self.stiffness = interval.mean_stiffness(self.middle)
        self.modes = LocalModes.of(self.stiffness, interval.own_stiffness((0, 0)).shape[-1])

    @property
    @abstractmethod
    def omega(self) -> Floats:
        """(G, D): the frequencies of `modes`, from the start of the cell to its end."""

    @property
    @abstractmethod
    def times(self) -> Floats:
        """(G,): the times into the cell at which the modes have `omega`."""

    @abstractmethod
    def quadrature(self, occupation: Occupation, spans: Floats | float) -> Quadrature:
        """The integral of the terms that act on `occupation`. See `slow_terms` for `spans`."""

    def shared(self, contents: Floats) -> Floats:
        """The most (D, ...) that each mode comes to hold, starting from `contents` (D, ...)."""
        return contents

    def needs_dividing(self, occupation: Occupation) -> bool:
        """Whether the occupied modes change too much for one cell."""
        return False

    @cached_property
    def neighbours(self) -> Bools:
        """(N, N): the pairs of ions whose Coulomb cubic term, about 3κ·x₀/d, counts here."""
        rates = hopping_rates(self.stiffness, self.modes.axes)
        if self.interval.positions is None:
            return np.zeros(rates.shape, bool)
        places = self.interval.positions[self.middle]
        distances = np.linalg.norm(places[:, None] - places, axis=-1)
        zero_point = np.sqrt(hbar / (2 * self.mass * self.modes.omega.max()))
        return np.asarray(
            rates * zero_point * self.interval.duration > _NEIGHBOUR_ANGLE * distances
        )

    def _slow_terms(
        self, groups: Ints, omega: Floats, occupation: Occupation, spans: Floats | float
    ) -> NonlinearTerms:
        """The terms worth integrating, in the `groups` (K,) where the modes have `omega` (K, D)."""
        anharmonicity = self._anharmonicity_at(self.interval, groups)
        terms = slow_terms(anharmonicity, self.modes, omega, occupation, self.neighbours, spans)
        is_strong = worth_keeping(terms, np.abs(terms.rates).max(axis=0) * self.interval.duration)
        return terms.only(is_strong & may_resonate(terms, self.omega))


def advanced(flow: Floats, interval: Interval) -> Floats:
    """The `flow` (2D, K) after one more `interval`. Its last column is the constant part."""
    later = interval.flow.matrix.astype(flow.dtype, copy=False) @ flow
    later[:, -1] += interval.flow.shift
    return later


def worth_keeping(terms: NonlinearTerms, angles: Floats) -> Bools:
    """Which `terms` are worth keeping, if they gather these `angles` (T,) in a cell."""
    return angles > np.where(is_cubic(terms.modes), _NEGLIGIBLE_CUBIC, _NEGLIGIBLE_QUARTIC)


def modes_used_by(terms: NonlinearTerms) -> Ints:
    """The modes that occur in `terms`, in rising order."""
    return np.unique(terms.modes[terms.modes != NO_MODE])
