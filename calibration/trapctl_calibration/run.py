"""A whole calibration against a lab, from coarse to fine, and the short one that follows drift."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import hypot
from pathlib import Path

import numpy as np

from trapctl import InputError, Program, Setup, TrapctlError
from trapctl.arrays import Floats, Ints
from trapctl.model.calibration import gate_trim
from trapctl.progress import Progress
from trapctl.setup.table import Model, Reading, Table, Trim
from trapctl.setup.trim import find_trim
from trapctl.threads import one_thread
from trapctl.units import ANGULAR_HZ, MM, MS
from trapctl_calibration.belief import Belief
from trapctl_calibration.bench import Bench
from trapctl_calibration.design import check_correctable, stiff_point
from trapctl_calibration.files.journal import Journal
from trapctl_calibration.gates import Gate, Visits, distinct, visits_of
from trapctl_calibration.holds import choose_holds, measure_holds
from trapctl_calibration.parameters import WIDTHS
from trapctl_calibration.results import Fit
from trapctl_calibration.start import start_from
from trapctl_calibration.survey import Survey
from trapctl_calibration.tabulate import tabulate
from trapctl_calibration.trim import trim_gate, trim_timing
from trapctl_drivers.lab import Lab

# Shots for each ion, or twice as many for each gate and new memory frequency if that makes more.
FULL_SHOTS, FEWEST_FULL_SHOTS = 100_000, 25_000
TRIM_SHOTS, QUICK_SHOTS, FEWEST_TRIM_SHOTS = 50_000, 15_000, 5_000
_DRIFTED = dict.fromkeys(WIDTHS, 0.0) | {
    "rf": 1e-3,
    "field": 10.0,
    "curvature": 0.1 / MM**2,
    "steps": 1.0,
}
"""What may have changed since a table was made, and the steps that new codes may meet."""
_CHOOSING, _TIMING = 0.2, 0.42
"""On uneven DACs, the share of the shots left for choosing the holds, and then for timing."""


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
    start, visits = start_from(setup, program), visits_of(program)
    places = len(visits.gates) + len(visits.memories)
    budget = _budget(shots, FULL_SHOTS, FEWEST_FULL_SHOTS, program, places)
    check_correctable(start.belief, program.omega)
    bench = Bench(lab, program, start.nominal, budget, progress=progress)
    with _surveying(bench, start.belief, setup, journal) as survey:
        _survey_trap(survey, visits)
        trims = _trim(survey, visits.holds, [(gate, None) for gate in visits.gates])
    return _dated(_fit(survey, trims), bench, start.warnings)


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
    start, visits = start_from(setup, program), visits_of(program)
    if start.table is None or start.table.model is None:
        cause = start.warnings[0] if start.warnings else "the setup names no table that exists."
        raise InputError(f"there is no calibration to trim: {cause} Run `trapctl calibrate run`.")
    usual = QUICK_SHOTS if quick else TRIM_SHOTS
    trims, holds = list(start.table.model.trims), start.table.model.holds or ()
    places = max(len(visits.gates), len(holds) - 1)
    budget = _budget(shots, usual, FEWEST_TRIM_SHOTS, program, places)
    bench = Bench(lab, program, start.nominal, budget, progress=progress)
    belief = Belief.prior(replace(start.belief.parameters, widths=_DRIFTED))
    tasks = []
    for gate in visits.gates:
        earlier = next((trim for trim in trims if _is_for(trim, gate)), None)
        trims = [trim for trim in trims if trim is not earlier]
        same = replace(gate, ions=earlier.ions) if earlier else gate
        tasks.append((same, earlier if quick else None))
    with _surveying(bench, belief, setup, journal) as survey:
        survey.holds += holds
        last = 0.25 if tasks or belief.parameters.uneven else 0.85
        for share, wait in ((0.1, 0.3 * MS), (last, None)):
            row = survey.row_for(program.omega)
            survey.locate(row, range(len(program.ions)), int(share * budget), wait)
            survey.refit()
        # The drift has moved every hold, so those of other programs are measured again too.
        others = (np.array(hold.frequencies_hz) * ANGULAR_HZ for hold in holds)
        trims += _trim(survey, distinct([*visits.holds, *others]), tasks)
    return _dated(_on_top_of(start.table, start.table.model, _fit(survey, trims)), bench)


def _survey_trap(survey: Survey, visits: Visits) -> None:
    program, gates = survey.bench.program, visits.gates
    ions, memory = range(len(program.ions)), program.omega
    # Each place that is visited: the frequencies to measure about, and the ions that matter there.
    places = [([gate.split(1), gate.split(-1)], list(gate.ions)) for gate in gates] + [
        ([np.array(omega)], np.flatnonzero(omega != memory).tolist()) for omega in visits.memories
    ]
    # Without gates to trim, the shots that they would get go to the electrodes.
    unit = survey.bench.budget / (100 if gates else 62 if places else 32)
    if survey.belief.parameters.uneven and not gates:
        unit *= 0.7

    def locate(row: Ints, percent: float, wait: float | None) -> None:
        survey.locate(row, ions, int(percent * unit), wait)
        survey.refit()

    locate(stiff_point(survey.belief.apparatus, memory), 2, 0.1 * MS)
    locate(survey.row_for(memory), 3, 0.3 * MS)
    for percent in (5, 13):  # the first slopes say where to look for the rest
        survey.slopes([memory], ions, int(percent * unit))
        survey.refit()
    if places:
        for omegas, who in places:
            survey.locate(survey.row_for(omegas[0]), who, int(3 * unit / len(places)), MS)
        survey.refit()
        for omegas, who in places:
            survey.slopes(omegas, who, int(26 * unit / len(places)))
        survey.refit()
    rests = [*map(np.array, visits.memories), memory]
    for omega in rests:
        survey.locate(survey.row_for(omega), ions, int(6 * unit / len(rests)), None)
    survey.refit()


def _trim(
    survey: Survey, holds: Sequence[Floats], gates: Sequence[tuple[Gate, Trim | None]]
) -> list[Trim]:
    """Spend the shots that are left on `gates`, each with the trim whose phases it keeps."""
    bench = survey.bench
    if not survey.belief.parameters.uneven:
        return [
            trim_gate(survey, gate, bench.left // (len(gates) - done), earlier)
            for done, (gate, earlier) in enumerate(gates)
        ]
    # On uneven DACs, a resonance belongs to one row of codes, and so goes into the model.
    choose_holds(survey, holds, int(_CHOOSING * bench.left))
    each = int(_TIMING * bench.left) // max(len(gates), 1)
    trims = [trim_timing(survey, gate, each, earlier) for gate, earlier in gates]
    measure_holds(survey, bench.left)
    return trims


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
                bench.lab.park(bench.holding(survey.row_for(bench.program.omega)))


def _fit(survey: Survey, trims: Sequence[Trim]) -> Fit:
    """The table about the voltages at which the ions will now idle."""
    bench = survey.bench
    idle = bench.nominal.wiring.volts(survey.row_for(bench.program.omega))
    belief = replace(survey.belief, readings=_renumbered(survey.belief.readings, 1))
    return tabulate(belief, [idle, *survey.points], trims, survey.holds)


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
    points = fit.model.points_v + model.points_v
    return replace(
        fit,
        modes=tuple(mode.model_copy(update={"drift_hz_per_h": None}) for mode in fit.modes),
        entries=tuple(entries),
        readings=_renumbered(table.readings, len(fit.model.points_v)) + fit.readings,
        model=fit.model.model_copy(update={"points_v": points, "measured_v": covered}),
    )


def _dated(fit: Fit, bench: Bench, warnings: Sequence[str] = ()) -> Table:
    table = fit.table(type(bench.lab).__name__, warnings)
    return table.model_copy(update={"shots": bench.spent, "simulated": bench.lab.simulated})


def _renumbered(readings: Sequence[Reading], by: int) -> tuple[Reading, ...]:
    return tuple(reading.model_copy(update={"point": reading.point + by}) for reading in readings)


def _is_for(trim: Trim, gate: Gate) -> bool:
    return find_trim([gate_trim(trim)], gate.ions, gate.gate_omega) is not None
