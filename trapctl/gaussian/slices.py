"""Cutting time into slices of constant H, so that the product of their flows is of fourth order.

Over one step, let a coefficient of H be mean + slope · P₁, with P₁ running from −1 to 1. Two half
steps at the constant values mean ∓ ⅔ slope make a commutator-free Magnus step of fourth order.
"""

from collections.abc import Callable
from math import pi, sqrt

import numpy as np

from trapctl.arrays import Floats

STEP_ANGLE = 0.55
"""The most that the fastest mode may turn in one step, which is two slices."""


def halves(mean: Floats, slope: Floats) -> Floats:
    """The values (2T, ...) of the slices of T steps."""
    return np.stack([mean - slope * 2 / 3, mean + slope * 2 / 3], axis=1).reshape(
        -1, *mean.shape[1:]
    )


def sliced(function: Callable[[Floats], Floats], edges: Floats) -> tuple[Floats, Floats]:
    """Durations (2T,) and values (2T, ...) for a function that is smooth between T + 1 `edges`."""
    widths = np.diff(edges)
    early, late = (function(edges[:-1] + widths * (0.5 + side / sqrt(12))) for side in (-1, 1))
    return np.repeat(widths / 2, 2), halves((early + late) / 2, (late - early) * sqrt(3) / 2)


def group_size(step: float, omega: float) -> int:
    """The number of slices in about half a period of the fastest mode."""
    return 2 * max(1, round(pi / (omega * step)))


def grouped(durations: Floats, values: Floats, size: int) -> tuple[Floats, Floats]:
    """Slices in groups: (G, size) and (G, size, ...). Slices of no duration fill the last."""
    missing = -len(durations) % size
    filled = np.concatenate([values, np.repeat(values[-1:], missing, axis=0)])
    durations = np.pad(durations, (0, missing))
    return durations.reshape(-1, size), filled.reshape(-1, size, *values.shape[1:])
