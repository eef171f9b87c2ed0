import numpy as np
import pytest

from trapctl import InputError, Setup
from trapctl.trap import jets
from trapctl.trap.sources.multipoles import pure_volts
from trapctl.units import MM, UM

CENTRE = np.array([[0, 110, 0]]) * UM
TABLE = """electrode,x,y,z,xy,yz,xz,Y20,Y22
A,1,2,3,4,5,6,7,8
RF,0,0,0,0,0,0,0,9
"""


def load(file, **keys):
    table = {"kind": "multipoles", "file": file, "unit_um": 1000, "height_um": 110, **keys}
    return Setup.from_dict({"trap": table}).trap.electrodes(CENTRE)


@pytest.fixture
def table(tmp_path):
    def write(text=TABLE, **keys):
        (tmp_path / "table.csv").write_text(text)
        return load(tmp_path / "table.csv", **keys)

    return write


def test_a_row_is_its_polynomial(table):
    trap, (x, y, z) = table(), (0.01, -0.02, 0.015)
    linear, cross = x + 2 * y + 3 * z, 4 * x * y + 5 * y * z + 6 * x * z
    expected = linear + cross + 7 * (2 * z**2 - x**2 - y**2) + 8 * (x**2 - y**2)
    point = CENTRE + np.array([x, y, z]) * MM
    assert trap.names == ("A",)
    assert trap.dc(point, 0)[0, 0, 0] == pytest.approx(expected)
    assert trap.rf(point, 2)[0, jets.index("yy")] == pytest.approx(-18 / MM**2)


def test_only_what_can_be_made_alone_has_voltages(table):
    trap = table(
        "x y z xy yz xz Y20 Y22\n2 0 0 0 0 0 0 0\n1 1 0 0 0 0 0 0\n0 0 1 1 0 0 0 0\n",
        rf_multipoles={"Y22": 1},
    )
    volts = pure_volts(trap.dc(CENTRE, 2)[0], MM)
    assert trap.names == ("DC1", "DC2", "DC3")
    assert pytest.approx(np.array([[-0.5, 1, 0], [0.5, 0, 0]])) == volts[:, [0, 2]].T
    assert np.isnan(np.delete(volts, [0, 2], axis=1)).all()


def test_a_point_far_from_the_centre_is_refused(table):
    with pytest.raises(InputError, match="lies 40 µm from the centre"):
        table().dc(CENTRE + np.array([0, 0, 40 * UM]), 2)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("RF,", "B,", "no row for the RF"),
        ("RF,", "A,", "line 3: the electrode needs a name of its own"),
        ("Y22", "Y33", "no column 'Y22'"),
        ("Y22", "Y11", "two columns hold the multipole Y11"),
        (",4,", ",,", "line 2, column 'xy': the value is missing"),
    ],
)
def test_a_faulty_table_is_named_with_its_fault(table, old, new, complaint):
    with pytest.raises(InputError, match=f"table.csv: .*{complaint}"):
        table(TABLE.replace(old, new))


def test_the_golden_gate_table_gives_its_published_inverse(shared):
    folder = shared / "data/golden_gate"
    trap = load(folder / "multipole_coeffs.txt", rf_multipoles={"Y22": 7.6})
    published = np.loadtxt(folder / "multipole_voltages.txt", skiprows=1)
    assert pure_volts(trap.dc(CENTRE, 2)[0], MM) == pytest.approx(published, abs=1e-3)


def test_bare_numbers_are_refused_with_what_they_may_be(table):
    with pytest.raises(InputError, match=r"headings Y1-1.*may be a control file"):
        table("-1.5\n16.4\n-2.3\n")
