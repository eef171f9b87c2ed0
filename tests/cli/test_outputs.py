"""No command replaces a file that it reads, or one of another kind."""

import os
from pathlib import Path

import pytest

from trapctl.files.kinds import Kind, kind_of

RAMP = "time (us),frequency (MHz)\n0,2.8\n1.5,2.785\n3,2.75\n4.5,2.715\n6,2.7\n"
STEP = "time (us),response\n0,0\n0.1,0.5\n0.2,0.8\n0.5,0.99\n1,1\n"
ION = "[[ion]]\nz_um = 0\nfrequency_mhz = 2.8\n"


@pytest.fixture
def lab(cli):
    cli("init", ".")
    Path("ramp.csv").write_text(RAMP)
    Path("step.csv").write_text(STEP)
    Path("one.toml").write_text(ION)
    Path("ramp.toml").write_text(ION + '[[step]]\ngate = "table"\nions = [0]\nfile = "ramp.csv"\n')
    Path("step.toml").write_text('[dac]\nfilter = { kind = "measured", file = "step.csv" }\n')
    Path("table.json").write_bytes(
        (Path(__file__).parents[1] / "samples/calibration_v1.json").read_bytes()
    )
    Path("w.h5").write_bytes((Path(__file__).parents[1] / "samples/waveform_v1.h5").read_bytes())
    Path("calibrated.toml").write_text('calibration = "table.json"\n')
    for name in ("notes.png", "notes.gds", "notes.counts.jsonl", "notes.voltages.csv", "mylab.py"):
        Path(name).write_text("A week of notes.\n")
    return cli


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "compile ramp.toml -o ./ramp.toml",
        "compile one.toml --setup calibrated.toml -o table.json",
        "compile triangle_hom.toml --setup triangle_setup.toml -o triangle_chip.gds",
        "export w.h5 --setup step.toml -o step.csv",
        "sweep ramp.toml --vary rf.amplitude_v=30,31 -o ramp.csv",
        "calibrate plan ramp.toml -o ramp.csv",
        "calibrate plan one.toml -o notes.csv --voltages notes.voltages.csv",
        "calibrate fit measured.csv --setup calibrated.toml -o table.json",
        "calibrate run one.toml --lab mylab.py:Lab -o mylab.py",
        "calibrate trim one.toml --setup calibrated.toml -o table.json",
        "calibrate show table.json --csv table.json",
        "design-rf ring.toml -o ring.toml",
    ],
)
def test_not_even_force_replaces_an_input(lab, command):
    before = contents()
    outcome = lab(*command.split(), "--force")
    assert outcome.status == 2
    assert "would replace an input" in outcome.err
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "kind"),
    [
        ("compile one.toml -o hom.toml", "a program, not a waveform"),
        ("export w.h5 -o measured.csv", "a table of text, not an export"),
        ("sweep one.toml --vary rf.amplitude_v=30,31 -o w.h5", "a waveform, not a sweep"),
        ("plan --ions 3 -o hom.toml", "a program"),
        ("calibrate plan one.toml -o measured.csv", "a table of text"),
        ("calibrate plan one.toml -o notes.csv", "a text file, not a sheet of voltages"),
        ("calibrate run one.toml -o w.h5", "a waveform, not a calibration table"),
        ("calibrate run one.toml -o new.json --save-setup lab.toml", "a setup, not"),
        ("calibrate show table.json --csv measured.csv", "a table of text"),
        ("design-rf ring.toml -o lab.toml", "a setup, not"),
        ("design-rf ring.toml -o notes.toml", "a text file, not a layout"),
        *(
            (f"{command} --plot notes.png", "a text file, not a picture")
            for command in ("demo", "trap", "inspect w.h5", "dry-run one.toml", "budget one.toml")
        ),
    ],
)
def test_a_file_of_another_kind_is_named_and_kept(lab, command, kind):
    before = contents()
    outcome = lab(*command.split())
    assert outcome.status == 2
    assert f"is {kind}" in outcome.err
    assert "--force" in outcome.err
    assert contents() == before


def test_force_replaces_another_kind(lab):
    assert lab("compile", "one.toml", "-o", "hom.toml", "--force").status == 0
    assert kind_of(Path("hom.toml")) is Kind.WAVEFORM
    sweep = "sweep one.toml --vary rf.amplitude_v=32 --workers 1 -o w.h5 --force"
    assert lab(*sweep.split()).status == 0
    assert kind_of(Path("w.h5")) is Kind.SWEEP


@pytest.mark.parametrize(
    "command",
    [
        "compile one.toml -o out.h5",
        "export w.h5 -o out.csv",
        "export w.h5 -o out.npz",
        "export w.h5 -o out.itf",
        "calibrate fit measured.csv -o out.json",
        "calibrate show table.json --csv out.csv",
        "calibrate show table.json --residuals --csv out.csv",
        "calibrate show table.json --compare table.json --csv out.csv",
        "inspect w.h5 --plot out.svg",
        "design-rf ring.toml -o out.toml",
    ],
)
def test_a_command_can_be_repeated(lab, command):
    assert [lab(*command.split()).status for _ in range(2)] == [0, 0]


def test_an_input_is_known_through_a_link(lab):
    os.link("ramp.csv", "alias.h5")
    assert "an input" in lab("compile", "ramp.toml", "-o", "alias.h5", "--force").err


@pytest.mark.parametrize(
    ("output", "cause"), [("no/w.h5", "no folder"), (".", "a folder"), ("w" * 250, "too long")]
)
def test_an_unwritable_output_is_found_before_the_work(lab, output, cause):
    Path("far.toml").write_text(ION.replace("2.8", "90"))  # the compiler would refuse it
    assert cause in lab("compile", "far.toml", "-o", output).err
