"""Smooth changes to a block's samples that cancel the motion which it leaves in the ions.

A change δV(t, c) of the samples gives mode k the kick Σ χ_k(t, c) δV(t, c), with the sensitivity χ.
The least change that gives certain kicks is Σ_k Re[λ_k χ_k*(t, c)] w(t). The window w keeps the
ends of the block as they are, and the strengths λ follow from a small linear system.
"""

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.model.sensitivity import Sensitivity

_VOLTS_PER_KICK = 10.0
"""A kick of |α| = 1 is not worth more than about this many volts on every sample. A mode that the
filters hardly let the samples reach is thereby left alone."""


def cancelling_change(
    sensitivity: Sensitivity, kicks: Complexes, samples: int, *, at_ends: bool = False
) -> Floats:
    """Find the least change of a block's codes that undoes some kicks.

    Args:
        sensitivity: The block's response to its codes.
        kicks: (3N,): the displacement α of each mode that is to be undone.
        samples: The length of the block.
        at_ends: Change only its first and its last quarter, in which the wells are firm, and
            with no slow part, which would turn the modes.

    Returns:
        The change (T, C) of the first T codes: all `samples`, or as many as `sensitivity` covers.
        It is the least in volts at the electrodes.
    """
    wiring, count = sensitivity.electronics.wiring, len(kicks)
    samples = min(samples, sensitivity.samples)
    phase = np.linspace(0, np.pi, samples)[:, None]
    window = (
        np.sin(4 * phase) ** 2 * (np.abs(phase - np.pi / 2) > np.pi / 4)
        if at_ends
        else np.sin(phase) ** 2
    )
    gram, factors = np.eye(2 * count) / (_VOLTS_PER_KICK**2 * samples), []
    for channels in sensitivity.electronics.paths.values():
        # The real and the imaginary part of each kick count as two effects.
        waves, patterns, effects = sensitivity.factors(channels, count)
        series = np.hstack([waves[:samples].real, waves[:samples].imag])
        if at_ends:
            series = _without_slow_part(series, window)
        patterns, effects = np.vstack([patterns, patterns]), np.append(effects, effects + count)
        members = np.eye(2 * count)[effects]
        gram += members.T @ (series.T @ (window * series) * (patterns @ patterns.T)) @ members
        factors.append((channels, series, patterns, effects))

    strengths = np.linalg.solve(gram, -np.append(kicks.real, kicks.imag))
    volts = np.zeros((samples, len(wiring.lines)))
    for channels, series, patterns, effects in factors:
        volts[:, channels] = window * (series * strengths[effects]) @ patterns
    return np.asarray(volts / wiring.volts_per_code)


def _without_slow_part(series: Floats, window: Floats) -> Floats:
    """Take from `series` (T, K) the parabola that fits each half best under the `window` (T, 1)."""
    halves = []
    for own, weights in zip(np.array_split(series, 2), np.array_split(window, 2), strict=True):
        powers = np.vander(np.linspace(-1, 1, len(own)), 3)
        parabolas = np.linalg.lstsq(np.sqrt(weights) * powers, np.sqrt(weights) * own)[0]
        halves.append(own - powers @ parabolas)
    return np.vstack(halves)
