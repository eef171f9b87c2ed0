"""Polygonal electrodes in a gapless, grounded plane, with or without a grounded cover."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.trap import jets
from trapctl.trap.edges import Edges
from trapctl.units import UM

_IMAGE_PAIRS = 6


@dataclass(frozen=True, eq=False)
class Polygons:
    """Electrodes, each a list of polygons: (V, 2) vertices (x, z) in metres, in either winding."""

    dc_shapes: Mapping[str, Sequence[Floats]]
    rf_shapes: Sequence[Floats]
    cover: float | None = None
    """The height of a grounded plane above the chip."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.dc_shapes)

    @property
    def heights(self) -> tuple[float, float]:
        extent = float(np.ptp(np.concatenate(self.rf_shapes), axis=0).min())
        highest = min(2 * extent, 0.99 * (self.cover or np.inf))
        return highest / 2000, highest

    def dc(self, points: Floats, order: int) -> Floats:
        return self._jets(self._dc_edges, points, order)

    def rf(self, points: Floats, order: int) -> Floats:
        return self._jets(self._rf_edges, points, order)[:, 0]

    @cached_property
    def _dc_edges(self) -> Edges:
        return Edges.around(list(self.dc_shapes.values()))

    @cached_property
    def _rf_edges(self) -> Edges:
        return Edges.around([self.rf_shapes])

    def _jets(self, edges: Edges, points: Floats, order: int) -> Floats:
        if not (points[:, 1] > 0).all():
            raise InputError("the potential of a surface trap is known only above the chip.")
        if self.cover is None:
            return edges.jets(points, order)
        if (points[:, 1] > self.cover).any():
            raise InputError(
                f"the potential is known only below the cover, {self.cover / UM:g} µm."
            )
        return edges.jets(points, order) + _images(edges, points, order, self.cover)


def _images(edges: Edges, points: Floats, order: int, cover: float) -> Floats:
    """What a cover at height H adds: Σ_n φ(2nH + y) − φ(2nH − y), for n from 1.

    The sum converges slowly for large electrodes, so its tail is taken as an integral over n,
    which comes to −∫φ/2H over the heights a ± y, with a halfway to the next pair of images.
    """
    exponents = jets.EXPONENTS[: jets.size(order)]

    def seen_from(level: float, sign: int) -> Floats:
        moved = points * [1, sign, 1] + [0, level, 0]
        return np.asarray(edges.jets(moved, order) * sign ** exponents[:, 1])

    levels = 2 * cover * np.arange(1, _IMAGE_PAIRS + 1)
    total = sum(seen_from(level, 1) - seen_from(level, -1) for level in levels)

    start = levels[-1] + cover
    ends = seen_from(start, 1) + seen_from(start, -1)
    integral = points[:, 1, None, None] / 3 * (ends + 4 * seen_from(start, 0))  # Simpson's rule
    for place, (i, j, k) in enumerate(exponents):
        if j:
            integral[..., place] = ends[..., jets.index("x" * i + "y" * (j - 1) + "z" * k)]
    return np.asarray(total - integral / (2 * cover))
