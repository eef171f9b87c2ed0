"""Point charges that stand for whatever makes the stray field along the ions' path.

Any field that has no sources near the path is that of charges on a tube around it. So the fit needs
no model of the real sources, and whatever it finds obeys Laplace's equation.
"""

from collections.abc import Sequence
from math import ceil, floor, pi
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.schedule.wells import turned
from trapctl.trap.chip_errors import PointCharges, electrode_distance
from trapctl.units import UM
from trapctl_calibration.itinerary.placements import Placement, home_of

_RING_ANGLES = np.arange(6) * np.pi / 3
"""Six charges in a ring can make every field and curvature at its centre."""
_RINGS_BEYOND = 3
"""The tube goes on for this many rings past each end of the path, so the ends are like the rest."""
_CLEARANCE = 0.7
"""No charge lies nearer to any path than this share of the tube's radius."""
_LEAST_MOVE = 5 * UM
"""Points that are nearer than this, as in a crystal that turns, do not show a path's direction."""
_TURN = pi / 6
_RMS_FIELD = 2.5
"""The rms of each component of the field, for charges of unit rms on a tube of unit radius."""


class ChargeTube(NamedTuple):
    """K point charges on a tube around the ions' path."""

    basis: PointCharges
    unit: Floats
    """(K,) in V·m: the rms strengths at which the charges make a field of 1 V/m rms."""


def charge_tube(
    nominal: Apparatus, visited: Sequence[Placement], size: float, *, symmetric: bool
) -> ChargeTube:
    """Place rings of charges about the path of each well, half a radius apart.

    Args:
        nominal: The lab without errors.
        visited: Where its wells go, apart from where they start.
        size: The tube's radius, in units of the ions' distance from the electrodes.
        symmetric: Put charges only above and below the path. That is for a chip on which no channel
            could undo a field across it.
    """
    radius = round(size * electrode_distance(nominal.local_trap().dc.mT[:1]) / UM) * UM
    angles = _RING_ANGLES[::3] if symmetric else _RING_ANGLES
    ring = radius * np.column_stack([np.sin(angles).round(12), np.cos(angles), 0 * angles])
    home = home_of(nominal)
    visits = np.array([home, *visited])[..., :2]
    # Each path is taken at the height at which its well starts.
    paths = nominal.sites + np.insert(visits - visits[0], 1, 0.0, axis=-1)
    # Wells on the same line share the rings where their paths overlap.
    rings: dict[tuple[float, int, int], Floats] = {}
    for path in paths.swapaxes(0, 1):
        for point, heading in zip(path, _headings(path), strict=True):
            across, _, along = axes = turned(heading)
            steps = 2 * point @ along / radius
            for index in range(floor(steps) - _RINGS_BEYOND, ceil(steps) + _RINGS_BEYOND + 1):
                centre = point + along * (index - steps) * radius / 2
                key = heading, round(2 * point @ across / radius), index
                rings.setdefault(key, centre + ring @ axes)
    positions = np.vstack(list(rings.values())).round(12)
    # Where two paths meet, the tube of the one crosses the other.
    clearances = cdist(positions, paths.reshape(-1, 3)).min(axis=1)
    positions = positions[clearances > _CLEARANCE * radius]
    return ChargeTube(PointCharges(positions), np.full(len(positions), radius**2 / _RMS_FIELD))


def _headings(path: Floats) -> list[float]:
    """The direction in which a `path` (K, 3) runs at each of its points, as an angle from z to x.

    It is that towards the nearest other point, to the nearest 30°. A well that stays has zero.
    """
    distances = cdist(path, path)
    distances[distances < _LEAST_MOVE] = np.inf
    x, _, z = (path[distances.argmin(axis=1)] - path).T * np.isfinite(distances.min(axis=1))
    return [round(angle / _TURN) % round(pi / _TURN) * _TURN for angle in np.arctan2(x, z)]
