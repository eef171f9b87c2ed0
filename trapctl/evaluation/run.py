"""A run: the Hamiltonian that the ions felt, beside the gates that they were meant to undergo.

The states live in M computing modes. The other modes of the N ions, 3N in all, start in the vacuum
and are traced out at the end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.channel import GaussianChannel
from trapctl.gaussian.hamiltonian import Hamiltonian, ModeBasis
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes
from trapctl.hardware.converters import Converter
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import computing_basis, computing_hamiltonian, stationary_basis
from trapctl.model.moments import Spread
from trapctl.model.playback import Playback
from trapctl.model.turning import Turning
from trapctl.nonlinear.estimate import NonlinearError
from trapctl.program.program import Program
from trapctl.program.start import input_states
from trapctl.program.states import VACUUM, State
from trapctl.schedule.layers import Schedule
from trapctl.setup.noise import Noise


@dataclass(frozen=True, eq=False)
class PlayedCodes:
    """DAC codes, with the forward model of the lab that played them and that lab's noise."""

    playback: Playback
    codes: Codes
    noise: Noise

    @property
    def apparatus(self) -> Apparatus:
        return self.playback.apparatus

    @property
    def unknown_converters(self) -> dict[int, Converter]:
        """The DACs that are known only by their data sheet, by their column in the codes."""
        converters = self.apparatus.wiring.converters
        return {column: one for column, one in converters.items() if one.unknown}


@dataclass(frozen=True, eq=False)
class Run:
    """One playing of a waveform, or of a schedule under ideal control."""

    hamiltonian: Hamiltonian
    """It has all 3N coordinates, or under ideal control only the M computing modes."""
    schedule: Schedule
    """It gives the target, and has no part in the Hamiltonian of played codes."""
    program: Program
    """It gives the input states."""
    played: PlayedCodes | None = None
    """None under ideal control."""
    warnings: tuple[str, ...] = ()
    entangled: Complexes | None = None
    """The amplitudes of a joint input, with an axis for each computing mode. `states` is then the
    product state with the same populations."""
    trimmed_map: AffineMap | None = None
    """The map on all modes with what a calibration has measured beyond the forward model, if the
    run is to be judged by that instead of by its Hamiltonian alone."""
    nonlinear: NonlinearError | None = None
    """What the cubic and quartic terms cost these very states, if that is known already."""

    @classmethod
    def of_codes(cls, played: PlayedCodes, schedule: Schedule, program: Program) -> Self:
        """Play the codes, for comparison with `schedule` on the states of `program`."""
        return cls(played.playback.hamiltonian(played.codes), schedule, program, played)

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The input state of each computing mode."""
        return input_states(self.program)

    @property
    def all_states(self) -> tuple[State, ...]:
        """The input state of every mode: those of the computing modes, and then vacua."""
        return self.states + (VACUUM,) * (self.whole.modes - len(self.states))

    @cached_property
    def spread(self) -> Spread:
        """The moments of the computing modes' input states."""
        return Spread.of(self.states)

    @cached_property
    def whole(self) -> AffineMap:
        """The lab-frame map of the harmonic motion on all modes, the computing modes first."""
        if self.trimmed_map is not None:
            return self.trimmed_map
        return self.hamiltonian.propagator(self.initial_modes, self.final_modes)

    @cached_property
    def initial_modes(self) -> ModeBasis:
        """The modes at the start of the run, from which `whole` leads."""
        return stationary_basis(self.hamiltonian.intervals[0], 0, self.schedule.start)

    @cached_property
    def final_modes(self) -> ModeBasis:
        """The modes at the end of the run, to which `whole` leads."""
        return stationary_basis(self.hamiltonian.intervals[-1], -1, self.schedule.end)

    @cached_property
    def channel(self) -> GaussianChannel:
        """What the harmonic motion does to the computing modes, with the others traced out."""
        return GaussianChannel.of(self.whole, len(self.states))

    @property
    def stray_phonons(self) -> Floats:
        """The phonons that kicks and squeezing leave in each mode that carries no state."""
        _, squeezing, kicks = self.whole.ladder()
        gained = np.abs(kicks) ** 2 + (np.abs(squeezing) ** 2).sum(axis=1)
        return np.asarray(gained[len(self.states) :])

    @property
    def actual(self) -> AffineMap:
        """The unitary part U of `channel`."""
        return self.channel.unitary

    @cached_property
    def target(self) -> AffineMap:
        """The lab-frame map U_target that the computing modes were meant to undergo."""
        return self.schedule.target()

    @cached_property
    def error(self) -> AffineMap:
        """The map of U_target† U. Its expectation in the input is the overlap with the target."""
        return self.target.inverse() @ self.actual

    @cached_property
    def turning(self) -> Turning:
        """Which way the wells point, wherever the ions are in the run."""
        return Turning.of(self.hamiltonian, self.schedule)

    @cached_property
    def computing(self) -> Hamiltonian:
        """The Hamiltonian of the computing modes alone, which carries weak effects along."""
        return computing_hamiltonian(self.hamiltonian, self.schedule.start, self.turning)

    @cached_property
    def bases(self) -> tuple[ModeBasis, ModeBasis]:
        """The computing modes at the start and at the end, in the coordinates of `computing`."""
        intervals, schedule = self.hamiltonian.intervals, self.schedule
        first = computing_basis(intervals[0], 0, schedule.start)
        return first, computing_basis(intervals[-1], -1, schedule.end)
