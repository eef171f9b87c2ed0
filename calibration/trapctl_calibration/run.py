"""A whole calibration against a lab, from coarse to fine, and the short one that follows drift."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import hypot
from pathlib import Path

import numpy as np

from trapctl import InputError, Program, Setup, TrapctlError
from trapctl.compiler.pipeline import compile_for
from trapctl.model.calibration import gate_trim
from trapctl.model.journeys import station_spacing
from trapctl.progress import Progress
from trapctl.setup.table import Journey, Model, Reading, Table, Trim
from trapctl.setup.trim import find_trim
from trapctl.threads import one_thread
from trapctl.units import MM, MS, UM
from trapctl_calibration.belief import Belief
from trapctl_calibration.bench import Bench
from trapctl_calibration.design import check_correctable
from trapctl_calibration.files.journal import Journal
from trapctl_calibration.gates import Gate, Visits, distinct, visits_of
from trapctl_calibration.holds import rest_of
from trapctl_calibration.journeys import trim_journeys
from trapctl_calibration.parameters import WIDTHS
from trapctl_calibration.places import home_of
from trapctl_calibration.results import Fit
from trapctl_calibration.stages import survey_stations, survey_trap, travel_shots, trim_gates
from trapctl_calibration.start import Start, start_from
from trapctl_calibration.survey import Survey
from trapctl_calibration.tabulate import tabulate
from trapctl_calibration.trim import meeting_place
from trapctl_drivers.lab import Lab

# Shots for each ion, or twice as many for each gate, new frequency and journey if that is more.
FULL_SHOTS, FEWEST_FULL_SHOTS = 100_000, 25_000
TRIM_SHOTS, QUICK_SHOTS, FEWEST_TRIM_SHOTS = 50_000, 15_000, 5_000
_DRIFTED = dict.fromkeys(WIDTHS, 0.0) | {
    "rf": 1e-3,
    "field": 10.0,
    "curvature": 0.1 / MM**2,
    "far charges": 10.0,
    "near charges": 1.0,
    "steps": 1.0,
}
"""What may have changed since a table was made, and the steps that new codes may meet."""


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
    start, visits = _starting(setup, program, lab)
    places = len(visits.gates) + len(visits.memories)
    budget = _budget(shots, FULL_SHOTS, FEWEST_FULL_SHOTS, program, places + visits.travel)
    check_correctable(start.belief, program.omega)
    bench = Bench(lab, program, start.nominal, budget, progress=progress)
    for_stations, for_journeys = travel_shots(visits, budget, places)
    with _surveying(bench, start.belief, setup, journal) as survey:
        survey_trap(survey, visits, budget - for_stations - for_journeys, for_stations)
        gates = [(gate, None) for gate in visits.gates]
        trims = trim_gates(survey, visits.holds, gates, bench.left - for_journeys)
        fit = _finished(survey, trims, visits)
    return _dated(fit, bench, start.warnings)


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
    start, visits = _starting(setup, program, lab)
    if start.table is None or (model := start.table.model) is None:
        cause = start.warnings[0] if start.warnings else "the setup names no table that exists."
        raise InputError(f"there is no calibration to trim: {cause} Run `trapctl calibrate run`.")
    if not _has_been_at(model, start):
        raise InputError(
            "this program's ions travel to places that the table does not know. "
            "Run `trapctl calibrate run` with this program."
        )
    usual = QUICK_SHOTS if quick else TRIM_SHOTS
    trims, holds = list(model.trims), model.holds or ()
    places = max(len(visits.gates), len(holds) - 1)
    budget = _budget(shots, usual, FEWEST_TRIM_SHOTS, program, places + 2 * visits.travel)
    bench = Bench(lab, program, start.nominal, budget, progress=progress)
    belief = Belief.prior(replace(start.belief.parameters, widths=_DRIFTED))
    for_stations, for_journeys = travel_shots(visits, budget, places)
    with _surveying(bench, belief, setup, journal) as survey:
        tasks = []
        for gate in visits.gates:
            earlier = next((trim for trim in trims if _is_for(trim, gate, survey)), None)
            trims = [trim for trim in trims if trim is not earlier]
            same = gate.reversed() if earlier and earlier.ions != gate.ions else gate
            tasks.append((same, earlier if quick else None))
        survey.holds += holds
        last = 0.25 if tasks or belief.parameters.uneven else 0.85
        for share, wait in ((0.1, 0.3 * MS), (last, None)):
            own = int(share * (budget - for_stations - for_journeys))
            survey.locate(survey.row_for(program.omega), survey.ions, own, wait)
            survey.refit()
        survey_stations(survey, visits.stations, for_stations)
        # The drift has moved every hold, so those of other programs are measured again too.
        reached = {survey.home, *(rest.place for rest in visits.holds)}
        others = (rest for hold in holds if (rest := rest_of(survey, hold)).place in reached)
        every = distinct([*visits.holds, *others])
        trims += trim_gates(survey, every, tasks, bench.left - for_journeys)
        fit = _finished(survey, trims, visits)
    return _dated(_on_top_of(start.table, model, fit), bench, start.warnings)


def _has_been_at(model: Model, start: Start) -> bool:
    """Whether the table's `model` was measured all along the way that is now to be visited."""
    if not (start.visited and model.points_z_m):
        return not start.visited
    gaps = np.abs(np.subtract.outer(np.ravel(start.visited) * UM, np.ravel(model.points_z_m)))
    return bool(gaps.min(axis=1).max() < station_spacing(start.nominal))


def _starting(setup: Setup, program: Program, lab: Lab) -> tuple[Start, Visits]:
    """What is known beforehand, and what of `program` the `lab` can measure."""
    start = start_from(setup, program)
    visits = visits_of(program, start.nominal)
    if visits.stations and not lab.travels:
        stays = (
            f"the program's ions travel, but {type(lab).__name__} does not set travels = True. "
            "Only the places where they start are calibrated."
        )
        home = home_of(start.nominal)
        return replace(start, warnings=(*start.warnings, stays), visited=(home,)), visits.at(home)
    return replace(start, visited=tuple(station.place for station in visits.stations)), visits


def _budget(shots: int | None, usual: int, fewest: int, program: Program, places: int) -> int:
    size = max(len(program.ions), 2 * places)
    if shots is not None and shots < fewest * size:
        raise InputError(f"{shots} shots are too few for this program. Allow {fewest * size}.")
    return shots or usual * size


@contextmanager
def _surveying(
    bench: Bench, belief: Belief, setup: Setup, journal: str | Path | None
) -> Iterator[Survey]:
    """A survey that takes up its journal, and leaves the ions idling."""
    if journal is not None:
        lab = setup.model_dump_json(include={"confinement", "stray", "practice"})
        parts = bench.program.model_dump_json(), setup.fingerprint, lab, type(bench.lab).__name__
        run = hashlib.sha256(repr((parts, bench.budget, belief.parameters.widths)).encode())
        bench.journal = Journal(Path(journal), run.hexdigest()[:16])
        if bench.journal.last_time is not None:
            bench.lab.resume(bench.journal.last_time)
    survey = Survey(bench, belief)
    try:
        yield survey
    finally:
        # Before the first fit, the voltages that are on are safer than the model's.
        if survey.belief.readings:
            with suppress(TrapctlError):
                survey.go(survey.home)
                bench.lead_ions()
                bench.lab.park(bench.holding(survey.row_for(bench.program.omega)))


def _finished(survey: Survey, trims: Sequence[Trim], visits: Visits) -> Fit:
    """The table about the voltages at which the ions will now idle, with their journeys trimmed.

    That takes the shots that are left. A journey's trim belongs to one fit, so no older one stays.
    """
    survey.go(survey.home)
    bench, nominal = survey.bench, survey.bench.nominal
    idle = nominal.wiring.volts(survey.row_for(bench.program.omega))
    belief = replace(survey.belief, readings=_renumbered(survey.belief.readings, 1))
    fit = tabulate(belief, [idle, *survey.points], trims, survey.holds)
    if not belief.parameters.along_axis:
        return fit
    assert fit.model is not None
    journeys, warnings = list[Journey](), list[str]()
    rows = list(np.array(fit.model.measured_v))
    if visits.routes:
        trimmed = replace(survey.apparatus, trims=tuple(map(gate_trim, trims)))
        waveform = compile_for(bench.program, trimmed)
        journeys, warnings = trim_journeys(bench, trimmed, waveform, bench.left)
        rows += [
            nominal.wiring.volts(one.codes[0]) for one in waveform.codes.segments if one.is_hold
        ]
    travel = {
        "measured_v": (tuple(np.min(rows, 0).tolist()), tuple(np.max(rows, 0).tolist())),
        "journeys": tuple(journeys) or None,
        "points_z_m": tuple(tuple(z * UM for z in own) for own in (survey.home, *survey.places)),
        "reference_chip": nominal.reference_chip,
    }
    model = fit.model.model_copy(update=travel)
    return replace(fit, model=model, warnings=(*fit.warnings, *warnings))


def _on_top_of(table: Table, model: Model, fit: Fit) -> Fit:
    """A trim's table, with the readings, the range and the errors of the one that it builds on."""
    assert fit.model is not None
    ranges = np.array([fit.model.measured_v, model.measured_v])
    covered = tuple(tuple(row.tolist()) for row in (ranges[:, 0].min(0), ranges[:, 1].max(0)))
    entries = (
        old.model_copy(
            update={
                "hz_per_v": new.hz_per_v,
                "sigma_hz_per_v": hypot(old.sigma_hz_per_v or 0, new.sigma_hz_per_v or 0),
            }
        )
        for old, new in zip(table.entries, fit.entries, strict=True)
    )
    both = {"points_v": fit.model.points_v + model.points_v, "measured_v": covered}
    if fit.model.points_z_m:
        earlier = model.points_z_m or fit.model.points_z_m[:1] * len(model.points_v)
        both["points_z_m"] = fit.model.points_z_m + earlier
    return replace(
        fit,
        modes=tuple(mode.model_copy(update={"drift_hz_per_h": None}) for mode in fit.modes),
        entries=tuple(entries),
        readings=_renumbered(table.readings, len(fit.model.points_v)) + fit.readings,
        model=fit.model.model_copy(update=both),
    )


def _dated(fit: Fit, bench: Bench, warnings: Sequence[str] = ()) -> Table:
    table = fit.table(type(bench.lab).__name__, warnings)
    return table.model_copy(update={"shots": bench.spent, "simulated": bench.lab.simulated})


def _renumbered(readings: Sequence[Reading], by: int) -> tuple[Reading, ...]:
    return tuple(reading.model_copy(update={"point": reading.point + by}) for reading in readings)


def _is_for(trim: Trim, gate: Gate, survey: Survey) -> bool:
    z = meeting_place(survey, gate)
    return find_trim([gate_trim(trim)], gate.ions, gate.gate_omega, z) is not None
