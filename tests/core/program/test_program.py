import pytest

from tests.core.chains import pair, splitter
from trapctl import InputError, Ion, Program
from trapctl.program import Beamsplitter
from trapctl.program.species import find_species

ION = "[[ion]]\nz_um = 0\nfrequency_mhz = 2.8\n"
TWO = ION + "[[ion]]\nz_um = 43.8\nfrequency_mhz = 2.4\n"
PHASE = '[[step]]\ngate = "phase"\nions = [0]\nphi_pi = 1\n'


@pytest.mark.parametrize(
    ("name", "daltons"), [("40Ca+", 39.96204), ("9Be+", 9.01163), ("171Yb+", 170.93578)]
)
def test_an_ion_weighs_its_isotope_less_one_electron(name, daltons):
    assert find_species(name).mass / 1.66053907e-27 == pytest.approx(daltons, abs=2e-5)


def test_python_builds_the_same_program_as_a_file(tmp_path):
    ions = [Ion(z_um=z, frequency_mhz=f, state={"fock": 1}) for z, f in [(0, 2.8), (43.8, 2.4)]]
    program = Program(ions=ions, steps=[Beamsplitter(ions=(0, 1))])
    program.save(tmp_path / "saved.toml")
    assert Program.load(tmp_path / "saved.toml") == program == pair(splitter())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            ION.replace("frequency_mhz", "frequency_mzh"),
            "ion 0: unknown key .* Did you mean 'frequency_mhz'",
        ),
        ('species = "99Ca+"\n' + ION, "unknown isotope '99Ca\\+'"),
        (ION + ION, "ions 0 and 1 are in one place"),
        (ION.replace("2.8", "nan"), "ion 0, frequency_mhz: should be a finite number"),
        (ION + PHASE.replace("[0]", "[3]"), "step 1: there is no ion 3"),
        (TWO + PHASE.replace("phase", "faze"), "step 1: unknown gate 'faze'"),
        (TWO + PHASE + PHASE + "with_previous = true\n", "step 2: ion 0 is busy"),
        (ION + '[[step]]\ngate = "interferometer"\nions = [0]\nunitary = [[2]]\n', "not unitary"),
        (ION + 'method = "paper"\n', "ion 0: unknown key 'method'. It belongs at the top"),
        ("[dac]\nbits = 14\n", "this is a setup. What is wanted here is .* a program"),
        ("[[site]]\nheight_um = 40\n", "this is an RF design's spec"),
        (ION + "[dac]\nbits = 14\n", "unknown key 'dac'. It belongs in a setup"),
        (ION + "y_um = 40\n", "the height comes from the trap"),
        (ION + PHASE + "turns = 1\n", "step 1: unknown key 'turns'. The keys here are .*phi_pi"),
        (ION + PHASE + "angle_pi = 1\n", "unknown key 'angle_pi'. The keys here are .*phi_pi"),
        ("version = 2\n" + ION, "version"),
        ("[[ion]\n", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_place(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        Program.load(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        ("time (us),frequency (MHz)\n0,2.8\n#REF!,2.5\n6,2.6\n", "line 3.*#REF!"),
        ("time (us),omega (rad/s)\n0,1e7\n6,2e7\n", "ramp.csv needs either a column"),
    ],
)
def test_a_sheet_that_is_no_ramp_is_refused(tmp_path, sheet, message):
    (tmp_path / "ramp.csv").write_text(sheet)
    table = {"gate": "table", "ions": 0, "file": str(tmp_path / "ramp.csv")}
    with pytest.raises(InputError, match=message):
        pair(table)


def test_a_table_comes_from_a_sheet_beside_the_program(tmp_path):
    (tmp_path / "ramp.csv").write_text("Time (ns);Frequency (kHz)\n0;2800\n1500;2750,5\n")
    (tmp_path / "p.toml").write_text(
        ION + '[[step]]\ngate = "table"\nions = 0\nfile = "ramp.csv"\n'
    )
    (table,) = Program.load(tmp_path / "p.toml").steps
    assert table.time_us + table.frequency_mhz == pytest.approx((0, 1.5, 2.8, 2.7505))
