"""What has one meaning is taken, and a file of the wrong kind is named as what it is."""

import csv
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from trapctl import InputError, Program, Setup
from trapctl.files.headings import Quantity
from trapctl.files.sheets import read_sheet
from trapctl.files.spreadsheet import write_csv
from trapctl.program import Beamsplitter
from trapctl.program.species import find_species

IONS = [{"z_um": 0, "frequency_mhz": 2.8}, {"z_um": 43.8, "frequency_mhz": 2.4}]
ION = "[[ion]]\nz_um = 0\nfrequency_mhz = 2.8\n"


@pytest.mark.parametrize(
    "name",
    ["Ca40", "Ca40+", "Ca-40+", "⁴⁰Ca⁺", "40Ca", "40 Ca +", "CA_40", "calcium-40", "^{40}Ca^+"],
)
def test_spellings_of_a_species(name):
    assert find_species(name) == find_species("40Ca+")


@pytest.mark.parametrize("name", ["Ca+", "Ca2+", "H2+", "40Ca2+", "40Ca++", "40Ca-", "40"])
def test_what_is_no_singly_charged_isotope_is_refused(name):
    with pytest.raises(InputError, match="like '40Ca"):
        find_species(name)


@pytest.mark.parametrize("gate", ["BeamSplitter", "beam splitter", "beam_splitter", "BEAMSPLITTER"])
def test_spellings_of_a_gate(gate):
    step = {"gate": gate, "ions": [0, 1]}
    expected = Program(ions=IONS, steps=[Beamsplitter(ions=(0, 1))])
    assert Program.from_dict({"Ion": IONS, "step": [step], "method": "Tuned"}) == expected
    assert Program(ions=IONS, steps=[step]) == expected


def test_spellings_in_a_setup_leave_names_and_the_fingerprint_alone():
    channel = {"electrodes": "None", "filter": {"kind": "rc", "cutoff_mhz": 2}}
    ours = Setup.from_dict({"dac": {"filter": {"kind": "none"}}, "channel": [channel]})
    typed = channel | {"filter": {"kind": "RC", "cutoff_MHz": 2}}
    theirs = Setup.from_dict({"DAC": {"filter": "None"}, "channel": [typed]})
    assert theirs == ours
    assert theirs.fingerprint == ours.fingerprint
    assert theirs.channels[0].electrodes == ("None",)


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        (Program, ION + '[step]\ngate = "wait"\nduration_us = 1', r"Write \[\[step]]"),
        (Program, ION + "[step]\n[step]\n", "double brackets"),
        (Program, ION.replace("[[ion]]", "[ion]"), r"Write \[\[ion]]"),
        (Program, "species = Ca40\n" + ION, "quotes"),
        (Program, ION.replace("mhz", "mHz"), "unknown key 'frequency_mHz'"),
        (Program, ION + "Z_um = 3", "unknown key 'Z_um'"),
        (Setup, "[[dac]]\nbits = 16", r"Write \[dac]"),
        (Setup, '[trap]\nkind = "polygons"\n[trap.electrode]', r"\[\[trap.electrode]]"),
        (Setup, '[dac]\nfilter = "rc"', "'cutoff_mhz' is missing"),
        (Setup, "time,volts\n0,1\n1,2\n", "a table of text.*TOML"),
    ],
)
def test_a_slip_gets_its_remedy(tmp_path, kind, text, message):
    (tmp_path / "file.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        kind.load(tmp_path / "file.toml")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("trap chip.stl", ("no part is called RF", "x = 3 to 9")),
        ("trap ascii.stl", ("cut short",)),
        ("trap stl.toml", ("an STL mesh", 'kind = "mesh"')),
        ("trap control.toml", ("control file", "Y20")),
        ("compile book.xlsx", ("an Excel workbook", "TOML", "a program")),
        ("trap --program book.xlsx", ("an Excel workbook", "TOML")),
        ("inspect book.xlsx", ("an Excel workbook", "trapctl compile")),
        ("calibrate show book.xlsx", ("an Excel workbook", "calibration table")),
        ("calibrate fit arrays.npz", ("a NumPy archive", "CSV")),
    ],
)
def test_a_file_in_the_wrong_place_is_named(cli, command, words):
    Path("chip.stl").write_bytes(b" " * 80 + struct.pack("<I12fH", 1, *range(12), 0))
    Path("ascii.stl").write_text("solid chip\n facet normal 0 0 1\n")
    Path("stl.toml").write_text('[trap]\nkind = "gds"\nfile = "chip.stl"')
    Path("c.txt").write_text("multipoles:Ex, Ey, Ez, U1, U2, U3, U4, U5\n" + "0.3 0.3 0.3\n" * 16)
    Path("control.toml").write_text(
        '[trap]\nkind = "multipoles"\nfile = "c.txt"\nunit_um = 1000\nheight_um = 100'
    )
    openpyxl.Workbook().save("book.xlsx")
    np.savez("arrays.npz", x=[1])
    outcome = cli(*command.split())
    assert outcome.status == 2
    assert all(word in outcome.err for word in words), outcome.err


def test_a_density_without_a_unit_is_in_volts_per_root_hertz(tmp_path):
    (tmp_path / "noise.csv").write_text("frequency (Hz),density\n1,1e-7\n1000,3e-9\n")
    setup = Setup.from_dict({"noise": {"voltage": {"spectrum": {"file": "noise.csv"}}}}, tmp_path)
    assert setup.noise.voltage.spectrum.density == pytest.approx((100, 3))


_AWKWARD = ["a\rb", "a;=1+1", "=1+1", "'=x", "#1", "NA", "total", "007", " a", 'a\n#"b', "1", "'a'"]


@settings(max_examples=150)
@given(st.lists(st.text("a1eE ,;|\t\r\n\"'=#-%.é\u0301\u200b", min_size=1), min_size=1))
@example(_AWKWARD)
def test_any_name_survives_a_sheet(tmp_path_factory, names):
    path, electrode = tmp_path_factory.getbasetemp() / "names.csv", Quantity(("electrode",))
    write_csv(path, ("electrode", "voltage_v"), [(name, 0.5) for name in names])
    sheet = read_sheet(path, [electrode, Quantity(("voltage",), "V")])
    assert sheet.require(electrode).texts() == names

    write_csv(path, names, [[0.5] * len(names)])
    with path.open(newline="", encoding="utf-8") as file:
        header, row = csv.reader(file)
    assert len(row) == len(names)
    assert all(cell in (name, f"'{name}") for cell, name in zip(header, names, strict=True))
    assert not any(cell.lstrip().startswith(("=", "-")) for cell in header)
