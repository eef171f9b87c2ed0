import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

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


def _swinging_chain(ions, close, tilt):
    """A chain with random forces and tilts, whose first `close` ions are strongly coupled."""
    random, size = np.random.default_rng(ions), 3 * ions
    omega = np.c_[2.0 + 0.2 * (np.arange(ions) % 4), np.full(ions, 2.9), np.ones(ions)].ravel()
    z = np.cumsum(np.where(np.arange(ions) < close, 0.25, 1.0))
    apart = np.abs(z[:, None] - z) + np.diag(np.full(ions, np.inf))
    coupling = np.kron(apart**-3, np.diag([1.0, 1.0, -2.0])) * 1.2e-3 * ANGULAR_MHZ**2
    edges = np.linspace(0, 4 * US, 201)

    def waves(count):
        rates, phases = random.uniform(0, 8, (2, count))
        return grouped(*sliced(lambda t: np.sin(np.outer(t / US, rates) + phases), edges), 18)

    durations, swing = waves(size)
    return Interval(
        durations,
        np.square(ANGULAR_MHZ * omega) * (1 + 0.05 * swing),
        waves(size)[1] * OMEGA_UNIT**2,
        np.tile(coupling, (len(durations), 1, 1)),
        tilts=(waves(size)[1] * tilt * ANGULAR_MHZ**2).reshape(*durations.shape, ions, 3),
    )


@pytest.mark.parametrize(
    ("ions", "close", "tilt", "width"),
    [(4, 0, 2e-3, 1), (5, 2, 2e-3, 2), (5, 0, 0.1, 3), (5, 2, 0.1, 6), (18, 0, 2e-3, 1)],
)
def test_clusters_and_their_weak_coupling_give_the_product_of_exponentials(
    ions, close, tilt, width
):
    interval, size = _swinging_chain(ions, close, tilt), 3 * ions
    exact, generator = np.eye(2 * size + 1), np.zeros((2 * size + 1, 2 * size + 1))
    generator[:size, size:-1] = OMEGA_UNIT * np.eye(size)
    for where in np.ndindex(interval.durations.shape):
        generator[size:-1, :size] = -interval.stiffness(*where) / OMEGA_UNIT
        generator[size:-1, -1] = interval.acceleration[where] / OMEGA_UNIT
        exact = expm(generator * interval.durations[where]) @ exact
    flow, form = interval.flow, symplectic_form(size)
    assert interval.clusters.shape[1] == width
    assert flow.matrix == pytest.approx(exact[:-1, :-1], abs=1e-4)
    assert flow.shift == pytest.approx(exact[:-1, -1], abs=1e-4 * np.abs(exact[:-1, -1]).max())
    assert flow.matrix @ form @ flow.matrix.T == pytest.approx(form, abs=1e-8)
