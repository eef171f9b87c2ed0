import re

import numpy as np
import pytest
from scipy.optimize import minimize

from tests.core.chains import SAWTOOTH, chain, pair
from trapctl import Setup, UnreachableError
from trapctl.compiler.voltages.qp import least_shifts
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.model.assembly import assemble
from trapctl.units import ANGULAR_HZ, ANGULAR_MHZ, NM

SWEEP = np.square(np.linspace([2.8, 2.4], [2.2, 2.6], 40) * ANGULAR_MHZ)


def solver_for(program, **setup_keys):
    apparatus = assemble(Setup.from_dict(setup_keys), program)
    return apparatus, VoltageSolver(apparatus)


def assert_met(apparatus, volts, omega_squared):
    wells = apparatus.settled(volts)
    assert np.sqrt(wells.omega_squared) == pytest.approx(
        np.sqrt(omega_squared), abs=0.02 * ANGULAR_HZ
    )
    assert np.abs(wells.positions - apparatus.sites).max() < 0.01 * NM
    return wells


@pytest.mark.parametrize(("ions", "published"), [(2, 1.5), (8, 3.7)])
def test_the_sawtooth_needs_the_reference_voltage(ions, published):
    program = chain((SAWTOOTH * 2)[:ions])
    _, solver = solver_for(program)
    assert np.abs(solver.solve(program.omega[None] ** 2)).max() == pytest.approx(published, abs=0.1)


def test_every_sample_has_its_frequency_with_the_ions_at_rest_and_the_axes_straight():
    apparatus, solver = solver_for(pair(), stray={"field_v_per_m": [30, -20, 35]})
    modes = assert_met(apparatus, solver.solve(SWEEP), SWEEP).local_modes
    assert np.sqrt(modes.omega_squared[..., 2]) == pytest.approx(0.8 * ANGULAR_MHZ, rel=1e-7)
    assert np.abs(modes.vectors - np.eye(6)).max() < 1e-7


def test_a_limit_that_binds_is_kept_and_the_request_still_met():
    assert np.abs(solver_for(pair())[1].solve(SWEEP)).max() > 1.7
    apparatus, solver = solver_for(pair(), limits={"min_v": -1.6, "max_v": 1.6})
    volts = solver.solve(SWEEP)
    assert 1.59 < np.abs(volts).max() < 1.6
    assert_met(apparatus, volts, SWEEP)


def test_static_channels_stay_put():
    apparatus, solver = solver_for(pair(), channel=[{"electrodes": "OL0", "static": True}])
    volts = solver.solve(SWEEP)
    assert np.ptp(volts[:, apparatus.wiring.names.index("OL0")]) == 0
    assert_met(apparatus, volts, SWEEP)


def test_reusing_active_sets_gives_the_optimum_of_each_sample():
    random = np.random.default_rng(2)
    matrix = random.normal(size=(12, 5))
    centres = np.linspace(*random.normal(size=(2, 5)), 15) @ matrix.T
    for centre, shift in zip(centres, least_shifts(matrix, centres - 1, centres + 1), strict=True):
        inside = {
            "type": "ineq",
            "fun": lambda y, c=centre: 1 - np.append(matrix @ y - c, c - matrix @ y),
        }
        expected = minimize(lambda y: y @ y, np.zeros(5), constraints=inside, tol=1e-12).x
        assert shift == pytest.approx(expected, abs=1e-5)


def test_a_frequency_out_of_reach_is_refused_with_the_electrode_and_the_lowest_in_reach():
    _, solver = solver_for(pair(), limits={"min_v": -2, "max_v": 2})

    def solve(frequency):
        return solver.solve(np.square([[2.8, frequency]]) * ANGULAR_MHZ**2)

    pattern = r"ion 1 cannot reach 1.200 MHz: electrode \w+ would need .* \(limit -?2 V\)"
    with pytest.raises(UnreachableError, match=pattern) as refusal:
        solve(1.2)
    lowest = float(re.search(r"lowest reachable frequency is ([\d.]+)", str(refusal.value))[1])
    assert np.abs(solve(lowest)).max() < 2
    assert solver.reachable(1)[0] / ANGULAR_MHZ == pytest.approx(lowest, abs=0.003)
    with pytest.raises(UnreachableError):
        solve(lowest - 0.004)


@pytest.mark.parametrize(
    ("frequency", "keys", "cause"),
    [
        (4.5, {}, "no longer confine the y mode. The highest reachable frequency is 4.33"),
        (2.0, {"rf": {"amplitude_v": 220}}, "unstable: q = 1.01"),
        (2.0, {"rf": {"amplitude_v": 3}}, "the RF is too weak"),
    ],
)
def test_what_the_rf_cannot_hold_is_refused(frequency, keys, cause):
    program = chain([frequency])
    with pytest.raises(UnreachableError, match=cause):
        solver_for(program, **keys)[1].solve(program.omega[None] ** 2)
