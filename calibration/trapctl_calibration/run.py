"""A whole calibration against a lab, from coarse to fine, and the short one that follows drift."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from trapctl import InputError, Program, Setup
from trapctl.model.calibration import waypoint_spacing
from trapctl.progress import Progress
from trapctl.setup.table import FittedModel, GateTrimRecord, Table
from trapctl.setup.trim import find_trim
from trapctl.threads import one_thread
from trapctl.units import MM
from trapctl.waveform.origin import origin_of
from trapctl_calibration.inference.design import check_correctable
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.inference.results import FitResult
from trapctl_calibration.inference.start import PriorKnowledge, prior_knowledge
from trapctl_calibration.inference.unknowns import PRIOR_WIDTHS
from trapctl_calibration.itinerary.itinerary import GateToTrim, Itinerary, distinct, itinerary_of
from trapctl_calibration.itinerary.placements import Placement, home_of, placements_in
from trapctl_calibration.measuring import stages
from trapctl_calibration.measuring.budget import ShotBudget
from trapctl_calibration.measuring.capabilities import missing_experiment_warnings
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.measuring.finishing import finish, on_top_of
from trapctl_calibration.measuring.holds import setting_of
from trapctl_calibration.measuring.resuming import open_session
from trapctl_calibration.measuring.signal_paths import plays_tones
from trapctl_calibration.measuring.waypoint_visits import measure_waypoints
from trapctl_calibration.tables.history import with_history
from trapctl_drivers.lab import Lab, Position

_DRIFT_WIDTHS = dict.fromkeys(PRIOR_WIDTHS, 0.0) | {
    "rf": 1e-3,
    "field": 10.0,
    "curvature": 0.1 / MM**2,
    "far charges": 10.0,
    "near charges": 1.0,
    "steps": 1.0,
}
"""The prior of a trim: what may have drifted since a table was made, in SI units. The DACs' steps
stay unknown too, since new codes meet levels that were never measured."""


@one_thread()
def calibrate(
    program: Program,
    setup: Setup,
    lab: Lab,
    *,
    shots: int | None = None,
    journal: str | Path | None = None,
    progress: Progress | None = None,
) -> Table:
    """Measure the trap under a program's ions, and trim its gates.

    Args:
        program: The ions, and the gates to trim.
        setup: What the lab is believed to be.
        lab: Runs the experiments.
        shots: The most shots to take. By default enough for the ions and gates.
        journal: A file for the counts. With it, the same call resumes a run that was interrupted.
        progress: Called with the shots taken and the shots in all.
    """
    # A practice lab has the chip as the setup's table read it. A real one has the chip itself.
    known = prior_knowledge(setup, program, keep_reading=lab.simulated, real_lab=not lab.simulated)
    known, itinerary = _within_reach(known, itinerary_of(program, known.nominal), lab)
    slow_dacs = not plays_tones(known.nominal)
    budget = ShotBudget.for_run(itinerary, len(program.ions), shots, slow_dacs)
    check_correctable(known.prior, program.omega)

    origin = origin_of(setup, program, trial=True)
    connection = LabConnection(lab, program, known.nominal, origin, budget.total, progress=progress)
    with open_session(connection, known.prior, setup, journal) as session:
        session.signal_paths = known.signal_paths
        stages.measure_trap(session, itinerary, budget.trap, budget.waypoints)
        if budget.filters:
            warnings = stages.measure_filters(session, budget.filters)
            known = replace(known, warnings=(*known.warnings, *warnings))
        held = [(gate, None) for gate in itinerary.held_gates]
        for_gates = connection.shots_left - budget.transports - budget.brief_gates
        trims = stages.trim_held_gates(session, itinerary.holds, held, for_gates)
        brief = [(gate, None) for gate in itinerary.brief_gates]
        fit = finish(session, trims, brief, itinerary, budget, known.chip_reading)
    return _table(fit, "run", connection, known)


@one_thread()
def retrim(
    program: Program,
    setup: Setup,
    lab: Lab,
    *,
    quick: bool = False,
    shots: int | None = None,
    journal: str | Path | None = None,
    progress: Progress | None = None,
) -> Table:
    """Bring a table up to date with the drift since, and trim a program's gates.

    The electrodes are not measured again.

    Args:
        program: The ions, and the gates to trim.
        setup: The lab, which names its table.
        lab: Runs the experiments.
        quick: Keep the phases that the table has.
        shots: The most shots to take. By default enough for the ions and gates.
        journal: A file for the counts. With it, the same call resumes a run that was interrupted.
        progress: Called with the shots taken and the shots in all.
    """
    known = prior_knowledge(setup, program, keep_reading=True, real_lab=not lab.simulated)
    known, itinerary = _within_reach(known, itinerary_of(program, known.nominal), lab)
    earlier, model = _table_to_trim(known)
    holds = model.holds or ()
    budget = ShotBudget.for_trim(itinerary, len(program.ions), len(holds), shots, quick)
    prior = Posterior.prior(replace(known.prior.unknowns, widths=_DRIFT_WIDTHS))

    origin = origin_of(setup, program, trial=True)
    connection = LabConnection(lab, program, known.nominal, origin, budget.total, progress=progress)
    with open_session(connection, prior, setup, journal) as session:
        session.holds += holds
        session.signal_paths = known.signal_paths
        stages.measure_drift(session, budget.trap, has_gates=bool(itinerary.held_gates))
        measure_waypoints(session, itinerary.waypoints, budget.waypoints)

        # The drift has moved every hold, so those of other programs are measured again too.
        reached = {session.home, *(setting.placement for setting in itinerary.holds)}
        others = [setting_of(hold, session.home) for hold in holds]
        settings = distinct([*itinerary.holds, *(s for s in others if s.placement in reached)])
        matches = [_with_its_trim(gate, model.trims, session.home) for gate in itinerary.gates]
        held = [(gate, trim if quick else None) for gate, trim in matches if not gate.is_brief]
        trims = [trim for trim in model.trims if all(trim is not old for _, old in matches)]
        for_gates = connection.shots_left - budget.transports - budget.brief_gates
        trims += stages.trim_held_gates(session, settings, held, for_gates)
        brief = [(gate, trim) for gate, trim in matches if gate.is_brief]
        fit = finish(session, trims, brief, itinerary, budget, known.chip_reading)
    return _table(on_top_of(earlier, fit, session.home), "trim", connection, known)


def _within_reach(
    known: PriorKnowledge, itinerary: Itinerary, lab: Lab
) -> tuple[PriorKnowledge, Itinerary]:
    """Keep the part of `itinerary` that the `lab` can measure, and note where its ions will go."""
    missing = missing_experiment_warnings(lab, bool(itinerary.gates), bool(itinerary.waypoints))
    known = replace(known, warnings=(*known.warnings, *missing))
    if (lab.travels and Position in lab.supported_experiments) or not itinerary.waypoints:
        visited = tuple(waypoint.placement for waypoint in itinerary.waypoints)
        return replace(known, visited=visited), itinerary
    lack = "has no Position experiment" if lab.travels else "does not set travels = True"
    warning = (
        f"the program's ions travel, but {type(lab).__name__} {lack}. "
        "Only the places where they start are calibrated."
    )
    home = home_of(known.nominal)
    at_home = replace(known, warnings=(*known.warnings, warning), visited=(home,))
    return at_home, itinerary.without_travel(home)


def _table_to_trim(known: PriorKnowledge) -> tuple[Table, FittedModel]:
    """The setup's table and its model. Refuse unless it covers every place that is visited."""
    if known.table is None or (model := known.table.model) is None:
        cause = known.warnings[0] if known.warnings else "the setup names no table that exists."
        raise InputError(f"there is no calibration to trim: {cause} Run `trapctl calibrate run`.")
    measured = np.array(placements_in(model, home_of(known.nominal)))[..., :2].reshape(-1, 2)
    gaps = cdist(np.reshape(known.visited, (-1, 3))[:, :2], measured)
    if (gaps.min(axis=1, initial=np.inf) >= waypoint_spacing(known.nominal)).any():
        raise InputError(
            "this program's ions travel to places that the table does not know. "
            "Run `trapctl calibrate run` with this program."
        )
    return known.table, model


def _with_its_trim(
    gate: GateToTrim, records: Sequence[GateTrimRecord], home: Placement
) -> tuple[GateToTrim, GateTrimRecord | None]:
    """Find the trim of `gate` among a table's `records`, and put the gate's ions in its order."""
    for record in records:
        if find_trim([record.to_trim()], gate.ions, gate.gate_omega, gate.untrimmed(home).z):
            return (gate if record.ions == gate.ions else gate.reversed()), record
    return gate, None


def _table(
    fit: FitResult, kind: Literal["run", "trim"], connection: LabConnection, known: PriorKnowledge
) -> Table:
    table = fit.table(type(connection.lab).__name__, known.warnings)
    update = {"shots": connection.spent, "simulated": bool(connection.lab.simulated)}
    table = table.model_copy(update=update)
    return with_history(table, kind, known.table, known.nominal, connection.time)
