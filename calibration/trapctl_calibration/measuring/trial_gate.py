"""The waveforms with which a gate is trimmed: the gate by itself, also with a hold of any length.

An angle here is the rotation 2θ on the Bloch sphere of one phonon in two modes. The phonon stays
with its ion with the chance (1 + cos 2θ)/2, so 2θ = π is a swap.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import atan2, ceil, pi, tau

import numpy as np

from trapctl import Program, Waveform
from trapctl.arrays import Complexes
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.splines import encoder_for
from trapctl.model.apparatus import Apparatus
from trapctl.model.playback import Playback
from trapctl.model.trims import with_trimmed_hold
from trapctl.program.start import starting_configuration
from trapctl.setup.trim import GateTrim
from trapctl_calibration.compiling import compiled, with_a_hold
from trapctl_calibration.itinerary.itinerary import GateToTrim
from trapctl_calibration.itinerary.placements import configuration_at
from trapctl_drivers.lab import Ramsey


@dataclass(frozen=True, eq=False)
class PlayedGate:
    """The waveform of a gate between two ions, with the model that predicts what it does."""

    waveform: Waveform
    playback: Playback
    """The forward model of the lab."""
    ions: tuple[int, int]

    def amplitudes(self, trim: GateTrim) -> Complexes:
        """(2, 2): the amplitude with which a phonon goes to ion j from k, given a `trim`."""
        modes = [self.waveform.schedule.start.ion_modes[ion] for ion in self.ions]
        played = self.playback.idle_map(with_trimmed_hold(self._hamiltonian, modes, trim))
        phases = np.exp(-1j * np.add.outer(trim.phases_after, trim.phases_before))
        return np.asarray(phases * played.ladder()[0][np.ix_(modes, modes)])

    def fringe(self, start: int, end: int, phases: tuple[float, ...], shots: int) -> Ramsey:
        """The fringe of a phonon that goes from the gate's ion `start` to `end`, each 0 or 1."""
        ion, readout = self.ions[start], self.ions[end]
        squares = self.playback.idle.omega_squared[[ion, readout]]
        first, reference = (np.sqrt(squares) / tau).tolist()
        return Ramsey(self.waveform, ion, phases, shots, readout, reference, (first, reference))

    @cached_property
    def _hamiltonian(self) -> Hamiltonian:
        return self.playback.hamiltonian(self.waveform.codes)


@dataclass(frozen=True, eq=False)
class TrialGate:
    """A bare 50:50 gate whose hold can be stretched."""

    gate: PlayedGate
    trim: GateTrim
    """What has been measured of the gate so far."""
    hold_index: int
    """The index of the hold among the waveform's segments."""
    kappa: float
    """The hopping rate in the hold, in rad/s."""

    def turning(self, angle: float) -> tuple[PlayedGate, float]:
        """The gate that turns by `angle`, or is as short as can be, and its hold in seconds."""
        return self._holding((angle - self._angle_in_ramps) / self.kappa)

    @cached_property
    def _angle_in_ramps(self) -> float:
        """The angle by which the gate turns outside its hold, which is less than half a turn."""
        shortest, hold = self._holding(0.0)
        quarter_turn_more, _ = self._holding(hold + tau / 4 / self.kappa)
        cosine = 2 * abs(shortest.amplitudes(self.trim)[0, 0]) ** 2 - 1
        sine = 1 - 2 * abs(quarter_turn_more.amplitudes(self.trim)[0, 0]) ** 2
        return float(atan2(sine, cosine) - self.kappa * hold)

    def _holding(self, duration: float) -> tuple[PlayedGate, float]:
        """The gate with the shortest playable hold of at least `duration`, and that hold."""
        waveform, playback = self.gate.waveform, self.gate.playback
        codes, encoder = waveform.codes, encoder_for(playback.apparatus.wiring)
        grain, fewest = (encoder.granularity, encoder.min_ticks) if encoder else (1, 1)
        ticks = max(duration / codes.tick, playback.electronics.settling_ticks, fewest)
        segments = list(codes.segments)
        hold = Segment(segments[self.hold_index].codes, grain * ceil(ticks / grain))
        segments[self.hold_index] = hold
        stretched = replace(waveform, codes=replace(codes, segments=tuple(segments)))
        return replace(self.gate, waveform=stretched), hold.ticks * codes.tick


def played_gate(
    gate: GateToTrim, theta: float, program: Program, apparatus: Apparatus, trim: GateTrim
) -> PlayedGate:
    """Compile one `gate` as `program` would, with the angle `theta` and its `trim` so far."""
    return _compiled(gate, gate.alone(program, theta), apparatus, trim)


def trial_gate(
    gate: GateToTrim, program: Program, apparatus: Apparatus, trim: GateTrim
) -> TrialGate:
    """Compile one `gate` of `program` as one ramp, one hold and one ramp back.

    It has no phase gates and no echoes. `apparatus` is the lab, and `trim` the gate's so far.
    """
    alone = gate.alone(program, pi / 4)
    step = alone.steps[0].model_copy(update={"compact": False, "settle_us": None})
    bare = alone.model_copy(update={"phases": "tracked", "steps": (step,)})
    played = _compiled(gate, bare, apparatus, trim)
    apparatus = played.playback.apparatus
    if not any(_hold_ticks(played.waveform.codes)):
        played = replace(played, waveform=with_a_hold(played.waveform, apparatus))
    index = int(np.argmax(_hold_ticks(played.waveform.codes)))
    positions = apparatus.places(configuration_at(apparatus, gate.placement))
    row = played.waveform.codes.segments[index].codes[0]
    coupling = played.playback.settled(row, positions).coupling
    return TrialGate(played, trim, index, abs(coupling[gate.ions]) / gate.gate_omega)


def _compiled(gate: GateToTrim, alone: Program, apparatus: Apparatus, trim: GateTrim) -> PlayedGate:
    """Compile the program that has only this `gate`, with the ions where they are before it."""
    apparatus = apparatus.starting_from(starting_configuration(alone))
    if not gate.travels:
        trim = replace(trim, z=None)  # the ions of the lone gate meet where they start
    waveform = compiled(alone, replace(apparatus, trims=(trim,)))
    return PlayedGate(waveform, Playback(apparatus, waveform.codes.idle), gate.ions)


def _hold_ticks(codes: Codes) -> list[int]:
    """The ticks of each segment that is a hold, and zero for the rest and for the idle ends."""
    return [0, *(segment.ticks * segment.is_hold for segment in codes.segments[1:-1]), 0]
