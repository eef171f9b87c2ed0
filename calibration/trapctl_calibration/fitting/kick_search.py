"""The search for a mode's displacement α, from whether trial trims g leave the mode cold.

With n̄ thermal phonons, the mode is cold with the chance exp(−|α − g|²/(1 + n̄))/(1 + n̄). That is
next to nothing unless g lies within about one of α, so a large kick gives no hint of its direction
and the plane has to be combed. The search keeps the probability of every α on a grid, and always
tries the trims that are then the most likely to hit.
"""

from functools import cache
from math import ceil, tau

import numpy as np
from scipy.spatial import KDTree

from trapctl.arrays import Complexes, Floats, Ints

LARGEST_KICK = 32.0
"""The largest |α| that is searched for. That is a thousand phonons, and about as many trims."""
TRIANGLE: list[complex] = np.exp(1j * tau * np.arange(3) / 3).tolist()
"""Three trims at a distance of one about a point, which between them tell the direction of α."""
_TRIM_SPACING = 2.0
"""The distance between trial trims. Midway between three, a quarter of the shots are still cold."""
_GRID_SPACING = _TRIM_SPACING / 3
"""The distance between the values of α that are told apart."""
_THERMAL, _THERMAL_PRIOR = np.array([0.1, 0.7, 2.5]), np.array([0.7, 0.25, 0.05])
"""The n̄ that a cooled mode may have, and how common each is taken to be."""
_MISREAD, _MISREAD_PRIOR = np.array([0.015, 0.05, 0.15]), np.array([0.6, 0.35, 0.05])
"""The chances that a shot is misread, and how common each is taken to be."""
_CATCH, _SURE = 1.1, 0.95
"""The search ends when α lies within the first number of its estimate with the second as the
probability. A triangle of trims about the estimate then sees α from all its corners."""
_WORTH_TRYING = 0.03
"""A trim is tried only if it is at least this likely to hit, relative to the best one."""
_NEVER_COLD_PRIOR = 0.01
"""The chance that no trim leaves a mode cold, because it is poorly cooled or cannot be reached."""
_HOPELESS = 0.9
"""The search is given up once that has become this probable."""


class KickSearch:
    """What is known so far of the kick of one mode.

    Small kicks are the more likely: the prior falls as 1/(1 + |α|²)^(3/2).
    """

    def __init__(self) -> None:
        self._kicks = _lattice(_GRID_SPACING)
        of_kicks = (1 + np.abs(self._kicks) ** 2) ** -1.5
        of_labs = np.outer(_THERMAL_PRIOR, _MISREAD_PRIOR)
        self._log_weights = np.log(np.multiply.outer(of_labs, of_kicks / of_kicks.sum()))
        self._log_never_cold = np.log(_NEVER_COLD_PRIOR * _MISREAD_PRIOR)

    def add(self, trim: complex, cold: float, shots: int) -> None:
        """Take in that a `trim` has left the mode `cold` in this share of so many `shots`."""

        def log_likelihood(chance: Floats) -> Floats:
            return np.asarray(shots * (cold * np.log(chance) + (1 - cold) * np.log1p(-chance)))

        # Only the ratio to a mode that is never cold is kept, which is one far from the trim.
        squares = np.abs(self._kicks - trim) ** 2
        near = np.flatnonzero(squares < 8 * (1 + _THERMAL.max()))
        widths, misread = 1 + _THERMAL[:, None, None], _MISREAD[:, None]
        chances = misread + (1 - 2 * misread) * np.exp(-squares[near] / widths) / widths
        self._log_weights[..., near] += log_likelihood(chances) - log_likelihood(misread)
        self._log_weights += log_likelihood(misread)
        self._log_never_cold += log_likelihood(_MISREAD)

    @property
    def estimate(self) -> complex:
        """The mean α within the most probable patch of the plane."""
        chances = self._chances()
        peak = self._kicks[chances.argmax()]
        patch = np.abs(self._kicks - peak) < _TRIM_SPACING
        return complex(np.average(self._kicks[patch], weights=chances[patch] + 1e-300))

    @property
    def is_found(self) -> bool:
        """Whether the `estimate` is near enough to the kick for a fit to take over."""
        return bool(self._chances()[np.abs(self._kicks - self.estimate) < _CATCH].sum() > _SURE)

    def next_trims(self, most: int) -> list[complex]:
        """Up to so many trims, the most promising first. There are none if the search has ended."""
        chances = self._chances()
        if self.is_found or chances.sum() < 1 - _HOPELESS:
            return []
        by_trim = np.bincount(_nearest_trims(), chances)
        best = np.argsort(-by_trim.round(12), kind="stable")[:most]
        if most >= len(TRIANGLE) and by_trim[best[: len(TRIANGLE)]].sum() > 0.5:
            # The kick has been hit. The lattice is too coarse to say where, so it is circled.
            return [self.estimate + corner for corner in TRIANGLE]
        worthwhile = best[by_trim[best] > _WORTH_TRYING * by_trim.max()]
        return [complex(trim) for trim in _lattice(_TRIM_SPACING)[worthwhile]]

    def _chances(self) -> Floats:
        """The probability of each α on the grid. What they lack of one is that of no cold shot."""
        largest = max(self._log_weights.max(), self._log_never_cold.max())
        weights = np.exp(self._log_weights - largest).sum(axis=(0, 1))
        return np.asarray(weights / (weights.sum() + np.exp(self._log_never_cold - largest).sum()))


@cache
def _lattice(spacing: float) -> Complexes:
    """A hexagonal lattice that covers all kicks, from zero outwards."""
    reach = ceil(2 * LARGEST_KICK / spacing)
    steps = np.arange(-reach, reach + 1)
    points = spacing * np.add.outer(steps, steps * np.exp(1j * tau / 6)).ravel()
    sizes = np.abs(points).round(6)
    return np.asarray(points[np.argsort(sizes, kind="stable")][: np.sum(sizes <= LARGEST_KICK)])


@cache
def _nearest_trims() -> Ints:
    """For each α of the grid, the index of the trial trim that lies nearest."""
    trims, kicks = (np.c_[z.real, z.imag] for z in map(_lattice, (_TRIM_SPACING, _GRID_SPACING)))
    return np.asarray(KDTree(trims).query(kicks)[1], int)
