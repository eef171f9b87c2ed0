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
from trapctl.compiler.planning.planner import Planner
from trapctl.compiler.planning.traps import LabTrap
from trapctl.compiler.render import Renderer
from trapctl.compiler.rounding.holds import round_hold
from trapctl.compiler.rounding.uneven import NEAR_CODES, per_code, refined
from trapctl.compiler.scheduling import untuned_layers
from trapctl.compiler.voltages.constraints import (
    COMPUTING,
    CURVATURE_UNIT,
    NAMES,
    constraint_weights,
)
from trapctl.compiler.voltages.correctable import modest_inverse
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.model.apparatus import Apparatus
from trapctl.ramps.profiles import SmoothRamp
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal
from trapctl.trap.local import LocalTrap

MEASURED_ROW_RANGE = NEAR_CODES
"""The compiler plays a measured row only within this many codes of the row that it would choose."""
_SLOWER = 100
"""A transport that takes so many times as long needs 1e-4 of the force to accelerate the ions."""


def compiled(program: Program, apparatus: Apparatus) -> Waveform:
    """The waveform that plays `program` in a model of the lab.

    As in a calibrated lab, the Kerr term is cancelled only if the program asks for that.
    """
    return compile_for(_as_if_calibrated(program), apparatus)


def _as_if_calibrated(program: Program) -> Program:
    return program.model_copy(update={"cancel_kerr": bool(program.cancel_kerr)})


class SlowTransports:
    """The voltages with which the compiler would lead the ions of `apparatus` very slowly."""

    def __init__(self, apparatus: Apparatus) -> None:
        self.apparatus, self._renderer = apparatus, Renderer(Sampler(apparatus))

    @property
    def settling_time(self) -> float:
        """The seconds that the filters take to settle."""
        return self._renderer.timing.settling

    def layers(self, program: Program) -> list[Layer]:
        """The layers of `program` with nearly the right times, without working out any codes."""
        return untuned_layers(Planner(program, LabTrap(self._renderer), self._renderer.timing))

    def blocks(self, layers: Sequence[Layer]) -> list[Layer]:
        """The spans of `layers` in which any ion travels."""
        blocks = (block for layer in layers for block in self._renderer.clock.blocks(layer))
        return [block for block in blocks if block.transports]

    def volts(self, block: Layer, times: Floats) -> Floats:
        """The voltages (T, C) that hold the ions at rest where they are at `times` into `block`."""
        paths = [
            (track, replace(path, duration=_SLOWER * path.duration))
            for track, path in block.paths()
        ]
        ramps = [
            (track, SmoothRamp(ramp.omega_start, ramp.omega_end, _SLOWER * ramp.duration))
            for track, ramp in block.ramps()
            if ramp.omega_start != ramp.omega_end
        ]
        tracks = (replace(t, start=_SLOWER * t.start, profile=slow) for t, slow in paths + ramps)
        in_order = tuple(sorted(tracks, key=lambda track: track.start))
        slow = Layer.between(block.start, block.end, _SLOWER * block.duration, in_order)
        sampler = self._renderer.sampler
        ends = np.array([sampler.hold(block.start), sampler.hold(block.end)])
        return sampler.along(slow, _SLOWER * times, ends, slow.duration)[0]


def corrected_volts(
    apparatus: Apparatus, wells: Configuration, near: Floats, drawn_volts: Floats, volts: Floats
) -> Floats:
    """Change `volts` (C,) so that they do on a calibrated chip what others do on the drawn one.

    Args:
        apparatus: The lab, with its chip's errors.
        wells: The groups of ions, each at its place.
        near: (N, 3): about where the ions rest.
        drawn_volts: (C,): the voltages that hold them there on the chip as it is drawn.
        volts: Where to set out from. The static channels keep these.
    """
    crystal = apparatus.as_drawn.settled(drawn_volts, near)
    real, drawn = (_lumped(lab, wells, crystal) for lab in (apparatus, apparatus.as_drawn))
    missing = (drawn.potential(drawn_volts) - real.potential(volts))[..., None]
    errors = (constraint_weights(real) @ missing).ravel()
    return np.asarray(volts + modest_inverse(real, ~apparatus.wiring.static) @ errors)


def detuning_volts(
    apparatus: Apparatus, wells: Configuration, crystal: Crystal, detunings: Floats
) -> Floats:
    """The change (C,) of the voltages that adds about `detunings` (W,) to the ω of the `wells`.

    It leaves the ions of `crystal` where they are.
    """
    firsts = [group[0] for group in wells.groups]
    omega = np.sqrt(crystal.modes(wells.groups, wells.ion_frames).omega_squared[firsts, 0])
    wanted = np.zeros((len(omega), len(NAMES)))
    wanted[:, COMPUTING] = 2 * omega * detunings / CURVATURE_UNIT
    inverse = modest_inverse(_lumped(apparatus, wells, crystal), ~apparatus.wiring.static)
    return np.asarray(inverse @ wanted.ravel())


def _lumped(apparatus: Apparatus, wells: Configuration, crystal: Crystal) -> LocalTrap:
    """The trap in the middle of each of the `wells`, whose ions are those of `crystal`."""
    centres = np.array([crystal.positions[list(group)].mean(axis=0) for group in wells.groups])
    frames = np.array([well.frame for well in wells.wells])
    return apparatus.lumped_trap(wells.groups, centres, frames)


def operating_point(apparatus: Apparatus, idle: Floats, omega: Floats) -> Ints:
    """The codes (C,) that the compiler would hold for `omega` (W,), in wells idling at `idle`."""
    first_modes = [well.modes[0] for well in apparatus.start.wells]
    idling = apparatus.start.with_omega(first_modes, idle)
    volts = VoltageSolver(apparatus, idling).solve(np.square(omega)[None])[0]
    return round_hold(apparatus, apparatus.start.with_omega(first_modes, omega), volts)


def well_omega(apparatus: Apparatus, volts: Floats) -> Floats:
    """The ω (..., W) of each well's computing mode under `volts` (..., C)."""
    groups = apparatus.start.groups
    squares = apparatus.settled(volts).modes(groups, apparatus.start.ion_frames).omega_squared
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
