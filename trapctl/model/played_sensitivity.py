"""The `Sensitivity` of the ions to codes that have been played, on the path that they took."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.hamiltonian import ModeBasis
from trapctl.gaussian.interval import Interval
from trapctl.model.mode_functions import (
    Pairs,
    keep_their_shapes,
    mode_amplitudes,
)
from trapctl.model.modes import mode_order
from trapctl.model.playback import Burst, Playback
from trapctl.model.sensitivity import Sensitivity
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal
from trapctl.units import UM

_KNOTS, _KNOT_DISTANCE = 12, 2 * UM
"""The trap's slopes are found at this many moments, and at one more for each such distance that an
ion travels. They vary over an electrode's width, so a cubic spline is then good to about 1e-3."""
_TRAVELLING = 0.2 * UM
"""An ion that moves less than this sees the same slopes to about 1 %."""
_MOST_KERNELS = 2**14
"""The most effects times channels, about those of 17 ions, for which each gets its own kernel.
Past that the kernels would take gigabytes, and the slopes at the start serve throughout."""


def burst_sensitivity(
    playback: Playback,
    burst: Burst,
    configuration: Configuration,
    samples: int | None = None,
    pairs: Pairs = (),
    *,
    quick: bool = False,
) -> Sensitivity:
    """The sensitivity of all 3N modes, in `mode_order`, to the codes of one `burst`.

    Args:
        playback: The lab.
        burst: The codes, with the rest in which their filters settle.
        configuration: The wells in which the ions rest before the burst.
        samples: Find the effects of only so many samples from the start. The memory goes with them.
        pairs: The computing modes whose hopping is to be among the effects.
        quick: Where the ions stay in place, take the trap's slopes at the start for the whole
            burst. The phases are then good to 20 % instead of 2 %, which serves a search that
            checks its result on the forward model.
    """
    near, order = playback.apparatus.places(configuration), mode_order(configuration)
    start = playback.settled(burst.before, near)
    (interval,) = playback.play(burst.before, burst.pieces, near).intervals
    modes = start.modes(configuration.groups, configuration.ion_frames)
    basis = ModeBasis(np.sqrt(modes.omega_squared.ravel()[order]), modes.vectors[:, order])
    count, at_rest = len(configuration.omega), start if quick else None
    return sensitivity(playback, interval, basis, count, pairs, samples=samples, at_rest=at_rest)


def sensitivity(
    playback: Playback,
    interval: Interval,
    basis: ModeBasis,
    count: int,
    pairs: Pairs = (),
    *,
    samples: int | None = None,
    at_rest: Crystal | None = None,
    coordinates: Callable[[Crystal], Floats] | None = None,
) -> Sensitivity:
    """The sensitivity of the modes `basis` to the codes that `playback` plays during `interval`.

    Args:
        playback: The lab.
        interval: The Hamiltonian of one burst of codes.
        basis: The modes at its start, in its coordinates.
        count: How many of them, from the first, are computing modes.
        pairs: The computing modes whose hopping is to be among the effects.
        samples: Find the effects of only so many samples from the start.
        at_rest: The ions before the burst. If they stay there and their modes keep their shapes,
            the slopes of this crystal serve throughout, which is far quicker.
        coordinates: If the interval has fewer coordinates than the ions' 3N, this gives their
            vectors (..., 3N, D) in a crystal.
    """
    electronics, tick = playback.electronics, playback.apparatus.wiring.tick
    ticks = round(interval.duration / tick)
    samples = min(samples or ticks, ticks)
    if samples + electronics.settling_ticks < ticks:
        ticks = samples + electronics.settling_ticks
        interval = interval.between(0, ticks * tick)
    assert interval.positions is not None
    amplitudes = mode_amplitudes(interval, basis, 2 * electronics.substeps * ticks)
    way = float(np.ptp(interval.positions, axis=0).max())

    kernels = (len(basis.omega) + 2 * count) * len(playback.apparatus.wiring.lines)
    unchanged = way < _TRAVELLING and keep_their_shapes(amplitudes, count)
    knots: Floats
    if at_rest is not None and (unchanged or kernels > _MOST_KERNELS):
        amplitudes = [{mode: own[mode]} for mode, own in enumerate(amplitudes)]
        knots, crystal = np.zeros(1), at_rest
    else:
        knots, crystal = _crystals_along(playback, interval, _KNOTS + int(way / _KNOT_DISTANCE))

    directions = coordinates(crystal) @ basis.vectors if coordinates else basis.vectors
    along = ModeBasis(basis.omega, directions)
    found = Sensitivity.along(electronics, amplitudes, along, count, pairs, knots, crystal)
    return replace(found, samples=samples)


def _crystals_along(playback: Playback, interval: Interval, count: int) -> tuple[Floats, Crystal]:
    """Up to `count` evenly spread slices of `interval`, and the ions in those."""
    assert interval.volts is not None
    assert interval.positions is not None
    groups, size = interval.durations.shape
    chosen = np.unique(np.linspace(0, groups - 1, count).round().astype(int))
    crystal = playback.apparatus.on_path(interval.volts[chosen], interval.positions[chosen])
    return (chosen + 0.5) * size - 0.5, crystal
