"""Whole calibrations of programs with many gates, or with ions of two species."""

from importlib.resources import files
from pathlib import Path

import pytest

from trapctl import Program, Setup
from trapctl_calibration import calibrate
from trapctl_sim import PracticeLab, dry_run

pytestmark = pytest.mark.slow

EXAMPLES = files("trapctl_cli") / "examples"


def calibrated_report(program, setup, folder):
    table = calibrate(program, setup, PracticeLab(setup, program))
    assert not any("settled" in warning for warning in table.warnings)
    table.save(folder / "table.json")
    return dry_run(program, setup.model_copy(update={"calibration": folder / "table.json"}))


def test_a_close_swap_of_two_species(tmp_path):
    ions = [
        {"z_um": 0, "frequency_mhz": 2.8, "state": {"fock": 1}},
        {"z_um": 43.8, "frequency_mhz": 2.4, "species": "43Ca+", "state": {"coherent": [1, 0.5]}},
    ]
    step = {"gate": "swap", "ions": [0, 1], "distance_um": 15, "compact": True}
    program = Program.from_dict({"ion": ions, "step": [step]})
    report = calibrated_report(program, Setup.load(EXAMPLES / "practice.toml"), tmp_path)
    assert report.infidelity < 1e-3


def test_a_unitary_on_four_ions_is_within_twice_the_error_in_a_known_trap(tmp_path):
    program = Program.load(Path(__file__).parent / "cases" / "four_ions.toml")
    chip = {"kind": "reference", "sites": 4, "pitch_um": 43.8}
    known = dict(Setup.load(EXAMPLES / "cryogenic.toml")) | {"trap": chip}
    hidden = Setup.model_validate(known | {"practice": {"seed": 1}})
    report = calibrated_report(program, hidden, tmp_path)
    assert not any("has no trim" in warning for warning in report.warnings)
    assert report.infidelity < 2 * dry_run(program, Setup.model_validate(known)).infidelity
