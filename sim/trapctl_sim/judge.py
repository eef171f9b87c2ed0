"""From a run to its report."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from trapctl.errors import InputError
from trapctl.model.moments import Spread
from trapctl.model.states import fock_amplitudes
from trapctl.setup.noise import Noise
from trapctl_sim.fidelity import after_phases, infidelity
from trapctl_sim.fidelity.leaks import SLIGHT_LEAK
from trapctl_sim.final import ion_reports, mode_reports
from trapctl_sim.noise.average import average, ensemble_of
from trapctl_sim.noise.ensemble import Ensemble
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.unpublished import unpublished
from trapctl_sim.noise.wavefunction import average_solution
from trapctl_sim.populations import (
    LEVELS,
    joint_populations,
    level_populations,
    likeliest,
    mean_phonons,
)
from trapctl_sim.reduced import ModeState
from trapctl_sim.report import ModeReport, Report, Solver
from trapctl_sim.run import Drive, Run
from trapctl_sim.shares import gate_reports
from trapctl_sim.tdse.estimate import anharmonic_error
from trapctl_sim.tdse.solver import solve
from trapctl_sim.tdse.terms import played_terms
from trapctl_sim.usage import usage

_LISTED_OUTCOMES = 20
_ROUGH = 0.1
"""Above this infidelity an estimate gives only the order of magnitude."""
_NOTABLE = 1e-6
"""An anharmonic error below this is near the accuracy of the model, and not worth a warning."""
_NO_NOISE = (
    "The setup states no noise. Real voltage noise and RF drift will exceed the error of a tuned "
    "gate: `trapctl budget` says how stable the hardware has to be."
)
_LINEAR_DAC = (
    " Its DAC is also perfectly linear, which no real one is: state dnl_lsb, inl_lsb and "
    "glitch_nv_s under [dac]."
)


def judge(run: Run, solver: Solver = "harmonic") -> Report:
    """Evolve the run's input states, and compare the outcome with its target."""
    if solver not in ("harmonic", "tdse"):
        raise InputError(f"there is no solver {solver!r}. Choose 'harmonic' or 'tdse'.")
    if solver == "harmonic" and run.entangled is not None:
        raise InputError(
            "the harmonic solver takes one state for each ion. For a joint array, "
            "use solver='tdse'."
        )
    report = _harmonic(run) if solver == "harmonic" else _tdse(run)
    if run.drive is None:
        return report
    report = replace(report, usage=usage(run.drive.codes, run.drive.playback.apparatus.wiring))
    if solver == "harmonic":
        report = _with_anharmonic_estimate(report, run, run.drive)
    return _with_noise(report, run, run.drive)


def _harmonic(run: Run) -> Report:
    whole = infidelity(run.error, run.states)
    turned = after_phases(run.actual, run.target, run.states)
    spread, count = Spread.of(run.all_states), len(run.states)
    modes = (ModeState.after(run.whole, run.all_states, spread, mode) for mode in range(count))
    means = mean_phonons(run.whole, spread)[:count]
    rough = (
        "The error is too large for its expansion, so the estimated infidelity is rough. "
        "The gates' shares show where it comes from."
    )
    return Report(
        infidelity=run.with_leak(whole.value),
        infidelity_after_phases=run.with_leak(min(whole.value, turned.value)),
        # A leak and a unitary error are taken as independent, which is exact if either is slight.
        exact=whole.exact and turned.exact and min(run.leak, whole.value) < SLIGHT_LEAK,
        solver="harmonic",
        duration=run.hamiltonian.duration,
        ions=ion_reports(run, means, [*map(level_populations, modes)]),
        modes=tuple(mode_reports(run)),
        gates=gate_reports(run),
        populations=_joint_populations(run),
        warnings=(*run.warnings, *([rough] if not whole.exact and whole.value > _ROUGH else [])),
        run=run,
    )


def _joint_populations(run: Run) -> dict[tuple[int, ...], float]:
    if run.leak < SLIGHT_LEAK:
        return joint_populations(run.actual, run.states)
    traced: dict[tuple[int, ...], float] = defaultdict(float)
    for outcome, chance in joint_populations(run.whole, run.all_states).items():
        traced[outcome[: len(run.states)]] += chance
    return likeliest(traced)


def _tdse(run: Run) -> Report:
    apparatus = run.drive.playback.apparatus if run.drive else None
    terms = played_terms(run.hamiltonian, apparatus, run.schedule.start) if apparatus else None
    given = [*map(fock_amplitudes, run.states)] if run.entangled is None else run.entangled
    solution = solve(run.computing, terms, run.schedule, given, run.bases[0], run.actual)
    numbers, chances = solution.final.basis.occupations, np.abs(solution.final.amplitudes) ** 2
    levels = [solution.final.populations(ion)[:LEVELS].tolist() for ion in range(len(run.states))]
    top = np.argsort(-chances)[:_LISTED_OUTCOMES]
    leaked = (
        f"Phonons that pass to other modes cost {run.leak:.1e}. The infidelity includes that, but "
        "the wavefunction and its populations do not."
    )
    return Report(
        infidelity=run.with_leak(float(solution.infidelity)),
        infidelity_after_phases=run.with_leak(float(solution.infidelity_after_phases)),
        exact=min(run.leak, solution.infidelity) < SLIGHT_LEAK,
        solver="tdse",
        duration=run.hamiltonian.duration,
        ions=ion_reports(run, chances @ numbers, [tuple(own) for own in levels]),
        modes=tuple(mode_reports(run)),
        gates=gate_reports(run),
        populations=likeliest({tuple(numbers[k].tolist()): float(chances[k]) for k in top}),
        warnings=(*run.warnings, *solution.warnings, *[leaked] * (run.leak > SLIGHT_LEAK)),
        tdse=solution,
        run=run,
    )


def _with_anharmonic_estimate(report: Report, run: Run, drive: Drive) -> Report:
    left_out = anharmonic_error(run, drive.playback.apparatus)
    report = replace(report, anharmonic_infidelity=float(left_out))
    if left_out <= max(report.infidelity, _NOTABLE):
        return report
    remedy = (
        "" if run.program.cancel_kerr else ", and `cancel_kerr = true` in the program lowers it"
    )
    return _warned(
        report,
        f"The trap's anharmonicity, which this solver leaves out, adds about {left_out:.1e} to the "
        f"infidelity. `--solver tdse` includes it{remedy}.",
    )


def _with_noise(report: Report, run: Run, drive: Drive) -> Report:
    for warning in unpublished(drive.noise, drive.playback.apparatus.wiring):
        report = _warned(report, warning)
    if drive.noise.is_quiet:
        is_linear = not drive.playback.apparatus.wiring.converters
        report = _warned(report, _NO_NOISE + _LINEAR_DAC * is_linear)
        if not drive.unknown_converters:
            return report
    ensemble = ensemble_of(run, drive.noise)
    if report.tdse is None:
        noisy = average(ensemble, drive.noise)
    else:
        noisy = average_solution(run, report.tdse, drive.noise, ensemble)
    noisy = replace(
        noisy,
        infidelity=run.with_leak(noisy.infidelity),
        infidelity_after_phases=run.with_leak(noisy.infidelity_after_phases),
    )
    return replace(
        report,
        infidelity=noisy.infidelity,
        infidelity_after_phases=noisy.infidelity_after_phases,
        exact=report.exact and noisy.method != "estimated",
        modes=_heated(report.modes, ensemble, drive.noise),
        noise=noisy,
        noiseless_infidelity=report.infidelity,
    )


def _heated(
    modes: tuple[ModeReport, ...], ensemble: Ensemble, noise: Noise
) -> tuple[ModeReport, ...]:
    """The `modes` with the phonons that heating and voltage noise add during the run."""
    during = replace(ensemble, sources=[s for s in ensemble.sources if s.key != "thermal_quanta"])
    if not during.covariance.any():
        return modes
    others = Exposure(ensemble.timeline).spectators(noise).added_quanta
    gains = np.append(during.added_quanta, others).tolist()
    return tuple(
        replace(mode, added_quanta=mode.added_quanta + gain)
        for mode, gain in zip(modes, gains, strict=True)
    )


def _warned(report: Report, warning: str) -> Report:
    return replace(report, warnings=(*report.warnings, warning))
