import numpy as np
import pytest

from trapctl import InputError, Setup
from trapctl.trap.sources import outlines
from trapctl.units import UM

POINT = np.array([[7.0, 40.0, 3.0]]) * UM


def drawn(*shapes, **keys):
    setup = Setup.from_dict({"trap": {"kind": "polygons", "electrode": list(shapes), **keys}})
    assert Setup.from_dict(setup.to_dict()) == setup
    return setup.trap.electrodes(POINT)


def strip(name, left, right):
    return {"name": name, "x_um": [left, right], "z_um": [-500, 500]}


def test_gaps_are_ground_unless_they_are_split():
    gapped = (
        strip("RF", -100, -22.5),
        strip("A", -17.5, 19),
        strip("RF", 22, 100),
        strip("B", 130, 150),
    )
    gapless = strip("RF", -100, -20), strip("A", -20, 20.5), strip("RF", 20.5, 100), gapped[-1]
    split, expected = drawn(*gapped, split_gaps_um=7), drawn(*gapless)
    assert split.rf(POINT, 2) == pytest.approx(expected.rf(POINT, 2), rel=1e-6)
    assert split.dc(POINT, 2) == pytest.approx(expected.dc(POINT, 2), rel=1e-6)
    assert outlines.area(drawn(*gapped).dc_shapes["A"]) / UM**2 == pytest.approx(36_500)


def test_a_tapered_gap_is_filled_and_shared_evenly():
    left = {"name": "RF", "polygon_um": [[-50, 0], [-1, 0], [-4, 100], [-50, 100]]}
    right = {"name": "A", "polygon_um": [[50, 0], [1, 0], [4, 100], [50, 100]]}
    trap = drawn(left, right, split_gaps_um=10)
    halves = np.array([outlines.area(r) for r in (trap.rf_shapes, trap.dc_shapes["A"])]) / UM**2
    assert halves.sum() == pytest.approx(10_000, abs=1)
    assert halves == pytest.approx([5000, 5000], abs=100 * 10 / 16)


def test_an_island_in_a_hole_completes_its_electrode():
    hole = [[-10, -10], [30, 0], [0, 25]]
    trap = drawn(strip("RF", -50, 50) | {"holes_um": [hole]}, {"name": "A", "polygon_um": hole})
    whole = drawn(strip("RF", -50, 50))
    assert trap.rf(POINT, 2) + trap.dc(POINT, 2)[:, 0] == pytest.approx(whole.rf(POINT, 2))


def test_shapes_of_one_name_may_overlap():
    joined = drawn(strip("RF", 0, 60), strip("RF", 40, 100), strip("GND", 100, 120))
    assert joined.rf(POINT, 2) == pytest.approx(drawn(strip("RF", 0, 100)).rf(POINT, 2))
    assert joined.names == ()


@pytest.mark.parametrize(
    ("shape", "complaint"),
    [
        (strip("A", 40, 80), "RF and A overlap near x = 45 µm"),
        (strip("A", 60, 60), "electrode 2: the shape has no area"),
        ({"name": "A", "x_um": [60, 70]}, "electrode 2: give either x_um and z_um"),
        ({"name": "A", "polygon_um": [[60, 0], [70, 9], [70, 0], [60, 9]]}, "crosses itself"),
    ],
)
def test_a_faulty_shape_is_named_with_its_fault(shape, complaint):
    with pytest.raises(InputError, match=complaint):
        drawn(strip("RF", 0, 50), shape)


def test_a_trap_other_than_the_reference_needs_its_kind():
    assert Setup.from_dict({"trap": {"sites": 3}}).trap.kind == "reference"
    with pytest.raises(InputError, match="trap: the key 'kind' is missing"):
        Setup.from_dict({"trap": {"file": "chip.gds"}})
