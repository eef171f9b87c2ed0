"""How wide an undrawn space on a chip may be, and still be a gap and not grounded metal."""

from collections.abc import Iterable

import numpy as np

from trapctl.arrays import Floats
from trapctl.trap.polygons import Polygons
from trapctl.trap.pseudopotential import find_nulls, starts_above
from trapctl.trap.sources import outlines
from trapctl.trap.sources.outlines import Region

_NARROW = 0.5
"""The widest gap, as a share of the ions' height. Real chips have gaps of up to a third of it,
while the ground between two RF rails, which is often left undrawn, is about as wide as it."""
_MOST_PIECES = 24
"""The search for RF nulls starts above this many pieces of the RF, those nearest the origin."""


def widest_gap(chip: Polygons, metal: Iterable[Region]) -> float:
    """Half the height of the ions above `chip`, or 0 if it has no RF null.

    Args:
        chip: The electrodes as they are drawn.
        metal: All that is drawn, ground included.
    """
    nulls = find_nulls(chip, starts_on_chip(chip))
    if not nulls:
        return 0.0
    # A gap inside the RF has a weak null of its own. The trap is the strongest for its height.
    null = max(nulls, key=lambda null: null.position[1] ** 2 * abs(null.curvatures[2]))
    # Two digits keep the limit the same wherever on its line the null was found.
    widest = float(f"{_NARROW * null.position[1]:.1e}")

    # With only RF near it, the space under the null is the trap's own ground, however narrow.
    foot = null.position[::2]
    to_rf = float(outlines.distance_to_outline(chip.rf_shapes, foot[None])[0])
    if to_rf < widest / 2 and not outlines.contains(chip.rf_shapes, foot):
        rf = set(map(id, chip.rf_shapes))
        others = [polygon for region in metal for polygon in region if id(polygon) not in rf]
        if not others or outlines.distance_to_outline(others, foot[None])[0] > widest:
            return to_rf
    return widest


def starts_on_chip(chip: Polygons) -> Floats:
    """Points (S, 3) from which to look for the RF nulls of `chip`."""
    low, high = chip.heights
    # A chip need not be drawn about its origin, so look around its RF electrodes too.
    vertices = np.insert(np.concatenate(chip.rf_shapes), 1, 0, axis=1)
    nearest = vertices[np.argmin(np.linalg.norm(vertices, axis=1))]
    feet = np.array([np.zeros(3), nearest, (vertices.min(axis=0) + vertices.max(axis=0)) / 2])
    heights = np.geomspace(min(2 * low, high / 2), max(high / 2, low), 12)
    return np.vstack([starts_above(np.unique(feet, axis=0), heights), _above_pieces(chip)])


def _above_pieces(chip: Polygons) -> Floats:
    """Points (S, 3) above the middle of the nearest RF pieces, each of which may be a ring."""
    boxes = np.array([outlines.bounds([shape]) for shape in chip.rf_shapes])
    boxes = boxes[np.argsort(np.linalg.norm(boxes.mean(axis=1), axis=1))[:_MOST_PIECES]]
    (x, z), widths = boxes.mean(axis=1).T, np.ptp(boxes, axis=1).min(axis=1)
    return np.vstack([np.column_stack([x, share * widths, z]) for share in (0.08, 0.16, 0.32)])
