"""Rungs: short straight lines across a chip's gaps, from one wall to the wall that faces it.

They cut a network of gaps into simple cells. A straight stretch becomes a trapezium between two
rungs, and a bend or a junction becomes a small cell with a rung at each of its mouths.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from trapctl.arrays import Bools, Floats, Ints
from trapctl.trap.sources.geometry import Geometries, Metal
from trapctl.units import NM

SAME_POINT = 0.05 * NM
"""Points this close are one. It is far below the 1 nm to which layouts round their vertices."""
_CLEARANCE = 0.4
"""No wall comes nearer to a rung's middle than this share of its length. Between walls at an angle
θ the share is cos(θ)/2, so walls that open by more than 37° make a corner and not a gap."""
_BATCH = 20_000
"""The number of points whose rungs are sought at once, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class RungedWalls:
    """The walls (W, 2, 2) of the metal, cut wherever one of the rungs (R, 2, 2) ends on them."""

    walls: Floats
    rungs: Floats


def ladder(walls: Floats, metal: Metal, widest: float) -> RungedWalls:
    """Put rungs across every gap up to `widest`.

    Args:
        walls: The edges (W, 2, 2) of the metal, which meet only at their ends.
        metal: The pieces that they bound.
        widest: The greatest length of a rung.
    """
    tree = shapely.STRtree(np.asarray(shapely.linestrings(walls)))
    on, along = _starts(walls, tree, widest)
    found = [
        _rungs_from(on[k : k + _BATCH], along[k : k + _BATCH], walls, tree, metal, widest)
        for k in range(0, len(on), _BATCH)
    ]
    on, along = (np.concatenate(part) for part in zip(*found, strict=True))
    cut_walls, ends = _cut(walls, on.ravel(), along.ravel())
    return RungedWalls(cut_walls, _uncrossed(ends.reshape(-1, 2, 2)))


def lengths(segments: Floats) -> Floats:
    """The lengths (S,) of straight segments (S, 2, 2)."""
    return np.asarray(np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1))


def _cross(first: Floats, second: Floats) -> Floats:
    """The cross products (S,) of vectors (S, 2) in the plane."""
    return np.asarray(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])


def _point(walls: Floats, along: Floats) -> Floats:
    """The points (S, 2) at the fractions `along` (S,) of walls (S, 2, 2), exact at their ends."""
    return (1 - along[:, None]) * walls[:, 0] + along[:, None] * walls[:, 1]


def _starts(walls: Floats, tree: shapely.STRtree, widest: float) -> tuple[Ints, Floats]:
    """The places from which a rung may start, each as a wall and a fraction of its length."""
    corners = np.unique(walls.reshape(-1, 2), axis=0, return_index=True)[1]

    # A rung near each end of a long wall keeps whatever happens at that end local.
    size = lengths(walls)
    long = np.flatnonzero(size > widest)
    inset = widest / 4 / size[long]

    # A gap that opens out gets its last rung where it becomes too wide.
    near, facing = tree.query(tree.geometries[long], "dwithin", widest)
    opening = long[near]
    direction = (walls[facing, 1] - walls[facing, 0]) / size[facing, None]
    first, last = (np.abs(_cross(direction, walls[opening, k] - walls[facing, 0])) for k in (0, 1))
    limit = widest - SAME_POINT
    passes = (first < limit) != (last < limit)
    at_limit = (limit - first[passes]) / (last - first)[passes]

    return (
        np.concatenate([corners // 2, long, long, opening[passes]]),
        np.concatenate([corners % 2, inset, 1 - inset, at_limit]),
    )


def _rungs_from(
    on: Ints,
    along: Floats,
    walls: Floats,
    tree: shapely.STRtree,
    metal: Metal,
    widest: float,
) -> tuple[Ints, Floats]:
    """The walls (R, 2) and the fractions (R, 2) of both ends of the rungs from these places."""
    starts = _point(walls[on], along)
    start, wall = tree.query(shapely.points(starts), "dwithin", widest)
    steps = walls[wall, 1] - walls[wall, 0]
    fraction = ((starts[start] - walls[wall, 0]) * steps).sum(axis=1) / (steps**2).sum(axis=1)
    fraction = np.clip(fraction, 0, 1)
    feet = _point(walls[wall], fraction)

    # A rung ends on a corner only if that is the nearest point of both walls that meet there.
    nearest = (fraction > 0) & (fraction < 1)
    at_end = np.flatnonzero(~nearest)
    order = at_end[np.lexsort((*feet[at_end].T, start[at_end]))]
    twice = (np.diff(start[order]) == 0) & (np.diff(feet[order], axis=0) == 0).all(axis=1)
    nearest[order[1:][twice]] = True
    rungs = np.stack([starts[start], feet], axis=1)
    kept = np.flatnonzero(nearest & (lengths(rungs) > 2 * SAME_POINT))
    kept = kept[_span_a_gap(rungs[kept], metal)]
    return (
        np.column_stack([on[start[kept]], wall[kept]]),
        np.column_stack([along[start[kept]], fraction[kept]]),
    )


def _span_a_gap(rungs: Floats, metal: Metal) -> Bools:
    """Whether each of these lines (R, 2, 2) lies off the metal, and runs across the free space."""
    spans = np.ones(len(rungs), bool)
    spans[metal.meeting(_without_ends(rungs))[1]] = False
    clearance = metal.distance(np.asarray(shapely.points(rungs[spans].mean(axis=1))))
    spans[spans] = clearance > _CLEARANCE * lengths(rungs[spans])
    return spans


def _without_ends(rungs: Floats) -> Geometries:
    """The rungs as lines that stop just short of the walls on which they end."""
    return np.asarray(shapely.linestrings(rungs + 1e-4 * (rungs[:, ::-1] - rungs)))


def _cut(walls: Floats, on: Ints, along: Floats) -> tuple[Floats, Floats]:
    """The walls cut at these places, and the points (P, 2) at which the places then lie."""
    count, each = len(on), np.arange(len(walls))
    on = np.concatenate([on, each, each])
    along = np.concatenate([along, np.zeros(len(walls)), np.ones(len(walls))])
    order = np.lexsort((along, on))
    on, along = on[order], along[order]

    # Places that nearly coincide become the first of them, or the wall's end if that is among them.
    apart = np.diff(along) * lengths(walls)[on[1:]] > SAME_POINT
    is_new = np.append(True, (np.diff(on) > 0) | apart)
    cluster = np.cumsum(is_new) - 1
    wall, fraction = on[is_new], along[is_new]
    fraction[cluster[along == 1]] = 1
    points = _point(walls[wall], fraction)

    pieces = np.stack([points[:-1], points[1:]], axis=1)[np.diff(wall) == 0]
    whole = walls[np.bincount(wall) == 1]  # too short to have two clusters
    return np.concatenate([pieces, whole]), points[cluster[np.argsort(order)[:count]]]


def _uncrossed(rungs: Floats) -> Floats:
    """Each of the rungs (R, 2, 2) once. Of two that cross, the shorter stays."""
    rungs = rungs[lengths(rungs) > 0]
    ordered = shapely.get_coordinates(shapely.normalize(shapely.linestrings(rungs)))
    rungs = np.unique(ordered.reshape(-1, 2, 2), axis=0)
    rungs = rungs[np.argsort(lengths(rungs), kind="stable")]
    lines = _without_ends(rungs)
    pairs = shapely.STRtree(lines).query(lines, "intersects").T
    kept = np.ones(len(rungs), bool)
    for shorter, longer in pairs[pairs[:, 0] < pairs[:, 1]].tolist():
        if kept[shorter]:
            kept[longer] = False
    return rungs[kept]
