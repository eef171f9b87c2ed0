import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from trapctl import InputError
from trapctl.trap import jets
from trapctl.trap.polygons import Polygons
from trapctl.trap.reference import reference_trap
from trapctl.units import UM

ARROW = np.array([[0, 0], [60, -15], [35, 20], [70, 55], [-10, 40]]) * UM
POINTS = st.tuples(st.floats(-100, 100), st.floats(10, 100), st.floats(-100, 100))


def only(*shapes, **options):
    return Polygons({"A": shapes}, shapes, **options)


def rectangle(left, right, low, high):
    return np.array([[left, low], [right, low], [right, high], [left, high]]) * UM


@given(POINTS)
def test_a_rectangle_has_the_potential_of_its_closed_form(point):
    x, y, z = point
    corners = [(30 - x, 50 - z, 1), (-20 - x, 50 - z, -1), (30 - x, 5 - z, -1), (-20 - x, 5 - z, 1)]
    expected = sum(s * np.arctan(a * b / (y * np.hypot(np.hypot(a, b), y))) for a, b, s in corners)
    found = only(rectangle(-20, 30, 5, 50)).rf(np.array([point]) * UM, 0)
    assert found[0, 0] == pytest.approx(expected / (2 * np.pi), abs=1e-13)


@given(POINTS, st.integers(1, 4))
def test_each_order_is_the_finite_difference_of_the_one_below(point, order):
    trap, step = only(ARROW), 1e-4 * point[1] * UM
    point = np.array([point]) * UM
    above, below = (trap.rf(point + sign * step * np.eye(3), order - 1) for sign in (1, -1))
    expected = jets.tensor((above - below) / (2 * step), order - 1)
    found = jets.tensor(trap.rf(point, order)[0], order)
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


@given(POINTS, st.integers(2, 4))
def test_the_potential_obeys_laplace(point, order):
    tensor = jets.tensor(only(ARROW).rf(np.array([point]) * UM, 4)[0], order)
    assert np.abs(np.trace(tensor)).max() < 1e-9 * np.abs(tensor).max()


def test_the_winding_and_a_repeated_vertex_do_not_matter():
    point = np.array([[10, 30, 5]]) * UM
    closed_backwards = np.vstack([ARROW, ARROW[:1]])[::-1]
    assert only(closed_backwards).dc(point, 4) == pytest.approx(only(ARROW).dc(point, 4))


def test_the_reference_trap_has_its_null_at_the_geometric_mean_of_the_rail_edges():
    trap = reference_trap(2)
    height = brentq(lambda y: trap.rf(np.array([[0, y, 0]]) * UM, 1)[0, 2], 10, 100)
    assert height == pytest.approx(np.sqrt(27 * 67), abs=0.005)


def test_neighbours_that_share_edges_add_up_to_their_union():
    tiles = {"A": [rectangle(0, 10, 0, 20)], "B": [rectangle(10, 30, 0, 20)[::-1]]}
    trap, point = Polygons(tiles, [rectangle(0, 30, 0, 20)]), np.array([[4, 25, 7]]) * UM
    assert trap.dc(point, 4).sum(axis=1) == pytest.approx(trap.rf(point, 4))


def test_a_point_in_the_chip_is_refused():
    with pytest.raises(InputError, match="above the chip"):
        only(ARROW).rf(np.zeros((1, 3)), 1)


def test_a_covered_strip_has_the_potential_of_its_conformal_map():
    half, cover, (x, y) = 40, 150, (25, 60)
    trap = only(rectangle(-half, half, -1e6, 1e6), cover=cover * UM)
    w = np.exp(np.pi * (x + 1j * y) / cover)
    right, left = np.exp(np.pi * half / cover), np.exp(-np.pi * half / cover)
    expected = np.angle((w - right) / (w - left)) / np.pi
    assert trap.rf(np.array([[x, y, 0]]) * UM, 0)[0, 0] == pytest.approx(expected, abs=2e-5)


def test_a_wide_electrode_under_a_cover_is_a_plate_capacitor():
    trap = only(rectangle(-1e5, 1e5, -1e5, 1e5), cover=200 * UM)
    jet = trap.rf(np.array([[0, 50, 0]]) * UM, 1)[0]
    assert jet[0] == pytest.approx(0.75)
    assert jet[1:] == pytest.approx([0, -1 / (200 * UM), 0], abs=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_covered_jets_are_finite_differences_too(order):
    trap, point, step = only(ARROW, cover=70 * UM), np.array([[5, 45, 30]]) * UM, 1e-3 * UM
    above, below = (trap.rf(point + sign * step * np.eye(3), order - 1) for sign in (1, -1))
    expected = jets.tensor((above - below) / (2 * step), order - 1)
    found = jets.tensor(trap.rf(point, order)[0], order)
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())
