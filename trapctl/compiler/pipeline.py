"""From a program to a waveform."""

from dataclasses import replace
from functools import partial

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.planning.planner import Choreographer
from trapctl.compiler.remedies import ALL_REMEDIES, Remedies
from trapctl.compiler.render import Renderer, TooFastError
from trapctl.compiler.review import review_calibration, review_layer
from trapctl.compiler.scheduling import (
    Gates,
    finished,
    layers,
    naming,
    tolerance,
    tune_ideally,
    untuned_schedule,
)
from trapctl.compiler.tuner import Outcome, play, tune
from trapctl.compiler.voltages.kerr import kerr_bias
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.errors import UnreachableError
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.hardware.codes import Codes
from trapctl.hardware.limits import check_playable
from trapctl.model.apparatus import Apparatus, assemble
from trapctl.program.program import Program
from trapctl.program.steps import Squeeze, Table
from trapctl.progress import Progress
from trapctl.ramps.invariant import shortest_duration
from trapctl.schedule.layers import Layer, Schedule
from trapctl.setup.setup import Setup
from trapctl.threads import one_thread
from trapctl.trap.crystal import IonsLostError
from trapctl.units import US
from trapctl.waveform.waveform import Waveform

_ROUNDING_MISS = 30
"""Rounded codes are tuned again only if they miss by this many times the tolerance."""
_PATIENT_SAMPLES = 2**14
"""No longer ramp than this is tried in search of one that works, so that a refusal comes soon."""


def compile_program(
    program: Program, setup: Setup | None = None, *, progress: Progress | None = None
) -> Waveform:
    """The waveform that plays `program` in a lab, by default on the reference trap.

    `progress` is called with the number of steps that are done, and the number in all.
    """
    apparatus = assemble(Setup.checked(setup or Setup()), Program.checked(program))
    try:
        return compile_for(program, apparatus, progress=progress)
    except IonsLostError as error:
        raise UnreachableError(
            f"{error} One of its modes is too soft for the DAC's steps. Check its frequency_mhz, "
            "and the setup's axial_mhz and bits."
        ) from None


@one_thread()
def compile_for(
    program: Program,
    apparatus: Apparatus,
    remedies: Remedies = ALL_REMEDIES,
    progress: Progress | None = None,
) -> Waveform:
    """The same for a lab that is already put together."""
    compiler = _Compiler(program, apparatus, remedies)
    schedule = Schedule(tuple(layers(program, compiler.make_layer, progress)))
    segments = [s for layer in schedule.layers for s in compiler.renderer.segments(layer)]
    wiring = apparatus.wiring
    codes = Codes(wiring.tick, wiring.outputs, tuple(segments))
    check_playable(codes, wiring)
    warnings = dict.fromkeys([*compiler.warnings, *review_calibration(codes, apparatus)])
    return Waveform(codes, program, schedule, apparatus.fingerprint, tuple(warnings))


class _Compiler:
    def __init__(self, program: Program, apparatus: Apparatus, remedies: Remedies) -> None:
        self._program, self._remedies, self._trims = program, remedies, apparatus.trims
        self.warnings = list(apparatus.cautions)
        solver = VoltageSolver(apparatus, program.omega)
        self.renderer = Renderer(apparatus, program.omega, remedies, solver)
        coupling, pace = self.renderer.playback.idle.coupling, self.renderer.pace
        self._choreographer = Choreographer(program, coupling, pace, apparatus.trims)
        if program.cancel_kerr:
            bias = kerr_bias(apparatus, untuned_schedule(self._choreographer).layers, solver.solve)
            self.renderer = Renderer(apparatus, program.omega, remedies, solver, bias)
            self.warnings += bias.warnings

    def make_layer(self, gates: Gates, omega: Floats, frames: Floats) -> Layer:
        try:
            outcome = self._tuned(self._choreographer, gates, omega, frames)
        except TooFastError as error:
            outcome = self._slower(gates, omega, frames, error)
        pace = self.renderer.pace
        self.warnings += (
            f"{naming(gates).capitalize()}: {text}" for text in review_layer(outcome, pace)
        )
        return outcome.draft.layer if outcome.draft.paper else finished(outcome, self._program)

    def _slower(self, gates: Gates, omega: Floats, frames: Floats, error: TooFastError) -> Outcome:
        """Default ramps give way to the hardware's limits. Those that the user set are refused."""
        pace = self._choreographer.pace
        asked = [gate.ramp for gate in gates if gate.ramp]
        longest = max(_PATIENT_SAMPLES * self.renderer.wiring.tick, 4 * max([*asked, pace.ramp]))
        works = partial(self._is_playable, gates, omega, frames)
        ramp = shortest_duration(works, min([*asked, pace.ramp]), longest)
        # Tuning may ask for more than the first draft did, as when a filter weakens a squeeze.
        while ramp is not None and ramp <= longest:
            if outcome := self._attempt(gates, omega, frames, ramp):
                return outcome
            slower = tuple(gate.slowed(ramp) for gate in gates)
            if slower != gates and self._attempt(slower, omega, frames, ramp):
                raise UnreachableError(f"{error} A ramp of {ramp / US:g} µs would work.") from None
            ramp *= 2
        raise UnreachableError(_hopeless(gates, error, longest)) from None

    def _tuned(
        self, choreographer: Choreographer, gates: Gates, omega: Floats, frames: Floats
    ) -> Outcome:
        draft, goal = choreographer.draft(gates, omega, frames), tolerance(self._program)
        self.renderer.check_size(draft.layer)
        if self._remedies.ideal_tuning and not draft.paper:
            draft = tune_ideally(draft, choreographer).draft
        if draft.paper or not self._remedies.dac_tuning:
            return Outcome(draft, play(draft, self._rounded), 0.0)
        draft = tune(draft, self._unrounded, goal, self._trims, retune=False).draft
        return tune(draft, self._rounded, _ROUNDING_MISS * goal, self._trims, retune=False)

    def _unrounded(self, layer: Layer) -> Hamiltonian:
        renderer = self.renderer
        return renderer.playback.play(renderer.row(layer.omega), renderer.unrounded(layer))

    def _rounded(self, layer: Layer) -> Hamiltonian:
        renderer = self.renderer
        return renderer.playback.play(renderer.row(layer.omega), renderer.segments(layer))

    def _slowed(self, ramp: float) -> Choreographer:
        pace = self._choreographer.pace
        return replace(self._choreographer, pace=replace(pace, ramp=max(ramp, pace.ramp)))

    def _attempt(self, gates: Gates, omega: Floats, frames: Floats, ramp: float) -> Outcome | None:
        """The layer tuned with default ramps of this length, if it can be."""
        try:
            return self._tuned(self._slowed(ramp), gates, omega, frames)
        except UnreachableError:
            return None

    def _is_playable(self, gates: Gates, omega: Floats, frames: Floats, ramp: float) -> bool:
        """Whether ramps of this length would do, whichever way the phase gates come to dip."""
        ramp /= 1.01  # Tuning changes the ramps a little.
        slower = [gate.slowed(ramp) for gate in gates]
        try:
            draft = self._slowed(ramp).draft(slower, omega, frames)
            for phi in (-1.1 * np.pi, 1.1 * np.pi):
                self.renderer.check(replace(draft, closing=phi * draft.closable).layer)
        except UnreachableError:
            return False
        return True


def _hopeless(gates: Gates, error: TooFastError, longest: float) -> str:
    if any(isinstance(gate.step, Table) for gate in gates):
        return f"{error} Make the table gentler."
    tried = f"Ramps of up to {longest / US:.0f} µs do no better"
    if any(isinstance(gate.step, Squeeze) for gate in gates):
        return (
            "squeezing drives the electrodes at twice the ion's frequency, and the filters and "
            f"limits let too little of that through. {tried}: set a longer ramp_us or a smaller r."
        )
    return f"{error} {tried}."
