from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import hbar

from trapctl import Program, Setup
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.model.assembly import assemble
from trapctl.program.species import find_species
from trapctl.trap import jets
from trapctl.trap.anharmonic import find_anharmonicity
from trapctl.trap.crystal import find_crystal
from trapctl.trap.local import LocalTrap
from trapctl.units import ANGULAR_HZ, ANGULAR_MHZ, UM

CALCIUM = find_species("40Ca+")
OMEGA = np.array([2.0, 3.1, 0.9]) * ANGULAR_MHZ
ZERO_POINT = hbar / (CALCIUM.mass * OMEGA[0] ** 2)


def static_wells(sites=((0, 0, 0),), **derivatives):
    """Harmonic wells without RF, with these derivatives of the potential per mass added."""
    sites = np.array(sites, float)
    jet = np.tile(jets.from_tensors(np.zeros(3), np.diag(OMEGA**2)), (len(sites), 1))
    for axes, value in derivatives.items():
        jet[:, jets.index(axes)] = value
    axes, nothing = np.tile(np.eye(3), (len(sites), 1, 1)), np.zeros((len(sites), 35, 1))
    masses, charges = np.full(len(sites), CALCIUM.mass), np.full(len(sites), CALCIUM.charge)
    background = jet / CALCIUM.charge_to_mass
    trap = LocalTrap(masses, charges, sites, axes, 60 * ANGULAR_MHZ, 0 * jet, nothing, background)
    return find_crystal(trap, np.zeros(1))


def test_a_one_dimensional_well_has_the_textbook_kerr_term():
    found = find_anharmonicity(static_wells(xxx=3e18, xxxx=5e23))
    assert found.cubic == pytest.approx([3e18])
    assert found.quartic == pytest.approx([5e23], rel=1e-6)
    # Perturbation theory, to first order in the quartic term and to second in the cubic.
    expected = ZERO_POINT * (5e23 / 16 - 5 * 3e18**2 / (48 * OMEGA[0] ** 2))
    assert found.kerr == pytest.approx([expected], rel=1e-6)


def test_a_cubic_coupling_to_another_mode_acts_in_second_order():
    x, y = OMEGA[:2] ** 2
    expected = -ZERO_POINT * 4e18**2 / 16 * (2 / y + 1 / (y - 4 * x))
    assert find_anharmonicity(static_wells(xxy=4e18)).kerr == pytest.approx([expected], rel=1e-4)


def test_a_neighbour_adds_the_derivatives_of_coulombs_law():
    wells = static_wells([(0, 0, 0), (0, 0, 40 * UM)])
    d, strength = np.ptp(wells.positions[:, 2]), CALCIUM.coulomb_strength
    x, z = wells.local_modes.omega_squared[0, [0, 2]]
    expected = 9 * strength / d**5 - (3 * strength / d**4) ** 2 * (2 / z + 1 / (z - 4 * x))
    assert find_anharmonicity(wells).quartic == pytest.approx([expected] * 2, rel=1e-6)


@pytest.fixture(scope="module")
def at_the_gate():
    ions = [{"z_um": z, "frequency_mhz": 2.6} for z in (0.0, 43.8)]
    program = Program.from_dict({"ion": ions})
    apparatus = assemble(Setup(), program)
    return apparatus.settled(VoltageSolver(apparatus).solve(program.omega[None] ** 2))


def test_the_reference_trap_has_a_tenth_of_a_hertz(at_the_gate):
    assert find_anharmonicity(at_the_gate).kerr / ANGULAR_HZ == pytest.approx(0.1, rel=0.05)


def test_the_slopes_are_the_derivatives_of_the_kerr_term(at_the_gate):
    orders = jets.EXPONENTS.sum(axis=1)
    change = np.random.default_rng(0).normal(size=35) * (orders > 2) * 1e4 / (40 * UM) ** orders
    up, down = (
        find_anharmonicity(replace(at_the_gate, dc=at_the_gate.dc + sign * change)).kerr
        for sign in (1, -1)
    )
    assert find_anharmonicity(at_the_gate).slopes @ change == pytest.approx((up - down) / 2, 1e-6)
