import numpy as np
import pytest

from trapctl.trap import jets

RANDOM = np.random.default_rng(0)
JET, WEIGHTS = RANDOM.normal(size=(2, 35))
U, V, W = RANDOM.normal(size=(3, 3))


def test_lower_orders_are_leading_slices():
    assert [jets.size(order) for order in range(5)] == [1, 4, 10, 20, 35]
    assert [jets.index(axes) for axes in ("", "z", "xx", "zy", "zzzz")] == [0, 3, 4, 8, 34]


def test_shifting_a_monomial_gives_its_derivatives():
    jet = np.zeros(35)
    jet[jets.index("xxyz")] = 2  # φ = x² y z
    moved = jets.shifted(jet, np.array([2.0, 3.0, 5.0]))
    assert moved[0] == pytest.approx(60)
    assert jets.tensor(moved, 1) == pytest.approx([60, 20, 12])
    assert jets.tensor(moved, 2) == pytest.approx(np.array([[30, 20, 12], [20, 0, 4], [12, 4, 0]]))


def test_two_shifts_make_one():
    assert jets.shifted(jets.shifted(JET, U), V) == pytest.approx(jets.shifted(JET, U + V))


def test_unshifted_is_the_adjoint_of_shifted():
    assert jets.unshifted(WEIGHTS, U) @ JET == pytest.approx(WEIGHTS @ jets.shifted(JET, U))


def test_a_contraction_is_a_directional_derivative():
    expected = np.einsum("ijk,i,j,k", jets.tensor(JET, 3), U, V, W)
    assert jets.contraction(U, V, W) @ JET == pytest.approx(expected)


def test_tensors_survive_a_round_trip():
    jet = jets.from_tensors(jets.tensor(JET, 1), jets.tensor(JET, 2))
    assert jet[1:10] == pytest.approx(JET[1:10])
    assert not jet[10:].any()
