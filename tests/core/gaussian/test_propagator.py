import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from tests.core.chains import chain, splitter
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.maps import symplectic_form
from trapctl.gaussian.oscillators import OMEGA_UNIT
from trapctl.gaussian.slices import grouped, sliced
from trapctl.model.ideal import ideal_hamiltonian
from trapctl.units import ANGULAR_MHZ, US

PROGRAM = chain([2.8, 2.4, 2.0], splitter(0.01), method="paper")
HAMILTONIAN = ideal_hamiltonian(ideal_schedule(PROGRAM), PROGRAM)


def test_driven_coupled_modes_follow_newtons_equations():
    coupling = np.array([[0, 1.0], [1.0, 0]]) * 2e-3 * ANGULAR_MHZ**2

    def squares(t):
        return np.square(
            ANGULAR_MHZ * (np.array([2.8, 2.4]) + np.outer(np.sin(t / US), [-0.2, 0.2]))
        )

    def push(t):
        return np.outer(np.cos(9 * t / US), [1.0, 0.3]) * OMEGA_UNIT**2

    def newton(t, y):
        x, v = y.reshape(2, 2, 5)
        force = -(np.diag(squares(np.array([t]))[0]) + coupling) @ x
        force[:, 4] += push(np.array([t]))[0]
        return np.append(v * OMEGA_UNIT, force / OMEGA_UNIT)

    run = solve_ivp(newton, (0, 3 * US), np.eye(4, 5).ravel(), "DOP853", rtol=1e-11, atol=1e-12)
    edges = np.linspace(0, 3 * US, 151)
    (durations, values), (_, forces) = (grouped(*sliced(f, edges), 18) for f in (squares, push))
    flow = Interval(durations, values, forces, np.tile(coupling, (len(values), 1, 1))).flow
    assert np.c_[flow.matrix, flow.shift] == pytest.approx(run.y[:, -1].reshape(4, 5), abs=2e-5)


def test_the_map_is_symplectic():
    matrix, form = HAMILTONIAN.propagator(PROGRAM.omega, PROGRAM.omega).matrix, symplectic_form(3)
    assert matrix @ form @ matrix.T == pytest.approx(form, abs=1e-11)


@given(st.floats(0, 1))
def test_the_parts_of_a_run_compose_to_the_whole(share):
    omega, end = PROGRAM.omega, HAMILTONIAN.duration
    first, second = (
        HAMILTONIAN.between(*span).propagator(omega, omega)
        for span in [(0, share * end), (share * end, end)]
    )
    whole = HAMILTONIAN.propagator(omega, omega)
    assert (second @ first).matrix == pytest.approx(whole.matrix, abs=1e-7)
