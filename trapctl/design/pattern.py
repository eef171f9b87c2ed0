"""The strongest RF pattern for a set of wells (Schmied, Wesenberg and Leibfried, PRL 102, 233002).

Each pixel carries between 0 and 1 of the RF voltage. The field must vanish at every site, and the
curvatures must be a common multiple of the tensors asked for. Maximising that multiple is a linear
program. Its dual is a smooth function of the plane that is positive just where the RF belongs, so
the outline is drawn as that function's zero contour and shows no pixels. Its vertices are then
moved until the polygons themselves meet the conditions.

Distant sites get pixels only within five heights of each, so their distance costs no time.
"""

from dataclasses import dataclass, replace

import numpy as np
from contourpy import contour_generator
from scipy.optimize import linprog

from trapctl.arrays import Floats
from trapctl.design.area import Area
from trapctl.design.spec import MARGIN, RfSpec
from trapctl.errors import InputError, UnreachableError
from trapctl.trap import jets
from trapctl.trap.edges import signed_area
from trapctl.trap.polygons import Polygons, under_cover
from trapctl.trap.sources import outlines
from trapctl.units import UM

MAX_ENTRIES = 2 * 10**7
# The field, and the curvatures that Laplace's equation leaves free.
_CONDITIONS = [jets.index(axes) for axes in ("x", "y", "z", "xx", "xy", "xz", "yz", "zz")]
# In units of the lowest height. Below this, an RF amplitude of kilovolts would hold no ion.
_WEAKEST = 1e-5
_POLISH_ROUNDS = 40
_EXACT = 1e-6
"""The conditions are met to this share of the curvature. Rounding to 1 nm costs more."""
_THRIFT = 1e-3
"""The share of the wells' strength that may be given up for a smaller RF electrode."""


@dataclass(frozen=True, eq=False)
class _Problem:
    """Lengths are in units of the lowest height, which keeps the linear program well scaled."""

    sites: Floats
    """(N, 3), from the middle of the sites."""
    wanted: Floats
    """(8 N,): the conditions, up to a common multiple."""
    area: Area
    pixel: float
    cover: float | None
    cost: float = 0.0
    """The strength that a unit area of RF must add, to be worth having."""

    def effects(self, points: Floats) -> Floats:
        """What a unit area at each of `points` (M, 2) adds to the conditions (8 N, M)."""
        if self.cover is None:
            found = _patch_jets(self.sites, points)
        else:
            found = under_cover(lambda sites: _patch_jets(sites, points), self.sites, self.cover)
        return found[..., _CONDITIONS].mT.reshape(len(self.wanted), len(points))


def rf_pattern(spec: RfSpec) -> list[Floats]:
    """The polygons (V, 2) of the RF electrode that `spec` asks for."""
    unit = float(spec.positions[:, 1].min())
    problem = _problem(spec, unit)
    # The sign of the RF voltage means nothing to an ion, so either will do.
    signed = (problem, replace(problem, wanted=-problem.wanted))
    (strength, prices), problem = max(((_optimum(p), p) for p in signed), key=lambda s: s[0][0])
    if strength < _WEAKEST:
        raise UnreachableError(
            "no RF pattern makes these wells. Lower the sites or move them apart, "
            "raise radius_um, or lower pixel_um."
        )
    if problem.cover is not None or len(problem.area.radii) > 1:
        # Much of the plane now makes no difference: what the cover screens, and what lies around
        # a site that has strength to spare. A small price on area gives it an outline.
        problem = replace(problem, cost=_THRIFT * strength / problem.area.size)
        _, prices = _optimum(problem)
    rings = _polished(_zero_contour(problem, prices), problem, prices)
    region: list[Floats] = []
    for ring in sorted(rings, key=lambda ring: -abs(signed_area(ring))):
        placed = [ring * unit + spec.centre]
        region = outlines.combine(region, "or" if signed_area(ring) > 0 else "not", placed)
    return region


def _problem(spec: RfSpec, unit: float) -> _Problem:
    sites = (spec.positions - np.insert(spec.centre, 1, 0)) / unit
    tensors = np.array([site.tensor for site in spec.sites])
    wanted = jets.from_tensors(np.zeros(3), tensors / np.abs(tensors).max())[:, _CONDITIONS].ravel()
    area, pixel = Area.disc(spec.radius / unit), spec.pixel / unit
    largest = MAX_ENTRIES / len(wanted) * pixel**2
    # Between distant sites, the plane does next to nothing for any of them.
    are_distant = np.linalg.norm(sites[:, ::2], axis=1).max() > MARGIN * sites[:, 1].max() / 2
    if are_distant and (spec.radius_um is None or area.size > largest):
        area = Area(area.radius, sites[:, ::2], MARGIN * sites[:, 1])
    if area.size > largest:
        raise InputError(
            f"{len(sites)} sites with {area.size / pixel**2:.0f} pixels are too many. Raise "
            f"pixel_um from {spec.pixel / UM:.3g}, or lower radius_um from {spec.radius / UM:.3g}."
        )
    return _Problem(sites, wanted, area, pixel, spec.cover and spec.cover / unit)


def _optimum(problem: _Problem) -> tuple[float, Floats]:
    """The largest multiple of the wanted conditions that pixels make, and their prices."""
    wanted, per_pixel = problem.wanted, problem.pixel**2
    effects = problem.effects(problem.area.points(problem.pixel))
    count = effects.shape[1]
    # The solver's tolerances are absolute, and must not swallow the cost of a pixel.
    scale = 1e-3 / (problem.cost * per_pixel) if problem.cost else 1.0
    result = linprog(
        scale * np.append(np.full(count, problem.cost * per_pixel), -1),
        A_eq=np.column_stack([effects, -wanted / per_pixel]),
        b_eq=np.zeros(len(wanted)),
        bounds=[(0, 1)] * count + [(0, np.inf)],
        method="highs-ipm",
        options={"presolve": False},
    )
    if result.x is None:
        return 0.0, wanted
    return float(result.x[-1]), result.eqlin.marginals / (scale * per_pixel)


def _patch_jets(sites: Floats, points: Floats) -> Floats:
    """Jets (N, M, 10) at `sites` (N, 3) of a unit area at `points` (M, 2): φ = y/2πR³."""
    r = sites[:, None] - np.insert(points, 1, 0, axis=1)
    x, y, z = np.moveaxis(r, -1, 0)
    square = (r**2).sum(axis=-1)
    first, second = -3 / square, 15 * y / square**2
    terms = {
        "": y,
        "x": first * x * y,
        "y": first * y * y + 1,
        "z": first * z * y,
        "xx": second * x * x + first * y,
        "xy": second * x * y + first * x,
        "xz": second * x * z,
        "yy": second * y * y + 3 * first * y,
        "yz": second * y * z + first * z,
        "zz": second * z * z + first * y,
    }
    in_order = np.stack([terms[axes] for axes in sorted(terms, key=jets.index)], axis=-1)
    return np.asarray(in_order / (2 * np.pi * square[..., None] ** 1.5))


def _zero_contour(problem: _Problem, prices: Floats) -> list[Floats]:
    """The rings around where RF pays. Those of holes have a negative area."""
    step = problem.pixel / 2
    rings = []
    for part, lattice in problem.area.patches(step):
        level = np.full(lattice.shape[:2], -1.0)
        for row, points in enumerate(lattice):
            rim = part.depth(points) / step
            near = rim > -2
            gain = prices @ problem.effects(points[near]) - problem.cost
            # Near the rim, the gain is capped by a cone of about its own size that is zero there.
            level[row, near] = np.minimum(gain, np.abs(gain) * rim[near])
        contours = contour_generator(lattice[..., 0], lattice[..., 1], level, line_type="Separate")
        rings += [_thinned(np.asarray(line)[:-1], 2 * step) for line in contours.lines(0.0)]
    return [ring for ring in rings if len(ring) >= 3 and abs(signed_area(ring)) > step**2]


def _thinned(ring: Floats, spacing: float) -> Floats:
    """The ring with evenly spaced vertices: about `spacing` apart, and at least 24."""
    closed = np.vstack([ring, ring[:1]])
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1)))
    places = np.linspace(0, along[-1], max(24, round(along[-1] / spacing)), endpoint=False)
    return np.column_stack([np.interp(places, along, axis) for axis in closed.T])


def _polished(rings: list[Floats], problem: _Problem, prices: Floats) -> list[Floats]:
    """Move the vertices until the polygons meet the conditions exactly.

    Each moves as the contour would if the prices changed, which keeps the pattern optimal.
    """
    wanted, pixel = problem.wanted, problem.pixel
    # The common multiple is free, so only what lies across `wanted` is an error.
    across = np.eye(len(wanted)) - np.outer(wanted, wanted) / (wanted @ wanted)
    for _ in range(_POLISH_ROUNDS if rings else 0):
        signs = np.sign([signed_area(ring) for ring in rings]).tolist()
        made = (
            Polygons({}, rings, problem.cover, signs).rf(problem.sites, 2)[:, _CONDITIONS].ravel()
        )
        if np.abs(across @ made).max() < _EXACT * np.abs(made).max():
            return rings
        vertices = np.concatenate(rings)
        chords = np.concatenate([np.roll(r, -1, axis=0) - np.roll(r, 1, axis=0) for r in rings]) / 2
        lengths = np.linalg.norm(chords, axis=1)
        outwards = chords[:, ::-1] * [1, -1] / lengths[:, None]
        effects = problem.effects(vertices)
        steepness = sum(
            np.abs(prices @ (problem.effects(vertices + side * pixel * outwards) - effects))
            for side in (-1, 1)
        )
        inside = problem.area.depth(vertices) > pixel / 2
        shifts = (across @ effects * inside / steepness).T
        moves = shifts @ np.linalg.lstsq(across @ effects * lengths @ shifts, -across @ made)[0]
        moves *= pixel / max(pixel, np.abs(moves).max())
        ends = np.cumsum([len(ring) for ring in rings])[:-1]
        rings = np.split(vertices + moves[:, None] * outwards, ends)
    raise UnreachableError(
        "the pattern has details finer than its pixels. Lower pixel_um, or move the sites apart."
    )
