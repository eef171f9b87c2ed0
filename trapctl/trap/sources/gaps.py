"""Sharing the gaps of a flat chip between the electrodes on either side.

The potential in a gap runs from that of one electrode to that of the other. Seen from a height h,
a gap of width g therefore acts as if the two met on its centre line, up to terms in (g/h)². To
count it as ground would be wrong at first order in g/h.

The module `rungs` cuts the gaps into cells, by short lines from wall to wall. A cell's rungs are
its mouths, and its hub is the point where their centre lines meet. The new borders run from the
middles of the rungs to the hubs. All electrodes are treated alike, so a symmetric chip stays
symmetric, and rectangles stay rectangles.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from trapctl.arrays import Bools, Floats, Ints
from trapctl.trap.sources.geometry import Geometries, Metal, as_geometry, as_region, segments
from trapctl.trap.sources.outlines import TOUCH, Region
from trapctl.trap.sources.rungs import SAME_POINT, RungedWalls, ladder, lengths

_GROUND = -1
_STRAIGHTNESS = 0.004
"""A border may leave the centre line by this share of half its gap, to save vertices. That is 10 nm
in a gap of 5 µm, and changes the RF curvature at a height of 50 µm by under 0.04 %."""
_PARALLEL = 0.1
"""Centre lines count as parallel if tan²(θ/2) is below this, at an angle θ under 35°. They would
meet far from their cell."""
_PROBE_STEP = 1e-3
"""The step, as a share of a side's length, that leads from one of its ends into its cell."""


@dataclass(frozen=True, eq=False)
class SharedGaps:
    """The regions with their halves of the gaps."""

    regions: list[Region]
    usual_width: float | None
    """The median width of the gaps, if there are any."""


@dataclass(frozen=True, eq=False)
class _Sides:
    """The S sides of some cells, in order around each, with the cell on their left."""

    ends: Floats
    """The two ends (S, 2, 2) of each side."""
    cell: Ints
    following: Ints
    """The next side around the same cell."""
    is_rung: Bools
    twin: Ints
    """For a rung, its index as a side of the neighbouring cell, or −1 where there is none."""


def share_gaps(regions: Sequence[Region], widest: float) -> SharedGaps:
    """Give each half of every gap up to `widest` to the region beside it.

    A region that borders on no such gap is given back as it is.
    """
    pieces, piece_owner = shapely.get_parts(list(map(as_geometry, regions)), return_index=True)
    metal = Metal(pieces)
    outlines = shapely.get_parts(shapely.union_all(shapely.boundary(pieces)))
    cut = ladder(segments(outlines)[0], metal, widest + TOUCH)
    cut = _without_fans(cut)
    cells = _gap_cells(cut, metal, widest + TOUCH)
    if not len(cells):
        return SharedGaps(list(regions), None)

    sides = _sides(cells, cut.rungs)
    owners = piece_owner[_pieces_at_ends(sides, metal)]
    borders = _borders(cut, sides, owners, _hubs(cells, sides))
    faces = _polygons(shapely.union_all(_straightened(borders, metal)))

    inside = shapely.point_on_surface(faces)
    in_gap = np.unique(shapely.STRtree(inside).query(cells, "intersects")[1])
    piece, on_metal = metal.meeting(inside)
    owner = np.full(len(faces), _GROUND)
    owner[in_gap] = piece_owner[metal.nearest(inside[in_gap])]
    owner[on_metal] = piece_owner[piece]
    grown = set(owners.ravel().tolist())
    shared = [
        as_region(faces[owner == number]) if number in grown else region
        for number, region in enumerate(regions)
    ]
    widths = lengths(sides.ends[sides.is_rung])
    widths = widths[widths > TOUCH]
    return SharedGaps(shared, float(np.median(widths)) if len(widths) else None)


def _polygons(lines: Geometries | shapely.Geometry) -> Geometries:
    """The faces into which these lines, which meet only at their ends, cut the plane."""
    return np.asarray(shapely.get_parts(shapely.polygonize(shapely.get_parts(lines))))


def _identities(*sets: Floats) -> list[Ints]:
    """Number the segments (S, 2, 2) of several sets, so that those with the same ends agree."""
    ends = np.concatenate(sets).reshape(-1, 2)
    points = np.unique(ends[:, 0] + 1j * ends[:, 1], return_inverse=True)[1].reshape(-1, 2)
    numbers = points.min(axis=1) * len(ends) + points.max(axis=1)
    return np.split(numbers, np.cumsum([len(each) for each in sets[:-1]]))


def _sides(cells: Geometries, rungs: Floats) -> _Sides:
    rings, cell_of_ring = shapely.get_rings(shapely.orient_polygons(cells), return_index=True)
    ends, ring = segments(rings)
    following = np.arange(1, len(ring) + 1)
    following[np.diff(ring, append=-1) != 0] = np.flatnonzero(np.diff(ring, prepend=-1))
    own, of_rungs = _identities(ends, rungs)
    order = np.argsort(own)
    first = np.flatnonzero(np.diff(own[order]) == 0)
    twin = np.full(len(own), -1)
    twin[order[first]], twin[order[first + 1]] = order[first + 1], order[first]
    return _Sides(ends, cell_of_ring[ring], following, np.isin(own, of_rungs), twin)


def _cells(cut: RungedWalls) -> Geometries:
    return _polygons(shapely.linestrings(np.concatenate([cut.walls, cut.rungs])))


def _without_fans(cut: RungedWalls) -> RungedWalls:
    """Of two rungs that fan out from a corner to one straight wall, keep the shorter.

    The longer runs askew, and would put a kink into the border.
    """
    cells = _cells(cut)
    sides = _sides(cells[shapely.get_num_coordinates(cells) == 4], cut.rungs)
    size = (lengths(sides.ends) * sides.is_rung).reshape(-1, 3)
    none, shorter, longer = np.sort(size, axis=1).T
    is_fan = (none == 0) & (shorter > 0) & (longer > shorter + SAME_POINT)
    askew = sides.ends[3 * np.flatnonzero(is_fan) + size[is_fan].argmax(axis=1)]
    rungs, dropped = _identities(cut.rungs, askew)
    return RungedWalls(cut.walls, cut.rungs[~np.isin(rungs, dropped)])


def _gap_cells(cut: RungedWalls, metal: Metal, widest: float) -> Geometries:
    """The cells between the walls and the rungs that are no wider than `widest`."""
    cells = _cells(cut)
    cells = np.delete(cells, metal.meeting(shapely.point_on_surface(cells))[1])
    cells = cells[shapely.is_empty(shapely.buffer(cells, -widest / 2))]
    if not len(cells):
        return cells

    sides = _sides(cells, cut.rungs)
    inner = np.flatnonzero(sides.twin >= 0)
    links = np.ones(len(inner)), (sides.cell[inner], sides.cell[sides.twin[inner]])
    count, network = connected_components(coo_array(links, shape=(len(cells),) * 2), directed=False)
    of_side, size = network[sides.cell], lengths(sides.ends)
    area = np.bincount(network, shapely.area(cells))

    # Rounding leaves slivers between shapes that are meant to touch.
    is_sliver = 2 * area < TOUCH * np.bincount(of_side, size * ~sides.is_rung)
    # A shallow bay in one piece of metal, such as the tip of an oval hole, insulates nothing.
    beside = np.column_stack([np.repeat(of_side, 2), _pieces_at_ends(sides, metal).ravel()])
    in_one_piece = np.bincount(np.unique(beside, axis=0)[:, 0]) == 1
    mouth = np.zeros(count)
    np.maximum.at(mouth, of_side, size * (sides.is_rung & (sides.twin < 0)))
    is_bay = in_one_piece & (area < 2 * mouth**2)
    return np.asarray(cells[~(is_sliver | is_bay)[network]])


def _pieces_at_ends(sides: _Sides, metal: Metal) -> Ints:
    """The piece of metal (S, 2) at each end of each side.

    Two pieces that touch may share that very point, so this asks a little way into the cell.
    """
    along = sides.ends[:, ::-1] - sides.ends
    inwards = along[:, :1, ::-1] * [-1, 1]
    probes = sides.ends + _PROBE_STEP * (along + inwards * sides.is_rung[:, None, None])
    return metal.nearest(np.asarray(shapely.points(probes.reshape(-1, 2)))).reshape(-1, 2)


def _hubs(cells: Geometries, sides: _Sides) -> Floats:
    """The point (C, 2) of each cell that lies nearest the centre lines of all its mouths."""
    rungs, cell = sides.ends[sides.is_rung], sides.cell[sides.is_rung]
    middles, across = rungs.mean(axis=1), (rungs[:, 1] - rungs[:, 0]) / lengths(rungs)[:, None]

    def total(values: Floats) -> Floats:
        sums = np.zeros((len(cells), *values.shape[1:]))
        np.add.at(sums, cell, values)
        return sums

    mouths = total(np.ones((len(rungs), 1)))
    centroids = shapely.get_coordinates(shapely.centroid(cells))
    hubs = np.where(mouths > 1, total(middles) / np.maximum(mouths, 1), centroids)
    # Least squares: Σ n nᵀ (hub − middle) = 0, where n is the direction of a rung.
    projectors = across[:, :, None] * across[:, None, :]
    residuals = total(projectors @ (middles - hubs[cell])[..., None])
    hubs += (np.linalg.pinv(total(projectors), rtol=_PARALLEL) @ residuals)[..., 0]

    astray = ~shapely.dwithin(cells, shapely.points(hubs), SAME_POINT)
    hubs[astray] = shapely.get_coordinates(shapely.point_on_surface(cells[astray]))
    return np.asarray(hubs)


def _borders(cut: RungedWalls, sides: _Sides, owners: Ints, hubs: Floats) -> Floats:
    """The segments (B, 2, 2) that part the electrodes from each other and from the ground."""
    walls, in_gaps = _identities(cut.walls, sides.ends)
    middles, hub = sides.ends.mean(axis=1), hubs[sides.cell]
    # The owner changes in the middle of a rung, or at a corner where two electrodes touch.
    at_middle = owners[:, 0] != owners[:, 1]
    at_corner = owners[:, 1] != owners[sides.following, 0]
    # Half a rung is a border if the space beyond it is open, or has another owner.
    beyond = np.where(sides.twin[:, None] >= 0, owners[sides.twin, ::-1], _GROUND)
    once = sides.is_rung & (sides.twin < np.arange(len(owners)))
    halves = np.stack([sides.ends, np.stack([middles, middles], axis=1)], axis=2)
    borders = np.concatenate(
        [
            cut.walls[~np.isin(walls, in_gaps)],
            np.stack([middles, hub], axis=1)[at_middle],
            np.stack([sides.ends[:, 1], hub], axis=1)[at_corner],
            halves[once[:, None] & (owners != beyond)],
        ]
    )
    return np.asarray(borders[lengths(borders) > 0])


def _straightened(borders: Floats, metal: Metal) -> Geometries:
    """The borders as lines from one junction to the next, without needless vertices."""
    lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(borders)))
    room = metal.distance(lines)
    return np.asarray(shapely.simplify(lines, np.maximum(_STRAIGHTNESS * room, SAME_POINT)))
