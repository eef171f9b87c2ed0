"""The waveform with which a gate is trimmed: a bare gate, whose hold can have any length."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import atan2, ceil, tau

import numpy as np

from trapctl import Program, Waveform
from trapctl.arrays import Complexes
from trapctl.compiler.pipeline import compile_for, planned_layers, sampler_for
from trapctl.compiler.render import Renderer
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.splines import encoder_for
from trapctl.model.apparatus import Apparatus
from trapctl.model.calibration import with_trim
from trapctl.model.playback import Playback
from trapctl.schedule.layers import Schedule
from trapctl.schedule.wells import starting_configuration
from trapctl.setup.trim import GateTrim
from trapctl_calibration.gates import Gate, meeting_time
from trapctl_calibration.places import carried

_SMALL_ANGLE = 0.2 * tau
"""A gate that turns by less than this can stand for none, and leaves room for a quarter turn."""


@dataclass(frozen=True, eq=False)
class Probe:
    """A gate in the model, which knows the resonance of `trim`. Its angles are 2θ."""

    waveform: Waveform
    playback: Playback
    trim: GateTrim
    hold: int
    """The place of the hold among the segments."""
    kappa: float
    """The model's hopping rate."""

    def amplitudes(self, waveform: Waveform) -> Complexes:
        """(2, 2): the model's amplitude of a phonon's way to each ion, from each of them."""
        modes = [waveform.schedule.start.ion_modes[ion] for ion in self.trim.ions]
        played = with_trim(self.playback.hamiltonian(waveform.codes), modes, self.trim)
        return self.playback.idle_map(played).ladder()[0][np.ix_(modes, modes)]

    def knowing(self, ratio: float = 1.0, offset: float = 0.0) -> "Probe":
        """The same codes, which hop `ratio` times as fast and hold both ions `offset` higher."""
        first, second = self.trim.offsets
        offsets, hopping = (first + offset, second + offset), ratio * self.trim.hopping_ratio
        trim = replace(self.trim, offsets=offsets, hopping_ratio=hopping)
        return replace(self, trim=trim, kappa=ratio * self.kappa)

    def turning(self, angle: float) -> tuple[Waveform, float]:
        """The gate that turns by `angle`, or is as short as can be, and its hold's length."""
        return self._holding((angle - self._in_ramps) / self.kappa)

    @cached_property
    def fewest_turns(self) -> int:
        """The whole turns to add to every angle, since close ions hop far in the shortest gate."""
        least = self._in_ramps + self.kappa * self._holding(0.0)[1]
        return ceil((least - _SMALL_ANGLE) / tau)

    @cached_property
    def _in_ramps(self) -> float:
        """The angle by which the gate turns outside its hold."""
        shortest, hold = self._holding(0.0)
        longer = self._holding(hold + tau / 4 / self.kappa)[0]
        # A phonon stays with the chance (1 + cos 2θ)/2.
        cos, later = (2 * abs(self.amplitudes(one)[0, 0]) ** 2 - 1 for one in (shortest, longer))
        return float((atan2(-later, cos) - self.kappa * hold + _SMALL_ANGLE) % tau - _SMALL_ANGLE)

    def _holding(self, duration: float) -> tuple[Waveform, float]:
        """The gate with the next hold from `duration` on that can be played, and that length."""
        codes, encoder = self.waveform.codes, encoder_for(self.playback.apparatus.wiring)
        grain, fewest = (encoder.granularity, encoder.min_ticks) if encoder else (1, 1)
        ticks = max(duration / codes.tick, self.playback.electronics.settling_ticks, fewest)
        segments = list(codes.segments)
        hold = segments[self.hold] = Segment(segments[self.hold].codes, grain * ceil(ticks / grain))
        changed = replace(codes, segments=tuple(segments))
        return replace(self.waveform, codes=changed), hold.ticks * codes.tick


def probe_for(gate: Gate, program: Program, apparatus: Apparatus, trim: GateTrim) -> Probe:
    """The probe of one `gate` of `program`, in the lab `apparatus` and with its `trim` so far."""
    alone = gate.alone(program)
    apparatus = apparatus.starting_from(starting_configuration(alone))
    # That program starts where the gate does.
    trim = replace(trim, z=None) if gate.place == gate.idle.place else trim
    waveform = compile_for(alone, replace(apparatus, trims=(trim,)))
    if not any(_holds(waveform.codes)):
        waveform = _with_a_hold(waveform, apparatus, gate)
    hold = int(np.argmax(_holds(waveform.codes)))
    playback = Playback(apparatus, waveform.codes.idle)
    near = apparatus.places(carried(apparatus, gate.place))
    coupling = playback.settled(waveform.codes.segments[hold].codes[0], near).coupling[gate.ions]
    return Probe(waveform, playback, trim, hold, abs(float(coupling)) / gate.gate_omega)


def _holds(codes: Codes) -> list[int]:
    """The ticks of each segment that is a hold, and zero for the rest and for the idle ends."""
    return [0, *(segment.ticks * segment.is_hold for segment in codes.segments[1:-1]), 0]


def _with_a_hold(waveform: Waveform, apparatus: Apparatus, gate: Gate) -> Waveform:
    """A `waveform` whose ramps and filter tails leave no hold, drawn out until they do."""
    renderer = Renderer(sampler_for(waveform.program, apparatus))
    (layer,), timing = planned_layers(waveform.program, apparatus), renderer.timing
    middle = meeting_time(layer, [layer.start.ion_modes[ion] for ion in gate.ions])
    assert middle is not None
    pause = timing.rounded(timing.opening + timing.closing)
    tracks = tuple(replace(t, start=t.start + pause * (t.start > middle)) for t in layer.tracks)
    layer = replace(layer, tracks=tracks, duration=layer.duration + pause)
    codes = replace(waveform.codes, segments=tuple(renderer.segments(layer)))
    return replace(waveform, codes=codes, schedule=Schedule((layer,)))
