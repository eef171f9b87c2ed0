"""What a calibration asks of the compiler: rows of codes and trial gates.

A calibration measures with the very codes that the compiler would play, so that whatever the
rounding and the filters do is part of what it measures.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from trapctl import Program, Waveform
from trapctl.arrays import Floats, Ints
from trapctl.compiler.pipeline import compile_for, planned_layers, sampler_for
from trapctl.compiler.render import Renderer
from trapctl.compiler.rounding.holds import round_hold
from trapctl.compiler.rounding.uneven import NEAR_CODES, per_code, refined
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.model.apparatus import Apparatus
from trapctl.schedule.layers import Layer, Schedule

MEASURED_ROW_RANGE = NEAR_CODES
"""The compiler plays a measured row only within this many codes of the row that it would choose."""


def compiled(program: Program, apparatus: Apparatus) -> Waveform:
    """The waveform that plays `program` in a model of the lab.

    As in a calibrated lab, the Kerr term is cancelled only if the program asks for that.
    """
    return compile_for(_as_if_calibrated(program), apparatus)


def _as_if_calibrated(program: Program) -> Program:
    return program.model_copy(update={"cancel_kerr": bool(program.cancel_kerr)})


def untuned_layers(program: Program, nominal: Apparatus) -> Sequence[Layer]:
    """The layers of `program` with nearly the right times, without working out any codes."""
    return planned_layers(program, nominal)


def operating_point(apparatus: Apparatus, idle: Floats, omega: Floats) -> Ints:
    """The codes (C,) that the compiler would hold for `omega` (W,), in wells idling at `idle`."""
    first_modes = [well.modes[0] for well in apparatus.start.wells]
    idling = apparatus.start.with_omega(first_modes, idle)
    volts = VoltageSolver(apparatus, idling).solve(np.square(omega)[None])[0]
    return round_hold(apparatus, apparatus.start.with_omega(first_modes, omega), volts)


def well_omega(apparatus: Apparatus, volts: Floats) -> Floats:
    """The ω (..., W) of each well's computing mode under `volts` (..., C)."""
    groups = apparatus.start.groups
    squares = apparatus.settled(volts).modes(groups).omega_squared
    return np.sqrt(squares[..., [group[0] for group in groups], 0])


def omega_per_code(apparatus: Apparatus, row: Ints) -> Floats:
    """How much (W, C) each well's ω changes with one code of each channel, about `row` (C,)."""
    omega = well_omega(apparatus, apparatus.wiring.levels(row))
    return per_code(row, _detunings(apparatus, omega))


def corrected_row(
    apparatus: Apparatus, row: Ints, omega: Floats, tolerance: float, level_error: Floats
) -> Ints:
    """Change a few codes of a `row` (C,) so that it comes nearer to the frequencies `omega` (W,).

    Args:
        apparatus: The lab, with what is known of its DACs' levels.
        row: Where to start.
        omega: The frequencies that are wanted.
        tolerance: A detuning in rad/s that needs no correction.
        level_error: (C,): the rms error in codes that a change of each channel brings.
    """
    return refined(apparatus.wiring, row, _detunings(apparatus, omega), tolerance, level_error)


def _detunings(apparatus: Apparatus, omega: Floats) -> Callable[[Floats], Floats]:
    return lambda rows: well_omega(apparatus, apparatus.wiring.levels(rows)) - omega


def with_a_hold(waveform: Waveform, apparatus: Apparatus) -> Waveform:
    """Draw out a lone gate whose ramps and filter tails leave no steady hold, until they do."""
    renderer = Renderer(sampler_for(waveform.program, apparatus))
    (layer,) = planned_layers(waveform.program, apparatus)
    (meeting,) = (operation.meeting for operation in layer.operations if operation.meeting)
    middle = meeting.hold_start + meeting.hold / 2
    pause = renderer.timing.rounded(renderer.timing.opening + renderer.timing.closing)
    tracks = tuple(replace(t, start=t.start + pause * (t.start > middle)) for t in layer.tracks)
    layer = replace(layer, tracks=tracks, duration=layer.duration + pause)
    codes = replace(waveform.codes, segments=tuple(renderer.segments(layer)))
    return replace(waveform, codes=codes, schedule=Schedule((layer,)))
