"""The strongest RF pattern for a set of wells (Schmied, Wesenberg and Leibfried, PRL 102, 233002).

Each pixel carries between 0 and 1 of the RF voltage. The field must vanish at every site, and the
curvatures must be a common multiple of the tensors asked for. Maximising that multiple is a linear
program. Its dual is a smooth function of the plane that is positive just where the RF belongs, so
the outline is drawn as that function's zero contour and shows no pixels.
"""

import numpy as np
from contourpy import contour_generator
from scipy.optimize import linprog

from trapctl.arrays import Floats
from trapctl.design.spec import RfSpec
from trapctl.errors import InputError, UnreachableError
from trapctl.trap import jets
from trapctl.trap.edges import Edges, signed_area
from trapctl.trap.sources import outlines
from trapctl.units import UM

MAX_ENTRIES = 2 * 10**7
# The field, and the curvatures that Laplace's equation leaves free.
_CONDITIONS = [jets.index(axes) for axes in ("x", "y", "z", "xx", "xy", "xz", "yz", "zz")]
# In units of the lowest height. Below this, an RF amplitude of kilovolts would hold no ion.
_WEAKEST = 1e-5
_POLISH_ROUNDS = 40


def rf_pattern(spec: RfSpec) -> list[Floats]:
    """The RF electrode's polygons (V, 2)."""
    pixels = np.pi * (spec.radius / spec.pixel) ** 2
    if pixels * len(_CONDITIONS) * len(spec.sites) > MAX_ENTRIES:
        raise InputError(
            f"{len(spec.sites)} sites with {pixels:.0f} pixels are too many. Raise pixel_um from "
            f"{spec.pixel / UM:.3g}, or lower radius_um from {spec.radius / UM:.3g}."
        )
    # Lengths in units of the lowest height keep the linear program well scaled.
    unit = float(spec.positions[:, 1].min())
    sites = (spec.positions - np.insert(spec.centre, 1, 0)) / unit
    tensors = np.array([site.tensor for site in spec.sites])
    wanted = jets.from_tensors(np.zeros(3), tensors / np.abs(tensors).max())[:, _CONDITIONS].ravel()
    radius, pixel = spec.radius / unit, spec.pixel / unit

    # The sign of the RF voltage means nothing to an ion, so either will do.
    solutions = [_optimum(sites, sign * wanted, radius, pixel) for sign in (1, -1)]
    strength, prices = max(solutions, key=lambda solution: solution[0])
    if strength < _WEAKEST:
        raise UnreachableError(
            "no RF pattern makes these wells. Lower the sites or move them apart, "
            "raise radius_um, or lower pixel_um."
        )
    contour = _zero_contour(sites, prices, radius, pixel / 2)
    rings = _polished(contour, sites, wanted, prices, radius, pixel)
    region: list[Floats] = []
    for ring in sorted(rings, key=lambda ring: -abs(signed_area(ring))):
        placed = [ring * unit + spec.centre]
        region = outlines.combine(region, "or" if signed_area(ring) > 0 else "not", placed)
    return region


def _optimum(sites: Floats, wanted: Floats, radius: float, pixel: float) -> tuple[float, Floats]:
    """The largest multiple of `wanted` that pixels in a disc make, and the conditions' prices."""
    points = _lattice(radius, pixel).reshape(-1, 2)
    effects = _effects(sites, points[np.linalg.norm(points, axis=1) <= radius]) * pixel**2
    count = effects.shape[1]
    result = linprog(
        np.append(np.zeros(count), -1),
        A_eq=np.column_stack([effects, -wanted]) / pixel**2,
        b_eq=np.zeros(len(wanted)),
        bounds=[(0, 1)] * count + [(0, np.inf)],
        method="highs-ipm",
        options={"presolve": False},
    )
    return (0.0, wanted) if result.fun is None else (-result.fun, result.eqlin.marginals)


def _effects(sites: Floats, points: Floats) -> Floats:
    """What a unit area at each point (M, 2) adds to the conditions (8 N, M), from φ = y/2πR³."""
    r = sites[:, None] - np.insert(points, 1, 0, axis=1)
    x, y, z = np.moveaxis(r, -1, 0)
    square = (r**2).sum(axis=-1)
    first, second = -3 / square, 15 * y / square**2
    field = [first * x * y, first * y * y + 1, first * z * y]
    curvature = [
        second * x * x + first * y,
        second * x * y + first * x,
        second * x * z,
        second * y * z + first * z,
        second * z * z + first * y,
    ]
    effects = np.stack(field + curvature, axis=1) / (2 * np.pi * square[:, None] ** 1.5)
    return np.asarray(effects.reshape(-1, len(points)))


def _lattice(radius: float, step: float) -> Floats:
    """Points (n, n, 2) that cover a disc, with a margin."""
    line = step * np.arange(-np.ceil(radius / step) - 1, np.ceil(radius / step) + 2)
    return np.stack(np.meshgrid(line, line), axis=-1)


def _zero_contour(sites: Floats, prices: Floats, radius: float, step: float) -> list[Floats]:
    """The rings around where RF pays. Those of holes have a negative area."""
    lattice = _lattice(radius, step)
    gain = np.array([prices @ _effects(sites, row) for row in lattice])
    # Near the rim, the gain is capped by a cone of about its own size that is zero on the rim.
    rim = (radius - np.linalg.norm(lattice, axis=-1)) / step
    level = np.minimum(gain, np.abs(gain) * rim)
    contours = contour_generator(lattice[..., 0], lattice[..., 1], level, line_type="Separate")
    rings = [_thinned(np.asarray(line)[:-1], 2 * step) for line in contours.lines(0.0)]
    return [ring for ring in rings if len(ring) >= 3 and abs(signed_area(ring)) > step**2]


def _thinned(ring: Floats, spacing: float) -> Floats:
    """The ring with evenly spaced vertices: about `spacing` apart, and at least 24."""
    closed = np.vstack([ring, ring[:1]])
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(closed, axis=0), axis=1)))
    places = np.linspace(0, along[-1], max(24, round(along[-1] / spacing)), endpoint=False)
    return np.column_stack([np.interp(places, along, axis) for axis in closed.T])


def _polished(
    rings: list[Floats], sites: Floats, wanted: Floats, prices: Floats, radius: float, pixel: float
) -> list[Floats]:
    """Move the vertices until the polygons meet the conditions exactly.

    Each moves as the contour would if the prices changed, which keeps the pattern optimal.
    """
    # The common multiple is free, so only what lies across `wanted` is an error.
    across = np.eye(len(wanted)) - np.outer(wanted, wanted) / (wanted @ wanted)
    for _ in range(_POLISH_ROUNDS if rings else 0):
        signs = np.sign([signed_area(ring) for ring in rings])
        each = Edges.around([[ring] for ring in rings]).jets(sites, 2)
        made = np.einsum("r,nrj->nj", signs, each)[:, _CONDITIONS].ravel()
        if np.abs(across @ made).max() < 1e-9 * np.abs(made).max():
            return rings
        vertices = np.concatenate(rings)
        chords = np.concatenate([np.roll(r, -1, axis=0) - np.roll(r, 1, axis=0) for r in rings]) / 2
        lengths = np.linalg.norm(chords, axis=1)
        outwards = chords[:, ::-1] * [1, -1] / lengths[:, None]
        effects = _effects(sites, vertices)
        steepness = sum(
            np.abs(prices @ (_effects(sites, vertices + side * pixel * outwards) - effects))
            for side in (-1, 1)
        )
        inside = np.linalg.norm(vertices, axis=1) < radius - pixel / 2
        shifts = (across @ effects * inside / steepness).T
        moves = shifts @ np.linalg.lstsq(across @ effects * lengths @ shifts, -across @ made)[0]
        moves *= pixel / max(pixel, np.abs(moves).max())
        ends = np.cumsum([len(ring) for ring in rings])[:-1]
        rings = np.split(vertices + moves[:, None] * outwards, ends)
    raise UnreachableError(
        "the pattern has details finer than its pixels. Lower pixel_um, or move the sites apart."
    )
