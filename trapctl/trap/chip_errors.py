"""Errors of a chip that hold all along it, for ions that travel."""

from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Floats
from trapctl.trap import jets
from trapctl.trap.coulomb import inverse_distance_jets

_PAIRS_AT_ONCE = 2**15


@dataclass(frozen=True, eq=False)
class ChipErrors:
    """What C channels get wrong, and K stray charges. Their potential obeys Laplace's equation."""

    gains: Floats
    """(C,): the relative error of each."""
    offsets: Floats
    """(C,) in V."""
    shifts: Floats
    """(C, 3): how far each channel's electrodes lie from where they are drawn, in metres."""
    sources: Floats
    """(K, 3): where the charges are."""
    strengths: Floats
    """(K,): each one's q/4πε₀, in V·m."""

    def corrections(self, points: Floats, per_volt: Floats) -> Floats:
        """Jets (P, C + 1, 35) to add to each channel's, and last to the background.

        Args:
            points: (P, 3): where the jets are taken.
            per_volt: (P, C, 35): the channels' jets there, without any error.
        """
        moved = jets.shifted(per_volt, -self.shifts)
        batches = np.array_split(points, 1 + len(points) * len(self.sources) // _PAIRS_AT_ONCE)
        stray = np.concatenate([self.strengths @ charge_jets(own, self.sources) for own in batches])
        channels = moved * (1 + self.gains[:, None]) - per_volt
        return np.concatenate([channels, (self.offsets @ moved + stray)[:, None]], axis=1)


def charge_jets(points: Floats, sources: Floats) -> Floats:
    """Jets (P, K, 35) at `points` (P, 3) of 1/r about each of `sources` (K, 3)."""
    return inverse_distance_jets(points[:, None] - sources, jets.MAX_ORDER)


def electrode_distance(per_volt: Floats) -> float:
    """About how far the nearest electrodes are from points at which their jets are `per_volt`.

    For a point charge at a distance r, the fourth derivatives are √28/r times the third.
    """
    third, fourth = (np.linalg.norm(jets.tensor(per_volt, order).ravel()) for order in (3, 4))
    return float(np.sqrt(28) * third / fourth)
