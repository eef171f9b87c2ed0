"""Rounding a ramp so that it neither kicks the ions, nor squeezes them, nor shifts their phases.

Rounding noise at a mode's frequency displaces it. Error diffusion takes most of that noise away,
and with it the phase error. What is left is cancelled by nudging samples: single ones at first, and
then short patterns that all but cancel by themselves, for ever finer steps.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.long_chains import leniency
from trapctl.compiler.rounding.levels import cancelled
from trapctl.compiler.rounding.nudging import Bands, Nudger, largest_step, weak_patterns
from trapctl.hardware.wiring import Wiring
from trapctl.model.susceptibility import Susceptibility

PHASE_WEIGHT = 2.0
"""How much worse a radian of phase, or a unit of r, is than a unit of α, for GKP states."""
_QUIET = 8e-6
"""The |α| that may be left on a lone ion. It costs a GKP state with Δ = 0.3 about 1e-9."""
_ROUNDS = 5
_WORTH_PLAYING = 0.8
"""Codes that are nearly quiet are kept, unless new ones promise to leave this share or less."""
_BESIDE_PHASES = 2e-3
_JOINT_EFFECTS = 20
"""A joint search cannot cancel more than these, which four ions have."""
_JOINT_SIZE = 2**22
_JOINT_GAIN = 30
"""Where single samples are too coarse for the other modes, it does so much better."""
_HARMLESS_SIDE_KICK = 0.015
"""The |α| that may be left in a mode that carries no state: 2e-4 phonons."""
_SIDE_WEIGHTS = 0.3, 0.01, 0.002
"""On uneven levels, what a kick to such a mode counts for in each round."""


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
    susceptibility: Susceptibility,
    bands: Bands,
    measure: Callable[[Ints | Floats], Complexes],
) -> Ints:
    """Codes of `wiring` for the ramp `exact` (T, C), between the two holds at `ends`.

    `susceptibility` is the ramp's. The modes lie within `bands`, and `measure` gives the
    unwanted effects (K,) that any codes leave.
    """
    if wiring.knows_levels:
        return _on_levels(exact, ends, wiring, susceptibility, measure)
    before, after = ends
    codes = diffuse(exact, before, wiring)
    effects = measure(exact) + susceptibility.of(codes - exact)
    nudger = Nudger(np.vstack([before, codes, after]), effects, susceptibility, wiring)

    quiet = _QUIET * sqrt(susceptibility.modes) * leniency(susceptibility.modes)
    least_side_weight = quiet / _HARMLESS_SIDE_KICK
    tried: list[tuple[float, Ints]] = []
    searchable = len(effects) <= _JOINT_EFFECTS and exact.size * len(effects) < _JOINT_SIZE
    patterns = weak_patterns(bands, wiring.tick, len(codes))
    # Only a pattern with a net area turns the phases. The weaker ones after it undo its kicks.
    turning = next((pattern for _, pattern in reversed(patterns[:-2]) if pattern.sum()), None)
    for attempt in range(_ROUNDS):
        for strength, pattern in patterns:
            # A weak pattern cannot mend the other modes, and need only not make them worse. Later
            # rounds mind them less: the fewer the changes, the better the linear model holds.
            side = max(strength / (4 if attempt else 2), least_side_weight)
            if _left(nudger.effects, susceptibility, least_side_weight) > quiet / 2:
                nudger.greedily(pattern, effect_weights(susceptibility, side), quiet / 5)
            stirred = np.abs(nudger.effects[susceptibility.spectator_kicks]).max()
            if strength == 1 and stirred > _HARMLESS_SIDE_KICK and searchable:
                nudger.jointly(effect_weights(susceptibility, 1.0) * _JOINT_GAIN / stirred)
            if pattern is turning and not attempt:
                nudger.greedily(pattern, _phases_first(susceptibility), quiet / 5)
        # A slow clock has too few samples for weak patterns, and a coarse DAC needs weaker ones.
        left = _left(nudger.effects, susceptibility, least_side_weight)
        if left > 4 * quiet and searchable:
            aim = max(quiet, left / 30)
            nudger.jointly(effect_weights(susceptibility, aim / _HARMLESS_SIDE_KICK) / aim)
        # The linear model is only nearly right. The full one has the last word.
        codes = nudger.rows[1:-1].copy()
        hoped = _left(nudger.effects, susceptibility, least_side_weight)
        if tried and tried[-1][0] < min(4 * quiet, hoped / _WORTH_PLAYING):
            break
        nudger.effects = measure(codes)
        tried.append((_left(nudger.effects, susceptibility, least_side_weight), codes))
        # A joint search makes large changes. Where the model misjudges those, patterns do better.
        searchable &= len(patterns) < 3 or tried[-1][0] < 4 * hoped
        if tried[-1][0] < 2 * quiet or (attempt > 1 and tried[-1][0] > tried[-2][0] / 2):
            break
    return min(tried, key=lambda one: one[0])[1]


def _on_levels(
    exact: Floats,
    ends: tuple[Ints, Ints],
    wiring: Wiring,
    susceptibility: Susceptibility,
    measure: Callable[[Ints], Complexes],
) -> Ints:
    """The same on DACs whose steps are known to be uneven."""
    before, after = ends
    codes = diffuse(exact - wiring.level_errors(np.round(exact)), before, wiring)
    table = susceptibility.dense(min(len(codes), 1 + _JOINT_SIZE // susceptibility.gains.size))
    for side in _SIDE_WEIGHTS:
        effects = measure(codes)
        weights, rows = effect_weights(susceptibility, side), np.vstack([before, codes, after])
        enough = _QUIET * sqrt(effects.size)
        rows = cancelled(rows, effects * weights, table * weights[:, None, None], wiring, enough)
        codes = rows[1:-1]
    return codes


def effect_weights(susceptibility: Susceptibility, side: float) -> Floats:
    """(K,): how much each effect counts, if a kick to a mode with no state counts `side`."""
    weights = np.full(len(susceptibility.gains), PHASE_WEIGHT)
    weights[susceptibility.kicks] = 1
    weights[susceptibility.spectator_kicks] = side
    return weights


def _phases_first(susceptibility: Susceptibility) -> Floats:
    """Weights (K,) under which little but the phases counts."""
    weights = _BESIDE_PHASES * effect_weights(susceptibility, 0.1)
    weights[susceptibility.phases] = PHASE_WEIGHT
    return weights


def _left(effects: Complexes, susceptibility: Susceptibility, side: float) -> float:
    """The weighted rms of what is left, for each of the three effects on a computing mode."""
    sizes = np.abs(effects) * effect_weights(susceptibility, side)
    return float(np.linalg.norm(sizes)) / sqrt(3 * susceptibility.modes)
