"""Smooth changes to a block's samples that cancel the motion which it leaves in the ions.

A change δV(t, c) of the samples gives mode k the kick Σ χ_k(t, c) δV(t, c), with the sensitivity χ.
The least change that gives certain kicks is Σ_k Re[λ_k χ_k*(t, c)] w(t). The window w keeps the
ends of the block as they are, and the strengths λ follow from a small linear system.
"""

import numpy as np

from trapctl.arrays import Bools, Complexes, Floats
from trapctl.model.sensitivity import Sensitivity

_VOLTS_PER_KICK = 10.0
"""A kick of |α| = 1 is not worth more than about this many volts on every sample. A mode that the
filters hardly let the samples reach is thereby left alone."""
_TONE_SHARE = 1 / 3
"""A tone takes this last share of a block. The ions of a close gate have parted by then, so that
the tone leaves their exchange as it was. A shorter tone would need more volts."""
_LEAKAGE = 1e-6
"""The share of a tone's side effects that is tolerated where two of them are nearly alike."""


def cancelling_change(sensitivity: Sensitivity, kicks: Complexes, samples: int) -> Floats:
    """Find the least change of a block's codes that undoes some kicks.

    Args:
        sensitivity: The block's response to its codes.
        kicks: (3N,): the displacement α of each mode that is to be undone.
        samples: The length of the block.

    Returns:
        The change (T, C) of the first T codes: all `samples`, or as many as `sensitivity` covers.
        It is the least in volts at the electrodes.
    """
    wiring, count = sensitivity.electronics.wiring, len(kicks)
    samples = min(samples, sensitivity.samples)
    window = np.sin(np.linspace(0, np.pi, samples))[:, None] ** 2
    gram, factors = np.eye(2 * count) / (_VOLTS_PER_KICK**2 * samples), []
    for channels in sensitivity.electronics.paths.values():
        # The real and the imaginary part of each kick count as two effects.
        waves, patterns, effects = sensitivity.factors(channels, count)
        series = np.hstack([waves[:samples].real, waves[:samples].imag])
        patterns, effects = np.vstack([patterns, patterns]), np.append(effects, effects + count)
        members = np.eye(2 * count)[effects]
        gram += members.T @ (series.T @ (window * series) * (patterns @ patterns.T)) @ members
        factors.append((channels, series, patterns, effects))

    strengths = np.linalg.solve(gram, -np.append(kicks.real, kicks.imag))
    volts = np.zeros((samples, len(wiring.lines)))
    for channels, series, patterns, effects in factors:
        volts[:, channels] = window * (series * strengths[effects]) @ patterns
    return np.asarray(volts / wiring.volts_per_code)


def cancelling_tone(
    sensitivity: Sensitivity, kicks: Complexes, samples: int, is_slow: Bools
) -> Floats:
    """Find a change of a block's codes that undoes kicks of modes above the Nyquist frequency.

    Such a mode feels only the faint image of a slow tone, so the tone needs hundreds of codes. The
    filters pass the tone itself, which could then shake a soft well until its ion is lost. Each
    sample is therefore kept to those combinations of the channels that neither push a slow mode nor
    detune a computing mode. What is left of it is a plain field along the fast modes.

    `is_slow` (3N,) marks the modes below the Nyquist frequency, whose kicks stay as they are. The
    other arguments and the result are those of `cancelling_change`.
    """
    volts_per_code = sensitivity.electronics.wiring.volts_per_code
    samples = min(samples, sensitivity.samples)
    length = round(_TONE_SHARE * samples)
    per_volt = sensitivity.dense(samples)[:, samples - length :].swapaxes(0, 1) / volts_per_code
    fast, slow = (per_volt[:, np.flatnonzero(modes)] for modes in (~is_slow, is_slow))
    wanted = np.hstack([fast.real, fast.imag])
    unwanted = np.hstack([slow.real, slow.imag, per_volt[:, sensitivity.phases].real])
    unwanted /= np.linalg.norm(unwanted, axis=-1, keepdims=True).clip(np.finfo(float).tiny)
    overlaps = unwanted @ unwanted.mT + _LEAKAGE * np.eye(unwanted.shape[1])
    harmless = wanted - wanted @ unwanted.mT @ np.linalg.solve(overlaps, unwanted)
    tones = harmless * np.sin(np.linspace(0, np.pi, length))[:, None, None] ** 2

    gram = np.tensordot(wanted, tones, ((0, 2), (0, 2)))
    gram += np.eye(len(gram)) / (_VOLTS_PER_KICK**2 * samples)
    strengths = np.linalg.solve(gram, -np.append(kicks[~is_slow].real, kicks[~is_slow].imag))
    return np.pad(strengths @ tones / volts_per_code, ((samples - length, 0), (0, 0)))
