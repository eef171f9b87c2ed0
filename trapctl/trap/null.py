"""Where the RF field vanishes."""

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.errors import UnreachableError
from trapctl.trap import jets
from trapctl.trap.electrodes import Electrodes
from trapctl.units import UM

_SCAN_POINTS = 48
_MAX_ITERATIONS = 60
WEAK = 0.02
"""An axis with less than this share of the strongest RF curvature runs along a null line."""


def find_sites(electrodes: Electrodes, positions: Floats, free_x: Bools) -> Floats:
    """The RF null (N, 3) above each of `positions` (N, 3).

    An ion that is free in x slides to the null line beside it, or to a point null. The others keep
    their x and z, and take the height at which the RF field is weakest.
    """
    sites = positions.astype(float)
    sites[:, 1] = _first_heights(electrodes, positions)
    low, high = electrodes.heights
    free = np.column_stack([free_x, np.ones_like(free_x), free_x])
    for _ in range(_MAX_ITERATIONS):
        jet = electrodes.rf(sites, 2)
        hessian = jets.tensor(jet, 2) * free[:, None, :]
        step = -(np.linalg.pinv(hessian, rtol=WEAK) @ jets.tensor(jet, 1)[..., None])[..., 0]
        size = np.linalg.norm(step, axis=1, keepdims=True)
        reach = min(high - low, sites[:, 1].max()) / 5
        sites += step * reach / np.maximum(size, reach)
        sites[:, 1] = np.clip(sites[:, 1], low, high)
        if size.max() < 1e-9 * reach:
            return sites
    ion = int(size.argmax())
    raise UnreachableError(
        f"the trap has no RF null near ion {ion}, at x = {positions[ion, 0] / UM:g} µm and "
        f"z = {positions[ion, 2] / UM:g} µm. Move the ion, or check which electrodes carry RF."
    )


def _first_heights(electrodes: Electrodes, positions: Floats) -> Floats:
    """Heights (N,) from which Newton's method is nearest its goal."""
    low, high = electrodes.heights
    heights = (np.geomspace if low > 0 else np.linspace)(low, high, _SCAN_POINTS)
    points = np.repeat(positions[:, None], len(heights), axis=1).astype(float)
    points[..., 1] = heights
    jet = electrodes.rf(points.reshape(-1, 3), 2).reshape(*points.shape[:2], -1)
    field = np.linalg.norm(jets.tensor(jet, 1), axis=-1)
    curvature = np.linalg.norm(jets.tensor(jet, 2), axis=(-2, -1))
    # The field also fades far from the chip, but there its curvature fades faster.
    distance = field / np.maximum(curvature, np.finfo(float).tiny)
    scale = heights if low > 0 else 1.0
    return np.asarray(heights[np.argmin(distance / scale, axis=1)])
