"""Rounding a ramp so that it neither kicks the ions, nor squeezes them, nor shifts their phases.

Rounding noise at a mode's frequency displaces it. Error diffusion takes most of that noise away,
and with it the phase error. What is left is cancelled by nudging samples: single ones at first, and
then short patterns that all but cancel by themselves, for ever finer steps.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.rounding.levels import cancelled
from trapctl.compiler.rounding.nudging import Nudger, largest_step, weak_patterns
from trapctl.hardware.wiring import Wiring
from trapctl.model.susceptibility import Susceptibility

PHASE_WEIGHT = 2.0
"""How much worse a radian of phase, or a unit of r, is than a unit of α, for GKP states."""
_QUIET = 1.5e-5
"""The |α| that may be left on a lone ion. It costs a GKP state with Δ = 0.3 about 3e-9."""
_ROUNDS = 4
_JOINT_IONS = 4
"""With more ions than this, a joint search has too many effects to cancel."""
_JOINT_SIZE = 2**22
_HARMLESS_SIDE_KICK = 0.05
_SIDE_WEIGHTS = 0.3, 0.01, 0.002
"""On uneven levels, what a kick to the y or z mode counts for in each round."""


def diffuse(exact: Floats, before: Ints, wiring: Wiring) -> Ints:
    """Round (T, C) so that each channel's running sum stays right."""
    sums = np.round((exact - before).cumsum(axis=0))
    diffused = before + np.diff(sums, axis=0, prepend=0)
    # Diffusion can add two codes to a step, which a very tight slew limit has no room for.
    return np.where(largest_step(wiring) >= 8, diffused, np.round(exact)).astype(int)


def dither(
    exact: Floats,
    ends: tuple[Ints, Ints],
    wiring: Wiring,
    sensitivity: Susceptibility,
    band: tuple[float, float],
    measure: Callable[[Ints], Complexes],
) -> Ints:
    """Codes for the ramp `exact` (T, C) between two holds.

    The computing modes lie within `band`, and `measure` gives the kicks (N,) that codes leave them.
    """
    if wiring.knows_levels:
        return _on_levels(exact, ends, wiring, sensitivity, measure)
    before, after = ends
    codes = diffuse(exact, before, wiring)
    tail = np.broadcast_to(after, (sensitivity.samples - len(codes), len(after)))
    effects = sensitivity.of(np.vstack([codes, tail]) - before)
    effects[3:] = sensitivity.of(codes - exact)[3:]
    nudger = Nudger(np.vstack([before, codes, after]), effects, sensitivity, wiring)

    ions = effects.shape[1]
    quiet = _QUIET * sqrt(ions)
    tried: list[tuple[float, Ints]] = []
    for _ in range(_ROUNDS):
        for strength, pattern in weak_patterns(band, wiring.tick, len(codes)):
            # A weak pattern cannot mend the y and z modes, and need only not make them worse. Later
            # rounds mind them less: the fewer the changes, the better the linear model holds.
            if _left(nudger) > quiet / 2:
                nudger.greedily(pattern, _weights(strength / (20 if tried else 2)), quiet / 5)
        # A slow clock has too few samples for weak patterns, and a coarse DAC needs weaker ones.
        if (
            _left(nudger) > 4 * quiet
            and ions <= _JOINT_IONS
            and exact.size * effects.size < _JOINT_SIZE
        ):
            aim = max(quiet, _left(nudger) / 100)
            nudger.jointly(_weights(aim / _HARMLESS_SIDE_KICK) / aim)
        # The linear model leaves out the hopping during the ramp. The full one has the last word.
        codes = nudger.rows[1:-1].copy()
        nudger.effects[0] = measure(codes)
        tried.append((_left(nudger), codes))
        if tried[-1][0] < 2 * quiet or (len(tried) > 2 and tried[-1][0] > tried[-2][0] / 2):
            break
    return min(tried, key=lambda attempt: attempt[0])[1]


def _on_levels(
    exact: Floats,
    ends: tuple[Ints, Ints],
    wiring: Wiring,
    sensitivity: Susceptibility,
    measure: Callable[[Ints], Complexes],
) -> Ints:
    """The same on DACs whose steps are known to be uneven."""
    before, after = ends
    codes = diffuse(exact - wiring.level_errors(np.round(exact)), before, wiring)
    tail = np.broadcast_to(after, (sensitivity.samples - len(codes), len(after)))
    table = sensitivity.dense(min(len(codes), 1 + _JOINT_SIZE // sensitivity.gains.size))
    for side_modes in _SIDE_WEIGHTS:
        played = np.vstack([before, codes, tail])
        levels = played + wiring.level_errors(played)
        effects = sensitivity.of(levels[1:] - levels[0])
        effects[3:] = sensitivity.of(levels[1 : len(codes) + 1] - exact)[3:]
        effects[0] = measure(codes)
        weights, rows = _weights(side_modes), np.vstack([before, codes, after])
        weighted = (table * weights[..., None, None]).reshape(-1, *table.shape[2:])
        enough = _QUIET * sqrt(effects.size)
        codes = cancelled(rows, (effects * weights).ravel(), weighted, wiring, enough)[1:-1]
    return codes


def _weights(side_modes: float) -> Floats:
    return np.array([[1, side_modes, side_modes, PHASE_WEIGHT, PHASE_WEIGHT]]).T


def _left(nudger: Nudger) -> float:
    """The rms of what is left on the computing modes."""
    return float(np.sqrt(np.mean(np.abs(nudger.effects[[0, 3, 4]]) ** 2)))
