"""A run: what the ions felt, beside what they were meant to undergo. Every solver starts here."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from trapctl.dynamics.hamiltonian import Hamiltonian
from trapctl.dynamics.maps import AffineMap
from trapctl.program.states import State
from trapctl.waveform.codes import Codes
from trapctl.waveform.schedule import Schedule

if TYPE_CHECKING:
    from trapctl.dynamics.playback import Playback


@dataclass(frozen=True, eq=False)
class Drive:
    """Codes, and the lab that played them."""

    playback: "Playback"
    codes: Codes


@dataclass(frozen=True, eq=False)
class Run:
    """One playing of a waveform, or of an ideal schedule, on one state for each ion."""

    hamiltonian: Hamiltonian
    schedule: Schedule
    """It judges the run, and has no part in the Hamiltonian of played codes."""
    states: tuple[State, ...]
    drive: Drive | None = None
    """An ideal run has none."""
    warnings: tuple[str, ...] = ()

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
