"""Plane geometry of the regions that electrodes cover.

A region is a list of polygons (V, 2) in metres. As in GDSII, a polygon has no separate holes: its
outline goes in to each hole along a cut of no width, and comes back the same way.
"""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, TypeAlias

import gdstk
import numpy as np

from trapctl.arrays import Floats
from trapctl.trap.edges import signed_area
from trapctl.units import NM

Region: TypeAlias = Sequence[Floats]

TOUCH = 5 * NM
"""Outlines this close are in contact. Layouts round their vertices, most often to 1 nm."""
_GRID = 0.01 * NM
"""The grid to which gdstk rounds the vertices that it computes, far below that of any layout."""


def rectangle(left: float, right: float, low: float, high: float) -> Floats:
    return np.array([[left, low], [right, low], [right, high], [left, high]])


def combine(first: Region, how: Literal["or", "and", "not"], second: Region = ()) -> list[Floats]:
    """The union, intersection or difference, as one polygon for each connected piece."""
    pieces = gdstk.boolean(as_gdstk(first), as_gdstk(second), how, precision=_GRID)
    return [np.asarray(piece.points) for piece in pieces]


def grown(region: Region, distance: float) -> list[Floats]:
    """The region with each edge moved outwards, or inwards if `distance` is negative."""
    pieces = gdstk.offset(as_gdstk(region), distance, precision=_GRID, use_union=True)
    return [np.asarray(piece.points) for piece in pieces]


def area(region: Region) -> float:
    return sum(abs(signed_area(polygon)) for polygon in region)


def crosses_itself(polygon: Floats) -> bool:
    """Whether parts of the outline wind in opposite senses, or twice, as in a bow tie."""
    perimeter = np.linalg.norm(np.roll(polygon, -1, axis=0) - polygon, axis=1).sum()
    return bool(abs(area(combine([polygon], "or")) - area([polygon])) > TOUCH * perimeter)


def contains(region: Region, point: Floats) -> bool:
    return bool(gdstk.inside([tuple(point)], as_gdstk(region))[0])


def overlap(first: Region, second: Region) -> bool:
    """Whether two regions share more than a sliver that rounding may have left."""
    return bool(grown(combine(first, "and", second), -TOUCH / 2))


def separation(first: Region, second: Region) -> float:
    """The shortest distance between two outlines that do not cross."""
    return min(
        float(distance_to_outline(one, np.concatenate(other)).min())
        for one, other in ((first, second), (second, first))
    )


def distance_to_outline(region: Region, points: Floats) -> Floats:
    """The distances (P,) of points (P, 2) from the nearest edge."""
    starts = np.concatenate(region)
    steps = np.concatenate([np.roll(polygon, -1, axis=0) for polygon in region]) - starts
    squares = np.maximum((steps**2).sum(axis=1), _GRID**2)
    distances = []
    for batch in np.array_split(points, 1 + len(points) * len(starts) // 2**20):
        offsets = batch[:, None] - starts
        along = np.clip((offsets * steps).sum(axis=2) / squares, 0, 1)
        distances.append(np.linalg.norm(offsets - along[..., None] * steps, axis=2).min(axis=1))
    return np.concatenate(distances)


def inner_point(region: Region) -> Floats:
    """A point (2,) well inside a region, for its label."""
    largest = max(region, key=lambda polygon: area([polygon]))
    low, high = bounds([largest])
    # The middle of the box comes first, so that it wins among equals.
    candidates = [(low + high) / 2]
    ends = np.roll(largest, -1, axis=0)
    for level in low[1] + (high[1] - low[1]) * (np.arange(7) + 0.49) / 7:
        crossing = (largest[:, 1] < level) != (ends[:, 1] < level)
        (x0, z0), (x1, z1) = largest[crossing].T, ends[crossing].T
        chords = np.sort(x0 + (x1 - x0) * (level - z0) / (z1 - z0)).reshape(-1, 2)
        candidates += [np.array([middle, level]) for middle in chords.mean(axis=1)]
    inside = np.array([point for point in candidates if contains([largest], point)])
    return np.asarray(inside[np.argmax(np.round(distance_to_outline([largest], inside) / NM))])


def bounds(region: Region) -> Floats:
    """The lowest and the highest corner (2, 2) of the box around a region."""
    vertices = np.concatenate(region)
    return np.array([vertices.min(axis=0), vertices.max(axis=0)])


def neighbours(regions: Sequence[Region], reach: float) -> Iterator[tuple[int, int]]:
    """The pairs of regions whose boxes come within `reach`; if it is negative, overlap by it."""
    low, high = np.reshape([bounds(region) for region in regions], (-1, 2, 2)).transpose(1, 0, 2)
    for first in range(len(regions)):
        gaps = np.maximum(low[first + 1 :] - high[first], low[first] - high[first + 1 :])
        for second in np.flatnonzero((gaps <= reach).all(axis=1)):
            yield first, first + 1 + int(second)


def as_gdstk(region: Region) -> list[Any]:
    return [gdstk.Polygon(polygon.tolist()) for polygon in region]
