"""What a command does, a public function does too, and its result reads well in Jupyter."""

import base64
import csv
import io
from pathlib import Path
from xml.etree import ElementTree

import nbformat
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.image import imread
from nbclient import NotebookClient

import trapctl
import trapctl_calibration
import trapctl_drivers
import trapctl_plots
import trapctl_sim
from tests.drivers.visa.lab import setup_of
from trapctl.display import Display, Listing
from trapctl.survey import survey_trap
from trapctl_cli import write_examples

SAMPLES = Path(__file__).parent / "samples"


def shown(value):
    """What Jupyter would send to the browser, by media type."""
    return DisplayFormatter().format(value)[0]


def cells(html):
    return [cell.text for cell in ElementTree.fromstring(html).iter() if cell.tag in ("td", "th")]


def test_the_tutorial_runs_in_a_kernel_and_ends_with_a_working_gate(tmp_path):
    write_examples(tmp_path)
    notebook = nbformat.read(tmp_path / "tutorial.ipynb", as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    results = [output.data for output in outputs if "data" in output]
    pictures = [base64.b64decode(data["image/png"]) for data in results if "image/png" in data]
    assert [imread(io.BytesIO(picture)).std() > 0.05 for picture in pictures] == [True] * 3
    waveform, report, table = (cells(data["text/html"]) for data in results if "text/html" in data)
    assert "beamsplitter" in waveform
    assert float(report[report.index("|2,0>") + 1]) == pytest.approx(0.5, abs=1e-4)
    assert "hz_per_v" in table
    before, after = (output.text for output in outputs if output.get("name") == "stdout")
    assert float(before.split()[1].rstrip(",")) > 0.1
    assert float(after.split()[-1]) < 3e-3


def test_results_show_what_their_commands_print(cli):
    write_examples()
    program = trapctl.Program.load("sawtooth.toml")
    crosstalk, survey = trapctl.crosstalk_report(program), survey_trap(trapctl.Setup())
    table = SAMPLES / "calibration_v1.json"
    for result, command in [
        (crosstalk, ["plan", "sawtooth.toml"]),
        (survey, ["trap"]),
        (trapctl_calibration.Table.load(table), ["calibrate", "show", table]),
    ]:
        printed, formats = cli(*command), shown(result)
        assert formats["text/plain"].split() == (printed.out + printed.err).split()
        answer = ElementTree.fromstring(formats["text/html"]).iterfind("table//*")
        assert " ".join(cell.text or "" for cell in answer).split() == printed.out.split()
    in_full = " ".join(filter(None, cells(shown(survey)["text/html"])))
    assert in_full.split() == cli("trap", "--verbose").out.split()
    assert crosstalk.to_dict() == cli("plan", "sawtooth.toml", "--json").json
    assert crosstalk.meetings


def test_a_name_from_a_file_stays_text_in_html():
    name = "<b>A & $1$</b>"
    html = Display({name: name}, [Listing([name], [[name]])], [name]).html()
    assert cells(html) == [name] * 4
    assert "".join(ElementTree.fromstring(html).find("p").itertext()) == f"Warning: {name}"


def test_a_calibrated_setup_finds_its_table_after_both_have_moved(tmp_path):
    table = trapctl_calibration.Table.load(SAMPLES / "calibration_v1.json")
    (tmp_path / "lab").mkdir()
    setup = trapctl.Setup.from_dict({"limits": {"max_v": 9}})
    trapctl_calibration.save_calibrated_setup(setup, table, tmp_path / "lab" / "today.toml")
    moved = trapctl.Setup.load((tmp_path / "lab").rename(tmp_path / "moved") / "today.toml")
    assert moved.limits == setup.limits
    assert trapctl_calibration.Table.load(moved.calibration) == table

    with pytest.raises(trapctl.InputError, match="would replace its table"):
        trapctl_calibration.save_calibrated_setup(setup, table, tmp_path / "today.json")
    bare = table.model_copy(update={"model": None})
    with pytest.raises(trapctl.InputError, match="without a setup"):
        trapctl_calibration.save_calibrated_setup(setup, bare, tmp_path / "today.toml")
    assert [path.name for path in tmp_path.iterdir()] == ["moved"]


def test_a_tables_rows_reach_a_spreadsheet(tmp_path):
    table = trapctl_calibration.Table.load(SAMPLES / "calibration_v1.json")
    trapctl_calibration.export_rows(trapctl_calibration.table_rows(table), tmp_path / "rows.csv")
    rows = csv.DictReader((tmp_path / "rows.csv").read_text("utf-8-sig").splitlines())
    assert [float(row["hz_per_v"]) for row in rows] == [entry.hz_per_v for entry in table.entries]


def test_the_outputs_are_checked_only_on_the_users_word_and_end_at_zero():
    pins = {"E0": "E0", "E1": "E1", "E2": "E3", "E3": "E2"}
    with trapctl_sim.EmulatedRack(setup_of("33522B", "33522B"), any_ports=True) as rack:

        def meter(electrode):
            return 1.02 * rack.volts_at(pins[electrode]) + 0.01

        def broken_meter(electrode):
            if rack.volts_at(electrode):
                raise OSError("the meter is off")
            return 0.0

        with pytest.raises(trapctl.InputError, match="Disconnect the trap"):
            trapctl_drivers.check_outputs(rack.setup, meter)
        result = trapctl_drivers.check_outputs(rack.setup, meter, trap_disconnected=True)
        with pytest.raises(OSError, match="the meter is off"):
            trapctl_drivers.check_outputs(rack.setup, broken_meter, trap_disconnected=True)
        assert [rack.volts_at(pin) for pin in pins] == pytest.approx([0] * 4, abs=1e-3)
    assert [(x.gain, x.offset_v) for x in result.measured] == [
        pytest.approx((1.02, 0.01), abs=1e-3)
    ] * 2
    assert [fault.split(":")[0] for fault in result.faults] == ["E2 is crossed", "E3 is crossed"]


def test_what_cannot_be_drawn_is_refused_with_the_reason():
    lost = trapctl_sim.Report(1.0, 1.0, True, "harmonic", 1e-6, ("The run fails.",))
    assert "The run fails." in shown(lost)["text/html"]
    with pytest.raises(trapctl.InputError, match="ions are lost"):
        trapctl_plots.plot_run(lost)
    with pytest.raises(trapctl.InputError, match="no layout file"):
        trapctl_plots.plot_layout(trapctl.Setup())
