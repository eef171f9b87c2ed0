"""The reference trap: a gapless five-wire trap, laid out under any chain of ions."""

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.trap.polygons import Polygons
from trapctl.trap.sources.outlines import rectangle
from trapctl.units import MM, UM

PITCH = 43.8 * UM
MAX_SITES = 1000
_INNER_COLUMNS = {"L": (-27 * UM, -9 * UM), "C": (-9 * UM, 9 * UM), "R": (9 * UM, 27 * UM)}
_OUTER_COLUMNS = {"OL": (-217 * UM, -67 * UM), "OR": (67 * UM, 217 * UM)}
_RAILS = ((-67 * UM, -27 * UM), (27 * UM, 67 * UM))
_RAIL_OVERHANG = 10 * MM


def reference_trap(sites: int, pitch: float = PITCH, first: float = 0.0) -> Polygons:
    """11 · sites + 6 DC electrodes for ions at z = first, first + pitch, ...

    The inner columns L, C and R have three segments for each site and one more at either end.
    The outer columns OL and OR have one for each site. Segments count from 0 along z.
    """
    if sites > MAX_SITES:
        raise InputError(
            f"the reference trap would need {sites} sites to span these ions; the limit is "
            f"{MAX_SITES}. Bring the ions closer, or describe the trap in a setup."
        )
    inner = first + (np.arange(3 * sites + 3) - 2.5) * pitch / 3
    outer = first + (np.arange(sites + 1) - 0.5) * pitch
    shapes = {
        f"{column}{number}": [rectangle(*span, edges[number], edges[number + 1])]
        for columns, edges in ((_INNER_COLUMNS, inner), (_OUTER_COLUMNS, outer))
        for column, span in columns.items()
        for number in range(len(edges) - 1)
    }
    ends = first - _RAIL_OVERHANG, first + (sites - 1) * pitch + _RAIL_OVERHANG
    return Polygons(shapes, [rectangle(*span, *ends) for span in _RAILS])


def pitch_under(z: Floats) -> float:
    """The pitch nearest the standard one that puts the two closest ions on sites."""
    gaps = np.diff(np.unique(z))
    if not gaps.size:
        return PITCH
    return float(gaps.min() / max(1, round(gaps.min() / PITCH)))
