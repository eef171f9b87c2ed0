"""The budget: every cause of error by size, and the level at which each noise meets a target."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from trapctl import InputError, Program, Setup, Waveform
from trapctl.display import Display, Displayed
from trapctl.evaluation.evaluate import LEAK, Evaluation, apportioned, saturated
from trapctl.nonlinear.estimate import RESONANCE
from trapctl.setup.noise import Noise
from trapctl.threads import one_thread
from trapctl_sim.budget.coherent import (
    CROSSTALK,
    LEVELS,
    MISMATCH,
    MODEL,
    QUANTISATION,
    TUNING,
    coherent_errors,
)
from trapctl_sim.budget.display import budget_display
from trapctl_sim.budget.needs import Need, dac_needs, noise_needs
from trapctl_sim.dryrun import compile_and_play, played, waveform_for
from trapctl_sim.noise.average import average
from trapctl_sim.noise.ensemble import Ensemble
from trapctl_sim.noise.fluctuations import Source
from trapctl_sim.noise.in_lab import errors_in_lab
from trapctl_sim.noise.keys import NAMES, PREPARATION
from trapctl_sim.noise.leading_order import SampledMean
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.timeline import Timeline
from trapctl_sim.noise.unpublished import unpublished
from trapctl_sim.practice.truth import true_apparatus

_REMEDIES = {
    QUANTISATION: "More bits, more channels or longer ramps lower it.",
    LEAK: "Keep the memory and gate frequencies clear of the other modes.",
    CROSSTALK: "`trapctl plan` shows which ions are resonant.",
    TUNING: 'Longer ramps and `method = "tuned"` lower it.',
    MODEL: "`trapctl calibrate` lowers it.",
    MISMATCH: "Compile the program again with this setup.",
    LEVELS: "`trapctl calibrate`, measured levels or a slower filter lower it.",
    NAMES["dac.dnl_lsb"]: "`trapctl calibrate`, measured levels or a slower filter lower it.",
    NAMES["dac.inl_lsb"]: "`trapctl calibrate` or measured levels lower it.",
    NAMES["dac.glitch_nv_s"]: "A slower filter lowers it.",
}
"""For each error that is the same in every run. The nonlinear terms bring their own advice."""
_LEADING_ORDER = 0.02
"""Up to this size, a noise's infidelity is that of its leading order to about 2 %."""
_SAMPLES_ALONE = 128
"""So many samples rank a large cause. The total has the full number."""


@dataclass(frozen=True)
class Cause:
    """One line of a budget."""

    name: str
    key: str | None
    """Its key under `[noise]`, or under `[dac]` with that prefix. A fixed error has none."""
    infidelity: float
    """Its part of the total. While the total is small, that is the same as `alone`."""
    sigma: float = 0.0
    """The standard error of that part, from sampling."""
    alone: float = 0.0
    """The infidelity if it were the only error."""
    stage: Literal["gate", "preparation"] = "gate"


@dataclass(frozen=True)
class Budget(Displayed):
    """The causes of a run's error, largest first, and the stability that a `target` needs."""

    target: float
    causes: tuple[Cause, ...]
    needs: tuple[Need, ...]
    warnings: tuple[str, ...]
    dac_needs: tuple[Need, ...] = ()
    """The figures of a data sheet have only a level `alone`."""
    harmonic_infidelity: float | None = None
    """`infidelity` without the nonlinear terms."""
    infidelity_range: tuple[float, float] | None = None
    """Where the whole error lies, if its estimate may be off by more than a factor of two."""

    @property
    def infidelity(self) -> float:
        """The whole error, as a dry-run gives it. The causes add up to it."""
        return self.gate_infidelity + self.preparation_infidelity

    @property
    def gate_infidelity(self) -> float:
        """What is left if the input states are perfect."""
        return sum(cause.infidelity for cause in self.causes if cause.stage == "gate")

    @property
    def preparation_infidelity(self) -> float:
        """What the thermal inputs add to `gate_infidelity`."""
        return sum((cause.infidelity for cause in self.causes if cause.stage != "gate"), 0.0)

    def display(self) -> Display:
        return budget_display(self)

    def to_dict(self) -> dict[str, Any]:
        """JSON values, as `trapctl budget --json` prints them."""
        return {
            "infidelity": self.infidelity,
            "gate_infidelity": self.gate_infidelity,
            "preparation_infidelity": self.preparation_infidelity,
            **asdict(self),
        }


@one_thread()
def error_budget(
    source: Waveform | Program, setup: Setup | None = None, target: float = 1e-3
) -> Budget:
    """Rank the errors of a run, and find how stable the hardware has to be.

    Args:
        source: A waveform, or a program to compile first.
        setup: The lab, by default the reference trap without noise.
        target: The infidelity for which the needs are found.
    """
    if not 0 < target < 1:
        raise InputError(
            f"the target is an infidelity between 0 and 1, such as 1e-3, not {target}."
        )
    setup = Setup.checked(setup or Setup())
    if isinstance(source, Program):
        waveform, run = compile_and_play(source, setup)
    else:
        waveform, run = waveform_for(source, setup), None
    truth, noise = true_apparatus(setup, waveform.program), setup.total_noise
    run = run or played(waveform, truth, noise)
    errors = errors_in_lab(run)
    evaluation, ensemble = errors.evaluation, errors.ensemble or Ensemble(Timeline(run), [])
    timeline, leading = ensemble.timeline, errors.noise.leading if errors.noise else {}

    coherent = coherent_errors(waveform, setup, run) | evaluation.nonlinear.causes
    if not coherent[RESONANCE]:
        del coherent[RESONANCE]
    fixed = [Cause(name, None, value, alone=value) for name, value in coherent.items()]
    random = [_alone(one, leading[one.key], timeline, noise) for one in ensemble.sources]
    causes = _with_parts([*random, *fixed], evaluation, ensemble, noise)

    steady = fixed + [cause for cause in random if str(cause.key).startswith("dac.")]
    room = target - sum(cause.alone for cause in steady)
    warnings = [*run.warnings, *unpublished(noise, truth.wiring)]
    if noise.is_quiet:
        linear = "" if truth.wiring.converters else ", and to the linear DAC its data sheet"
        warnings.append(
            f"The setup states no noise, so the ranking has none. Add a [noise] table{linear}."
        )
    if room <= 0:
        worst = max(steady, key=lambda cause: cause.alone).name
        remedy = _REMEDIES.get(worst, evaluation.nonlinear.explanation)
        warnings.append(
            f"No stability reaches {target:g}: the errors without noise already come to "
            f"{min(target - room, 1):.1e}, most of it from {worst}. {remedy}"
        )
    return Budget(
        target,
        tuple(sorted(causes, key=lambda cause: -cause.infidelity)),
        noise_needs(Exposure(timeline), noise, target, room),
        tuple(warnings),
        dac_needs(timeline, truth.wiring, noise, target),
        evaluation.harmonic_infidelity,
        evaluation.bounds,
    )


def _alone(source: Source, leading: SampledMean, timeline: Timeline, noise: Noise) -> Cause:
    """The infidelity if `source`, which has this `leading` order, were a run's only error."""
    value, sigma = saturated(leading.value), leading.sigma
    if leading.value > _LEADING_ORDER:
        fewer = noise.model_copy(update={"samples": noise.samples or _SAMPLES_ALONE})
        found = average(Ensemble(timeline, [source]), fewer, perfect=True)
        value, sigma = found.infidelity, found.sigma
    cause = Cause(NAMES[source.key], source.key, value, sigma, value)
    return replace(cause, stage="preparation") if source.key == PREPARATION else cause


def _with_parts(
    causes: list[Cause], evaluation: Evaluation, ensemble: Ensemble, noise: Noise
) -> list[Cause]:
    """The `causes`, each with its part of the whole error of `evaluation`.

    The gates share the error that is left with perfect inputs, and state preparation has the rest.
    """
    whole = of_gates = evaluation.infidelity
    during = [source for source in ensemble.sources if source.key != PREPARATION]
    if len(during) < len(ensemble.sources):
        mean = average(replace(ensemble, sources=during), noise)
        prepared = replace(evaluation, noise=mean, solved=None)
        of_gates = min(whole, prepared.infidelity)
    parts = apportioned(of_gates, {one.name: one.alone for one in causes if one.stage == "gate"})
    shared = []
    for cause in causes:
        part = parts[cause.name] if cause.stage == "gate" else whole - of_gates
        sigma = cause.sigma * part / cause.alone if cause.sigma else 0.0
        shared.append(replace(cause, infidelity=part, sigma=sigma))
    return shared
