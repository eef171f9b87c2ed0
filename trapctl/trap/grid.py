"""Taylor series of the potentials on a grid of points, so that ions can be followed anywhere."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trapctl.arrays import Floats
from trapctl.trap import jets
from trapctl.units import UM

SPACING = np.array([0.08, 0.08, 0.4]) * UM
"""Halfway between two points, a frequency is right to 0.02 Hz. The RF varies least along z."""


class Expansion(NamedTuple):
    """Full jets about some points, as in `LocalTrap`."""

    rf: Floats
    dc: Floats
    background: Floats

    def shifted(self, offsets: Floats) -> "Expansion":
        """The jets at small `offsets` (..., 3) from the points."""
        if not offsets.any():
            return self
        taylor = jets.taylor_rows(offsets, jets.MAX_ORDER)
        rf, background = (jets.shifted(jet, offsets) for jet in (self.rf, self.background))
        return Expansion(rf, taylor @ self.dc, background)


class ExpansionGrid:
    """Each ion has a grid of its own, with a point at its anchor. A series is worked out once.

    `anchors` is (N, 3), and `expand` gives the series about any points (P, 3).
    """

    def __init__(self, anchors: Floats, expand: Callable[[Floats], Expansion]) -> None:
        self.anchors, self._expand = anchors, expand
        self._known: dict[bytes, Expansion] = {}
        self._last: tuple[bytes, Expansion] | None = None

    def nearest(
        self, points: Floats, ions: Sequence[int] | slice, coarseness: int = 1
    ) -> tuple[Floats, Expansion]:
        """The grid points nearest `points` (..., P, 3) of these `ions`, and their series.

        Leading axes that make no difference are dropped. Only every `coarseness`-th point counts.
        """
        anchors = self.anchors[ions]
        steps = np.round((points - anchors) / (coarseness * SPACING)) * coarseness
        first = steps.reshape(-1, *anchors.shape)[0]
        sites = anchors + SPACING * (first if (steps == first).all() else steps)
        if self._last is None or self._last[0] != sites.tobytes():
            self._last = sites.tobytes(), self._at(sites)
        return sites, self._last[1]

    def _at(self, sites: Floats) -> Expansion:
        flat = sites.reshape(-1, 3)
        keys = [site.tobytes() for site in flat]
        if fresh := {key: s for key, s in zip(keys, flat, strict=True) if key not in self._known}:
            found = self._expand(np.array(list(fresh.values())))
            self._known |= {key: Expansion(*one) for key, *one in zip(fresh, *found, strict=True)}
        parts = zip(*(self._known[key] for key in keys), strict=True)
        return Expansion(*(np.reshape(p, (*sites.shape[:-1], *p[0].shape)) for p in parts))
