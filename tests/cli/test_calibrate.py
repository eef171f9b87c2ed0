import csv
import shutil
from pathlib import Path

import pytest

import trapctl_cli
from trapctl import Setup
from trapctl_drivers import serving
from trapctl_sim.device import SimulatedDevice

EXAMPLES = Path(trapctl_cli.__file__).parent / "examples"
FAILING_LAB = """
from trapctl import DeviceError
from trapctl_drivers.lab import Counts, Lab

class Flaky(Lab):
    def __init__(self, setup, program):
        self.answers = 1

    def measure(self, experiment):
        if not self.answers:
            raise DeviceError("the laser has lost its lock.")
        self.answers -= 1
        return Counts([experiment.shots * (edge < 0) for edge in experiment.points], 1.0)
"""


@pytest.fixture(autouse=True)
def _examples(tmp_path):
    for name in ("hom.toml", "practice.toml", "measured.csv"):
        shutil.copy(EXAMPLES / name, tmp_path)


def test_from_an_uncalibrated_trap_to_an_uploaded_gate(cli):
    Path("lab").mkdir()
    options = "--setup", "practice.toml", "--shots", 60_000, "--save-setup", "lab/good.toml"
    table = cli("calibrate", "run", "hom.toml", *options, "--json").json
    assert (table["simulated"], len(table["table"])) == (True, 56)
    assert not Path("table.journal").exists()
    assert Path("table.counts.jsonl").stat().st_size

    compiled = cli("compile", "hom.toml", "--setup", "lab/good.toml", "-o", "hom.h5")
    assert "measured on a simulated lab" in compiled.err
    calibrated = Setup.load("lab/good.toml")
    device = SimulatedDevice(calibrated)
    with serving(device, calibrated) as address:
        assert cli("upload", "hom.h5", "--to", address, "--trigger", "--json").json["verified"]
    assert device.report.infidelity_after_phases <= 1e-3


def test_fit_gives_the_documented_rows_and_names_the_outlier(cli):
    outcome = cli("calibrate", "fit", "measured.csv", "--json")
    rows = outcome.json["table"]
    assert len(rows) == 6
    assert all({"ion", "electrode", "hz_per_v", "sigma_hz_per_v"} <= set(row) for row in rows)
    assert [row["source"] for row in outcome.json["outliers"]] == ["measured.csv, line 16"]
    assert "line 16 (ion 1) is an outlier" in outcome.err


def test_show_prints_plots_exports_and_compares(cli):
    sheet = Path("measured.csv").read_text().replace("OL0", "=OL0$^$")
    Path("a.csv").write_text(sheet)
    Path("b.csv").write_text(sheet.replace("[mV]", "[V]"))
    first = cli("calibrate", "fit", "a.csv", "-o", "a.json", "--json").json["table"]
    cli("calibrate", "fit", "b.csv", "-o", "b.json")

    shown = cli("calibrate", "show", "a.json", "--csv", "out.csv", "--plot", "a.png")
    assert f"{first[0]['hz_per_v']:.1f}" in shown.out
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [float(row["hz_per_v"]) for row in rows] == [row["hz_per_v"] for row in first]
    assert rows[2]["electrode"] == "'=OL0$^$"

    changes = cli("calibrate", "show", "a.json", "--compare", "b.json", "--json").json["changes"]
    assert changes[0]["difference_hz_per_v"] == pytest.approx(0.999 * first[0]["hz_per_v"])
    assert cli("calibrate", "show", "a.json", "--residuals").out.count("a.csv, line") == 30


def test_a_plan_that_is_not_filled_in_has_nothing_to_fit(cli):
    assert cli("calibrate", "plan", "hom.toml", "--slopes", 3, "--json").json["measurements"] == 10
    outcome = cli("calibrate", "fit", "plan.csv")
    assert outcome.status == 2
    assert "10 of 10 frequencies are not filled in" in outcome.err


def test_a_real_lab_that_fails_leaves_its_counts_in_the_journal(cli):
    Path("lab.py").write_text(FAILING_LAB)
    outcome = cli("calibrate", "run", "hom.toml", "--lab", "lab.py:Flaky")
    assert outcome.status == 3
    assert "lost its lock" in outcome.err
    assert "Repeat the command" in outcome.err
    assert len(Path("table.journal").read_text().splitlines()) == 2
    assert not Path("table.json").exists()
    other = cli("calibrate", "run", "hom.toml")
    assert "the journal of a run with another" in other.err
    assert "to go on" not in other.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run hom.toml --setup real.toml", "there is no lab to measure in"),
        ("run hom.toml --lab nowhere.py:Lab", "cannot load nowhere.py"),
        ("run hom.toml --lab json:Missing", "must define Missing(setup, program)"),
        ("run hom.toml -o no/table.json", "there is no folder no"),
        ("run hom.toml --plot table.bmp", "which kind of picture"),
        ("fit measured.csv -o measured.csv", "would replace an input"),
        ("fit measured.csv --save-setup s.toml", "--save-setup needs"),
        ("fit missing.csv", "cannot read the file"),
        ("show hom.toml", "not a calibration table"),
        ("trim hom.toml --setup practice.toml", "no calibration to trim"),
    ],
)
def test_bad_requests_change_no_file(cli, arguments, message):
    Path("real.toml").write_text("[rf]\namplitude_v = 31\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = cli("calibrate", *arguments.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_trap_with_too_few_electrodes_to_undo_every_error_is_calibrated(cli):
    Path("ion.toml").write_text("[[ion]]\nz_um = 0\nfrequency_mhz = 2.8\n")
    five_wire = (EXAMPLES / "five_wire.toml").read_text(encoding="utf-8")
    Path("strict.toml").write_text(five_wire.partition("[confinement]")[0], encoding="utf-8")
    table = cli("calibrate", "run", "ion.toml", "--seed", 1, "--setup", "strict.toml", "--json")
    assert table.json["modes"][0]["frequency_hz"] == pytest.approx(2.8e6, abs=100)


def test_columns_are_named_on_the_command_line(cli):
    Path("bare.dat").write_text("-50 2.78\n0 2.8\n50 2.82\n0 1.0\n")
    columns = "--column", "1=C3 (mV)", "--column", "2=frequency (MHz)"
    table = cli("calibrate", "fit", "bare.dat", "--ion", 0, *columns, "--band-mhz", 2, 3, "--json")
    assert table.json["table"][0]["hz_per_v"] == pytest.approx(4e5, rel=1e-3)
