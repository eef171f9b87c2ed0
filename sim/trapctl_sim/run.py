"""A run: what the ions felt, beside what they were meant to undergo. Every solver starts here."""

from dataclasses import dataclass
from functools import cached_property

from trapctl.arrays import Complexes
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes
from trapctl.hardware.converters import Converter
from trapctl.model.playback import Playback
from trapctl.program.program import Program
from trapctl.program.states import State
from trapctl.schedule.layers import Schedule
from trapctl.setup.noise import Noise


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
    schedule: Schedule
    """It judges the run, and has no part in the Hamiltonian of played codes."""
    program: Program
    """The source of the input states."""
    drive: Drive | None = None
    """An ideal run has none."""
    warnings: tuple[str, ...] = ()
    entangled: Complexes | None = None
    """A joint input with an axis for each ion. `states` then have only its populations."""

    @property
    def states(self) -> tuple[State, ...]:
        return tuple(ion.state for ion in self.program.ions)

    @cached_property
    def actual(self) -> AffineMap:
        """The lab-frame map of the harmonic Hamiltonian."""
        return self.hamiltonian.propagator(self.schedule.omega_start, self.schedule.omega_end)

    @cached_property
    def target(self) -> AffineMap:
        return self.schedule.target()

    @property
    def error(self) -> AffineMap:
        """The map of U_target† U, whose expectation in the input state is the overlap."""
        return self.target.inverse() @ self.actual
