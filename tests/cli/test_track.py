import csv
import json
import shutil
from pathlib import Path

import pytest

import trapctl_cli
from trapctl import Program, Setup, Waveform, compile_program
from trapctl_calibration import Table

EXAMPLES = Path(trapctl_cli.__file__).parent / "examples"
TRACK = "calibrate", "track", "ion.toml", "--setup", "lab.toml"
DRIFTING = """# Our trap.
[practice]
seed = 4
rf_drift_ppm_per_h = 10
field_drift_v_per_m_per_h = 1
"""
OWN_LAB = """
from trapctl_drivers.lab import Lab
from trapctl_sim import PracticeLab

class Mine(Lab):
    simulated = True

    def __init__(self, setup, program):
        self.lab = PracticeLab(setup, program)

    def measure(self, experiment):
        return self.lab.measure(experiment)
"""


@pytest.fixture(scope="module")
def _made():
    return {}


@pytest.fixture
def _calibrated(cli, _made):
    """One ion in a drifting lab, which is calibrated once for all tests."""
    if not _made:
        Path("ion.toml").write_text("[[ion]]\nz_um = 0\nfrequency_mhz = 2.8\n")
        Path("raw.toml").write_text(DRIFTING)
        run = "calibrate", "run", "ion.toml", "--setup", "raw.toml", "--shots", 30_000
        assert cli(*run, "--save-setup", "lab.toml").status == 0
        _made.update({path: path.read_bytes() for path in Path().iterdir()})
    for path, content in _made.items():
        path.write_bytes(content)


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.usefixtures("_calibrated")
def test_a_practice_hour_keeps_the_table_the_setup_and_the_waveform_up_to_date(cli):
    before, age = contents(), Setup.load("lab.toml").practice.age_h
    morning = compile_program(Program.load("ion.toml"), Setup.load("lab.toml"))
    day = cli(*TRACK, "--hours", 0.5, "--waveform", "ion.h5", "--json").json
    assert (day["run_due"], day["due"]) == (False, None)
    assert day["steps"] > 5
    assert day["share"] <= 0.05
    assert set(contents()) - set(before) == {"ion.h5"}
    assert contents()["table.counts.jsonl"] == before["table.counts.jsonl"]
    setup = Setup.load("lab.toml")
    assert setup.practice.age_h == pytest.approx(age + 0.5, abs=0.1)
    assert Path("lab.toml").read_text().count("# Our trap.") == 1
    assert (Waveform.load("ion.h5").codes.idle - morning.codes.idle).tolist() == day["offset_codes"]

    shown = cli("calibrate", "show", "table.json", "--history", "--csv", "a.csv", "--plot", "a.png")
    assert "is not due" in shown.out
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [row["kind"] for row in rows] == ["run"] + ["track"] * day["steps"]
    assert float(rows[-1]["drift_0_hz"]) == day["drift_hz"][0]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("_calibrated")
def test_a_step_in_a_lab_of_ones_own_can_leave_the_first_table_alone(cli):
    Path("mine.py").write_text(OWN_LAB)
    before = contents()
    step = cli(*TRACK, "--lab", "mine.py:Mine", "--save-setup", "later.toml", "--json").json
    assert (step["steps"], step["shots_until_step"]) == (1, 19 * step["shots"])
    assert before.items() <= contents().items()
    assert Table.load(Setup.load("later.toml").calibration).tracking is not None


@pytest.mark.usefixtures("_calibrated")
def test_the_exit_status_says_when_a_run_is_due(cli):
    keys = Setup.load("lab.toml").to_dict()
    keys["practice"]["age_h"] = 45.0
    Setup.from_dict(keys).save("lab.toml")
    outcome = cli(*TRACK, "--hours", 8, "--json")
    values = json.loads(outcome.out)
    assert (outcome.status, values["steps"]) == (4, 1)
    assert (values["run_due"], values["due"]) == (True, "out_of_range")
    assert not any(values["offset_codes"])
    assert "is due: the drift is larger" in cli("calibrate", "show", "table.json").out


@pytest.mark.usefixtures("_calibrated")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("track ion.toml --setup raw.toml", "no calibration to track"),
        ("track ion.toml --setup lab.toml --hours 0", "--hours must be above 0"),
        ("track ion.toml --setup lab.toml --hours nan", "--hours must be above 0"),
        ("track ion.toml --setup lab.toml --share 5", "above 0 and at most 1"),
        ("track ion.toml --setup lab.toml --waveform table.json", "would replace an input"),
        ("track ion.toml --setup lab.toml -o no/table.json", "there is no folder no"),
        ("track hom.toml --setup lab.toml", "this table was made for 1 ions, not 2"),
        ("show table.json --history --plot drift.png", "no drift to draw yet"),
        ("show table.json --history --residuals", "Give one of them"),
    ],
)
def test_bad_requests_change_no_file(cli, arguments, message):
    shutil.copy(EXAMPLES / "hom.toml", "hom.toml")
    before = contents()
    outcome = cli("calibrate", *arguments.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert contents() == before
