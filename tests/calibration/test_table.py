import json
from pathlib import Path

import numpy as np
import pytest

from trapctl import InputError, Program, Setup, compile_program
from trapctl.model.assembly import assemble
from trapctl_calibration import Table, retrim
from trapctl_calibration.files.journal import Journal
from trapctl_calibration.inference.start import prior_knowledge
from trapctl_sim import PracticeLab, dry_run

SAMPLES = Path(__file__).parents[1] / "samples"


def changed(program, ion=None, **keys):
    data = program.to_dict() | keys
    data["ion"][1] |= ion or {}
    return Program.from_dict(data)


def test_a_table_survives_its_file(calibrated):
    assert Table.load(calibrated.setup.calibration) == calibrated.table


def test_the_stored_table_of_version_1_still_corrects_its_setup():
    program = Program(ions=[{"z_um": 0, "frequency_mhz": 2.8}])
    apparatus = assemble(Setup(calibration=SAMPLES / "calibration_v1.json"), program)
    table = Table.load(SAMPLES / "calibration_v1.json")
    wells = apparatus.settled(np.array(table.model.points_v[0]))
    assert wells.omega_squared[0] ** 0.5 / (2 * np.pi) == pytest.approx(2.81e6, abs=100)


def test_the_stored_table_of_version_2_keeps_its_steps_and_its_measured_codes():
    path = SAMPLES / "calibration_v2.json"
    table = Table.load(path)
    ions = [{"z_um": 0, "frequency_mhz": 2.8, "state": {"coherent": 1}}]
    program = Program(ions=ions, steps=[{"gate": "wait", "duration_us": 1000}])
    setup = Setup(dac={"dnl_lsb": 0.5}, practice={"seed": 2}, calibration=path)
    waveform = compile_program(program, setup)
    assert tuple(waveform.codes.idle) == table.model.holds[0].codes
    assert dry_run(waveform, setup).infidelity < 1e-3


def test_the_stored_table_of_version_2_keeps_its_stray_charges_and_its_transport():
    path = SAMPLES / "calibration_v2_travel.json"
    step = {"gate": "move", "ions": [0], "z_um": 18, "duration_us": 4}
    program = Program(ions=[{"z_um": 0, "frequency_mhz": 2.6}], steps=[step])
    setup = Setup(trap={"kind": "reference", "sites": 1}, practice={"seed": 2}, calibration=path)
    assert sum(mode.added_quanta for mode in dry_run(program, setup).modes) < 0.05


@pytest.mark.parametrize("path", sorted(SAMPLES.glob("calibration_v*.json")), ids=lambda p: p.stem)
def test_every_stored_table_opens_whole_and_is_saved_in_the_newest_version(path, tmp_path):
    stored, table = json.loads(path.read_text()), Table.load(path)
    table.save(tmp_path / "again.json")
    reading = {"chip_reading": 1, "corrects_every_error": True} if stored["version"] < 3 else {}
    expected = stored | {"version": 3, "model": stored["model"] | reading}
    assert json.loads((tmp_path / "again.json").read_text()) == expected
    assert Table.load(tmp_path / "again.json").digest == table.digest


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_journals_still_open(version):
    path = SAMPLES / f"calibration_v{version}.journal"
    run = json.loads(path.read_text().splitlines()[0])["run"]
    assert Journal(path, run).last_time > 0


def test_a_stored_journal_keeps_its_checkpoints():
    path = SAMPLES / "calibration_v2_checkpoint.journal"
    run = json.loads(path.read_text().splitlines()[0])["run"]
    assert Journal(path, run).checkpoints["ions"].state["readings"]


def test_the_stored_table_of_version_3_gives_a_chip_with_gaps_its_frequency():
    setup = Setup.load(SAMPLES / "calibration_v3.toml")
    assert Table.load(setup.calibration).model.chip_reading == 2
    ions = [{"z_um": 0, "frequency_mhz": 2.8, "state": {"coherent": 1}}]
    program = Program(ions=ions, steps=[{"gate": "wait", "duration_us": 300}])
    assert dry_run(program, setup).infidelity < 1e-3


def test_a_table_of_the_first_reading_is_trimmed_in_it_and_replaced_in_the_present_one():
    """Both tables are for the same drawing, whose gaps the older one took to be ground."""
    program = Program(ions=[{"z_um": 0, "frequency_mhz": 2.8}])
    setup = Setup.load(SAMPLES / "calibration_v2_gaps.toml")
    wells = assemble(setup, program).settled(
        np.array(Table.load(setup.calibration).model.points_v[0])
    )
    assert wells.omega_squared[0] ** 0.5 / (2 * np.pi) == pytest.approx(2.8e6, abs=50)
    assert retrim(program, setup, PracticeLab(setup, program), quick=True).model.chip_reading == 1
    fresh = prior_knowledge(setup, program)
    assert (fresh.table, fresh.chip_reading) == (None, 2)
    assert "another reading of the chip" in fresh.warnings[0]


def test_the_compiler_warns_only_outside_the_measured_range(calibrated, hom):
    assert not any("calibrated" in text for text in compile_program(hom, calibrated.setup).warnings)
    lower = changed(hom, {"frequency_mhz": 2.1})
    assert any("outside" in text for text in compile_program(lower, calibrated.setup).warnings)


@pytest.mark.parametrize(
    ("setup", "program", "message"),
    [
        ({"rf": {"frequency_mhz": 61}}, {}, "another setup"),
        ({"channel": [{"electrodes": "C3", "gain": 1.1}]}, {}, "another setup"),
        ({}, {"species": "42Ca+"}, r"40Ca\+, not 42Ca\+"),
        ({}, {"ion": {"z_um": 45}}, "another place or direction of ion"),
    ],
)
def test_a_table_for_another_setup_is_refused(calibrated, hom, setup, program, message):
    lab = Setup.from_dict(setup | {"calibration": calibrated.setup.calibration})
    with pytest.raises(InputError, match=f"table.json: this table was made for {message}"):
        compile_program(changed(hom, **program), lab)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda table: table.update(version=4),
            "version 4, and this trapctl reads up to version 3",
        ),
        (lambda table: table.pop("format"), "not a calibration table"),
        (lambda table: table.pop("model"), "fitted without a setup"),
        (lambda table: table["model"]["deviation"]["gain"].pop(), "do not fit 2 ions and 28"),
        (lambda table: table["model"]["deviation"].update(rf=float("nan")), "finite"),
        (lambda table: table["model"]["trims"][0].update(ions=[0, 5]), "do not fit 2 ions"),
    ],
)
def test_a_damaged_table_is_refused(calibrated, hom, tmp_path, spoil, message):
    table = calibrated.table.to_dict()
    spoil(table)
    (tmp_path / "t.json").write_text(json.dumps(table))
    with pytest.raises(InputError, match=f"t.json.*{message}"):
        assemble(Setup(calibration=tmp_path / "t.json"), hom)
