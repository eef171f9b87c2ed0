"""A lab's own rows of voltages: as they are read, followed, dry-run and uploaded."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import hbar

from trapctl import InputError, Setup, Trap, UnreachableError, Waveform, import_waveform
from trapctl.statics.sheets import read_rows, read_voltages
from trapctl_drivers import export_waveform, upload_waveform
from trapctl_sim import SimulatedDevice, dry_run

KEYS = {"trap": {"sites": 3, "pitch_um": 43.8, "first_um": 0}}
LAB = Setup.from_dict(KEYS)
TRAP = Trap(LAB)
NAMES = ("C1", "C2", "T")
VOLTS = [[0.5, -1.25, 2], [0.75, -1, 3], [1, -0.75, 4]]


@cache
def well_at(z_um):
    return list(TRAP.voltages(z_um * 1e-6, axial=1e6, radial=2.7e6).values())


def saved(path, rows):
    np.savetxt(path, rows, delimiter=",", header=",".join(TRAP.names), comments="")
    return path


@pytest.mark.parametrize(
    "text",
    [
        "time_us,C1,C2,T,Remarks\n0,0.5,-1.25,2,start\n2,0.75,-1,3\n4,1,-0.75,4\n",
        "\ufeffTime (ms);c1 (mV);C2 [V];T\r\n0;500;-1,25;2\r\n"
        "0,0020;750;-1;3\r\n0,0040;1000;-0,75;4",
        ",C1,C2,T,duration_s\n0,0.5,-1.25,2,2e-6\n1,0.75,-1,3,2e-6\n2,1,-0.75,4,2e-6\n",
        "# HOA\ndt=2.0\t\nalpha=0\nC1\tC2\tT\t\n0.5\t-1.25\t2\t\n\n0.75\t-1\t3\n1\t-0.75\t4\n",
        "time_us,C1,C2,T\n-,-,-,-\n0,0.5,-1.25,2\n2,0.75,-1,3\n4,1,-0.75,4\n",
    ],
    ids=["plain", "excel", "pandas", "sandia", "underlined"],
)
def test_sheets_are_read_as_labs_save_them(tmp_path, text):
    (path := tmp_path / "rows.txt").write_bytes(text.encode())
    rows = read_rows(path, NAMES)
    assert (rows.names, rows.volts.tolist()) == (NAMES, VOLTS)
    assert rows.durations == pytest.approx([2e-6] * 3)


@pytest.mark.parametrize(
    "arrays",
    [
        {"names": NAMES, "volts": VOLTS, "dt_us": 2},
        {**dict(zip(NAMES, np.transpose(VOLTS), strict=True)), "time_s": [0, 2e-6, 4e-6]},
    ],
)
def test_archives_are_read(tmp_path, arrays):
    np.savez(path := tmp_path / "rows.npz", **arrays)
    rows = read_rows(path, NAMES)
    assert (rows.names, rows.volts.tolist()) == (NAMES, VOLTS)
    assert rows.durations == pytest.approx([2e-6] * 3)


def test_sandias_own_files_are_read(shared):
    names = [f"Q{n}" for n in range(10, 50)]
    rows = read_rows(shared / "data/sandia_ioncontrol/hoa_adjust.itf", names)
    assert (rows.volts.shape, rows.names[1], rows.volts[1, 1]) == ((2, 25), "Q19", 7.7)
    assert rows.durations == pytest.approx([2e-6] * 2)


@pytest.mark.parametrize(
    "text",
    ["Electrode;Voltage (mV)\nC1;500\nc2;-1250\n", "C1, 0.5\nC2, -1.25\n", "C1,C2\n0.5,-1.25\n"],
)
def test_one_set_of_voltages_is_read_in_any_layout(tmp_path, text):
    (path := tmp_path / "set.csv").write_text(text)
    assert read_voltages(path, NAMES) == {"C1": 0.5, "C2": -1.25}


@pytest.mark.parametrize(
    ("text", "error", "cause"),
    [
        ("C1,C99\n0,1\n", InputError, "no DC electrode 'C99'"),
        ("C1,C2,C3\n0,1,1\n0,1,1\n0,1,1\n0,,1\n", InputError, "line 5, column 'C2'.*empty"),
        ("C1,C2\n0,1\n0,2\n", InputError, "--dt-us"),
        ("time,C1\n0,1\n1,2\n", InputError, "unit is missing"),
        ("t_us,C1\n0,1\n2,2\n1,1\n", InputError, "times must rise"),
        ("1,2\n3,4\n", InputError, "names above the voltages"),
        ("t_us,C1\n0,1\n1,12\n", UnreachableError, r"row 2: electrode C1 .* 12 V \(limit 10 V"),
        ("t_us,C1\n0,1\n1,5\n", UnreachableError, "C1 would slew"),
        ("t_ns,C1\n0,1\n1,2\n", UnreachableError, "50 MS/s"),
        ("C1,C2\n0,0\n", UnreachableError, "makes no well"),
    ],
)
def test_bad_rows_are_named(tmp_path, text, error, cause):
    (path := tmp_path / "rows.csv").write_text(text)
    with pytest.raises(error, match=cause):
        import_waveform(path, LAB)


def test_a_sudden_step_leaves_the_phonons_of_the_closed_form(tmp_path):
    push = np.array(list(TRAP.shims(TRAP.null(43.8e-6))["Ez"].values()))
    fine = Setup.from_dict(KEYS | {"dac": {"bits": 24}})
    path = saved(tmp_path / "step.csv", [well_at(43.8), well_at(43.8) + push])
    report = dry_run(import_waveform(path, fine, dt_us=5), fine)
    # 1 V/m moves the well by eE/mω². The 1 MHz filter passes half of the power at 1 MHz.
    mass, omega = 39.96204 * 1.66054e-27, 2 * np.pi * 1e6
    expected = (1.60218e-19 / (mass * omega**2)) ** 2 * mass * omega / (2 * hbar) / 2
    assert report.modes[-1].added_quanta == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_a_transport_is_followed_uploaded_shimmed_and_led_back(cli):
    LAB.save("lab.toml")
    saved("move.csv", [well_at(z_um) for z_um in np.linspace(0, 80, 21)])
    found = cli("import", "move.csv", "--setup", "lab.toml", "--dt-us", 3.5, "-o", "a.h5", "--json")
    assert [found.json["wells"][0][key] for key in ("from_um", "to_um")] == pytest.approx([0, 80])
    waveform, device = Waveform.load("a.h5"), SimulatedDevice(LAB)
    halfway = waveform.schedule.layers[0].poses(np.array([36.75e-6]))[0, 0, 1]
    assert halfway == pytest.approx(40e-6, abs=4.1e-6)
    device.shim((20, 0, 0))
    for _ in range(2):
        status = upload_waveform(waveform, device, trigger=True)
        assert (status.wells_um, status.report["ions_lost"]) == (((0, 80),), False)

    for name in ("b.csv", "b.npz", "b.itf"):
        export_waveform(waveform, name, setup=LAB)
        assert import_waveform(name, LAB).codes.checksum == waveform.codes.checksum


def test_rows_that_drop_the_ion_are_not_uploaded(tmp_path):
    path = saved(tmp_path / "jump.csv", [well_at(0), np.negative(well_at(0))])
    waveform = import_waveform(path, LAB, dt_us=50)
    assert "a well vanishes" in waveform.warnings[-1]
    assert dry_run(waveform, LAB).ions_lost
    with pytest.raises(InputError, match="predicted to fail"):
        upload_waveform(waveform, SimulatedDevice(LAB))


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1], ids=["merge", "split"])
def test_a_merge_and_a_split_are_followed(tmp_path, order):
    from trapctl import Program, compile_program

    ions = [{"z_um": z, "frequency_mhz": 2.6} for z in (21.9, 65.7)]
    merge = {"gate": "merge", "ions": [0, 1], "duration_us": 30}
    codes = compile_program(Program(ions=ions, steps=[merge]), LAB).codes
    rows = codes.volts(np.concatenate([segment.codes for segment in codes.segments]))[::order]
    places = (22, 66) if order > 0 else (44, 44)
    waveform = import_waveform(saved(tmp_path / "a.csv", rows), LAB, dt_us=0.02, ions_z_um=places)
    ends = [well.z * 1e6 for well in waveform.schedule.end.wells]
    assert ends == pytest.approx([43.8] if order > 0 else [21.9, 65.7], abs=0.3)
    assert not dry_run(waveform, LAB).ions_lost


def test_the_trap_command_writes_voltages_reads_them_and_writes_shims(cli):
    LAB.save("lab.toml")
    cli("trap", "lab.toml", "--well-mhz", "1,2.7", "--at-um", 40, "--tilt-deg", 30, "-o", "v.csv")
    for _ in range(2):
        found = cli("trap", "lab.toml", "--voltages", "v.csv", "--shims", "s.csv", "--json").json
    (well,) = found["wells"]
    assert well["frequencies_mhz"][:2] == pytest.approx([1, 2.7])
    assert well["axes"][1] == pytest.approx([np.sqrt(3) / 2, 0.5, 0], abs=1e-3)
    sheet = np.genfromtxt("s.csv", delimiter=",", skip_header=1)[:, 1:]
    point = np.array(well["position_um"]) * 1e-6
    assert TRAP.field(point, sheet[:, 1]) == pytest.approx([0, 1, 0], abs=1e-6)
    assert Path("s.csv").read_text().startswith("electrode,Ex (V per V/m),")
    assert cli("trap", "lab.toml", "--voltages", "v.csv", "--shims", "v.csv").status == 2


def test_no_ion_is_put_into_the_by_products_of_a_real_chip(shared, tmp_path):
    lab = Setup.load(shared / "labs/buildable.toml")
    trap = Trap(lab)
    volts = trap.voltages(0, axial=0.8e6)
    assert len(trap.wells(volts)) == 3
    np.savez(tmp_path / "a.npz", names=trap.names, volts=[list(volts.values())])
    assert [well.z for well in import_waveform(tmp_path / "a.npz", lab).schedule.start.wells] == [0]
