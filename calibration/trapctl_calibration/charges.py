"""Point charges that stand for whatever makes the stray field along the ions' path.

Any field that is free of sources near the path is that of charges on a tube around it. Two tubes
are used: a narrow one for the field's detail, and a wide one for what varies slowly.
"""

from collections.abc import Sequence
from math import ceil, floor

import numpy as np

from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.trap.chip_errors import electrode_distance
from trapctl.units import UM
from trapctl_calibration.places import Place, home_of

_RADII = 0.8, 4.0
"""In units of the ions' distance from the electrodes. Rings follow each other at half a radius."""
_ANGLES = np.arange(6) * np.pi / 3
_RINGS_BEYOND = 3
_RMS_FIELD = 2.5
"""That of each component, for charges of unit rms on a tube of unit radius."""


def equivalent_charges(
    nominal: Apparatus, visited: Sequence[Place], *, symmetric: bool
) -> tuple[Floats, Floats]:
    """Their places (K, 3), and rms strengths (K,) that make a field of 1 V/m rms on each tube.

    Args:
        nominal: The lab.
        visited: Where else its wells go.
        symmetric: Keep to the plane of the path, since no channel could undo a field across it.
    """
    distance = electrode_distance(nominal.local_trap().dc.mT[:1])
    z = np.array([home_of(nominal), *visited]) * UM
    angles = _ANGLES[::3] if symmetric else _ANGLES
    ring = np.column_stack([np.sin(angles).round(12), np.cos(angles), 0 * angles])
    centres: dict[tuple[float, int, int], Floats] = {}
    for radius in (round(share * distance / UM) * UM for share in _RADII):
        for (x, y, _), own in zip(nominal.sites, 2 * z.T / radius, strict=True):
            first, last = floor(own.min()) - _RINGS_BEYOND, ceil(own.max()) + _RINGS_BEYOND
            for cell in range(first, last + 1):
                key = radius, round(2 * x / radius), cell
                centres.setdefault(key, np.array([x, y, cell * radius / 2]))
    sources = np.vstack([centre + key[0] * ring for key, centre in centres.items()])
    return sources, np.repeat([key[0] ** 2 / _RMS_FIELD for key in centres], len(ring))
