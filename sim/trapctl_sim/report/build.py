"""From a run to its report."""

from dataclasses import replace

import numpy as np

from trapctl.errors import InputError
from trapctl.evaluation.evaluate import (
    Evaluation,
)
from trapctl.evaluation.fidelity.leaks import SLIGHT_LEAK
from trapctl.evaluation.run import PlayedCodes, Run
from trapctl_sim.noise.ensemble import Ensemble
from trapctl_sim.noise.in_lab import errors_in_lab
from trapctl_sim.noise.keys import PREPARATION
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.unpublished import unpublished
from trapctl_sim.outcomes.gkp import gkp_report
from trapctl_sim.outcomes.state import Method, final_state
from trapctl_sim.report.modes import ion_reports, mode_reports
from trapctl_sim.report.report import ModeReport, Report, Solver
from trapctl_sim.report.shares import gate_reports
from trapctl_sim.report.usage import usage

_LEVELS = 10
"""How many of each ion's lowest Fock levels a report lists."""
_ROUGH = 0.1
"""Above this infidelity, an expansion in the error gives only the order of magnitude."""
_NOTABLE = 1e-4
"""A nonlinear error below this is hidden by the noise of any real lab, and not worth a warning."""
_ROUGH_ESTIMATE = (
    "The error is too large for its expansion, so the estimated infidelity is rough. "
    "The gates' shares show where it comes from."
)
_SEMICLASSICAL = (
    "Too many phonons interfere for exact joint populations or shots, so those are semiclassical. "
    "Each ion's own populations and signals are exact."
)
_NO_NOISE = "The setup states no noise, so a real lab will do worse. Add a [noise] table."
_LINEAR_DAC = " Its DAC is also perfectly linear: add dnl_lsb, inl_lsb and glitch_nv_s to [dac]."


def build_report(run: Run, solver: Solver = "harmonic") -> Report:
    """Evolve the input states of `run` with `solver`, and compare the outcome with the target."""
    if solver not in ("harmonic", "tdse"):
        raise InputError(f"there is no solver {solver!r}. Choose 'harmonic' or 'tdse'.")
    if solver == "harmonic" and run.entangled is not None:
        raise InputError(
            "the harmonic solver takes one state for each ion. For a joint array, "
            "use solver='tdse'."
        )
    errors = errors_in_lab(run, wavefunction=solver == "tdse")
    evaluation, solution, played = errors.evaluation, errors.solution, run.played
    state = final_state(run, errors.ensemble, solution)
    levels = [state.lowest_populations(mode, _LEVELS) for mode in range(len(run.states))]
    # The harmonic figure and the causes are found for product states.
    is_product = run.entangled is None
    return Report(
        infidelity=evaluation.infidelity,
        infidelity_after_phases=evaluation.infidelity_after_phases,
        exact=evaluation.exact,
        solver="tdse" if solution else "harmonic",
        duration=run.hamiltonian.duration,
        warnings=(*run.warnings, *_warnings(evaluation), *_rough_outcomes(state.joint_method)),
        ions=ion_reports(run, state.mean_phonons, levels),
        gates=gate_reports(run),
        populations=state.joint_populations,
        usage=usage(played.codes, played.apparatus.wiring) if played else None,
        anharmonic_infidelity=evaluation.nonlinear.infidelity if played and is_product else None,
        noise=errors.noise,
        noiseless_infidelity=errors.noiseless.infidelity if errors.noise else None,
        tdse=solution,
        run=run,
        modes=_heated(tuple(mode_reports(run)), errors.ensemble),
        harmonic_infidelity=evaluation.harmonic_infidelity if is_product else None,
        infidelity_range=evaluation.bounds,
        causes=evaluation.causes if is_product else {},
        evaluation=evaluation,
        state=state,
        populations_method=state.joint_method,
        gkp=gkp_report(run, state),
        ensemble=errors.ensemble,
    )


def _warnings(evaluation: Evaluation) -> list[str]:
    """What `evaluation` leaves out or knows only roughly, and a nonlinear error that leads."""
    control, nonlinear, run = evaluation.control, evaluation.nonlinear, evaluation.run
    warnings = []
    if not evaluation.solved and not control.exact and control.value > _ROUGH:
        warnings.append(_ROUGH_ESTIMATE)
    if evaluation.solved and evaluation.leak > SLIGHT_LEAK:
        warnings.append(
            f"Phonons that pass to other modes cost {evaluation.leak:.1e}. The infidelity includes "
            "that, but the wavefunction and its populations do not."
        )
    dominates = nonlinear.infidelity > max(evaluation.harmonic_infidelity, _NOTABLE)
    if (
        dominates
        and run.entangled is None
        and not any(nonlinear.explanation in known for known in run.warnings)
    ):
        warnings.append(
            f"The nonlinear terms cost about {nonlinear.infidelity:.1e}. {nonlinear.explanation}"
        )
    return warnings + (_unstated_noise(run.played) if run.played else [])


def _rough_outcomes(method: Method) -> list[str]:
    return [_SEMICLASSICAL] if method == "approximate" else []


def _unstated_noise(played: PlayedCodes) -> list[str]:
    wiring = played.apparatus.wiring
    warnings = unpublished(played.noise, wiring)
    if played.noise.is_quiet:
        warnings.append(_NO_NOISE + ("" if wiring.converters else _LINEAR_DAC))
    return warnings


def _heated(modes: tuple[ModeReport, ...], ensemble: Ensemble | None) -> tuple[ModeReport, ...]:
    """The `modes` with the phonons that heating and voltage noise add during the run."""
    if ensemble is None:
        return modes
    during = replace(ensemble, sources=[s for s in ensemble.sources if s.key != PREPARATION])
    if not during.covariance.any():
        return modes
    played = ensemble.timeline.run.played
    assert played is not None
    others = Exposure(ensemble.timeline).spectators(played.noise).added_quanta
    gains = np.append(during.added_quanta, others).tolist()
    return tuple(
        replace(mode, added_quanta=mode.added_quanta + gain)
        for mode, gain in zip(modes, gains, strict=True)
    )
