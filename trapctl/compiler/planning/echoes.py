"""C3PO: π phase gates that cancel the hopping between ions that share a frequency.

A π phase gate reverses the sign of an ion's hopping. Resonant ions get different Walsh patterns of
signs, and since those are orthogonal, the hopping between any two of them averages to zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, pi

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.planning.spectrum import Spectrum
from trapctl.compiler.recipes.shapes import Shape

_WALSH_FLIPS = ((), (0.5, 1.0), (0.25, 0.75), (0.25, 0.5, 0.75, 1.0))
WORTH_A_FLIP = 1e-7
"""By default, the chance of a phonon's hopping that is worth one more phase gate in each cycle."""
_ANGLE_PER_CYCLE = 0.1
_DRIFT_PER_CYCLE = 1.0
_MAX_DRIFT = 8.0
"""Ions whose phases drift apart by more than this are not resonant."""
_MAX_CYCLES = 32


@dataclass(frozen=True)
class Stay:
    """One mode, or the two of a gate, at a steady frequency from `start` to `end`."""

    modes: tuple[int, ...]
    start: float
    end: float
    shape: Shape
    """That of its phase gates."""


@dataclass(frozen=True)
class EchoPulse:
    """A phase gate of `phi` = ±π."""

    mode: int
    start: float
    phi: float
    shape: Shape


def decouple(
    stays: Sequence[Stay], spectrum: Spectrum, worth: float = WORTH_A_FLIP
) -> tuple[EchoPulse, ...]:
    """The phase gates for the `stays` of a layer, whose modes lie as in `spectrum`.

    Hopping with a chance below `worth` is left alone.

    Earlier stays get the quieter patterns. The last gate of each is left to the closing phase gate.
    """
    angles, drifts = _resonances(stays, spectrum)
    patterns = np.zeros(len(stays), int)
    costs = worth * np.array([len(flips) for flips in _WALSH_FLIPS]) / 2
    for index in range(len(stays)):
        clashes = np.bincount(patterns[:index], angles[index, :index] ** 2, len(_WALSH_FLIPS))
        patterns[index] = np.argmin(clashes + costs)

    separated = (patterns[:, None] != patterns) & (angles**2 > worth)
    demand = np.maximum(angles / _ANGLE_PER_CYCLE, drifts / _DRIFT_PER_CYCLE)
    cycles = min(ceil(demand[separated].max(initial=1.0)), _MAX_CYCLES)
    pulses = []
    for stay, pattern in zip(stays, patterns, strict=True):
        length, ramp = stay.end - stay.start, stay.shape.duration
        repeats = min(cycles, int(length / (12 * ramp)))
        shares = [(k + share) / repeats for k in range(repeats) for share in _WALSH_FLIPS[pattern]]
        phi = pi * spectrum.clear_side(stay.modes, ramp)
        pulses += [
            EchoPulse(mode, stay.start + share * length - ramp, phi, stay.shape)
            for share in shares
            if share < 1
            for mode in stay.modes
        ]
    return tuple(pulses)


def _resonances(stays: Sequence[Stay], spectrum: Spectrum) -> tuple[Floats, Floats]:
    """Between any two stays: the angle through which they hop, and how far their phases drift."""
    members = np.zeros((len(stays), len(spectrum.omega)))
    for index, stay in enumerate(stays):
        members[index, list(stay.modes)] = 1
    firsts = [stay.modes[0] for stay in stays]
    lengths = np.array([max(stay.end - stay.start, 0.0) for stay in stays])
    shared = np.minimum.outer(lengths, lengths)
    # A gate's two normal modes lie κ/2 on either side of its frequency.
    splitting = np.array([spectrum.hopping[stay.modes[0], stay.modes[-1]] / 2 for stay in stays])
    drifts = (spectrum.gaps[np.ix_(firsts, firsts)] + np.add.outer(splitting, splitting)) * shared
    angles = np.sqrt(members @ spectrum.hopping**2 @ members.T) * shared / 2
    np.fill_diagonal(angles, 0)
    return np.where(drifts < _MAX_DRIFT, angles, 0.0), drifts
