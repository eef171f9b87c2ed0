"""The step that the DACs play for an oscilloscope: about a volt, on every channel at once."""

from dataclasses import replace
from math import ceil

import numpy as np

from trapctl import Program, Setup, Waveform
from trapctl.arrays import Ints
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.limits import check_playable
from trapctl.hardware.splines.cic import ORDER, Interpolator, interpolate
from trapctl.hardware.splines.encoder import encoder_for
from trapctl.hardware.wiring import Wiring
from trapctl.model.assembly import assemble
from trapctl.model.electronics import Electronics
from trapctl.program.start import starting_configuration
from trapctl.schedule.layers import Layer, Schedule
from trapctl.threads import one_thread
from trapctl.units import US
from trapctl.waveform.origin import origin_of
from trapctl_calibration.compiling import operating_point

_STEP_VOLTS = 1.0
"""This is far above a scope's noise, and far within the range in which an amplifier is linear."""
_SLEW_SHARE = 0.9
"""The step uses at most this share of a channel's limit of slew, which leaves room for rounding."""
_SHORTEST_HOLD = 20 * US
"""Each level lasts at least this long, in case the filters are slower than the setup says."""


@one_thread()
def step_waveform(program: Program, setup: Setup | None = None) -> Waveform:
    """A waveform that steps every electrode by a volt and back, for `fit_filters`.

    It does not keep the ions, so a device plays it only with `anyway=True`.

    Args:
        program: Gives the idle voltages from which the step starts.
        setup: The lab. By default the reference trap.
    """
    setup = Setup.checked(setup or Setup())
    resting = program.model_copy(update={"steps": ()})
    apparatus = assemble(setup, program)
    wiring, idle = apparatus.wiring, operating_point(apparatus, program.omega, program.omega)
    low, high = wiring.code_range
    # Each channel steps towards its farther limit, and at most half of the way there.
    room = np.where(high - idle > idle - low, high - idle, low - idle) / 2
    size = np.minimum(np.abs(room), _STEP_VOLTS / np.abs(wiring.volts_per_code))
    stepped = idle + np.rint(np.sign(room) * size * ~wiring.static).astype(int)

    settling = max(Electronics(wiring, 1).settling_ticks, _SHORTEST_HOLD / wiring.tick)
    ticks = ceil(settling / _stair_ticks(wiring)) * _stair_ticks(wiring)
    segments = (
        Segment.hold(idle, ticks),
        Segment.ramp(edge(wiring, idle, stepped)),
        Segment.hold(stepped, ticks),
        Segment.ramp(edge(wiring, stepped, idle)),
        Segment.hold(idle, ticks),
    )
    codes = Codes(wiring.tick, wiring.outputs, segments)
    check_playable(codes, wiring)
    wells = starting_configuration(resting)
    waveform = Waveform(
        codes, resting, Schedule((Layer.between(wells, wells, codes.duration),)), setup.fingerprint
    )
    return replace(
        waveform,
        warnings=("This step is for an oscilloscope, and it will lose any ions in the trap.",),
        predicted_infidelity=1.0,
        reference_chip=apparatus.reference_chip,
        origin=origin_of(setup, program),
    )


def edge(wiring: Wiring, before: Ints, after: Ints) -> Ints:
    """The codes (T, C) of the step from the row `before` to `after`, as sharp as the DACs allow.

    That is a single stair, unless the limits of slew ask for more. An interpolator smooths it.
    """
    encoder, ticks = encoder_for(wiring), _stair_ticks(wiring)
    stairs = ceil(_STEP_VOLTS / (_SLEW_SHARE * wiring.slew[~wiring.static].min() * wiring.tick))
    splines = encoder.splines.items() if encoder else ()
    interpolators = {column: one for column, one in splines if isinstance(one, Interpolator)}
    shares = np.minimum(np.arange(1, stairs + ORDER * bool(interpolators) + 1) / stairs, 1)
    codes = np.rint(before + np.outer(shares, after - before)).astype(int).repeat(ticks, axis=0)
    for column, one in interpolators.items():
        codes[:, column] = interpolate(codes[:: one.rate, column], one.rate, before[column])
    return np.asarray(codes)


def _stair_ticks(wiring: Wiring) -> int:
    """The ticks for which the DACs must keep a value: one input, or one piece of a spline."""
    encoder = encoder_for(wiring)
    if encoder is None:
        return 1
    pieces = [
        one.min_ticks for one in encoder.splines.values() if not isinstance(one, Interpolator)
    ]
    return ceil(max(pieces, default=1) / encoder.granularity) * encoder.granularity
