"""What a program really reaches: it is compiled, played and evaluated, as in a dry-run."""

from collections import Counter
from dataclasses import dataclass, replace

from trapctl import Program, Setup
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.evaluation.evaluate import apportioned, combined, saturated
from trapctl.model.assembly import assemble
from trapctl.threads import one_thread
from trapctl_sim.dryrun import compile_and_play, played
from trapctl_sim.noise.in_lab import errors_in_lab
from trapctl_sim.optimiser.uncertainty import TRIMS, StaticCosts, Tolerance, trim_cost
from trapctl_sim.practice.truth import true_apparatus


@dataclass(frozen=True)
class Trial:
    """What `program` reaches in a lab."""

    program: Program
    infidelity: float
    """The whole error."""
    harmonic_infidelity: float
    """The whole error without the nonlinear terms."""
    cancels_kerr: bool
    """Whether its waveform cancels the Kerr term, on request or by the compiler's choice."""
    duration: float
    causes: dict[str, float]
    """The parts of `infidelity`, largest first. They add up to it."""
    warnings: tuple[str, ...]
    stray_phonons: float
    """The most that it leaves, without noise, in any mode that carries no state."""
    static: StaticCosts | None = None
    """What the errors that a calibration leaves would add, unless the lab is known exactly."""
    trim_cost: float = 0.0
    """What the shot noise of the gates' trims would add. It does not depend on the keys."""

    @property
    def calibrated_infidelity(self) -> float | None:
        """The whole error that is expected after a calibration, unless the lab is known exactly."""
        return combined(self.infidelity, *self._uncertain.values()) if self.static else None

    @property
    def calibrated_causes(self) -> dict[str, float]:
        """The parts of `calibrated_infidelity`, largest first, or else those of `infidelity`."""
        total = self.calibrated_infidelity
        return self.causes if total is None else apportioned(total, self.causes | self._uncertain)

    @property
    def keeps_ions(self) -> bool:
        """Whether the ions are safe from errors of a few times what a calibration leaves."""
        return self.static is None or self.static.keeps_ions

    @property
    def cost(self) -> float:
        """The error by which trials are ranked. It has all that their keys can change."""
        static = self.static.causes.values() if self.static else ()
        return combined(self.infidelity, *map(saturated, static))

    @property
    def _uncertain(self) -> dict[str, float]:
        costs = {**self.static.causes, TRIMS: self.trim_cost} if self.static else {}
        return {cause: saturated(cost) for cause, cost in costs.items()}


@one_thread()
def trial(program: Program, setup: Setup, known_exactly: bool) -> Trial:
    """Compile `program` for `setup`, and play it there. A refusal raises `TrapctlError`.

    Unless the lab is `known_exactly`, the trial also has what a calibration leaves uncertain.
    """
    waveform, run = compile_and_play(program, setup)
    run = run or played(waveform, true_apparatus(setup, program), setup.total_noise)
    evaluation = errors_in_lab(run).evaluation
    found = Trial(
        program,
        evaluation.infidelity,
        evaluation.harmonic_infidelity,
        bool(waveform.program.cancel_kerr),
        waveform.duration,
        evaluation.causes,
        run.warnings,
        float(run.stray_phonons.max()),
    )
    if known_exactly:
        return found
    tolerance = Tolerance.of(Sampler(assemble(setup, program)), setup, program)
    trims = trim_cost(waveform.schedule, run.spread, tolerance.uncertainty.trim)
    static = tolerance.costs(Counter(waveform.schedule.layers))
    return replace(found, static=static, trim_cost=trims)
