"""Warnings about what the Hamiltonian of the computing modes leaves out."""

from collections.abc import Iterator
from math import tau

import numpy as np

from trapctl.arrays import Floats
from trapctl.hardware.codes import Codes
from trapctl.hardware.wiring import Wiring
from trapctl.model.playback import Burst, Playback
from trapctl.model.susceptibility import sensitivity
from trapctl.trap.crystal import find_crystal
from trapctl.units import ANGULAR_KHZ, ANGULAR_MHZ

_NEAR = 50 * ANGULAR_KHZ
_NOTABLE_PHONONS = 0.01
_LITTLE_HEADROOM = 0.05
_PROBES = 12
"""The samples of each ramp at which all three modes are found."""
_RESONANCES = {
    "1:1 resonance with its y mode": (1, -1, 0),
    "1:1 resonance with its z mode": (1, 0, -1),
    "2:1 resonance ω_y = 2ω_x": (2, -1, 0),
    "2:1 resonance ω_z = 2ω_x": (2, 0, -1),
    "2:1 resonance ω_x = 2ω_y": (1, -2, 0),
    "2:1 resonance ω_x = 2ω_z": (1, 0, -2),
}


def cautions(playback: Playback, codes: Codes) -> list[str]:
    """Resonances with the y and z modes, motion left in them, clock harmonics, and headroom."""
    wiring = playback.apparatus.wiring
    bursts: dict[bytes, tuple[Burst, int]] = {}
    for burst in playback.parts(codes.idle, codes.segments):
        if isinstance(burst, Burst):
            first, count = bursts.get(burst.digest, (burst, 0))
            bursts[burst.digest] = first, count + 1
    rows: Floats = np.unique(
        np.vstack([codes.idle, *(b.after for b, _ in bursts.values())]), axis=0
    )
    held = _frequencies(playback, wiring.volts(rows))
    swept = [_frequencies(playback, _probes(playback, burst)) for burst, _ in bursts.values()]
    return [
        *_resonances(held, swept),
        *_stray_motion(playback, list(bursts.values())),
        *_clock_harmonics(held, wiring.tick),
        *_headroom(codes, wiring),
    ]


def _probes(playback: Playback, burst: Burst) -> Floats:
    volts = playback.sliced(burst)[1][:, 0]
    return np.asarray(volts[np.linspace(0, len(volts) - 1, _PROBES).astype(int)])


def _frequencies(playback: Playback, volts: Floats) -> Floats:
    """ω (T, N, 3) of each ion's x, y and z mode."""
    squares = find_crystal(playback.trap, volts).modes.omega_squared
    return np.moveaxis(np.sqrt(np.fmax(squares, 0)), 0, -1)


def _resonances(held: Floats, swept: list[Floats]) -> Iterator[str]:
    for name, multiples in _RESONANCES.items():
        gaps = np.abs(held @ multiples)
        hold, ion = np.unravel_index(gaps.argmin(), gaps.shape)
        crossing = [
            ion for s in swept for ion in np.flatnonzero(np.ptp(np.sign(s @ multiples), axis=0))
        ]
        if gaps[hold, ion] < _NEAR:
            others = (gaps.min(axis=0) < _NEAR).sum() - 1
            yield (
                f"At {held[hold, ion, 0] / ANGULAR_MHZ:.3f} MHz, ion {ion} is within "
                f"{gaps[hold, ion] / ANGULAR_KHZ:.1f} kHz of the {name}"
                f"{f', and {others} more come near it' if others else ''}. "
                "Exchange with that mode is not simulated: move the frequency, axial_mhz or the RF."
            )
        elif crossing:
            yield (
                f"A ramp takes ion {min(crossing)} through the {name}. "
                "Exchange with that mode is not simulated; a faster ramp lessens it."
            )


def _stray_motion(playback: Playback, bursts: list[tuple[Burst, int]]) -> Iterator[str]:
    """The kicks of different bursts add with phases that nothing controls, so their powers add."""
    phonons = np.zeros((2, len(playback.trap.sites)))
    for burst, count in bursts:
        kicks = sensitivity(playback, burst).of(burst.codes - burst.before)
        phonons += count * np.abs(kicks[1:3]) ** 2
    for axis, gained in zip("yz", phonons, strict=True):
        if gained.max() > _NOTABLE_PHONONS:
            yield (
                f"The ramps leave about {gained.max():.2g} phonons in the {axis} mode of ion "
                f"{gained.argmax()}. Finer codes or a stronger filter would leave fewer."
            )


def _clock_harmonics(held: Floats, tick: float) -> Iterator[str]:
    clock = tau / tick
    tones = np.concatenate([held, 2 * held[..., :1]], axis=-1)
    harmonics = np.maximum(np.round(tones / clock), 1)
    gaps = np.abs(tones - harmonics * clock)
    place = np.unravel_index(gaps.argmin(), gaps.shape)
    if gaps[place] < _NEAR:
        tone = ("the x mode", "the y mode", "the z mode", "twice the x mode")[place[2]]
        yield (
            f"Harmonic {harmonics[place]:.0f} of the DAC clock lies "
            f"{gaps[place] / ANGULAR_KHZ:.1f} kHz from {tone} of ion {place[1]}. Clock feedthrough "
            "would drive it, and is not simulated: move the frequency or the clock."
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
