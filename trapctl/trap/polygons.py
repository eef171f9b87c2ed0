"""Polygonal electrodes in a gapless, grounded plane, with analytic derivatives.

A patch at 1 V makes the potential Ω/2π, where Ω is the solid angle that it subtends. Its gradient
is a sum of Biot-Savart terms over the edges. Higher derivatives come from evaluating that closed
form on truncated Taylor series, so they are exact too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import binom

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.trap import jets

_BATCH_PAIRS = 2048


@dataclass(frozen=True, eq=False)
class Polygons:
    """Electrodes, each a list of polygons: (V, 2) vertices (x, z) in metres, in either winding."""

    dc_shapes: Mapping[str, Sequence[Floats]]
    rf_shapes: Sequence[Floats]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.dc_shapes)

    @property
    def heights(self) -> tuple[float, float]:
        extent = float(np.ptp(np.concatenate(self.rf_shapes), axis=0).min())
        return extent / 1000, 2 * extent

    def dc(self, points: Floats, order: int) -> Floats:
        return self._dc_edges.jets(points, order)

    def rf(self, points: Floats, order: int) -> Floats:
        return self._rf_edges.jets(points, order)[:, 0]

    @cached_property
    def _dc_edges(self) -> "_Edges":
        return _Edges.around(list(self.dc_shapes.values()))

    @cached_property
    def _rf_edges(self) -> "_Edges":
        return _Edges.around([self.rf_shapes])


@dataclass(frozen=True, eq=False)
class _Edges:
    """K directed edges, and the sign (E, K) with which each counts for each electrode."""

    starts: Floats
    ends: Floats
    signs: csr_array

    @classmethod
    def around(cls, electrodes: Sequence[Sequence[Floats]]) -> "_Edges":
        segments, owners, windings = [np.empty((0, 4))], [], []
        for owner, polygons in enumerate(electrodes):
            for start in polygons:
                end = np.roll(start, -1, axis=0)
                area = np.sum(start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0])
                segments.append(np.hstack([start, end])[(start != end).any(axis=1)])
                owners += [owner] * len(segments[-1])
                windings += [np.sign(area)] * len(segments[-1])
        edges = np.concatenate(segments)
        shape = (len(electrodes), len(edges))
        signs = csr_array((windings, (owners, np.arange(len(edges)))), shape=shape)
        return cls(edges[:, :2], edges[:, 2:], signs)

    def jets(self, points: Floats, order: int) -> Floats:
        """Jets (P, E, size(order)) at points (P, 3)."""
        if not (points[:, 1] > 0).all():
            raise InputError("the potential of a surface trap is known only above the chip.")
        result = np.empty((len(points), self.signs.shape[0], jets.size(order)))
        batch = max(1, _BATCH_PAIRS // max(1, len(self.starts)))
        for first in range(0, len(points), batch):
            terms = _edge_jets(self.starts, self.ends, points[first : first + batch], order)
            summed = self.signs @ terms.reshape(len(terms) * terms.shape[1], -1).T
            result[first : first + batch] = summed.reshape(-1, *terms.shape[:2]).transpose(2, 0, 1)
        return result


def _edge_jets(starts: Floats, ends: Floats, points: Floats, order: int) -> Floats:
    """Each edge's term (size(order), P, K) in the jet of a counter-clockwise polygon."""
    length = np.linalg.norm(ends - starts, axis=1)
    tx, tz = (ends - starts).T / length
    dx, dz = points[:, :1] - starts[:, 0], points[:, 2:] - starts[:, 1]
    along, inward = dx * tx + dz * tz, dz * tx - dx * tz
    height = np.broadcast_to(points[:, 1:2], along.shape)

    terms = np.empty((jets.size(order), *along.shape))
    across = inward**2 + height**2
    near, far = np.sqrt(along**2 + across), np.sqrt((along - length) ** 2 + across)
    spread = near * far + along * (along - length) + across + height * (near + far)
    terms[0] = np.arctan2(length * inward, spread) / np.pi
    if order == 0:
        return terms

    series = _Series(order - 1)
    y, p = series.line(height, 0, 1, 0), series.line(inward, -tz, 0, tx)
    radius_squared = series.times(y, y) + series.times(p, p)
    cosines = [
        series.times(s, series.power(series.times(s, s) + radius_squared, -0.5))
        for s in (series.line(along, tx, 0, tz), series.line(along - length, tx, 0, tz))
    ]
    strength = series.times(cosines[0] - cosines[1], series.power(radius_squared, -1)) / (2 * np.pi)
    sideways = series.times(strength, y)
    gradient = (-tz * sideways, -series.times(strength, p), tx * sideways)
    for place, exponent in enumerate(jets.EXPONENTS[1 : len(terms)], 1):
        axes = "x" * exponent[0] + "y" * exponent[1] + "z" * exponent[2]
        rest = jets.index(axes[1:])
        terms[place] = gradient["xyz".index(axes[0])][rest] * jets.FACTORIALS[rest]
    return terms


class _Series:
    """Arithmetic on Taylor series in (x, y, z), cut at `order`. Coefficients lie along axis 0."""

    def __init__(self, order: int) -> None:
        self._order = order
        self._left, self._right, total = jets.sums(order)
        self._collect = np.eye(jets.size(order))[:, total]

    def line(self, value: Floats, *slopes: Floats | float) -> Floats:
        series = np.zeros((jets.size(self._order), *value.shape))
        for place, coefficient in enumerate((value, *slopes)[: len(series)]):
            series[place] = coefficient
        return series

    def times(self, left: Floats, right: Floats) -> Floats:
        return np.tensordot(self._collect, left[self._left] * right[self._right], axes=1)

    def power(self, base: Floats, exponent: float) -> Floats:
        small = base / base[0]
        small[0] = 0
        total = binom(exponent, self._order) * small
        for degree in range(self._order - 1, 0, -1):
            total[0] += binom(exponent, degree)
            total = self.times(total, small)
        total[0] += 1
        return np.asarray(total * base[0] ** exponent)
