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


def gauss_times(edges: Floats) -> Floats:
    """The two Gauss points (2T,) of each step between T + 1 `edges`, at P₁ = ∓1/√3."""
    shares = 0.5 + np.array([-1, 1]) / sqrt(12)
    return np.ravel(edges[:-1, None] + np.diff(edges)[:, None] * shares)


def from_gauss(values: Floats) -> Floats:
    """The slices (2T, ...) of a coefficient that has `values` (2T, ...) at the Gauss points."""
    early, late = values[::2], values[1::2]
    return halves((early + late) / 2, (late - early) * sqrt(3) / 2)


def to_gauss(slices: Floats) -> Floats:
    """The inverse of `from_gauss`, for `slices` (2T, ...)."""
    first, second = slices[::2], slices[1::2]
    return halves((first + second) / 2, (second - first) * 3 * sqrt(3) / 8)


def sliced(function: Callable[[Floats], Floats], edges: Floats) -> tuple[Floats, Floats]:
    """Durations (2T,) and values (2T, ...) for a `function` that is smooth between the `edges`."""
    return np.repeat(np.diff(edges) / 2, 2), from_gauss(function(gauss_times(edges)))


def group_size(step: float, omega: float) -> int:
    """The number of slices in about half a period of the fastest mode."""
    return 2 * max(1, round(pi / (omega * step)))


def grouped(durations: Floats, values: Floats, size: int) -> tuple[Floats, Floats]:
    """Slices in groups: (G, size) and (G, size, ...). Slices of no duration fill the last."""
    missing = -len(durations) % size
    filled = np.concatenate([values, np.repeat(values[-1:], missing, axis=0)])
    durations = np.pad(durations, (0, missing))
    return durations.reshape(-1, size), filled.reshape(-1, size, *values.shape[1:])
