"""A run: what the ions felt, beside what they were meant to undergo. Every solver starts here."""

from dataclasses import dataclass
from functools import cached_property

from trapctl.arrays import Complexes
from trapctl.gaussian.channel import Channel
from trapctl.gaussian.hamiltonian import Hamiltonian, ModeBasis
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes
from trapctl.hardware.converters import Converter
from trapctl.model.modes import computing_basis, computing_hamiltonian, stationary_basis
from trapctl.model.playback import Playback
from trapctl.program.program import Program
from trapctl.program.states import VACUUM, State
from trapctl.schedule.layers import Schedule
from trapctl.schedule.wells import input_states
from trapctl.setup.noise import Noise
from trapctl_sim.fidelity.leaks import leak_infidelity


@dataclass(frozen=True, eq=False)
class Drive:
    """Codes, and the lab that played them."""

    playback: Playback
    codes: Codes
    noise: Noise

    @property
    def unknown_converters(self) -> dict[int, Converter]:
        """The DACs, by column, that may be any unit of their data sheet."""
        converters = self.playback.apparatus.wiring.converters
        return {column: one for column, one in converters.items() if one.unknown}


@dataclass(frozen=True, eq=False)
class Run:
    """One playing of a waveform, or of an ideal schedule."""

    hamiltonian: Hamiltonian
    """Of all 3N coordinates, or in an ideal run of the M computing modes."""
    schedule: Schedule
    """It judges the run, and has no part in the Hamiltonian of played codes."""
    program: Program
    """The source of the input states."""
    drive: Drive | None = None
    """An ideal run has none."""
    warnings: tuple[str, ...] = ()
    entangled: Complexes | None = None
    """A joint input with an axis for each mode. `states` then have only its populations."""

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The input of each computing mode."""
        return input_states(self.program)

    @property
    def all_states(self) -> tuple[State, ...]:
        """The same, and then the vacuum of every other mode."""
        return self.states + (VACUUM,) * (self.whole.modes - len(self.states))

    @cached_property
    def whole(self) -> AffineMap:
        """The lab-frame map of the harmonic Hamiltonian on all modes, the computing ones first."""
        first = stationary_basis(self.hamiltonian.intervals[0], 0, self.schedule.start)
        return self.hamiltonian.propagator(first, self.final_modes)

    @cached_property
    def final_modes(self) -> ModeBasis:
        """Those to which `whole` leads."""
        return stationary_basis(self.hamiltonian.intervals[-1], -1, self.schedule.end)

    @cached_property
    def channel(self) -> Channel:
        """What that does to the computing modes, with the others traced out."""
        return Channel.of(self.whole, len(self.states))

    @property
    def actual(self) -> AffineMap:
        """The unitary part of `channel`."""
        return self.channel.unitary

    @cached_property
    def target(self) -> AffineMap:
        return self.schedule.target()

    @property
    def error(self) -> AffineMap:
        """The map of U_target† U, whose expectation in the input state is the overlap."""
        return self.target.inverse() @ self.actual

    @cached_property
    def leak(self) -> float:
        """The infidelity from phonons that pass between the computing modes and the others."""
        return leak_infidelity(self.channel, self.states)

    def with_leak(self, infidelity: float) -> float:
        """An `infidelity` that was found for `actual`, with the `leak` added."""
        return infidelity + self.leak * (1 - infidelity)

    @cached_property
    def computing(self) -> Hamiltonian:
        """The Hamiltonian of the computing modes alone, which carries weak effects along."""
        return computing_hamiltonian(self.hamiltonian, self.schedule.start)

    @cached_property
    def bases(self) -> tuple[ModeBasis, ModeBasis]:
        """The modes at the start and at the end, in the coordinates of `computing`."""
        intervals, schedule = self.hamiltonian.intervals, self.schedule
        first = computing_basis(intervals[0], 0, schedule.start)
        return first, computing_basis(intervals[-1], -1, schedule.end)
