"""From a run to its report."""

from dataclasses import replace

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.errors import InputError
from trapctl.model.moments import Spread, rotation_angles
from trapctl.model.states import fock_amplitudes
from trapctl_sim.fidelity import after_phases, infidelity
from trapctl_sim.noise import average_noise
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
from trapctl_sim.report import IonReport, Report, Solver
from trapctl_sim.run import Drive, Run
from trapctl_sim.shares import gate_reports, ion_shares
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
    spread = Spread.of(run.states)
    report = _harmonic(run, spread) if solver == "harmonic" else _tdse(run, spread)
    if run.drive is None:
        return report
    report = replace(report, usage=usage(run.drive.codes, run.drive.playback.apparatus.wiring))
    if solver == "harmonic":
        report = _with_anharmonic_estimate(report, run, run.drive)
    return _with_noise(report, run, run.drive)


def _harmonic(run: Run, spread: Spread) -> Report:
    whole = infidelity(run.error, run.states)
    turned = after_phases(run.actual, run.target, run.states)
    modes = (ModeState.after(run.actual, run.states, spread, j) for j in range(len(run.states)))
    rough = (
        "The error is too large for its expansion, so the estimated infidelity is rough. "
        "The gates' shares show where it comes from."
    )
    return Report(
        infidelity=whole.value,
        infidelity_after_phases=min(whole.value, turned.value),
        exact=whole.exact and turned.exact,
        solver="harmonic",
        duration=run.hamiltonian.duration,
        ions=_ions(run, spread, mean_phonons(run.actual, spread), [*map(level_populations, modes)]),
        gates=gate_reports(run, spread),
        populations=joint_populations(run.actual, run.states),
        warnings=(*run.warnings, *([rough] if not whole.exact and whole.value > _ROUGH else [])),
        run=run,
    )


def _tdse(run: Run, spread: Spread) -> Report:
    terms = played_terms(run.hamiltonian, run.drive.playback.apparatus) if run.drive else None
    given = _amplitudes(run) if run.entangled is None else run.entangled
    solution = solve(run.hamiltonian, terms, run.schedule, given)
    numbers, chances = solution.final.basis.occupations, np.abs(solution.final.amplitudes) ** 2
    levels = [solution.final.populations(ion)[:LEVELS].tolist() for ion in range(len(run.states))]
    top = np.argsort(-chances)[:_LISTED_OUTCOMES]
    return Report(
        infidelity=float(solution.infidelity),
        infidelity_after_phases=float(solution.infidelity_after_phases),
        exact=True,
        solver="tdse",
        duration=run.hamiltonian.duration,
        ions=_ions(run, spread, chances @ numbers, [tuple(own) for own in levels]),
        gates=gate_reports(run, spread),
        populations=likeliest({tuple(numbers[k].tolist()): float(chances[k]) for k in top}),
        warnings=(*run.warnings, *solution.warnings),
        tdse=solution,
        run=run,
    )


def _ions(
    run: Run, spread: Spread, means: Floats, levels: list[tuple[float, ...]]
) -> tuple[IonReport, ...]:
    phases = rotation_angles(run.actual @ run.target.inverse())
    rows = np.c_[means, phases, run.schedule.tracked_phases, ion_shares(run, spread)].tolist()
    return tuple(
        IonReport(mean, own, *rest) for own, (mean, *rest) in zip(levels, rows, strict=True)
    )


def _amplitudes(run: Run) -> list[Complexes]:
    return [fock_amplitudes(state) for state in run.states]


def _with_anharmonic_estimate(report: Report, run: Run, drive: Drive) -> Report:
    left_out = anharmonic_error(
        run.hamiltonian, drive.playback.apparatus, run.schedule.omega_start, _amplitudes(run)
    )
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
    if report.tdse is None:
        noisy = average_noise(run, drive.noise)
    else:
        noisy = average_solution(run, report.tdse, drive.noise)
    return replace(
        report,
        infidelity=noisy.infidelity,
        infidelity_after_phases=noisy.infidelity_after_phases,
        exact=report.exact and noisy.method != "estimated",
        noise=noisy,
        noiseless_infidelity=report.infidelity,
    )


def _warned(report: Report, warning: str) -> Report:
    return replace(report, warnings=(*report.warnings, warning))
