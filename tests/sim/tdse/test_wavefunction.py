from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import factorial

from trapctl import InputError
from trapctl.gaussian.maps import AffineMap, symplectic_form
from trapctl_sim.tdse.basis import Basis
from trapctl_sim.tdse.gaussian import transformed
from trapctl_sim.tdse.krylov import exponentiate
from trapctl_sim.tdse.wavefunction import Input


@given(st.integers(1, 4), st.integers(0, 6))
def test_a_basis_lists_each_state_once_in_order_of_total(modes, phonons):
    basis = Basis(modes, phonons)
    every = {n for n in product(range(phonons + 1), repeat=modes) if sum(n) <= phonons}
    assert sorted(map(tuple, basis.occupations)) == sorted(every)
    assert (basis.places(basis.occupations) == np.arange(basis.size)).all()
    assert (Basis(modes, phonons + 1).occupations[: basis.size] == basis.occupations).all()


@pytest.mark.parametrize("norm", [0.0, 1e-3, 3.0, 300.0])
def test_lanczos_matches_the_matrix_exponential(norm):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(120, 120, 2)) @ [1, 1j]
    matrix = (matrix + matrix.conj().T) * norm / 60
    vector = np.full(120, 120**-0.5, complex)
    assert exponentiate(matrix.__matmul__, vector) == pytest.approx(
        expm(-1j * matrix) @ vector, abs=1e-8
    )


def test_a_displaced_vacuum_is_a_coherent_state():
    alpha, n = 1.2 - 0.7j, np.arange(31)
    push = AffineMap(np.eye(2), np.sqrt(2) * np.array([alpha.real, alpha.imag]))
    state = transformed(Input.of([[1]], 1).cut(Basis(1, 30)), push)
    expected = np.exp(-(abs(alpha) ** 2) / 2) * alpha**n / np.sqrt(factorial(n))
    assert abs(np.vdot(expected, state.dense())) == pytest.approx(1, abs=1e-12)


def test_two_phonons_bunch_at_a_beamsplitter():
    splitter = AffineMap.from_ladder(np.array([[1, -1j], [-1j, 1]]) / np.sqrt(2))
    state = transformed(Input.of([[0, 1], [0, 1]], 2).cut(Basis(2, 2)), splitter)
    assert np.abs(state.dense()) ** 2 == pytest.approx(np.fliplr(np.diag([0.5, 0, 0.5])), abs=1e-12)
    assert state.reduced(1) == pytest.approx(np.diag([0.5, 0, 0.5]), abs=1e-12)
    assert state.populations(0) == pytest.approx([0.5, 0, 0.5], abs=1e-12)


@given(st.integers(0, 1000))
def test_transformations_compose_as_their_maps_do(seed):
    rng = np.random.default_rng(seed)

    def random_map():
        form = rng.normal(size=(4, 4)) / 20
        mix = AffineMap.from_ladder(np.linalg.qr(rng.normal(size=(2, 2, 2)) @ [1, 1j])[0])
        return mix @ AffineMap(expm(symplectic_form(2) @ (form + form.T)), rng.normal(size=4) / 5)

    first, second = random_map(), random_map()
    state = Input.of(rng.normal(size=(2, 3, 2)) @ [1, 1j], 2).cut(Basis(2, 34))
    in_turn = transformed(transformed(state, first), second)
    assert in_turn.distance(transformed(state, second @ first)) < 1e-4


def test_a_product_and_its_joint_array_are_the_same_input():
    factors = [np.array([1, 2j, 0.5]), np.array([3.0, 0, 0, 1])]
    apart, joint = Input.of(factors, 2), Input.of(np.outer(*factors), 2)
    assert apart.beyond == pytest.approx(joint.beyond)
    assert apart.beyond[4] == pytest.approx(0.25 / 5.25 / 10)
    assert apart.cut(Basis(2, 4)).distance(joint.cut(Basis(2, 4))) < 1e-15


@pytest.mark.parametrize(
    ("state", "complaint"),
    [
        (np.ones(3), "1 axes, but there are 2 ions"),
        ([[1], [0, 0]], "not zero"),
        (np.full((2, 2), np.nan), "finite"),
        ([["a"], [1]], "arrays of numbers"),
    ],
)
def test_a_bad_input_is_refused(state, complaint):
    with pytest.raises(InputError, match=complaint):
        Input.of(state, 2)
