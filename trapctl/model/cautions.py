"""Warnings about what a harmonic Hamiltonian leaves out."""

from collections.abc import Iterator
from math import tau

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.interval import Interval
from trapctl.hardware.codes import Codes
from trapctl.hardware.wiring import Wiring
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import modes_in
from trapctl.schedule.wells import Configuration
from trapctl.units import ANGULAR_KHZ, ANGULAR_MHZ

_NEAR = 50 * ANGULAR_KHZ
_LITTLE_HEADROOM = 0.05
_PROBES = 12
"""The groups of each ramp in which all modes are found."""
_RESONANCES = ((1, 0), (2, 0), (0, 1), (0, 2))
"""Two of an ion's own axes, of which the first has twice the frequency of the second."""


def cautions(
    hamiltonian: Hamiltonian, codes: Codes, apparatus: Apparatus, start: Configuration
) -> list[str]:
    """2:1 resonances, clock harmonics and headroom, when `codes` give `hamiltonian` in `apparatus`.

    The modes are those of the wells in `start`.
    """
    distinct = dict.fromkeys(hamiltonian.intervals)
    holds = {i.omega_squared.tobytes(): i for i in distinct if i.is_steady} or {
        b"": hamiltonian.intervals[0]
    }
    held = np.array([_frequencies(interval, start)[0] for interval in holds.values()])
    swept = [_frequencies(interval, start) for interval in distinct if not interval.is_steady]
    ions = [well.ions[0] for well in start.wells]
    letters = np.array([*"xyz"])[np.abs(apparatus.axes).argmax(axis=-1)]
    return [
        *_resonances(held, swept, ions, letters.tolist()),
        *_clock_harmonics(held, apparatus.wiring.tick, ions, letters.tolist()),
        *_headroom(codes, apparatus.wiring),
    ]


def _frequencies(interval: Interval, start: Configuration) -> Floats:
    """ω (T, W, 3) of each well's in-phase modes, along its own axes."""
    groups = np.unique(np.linspace(0, len(interval.durations) - 1, _PROBES).astype(int))
    squares = np.array([modes_in(interval, group, start).omega_squared for group in groups])
    return np.asarray(np.sqrt(np.fmax(squares[:, [well.ions[0] for well in start.wells]], 0)))


def _resonances(
    held: Floats, swept: list[Floats], ions: list[int], letters: list[list[str]]
) -> Iterator[str]:
    for fast, slow in _RESONANCES:
        multiples = np.eye(3)[fast] - 2 * np.eye(3)[slow]
        gaps = np.abs(held @ multiples)
        hold, well = map(int, np.unravel_index(gaps.argmin(), gaps.shape))
        crossing = [
            w for s in swept for w in np.flatnonzero(np.ptp(np.sign(s @ multiples), axis=0))
        ]
        if gaps[hold, well] < _NEAR:
            others = (gaps.min(axis=0) < _NEAR).sum() - 1
            yield (
                f"At {held[hold, well, 0] / ANGULAR_MHZ:.3f} MHz, ion {ions[well]} is within "
                f"{gaps[hold, well] / ANGULAR_KHZ:.1f} kHz of the 2:1 resonance "
                f"ω_{letters[well][fast]} = 2ω_{letters[well][slow]}"
                f"{f', and {others} more come near it' if others else ''}. "
                "Exchange with that mode is not simulated: move the frequency, axial_mhz or the RF."
            )
        elif crossing:
            well = int(min(crossing))
            yield (
                f"A ramp takes ion {ions[well]} through the 2:1 resonance "
                f"ω_{letters[well][fast]} = 2ω_{letters[well][slow]}. "
                "Exchange with that mode is not simulated; a faster ramp lessens it."
            )


def _clock_harmonics(
    held: Floats, tick: float, ions: list[int], letters: list[list[str]]
) -> Iterator[str]:
    clock = tau / tick
    tones = np.concatenate([held, 2 * held[..., :1]], axis=-1)
    harmonics = np.maximum(np.round(tones / clock), 1)
    gaps = np.abs(tones - harmonics * clock)
    place = _, well, axis = np.unravel_index(gaps.argmin(), gaps.shape)
    if gaps[place] < _NEAR:
        tone = f"{'twice ' if axis == 3 else ''}the {letters[well][axis % 3]} mode"
        yield (
            f"Harmonic {harmonics[place]:.0f} of the DAC clock lies "
            f"{gaps[place] / ANGULAR_KHZ:.1f} kHz from {tone} of ion {ions[well]}. Clock "
            "feedthrough would drive it, and is not simulated: move the frequency or the clock."
        )


def _headroom(codes: Codes, wiring: Wiring) -> Iterator[str]:
    room = np.abs(wiring.code_range - codes.extremes) / np.ptp(wiring.code_range, axis=0).clip(1)
    side, channel = np.unravel_index(room.argmin(), room.shape)
    if room[side, channel] < _LITTLE_HEADROOM / 2:
        used, limit = wiring.volts(np.array([codes.extremes, wiring.code_range]))[:, side, channel]
        yield (
            f"Electrode {wiring.names[channel]} reaches {used:.3f} V, near its limit of "
            f"{limit:.3f} V. That leaves little headroom for a calibration."
        )
