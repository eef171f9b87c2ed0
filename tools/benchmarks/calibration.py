"""How well a calibration does against hidden errors: the gates, and the honesty of its table."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import trapctl_cli
from benchmarks import scans
from benchmarks.result import Row
from trapctl import Program, Setup
from trapctl.arrays import Floats
from trapctl.model.assembly import assemble
from trapctl.setup.practice import Practice
from trapctl.units import ANGULAR_HZ
from trapctl_calibration import Table, calibrate
from trapctl_sim.dryrun import dry_run
from trapctl_sim.practice.lab import PracticeLab
from trapctl_sim.practice.truth import true_apparatus
from trapctl_sim.report import Report

EXAMPLES = Path(trapctl_cli.__file__).parent / "examples"
SEEDS, LAB_SEEDS, TRAVEL_SEEDS, CHAIN_SEEDS = 10, 10, 6, 3
EVERY_STEADY_ERROR = {"curvature_v_per_mm2": 0.3, "misplacement_um": 0.3, "filter_percent": 3.0}
EVERY_ERROR = EVERY_STEADY_ERROR | {"rf_drift_ppm_per_h": 1.0, "field_drift_v_per_m_per_h": 0.005}
OPTIMISED_GATES = {"cryogenic.toml": "hom_optimised.toml", "buildable.toml": "hom_merged.toml"}
"""The example labs that have noise, each with its gate."""
UNEVEN = Setup.from_dict(
    {"dac": {"dnl_lsb": 0.5, "filter": {"kind": "butterworth", "order": 3, "cutoff_mhz": 0.25}}}
)


@dataclass(frozen=True, eq=False)
class CalibrationTrial:
    """One calibration. The infidelities (programs, 2) are in full, and after the best phases."""

    table: Table
    before: Floats
    after: Floats
    pulls: Floats
    """Each entry's distance from the truth, in units of its standard error."""


@dataclass(frozen=True, eq=False)
class LabTrial:
    """A program that was calibrated in a lab with every hidden error, and then run in it."""

    table: Table
    report: Report
    pulls: Floats
    """Each entry's distance from the truth, in units of its standard error."""
    reloads: int
    """How often the ions were lost."""


def two_ion_gates() -> list[Program]:
    """HOM and the GKP SWAP."""
    return [Program.load(EXAMPLES / name) for name in ("hom.toml", "gkp_swap.toml")]


def eight_ion_gates() -> list[Program]:
    """HOM and the GKP SWAP on the middle pair of a chain with the sawtooth of frequencies."""
    programs = []
    for pair in two_ion_gates():
        ions = [
            {"z_um": 43.8 * site, "frequency_mhz": (1.6, 2.8, 2.4, 2.0)[(site + 2) % 4]}
            for site in range(8)
        ]
        ions[3]["state"], ions[4]["state"] = (ion["state"] for ion in pair.to_dict()["ion"])
        step = pair.to_dict()["step"][0] | {"ions": [3, 4]}
        programs.append(Program.from_dict({"ion": ions, "step": [step]}))
    return programs


def trial(
    programs: Sequence[Program],
    practice: Practice,
    shots: int | None = None,
    hardware: Setup | None = None,
) -> CalibrationTrial:
    """Calibrate with the first program, and then run them all on the hidden truth."""
    setup = (hardware or Setup()).model_copy(update={"practice": practice})
    lab = PracticeLab(setup, programs[0])
    table = calibrate(programs[0], setup, lab, shots=shots)
    later = setup.model_copy(update={"practice": lab.practice})
    with TemporaryDirectory() as folder:
        table.save(path := Path(folder, "table.json"))
        after = infidelities(programs, later.model_copy(update={"calibration": path}))
    pulls = _pulls(table, later, programs[0])
    return CalibrationTrial(table, infidelities(programs, setup), after, pulls)


def lab_trial(program: Program, hardware: Setup, seed: int) -> LabTrial:
    """Calibrate `program` on `hardware` with every hidden error, and run it with the noise."""
    practice = Practice.model_validate({"seed": seed} | EVERY_STEADY_ERROR)
    setup = hardware.model_copy(update={"practice": practice})
    lab = PracticeLab(setup, program)
    table = calibrate(program, setup, lab)
    report = _run_with(table, program, setup)
    return LabTrial(table, report, _pulls(table, setup, program), lab.reloads)


def _pulls(table: Table, setup: Setup, program: Program) -> Floats:
    """How far each entry lies from the hidden truth of `setup`, in its standard errors."""
    found, sigmas = np.array([(e.hz_per_v, e.sigma_hz_per_v) for e in table.entries], float).T
    assert table.model is not None
    truth = true_slopes(setup, program, np.array(table.model.points_v[0]))
    return np.asarray((found - truth.ravel()) / sigmas)


def fast_move() -> Program:
    """One ion across three sites of the reference trap."""
    step = {"gate": "move", "ions": [0], "z_um": 131.4, "duration_us": 10}
    return Program.from_dict({"ion": [{"z_um": 0, "frequency_mhz": 2.6}], "step": [step]})


def close_gate() -> Program:
    """HOM with the ions brought to 15 µm."""
    hom = two_ion_gates()[0].to_dict()
    step = {"gate": "beamsplitter", "ions": [0, 1], "distance_um": 15}
    return Program.from_dict(hom | {"step": [step]})


def calibrated_run(program: Program, practice: Practice) -> Report:
    """Calibrate with a program, and then run it on the hidden truth."""
    setup = Setup(practice=practice)
    return _run_with(calibrate(program, setup, PracticeLab(setup, program)), program, setup)


def _run_with(table: Table, program: Program, setup: Setup) -> Report:
    with TemporaryDirectory() as folder:
        table.save(path := Path(folder, "table.json"))
        return dry_run(program, setup.model_copy(update={"calibration": path}))


def phonons_left(report: Report) -> float:
    """The phonons that a run adds, in all modes together."""
    return sum(abs(mode.added_quanta) for mode in report.modes)


def infidelities(programs: Sequence[Program], setup: Setup) -> Floats:
    """The harmonic error (programs, 2) of each program: in full, and after the best phases.

    The anharmonic part is left out, since it is the same however well the trap is known.
    """
    found = (dry_run(program, setup).evaluation for program in programs)
    return np.array(
        [
            (one.harmonic_infidelity, one.harmonic_infidelity_after_phases) if one else (1.0, 1.0)
            for one in found
        ]
    )


def true_slopes(setup: Setup, program: Program, volts: Floats) -> Floats:
    """Hz per commanded volt (W, C) of the hidden truth, by central differences."""
    truth, step = true_apparatus(setup, program), 1e-4
    nominal = assemble(setup, program).wiring
    rows = volts + step * np.array([1, -1])[:, None, None] * np.eye(len(volts))
    crystal, groups = truth.settled(truth.wiring.volts(nominal.codes(rows))), truth.start.groups
    up, down = np.sqrt(crystal.modes(groups).omega_squared[..., [ions[0] for ions in groups], 0])
    return np.asarray((up - down).T / (2 * step * ANGULAR_HZ))


def measure() -> list[Row]:
    """Calibrate against many seeds of hidden errors, and fit many sheets of raw scans."""
    two, eight = two_ion_gates(), eight_ion_gates()
    studies = {
        "2 ions": [trial(two, Practice(seed=seed)) for seed in range(SEEDS)],
        "2 ions, every error": [
            trial(two, Practice.model_validate({"seed": seed} | EVERY_ERROR))
            for seed in range(SEEDS)
        ],
        "2 ions, uneven steps": [
            trial(two, Practice(seed=seed), hardware=UNEVEN) for seed in range(SEEDS)
        ],
        "8 ions": [trial(eight, Practice(seed=seed)) for seed in range(CHAIN_SEEDS)],
    }
    rows = [row for name, trials in studies.items() for row in _rows(name, trials)]
    runs = [calibrated_run(fast_move(), Practice(seed=seed)) for seed in range(TRAVEL_SEEDS)]
    left = _spread(np.array([*map(phonons_left, runs)]))
    close = calibrated_run(close_gate(), Practice())
    found = f"in full {close.infidelity:.1e}, with {phonons_left(close):.1e} phonons left"
    return [
        *rows,
        *(_lab_row(setup, program) for setup, program in OPTIMISED_GATES.items()),
        Row("131.4 µm in 10 µs after calibration", f"{left} phonons"),
        Row("HOM at 15 µm after calibration", found),
        *scans.rows(),
    ]


def _lab_row(setup_name: str, program_name: str) -> Row:
    setup, program = Setup.load(EXAMPLES / setup_name), Program.load(EXAMPLES / program_name)
    trials = [lab_trial(program, setup, seed) for seed in range(1, LAB_SEEDS + 1)]
    return Row(
        f"{program_name} after calibration in {setup_name}, with every hidden error",
        _spread(np.array([one.report.infidelity for one in trials])),
        f"{sum(one.reloads for one in trials)} ions lost",
        f"{np.mean([np.abs(one.pulls) < 2 for one in trials]):.1%} of entries within 2σ",
    )


def _rows(name: str, trials: Sequence[CalibrationTrial]) -> list[Row]:
    rows = []
    for index, (gate, bound) in enumerate((("HOM", 1e-3), ("GKP SWAP", 1e-2))):
        full, after_phases = np.array([one.after[index] for one in trials]).T
        rows.append(
            Row(
                f"{gate} after calibration, {name}",
                f"after phases {_spread(after_phases)}; in full {_spread(full)}",
                f"uncalibrated, at best {min(one.before[index, 1] for one in trials):.2f}",
                f"{np.sum(after_phases <= bound)} of {len(trials)} seeds below {bound:g}",
            )
        )
    covered = np.mean([np.abs(one.pulls) < 2 for one in trials])
    shots = max(one.table.shots or 0 for one in trials)
    result = f"{covered:.1%} of entries, from {shots} shots"
    return [*rows, Row(f"truth within 2σ, {name}", result)]


def _spread(values: Floats) -> str:
    return f"{np.median(values):.1e} (worst {values.max():.1e})"
