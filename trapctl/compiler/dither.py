"""Rounding a ramp so that it neither kicks the ions nor shifts their phases.

Rounding noise at a mode's frequency displaces it. Error diffusion takes most of that noise away,
and with it the phase error. The kick that is left is cancelled by nudging samples: single ones at
first, and then short patterns of nudges that all but cancel by themselves, for ever finer steps.
"""

from collections.abc import Callable
from functools import lru_cache
from math import ceil, floor, sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.lattice import Lattices
from trapctl.dynamics.kicks import Sensitivity
from trapctl.setup.wiring import Wiring
from trapctl.units import ANGULAR_KHZ

_QUIET = 1.5e-5
"""The |α| that may be left on a lone ion. It costs a GKP state with Δ = 0.3 about 3e-9."""
PHASE_WEIGHT = 2.0
"""How much worse a radian of phase is than a unit of α, for the most delicate states."""
_PATTERN_LENGTH = 24
_LARGEST_NUDGE = 3
_BAND_GRID = 100 * ANGULAR_KHZ
_PLACES = 256
"""Nudges are tried at about this many samples."""
_MAX_SWEEPS = 400


def diffuse(exact: Floats, before: Ints, wiring: Wiring) -> Ints:
    """Round (T, C) so that each channel's running sum stays right."""
    sums = np.round((exact - before).cumsum(axis=0))
    diffused = before + np.diff(sums, axis=0, prepend=0)
    # Diffusion can add two codes to a step, which a very tight slew limit has no room for.
    return np.where(_largest_step(wiring) >= 8, diffused, np.round(exact)).astype(int)


def cancel_kicks(
    exact: Floats,
    ends: tuple[Ints, Ints],
    wiring: Wiring,
    sensitivity: Sensitivity,
    band: tuple[float, float],
    measure: Callable[[Ints], Complexes],
) -> Ints:
    """Codes for the ramp `exact` (T, C) between two holds.

    The computing modes lie within `band`, and `measure` gives the kicks (N,) that codes leave them.
    """
    before, after = ends
    rows = np.vstack([before, diffuse(exact, before, wiring), after])
    codes = rows[1:-1]
    tail = np.broadcast_to(after, (len(sensitivity.kernels[0][1]) - len(codes), len(after)))
    left = sensitivity.of(np.vstack([codes, tail]) - before)
    left[3] = sensitivity.of(codes - exact)[3]
    quiet = _QUIET * sqrt(left.shape[1])
    edges = floor(band[0] / _BAND_GRID), ceil(band[1] / _BAND_GRID)
    patterns = _patterns(*edges, wiring.tick, min(_PATTERN_LENGTH, len(codes)))
    for _ in range(3):
        for strength, pattern in patterns:
            if _rms(left[0]) > quiet / 2:
                # A weak pattern cannot mend the y and z modes, and need only not make them worse.
                weights = np.array([[1], [strength / 2], [strength / 2], [PHASE_WEIGHT]])
                _nudge(rows, left, weights, pattern, sensitivity, wiring)
        # The linear model leaves out the hopping during the ramp. The full one has the last word.
        left[0] = measure(codes.copy())
        if _rms(left[0]) < 2 * quiet:
            break
    return codes


def _nudge(
    rows: Ints,
    left: Complexes,
    weights: Floats,
    pattern: Ints,
    sensitivity: Sensitivity,
    wiring: Wiring,
) -> None:
    """Add ± `pattern` to `rows[1:-1]` wherever that lessens the effects `left` (4, N), in place."""
    count = len(rows) - 1 - len(pattern)
    places = np.unique(np.linspace(0, count - 1, min(count, _PLACES)).astype(int))
    weights, flat = np.broadcast_to(weights**2, left.shape).ravel(), left.reshape(-1)
    options = []
    for channels, kernel in sensitivity.kernels:
        effects = sum(nudge * kernel[places + shift] for shift, nudge in enumerate(pattern))
        gains = sensitivity.gains[:, channels]
        options.append((channels, effects, gains, np.abs(effects) ** 2 * weights @ gains**2))

    limits = np.vstack([wiring.code_range, _largest_step(wiring)])
    for _ in range(_MAX_SWEEPS):
        cost, offers = weights @ np.abs(flat) ** 2, []
        for channels, effects, gains, sizes in options:
            benefits = 2 * np.abs((effects * (weights * flat.conj())).real @ gains) - sizes
            best, most = benefits.argmax(axis=0), benefits.max(axis=0)
            for k in np.argsort(-most, kind="stable")[: 4 + 2 * left.shape[1]]:
                offers.append(
                    (most[k], channels[k], places[best[k]], effects[best[k]] * gains[:, k])
                )
        for _, channel, place, effect in sorted(offers, key=lambda offer: -offer[0]):
            overlap, size = weights @ (effect * flat.conj()).real, weights @ np.abs(effect) ** 2
            sign = -1 if overlap > 0 else 1
            column = rows[place : place + len(pattern) + 2, channel]
            if 2 * abs(overlap) > 1.05 * size > 0 and _add(
                column, sign * pattern, *limits[:, channel]
            ):
                flat += sign * effect
        if weights @ np.abs(flat) ** 2 > 0.99 * cost:
            return


def _add(column: Ints, pattern: Ints, low: int, high: int, step: int) -> bool:
    """Add `pattern` to all but the ends of `column`, unless that would break a limit."""
    nudged = column.copy()
    nudged[1:-1] += pattern
    if nudged.min() < low or nudged.max() > high or np.abs(np.diff(nudged)).max() > step:
        return False
    column[:] = nudged
    return True


@lru_cache(maxsize=256)
def _patterns(low: int, high: int, tick: float, length: int) -> list[tuple[float, Ints]]:
    """Ever weaker patterns, each with its rms gain over the band from `low` to `high`."""
    angles = np.outer(np.linspace(low, high, 12) * _BAND_GRID * tick, np.arange(length))
    band = np.vstack([np.cos(angles), np.sin(angles)]) / sqrt(len(angles))
    bases = np.array([np.vstack([np.eye(length), 3.0**power * band]) for power in range(1, 11)])
    patterns: list[tuple[float, Ints]] = [(1.0, np.ones(1, int))]
    for pattern in Lattices.spanned_by(bases).combinations[..., 0]:
        strength = float(np.linalg.norm(band @ pattern))
        if strength < patterns[-1][0] / 2 and np.abs(pattern).max() <= _LARGEST_NUDGE:
            patterns.append((strength, np.trim_zeros(pattern.astype(int))))
    return patterns


def _largest_step(wiring: Wiring) -> Ints:
    steps = np.minimum(wiring.slew * wiring.tick / np.abs(wiring.volts_per_code), 2**31)
    return np.floor(steps * (1 - 1e-12)).astype(int)


def _rms(values: Complexes) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
