"""Point charges that stand for whatever makes the stray field along the ions' path.

Any field that is free of sources near the path is that of charges on a tube around it.
"""

from collections.abc import Sequence
from math import ceil, floor
from typing import NamedTuple

import numpy as np

from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.trap.chip_errors import electrode_distance
from trapctl.units import UM
from trapctl_calibration.places import Place, home_of

_ANGLES = np.arange(6) * np.pi / 3
_RINGS_BEYOND = 3
_RMS_FIELD = 2.5
"""That of each component, for charges of unit rms on a tube of unit radius."""


class Charges(NamedTuple):
    places: Floats
    """(K, 3)."""
    unit: Floats
    """(K,) in V·m: the rms strengths at which they make a field of 1 V/m rms."""


def tube_of_charges(
    nominal: Apparatus, visited: Sequence[Place], size: float, *, symmetric: bool
) -> Charges:
    """Rings of charges about the path, half a radius apart.

    Args:
        nominal: The lab.
        visited: Where else its wells go.
        size: The radius, in units of the ions' distance from the electrodes.
        symmetric: Keep to the plane of the path, since no channel could undo a field across it.
    """
    radius = round(size * electrode_distance(nominal.local_trap().dc.mT[:1]) / UM) * UM
    cells = 2 * np.array([home_of(nominal), *visited]) * UM / radius
    angles = _ANGLES[::3] if symmetric else _ANGLES
    ring = radius * np.column_stack([np.sin(angles).round(12), np.cos(angles), 0 * angles])
    centres: dict[tuple[int, int], tuple[float, float, float]] = {}
    for (x, y, _), own in zip(nominal.sites, cells.T, strict=True):
        for cell in range(floor(own.min()) - _RINGS_BEYOND, ceil(own.max()) + _RINGS_BEYOND + 1):
            centres.setdefault((round(2 * x / radius), cell), (x, y, cell * radius / 2))
    places = np.vstack([centre + ring for centre in centres.values()])
    return Charges(places, np.full(len(places), radius**2 / _RMS_FIELD))
