"""The modes of crystals against closed forms."""

import numpy as np
import pytest
from scipy.optimize import root

from tests.core.chains import crystal
from trapctl import UnreachableError, compile_program
from trapctl.program.species import find_species
from trapctl.trap import jets
from trapctl.trap.crystal import IonsLostError, find_crystal
from trapctl.trap.local import LocalTrap
from trapctl.units import ANGULAR_MHZ
from trapctl_sim import dry_run

AXIAL = ANGULAR_MHZ
JAMES = {
    2: [1, 3],
    3: [1, 3, 5.8],
    4: [1, 3, 5.81, 9.308],
    10: [1, 3, 5.841, 9.408, 13.63, 18.45, 23.85, 29.79, 36.26, 43.24],
}
"""Axial ω²/ω_z², from D. F. V. James, "Quantum dynamics of cold trapped ions", table 2."""


def harmonic_well(names, radial):
    """Ions in one static well, in which the first alone has ω_z = 1 MHz and `radial` MHz across."""
    species = [find_species(name) for name in names]
    masses, charges = np.array([(one.mass, one.charge) for one in species]).T
    length = np.cbrt(species[0].coulomb_strength / AXIAL**2)
    sites = np.outer(
        np.arange(len(names)) - (len(names) - 1) / 2, [0, 0, length / len(names) ** 0.3]
    )
    curvature = np.diag([radial, 1.1 * radial, 1]) ** 2 * AXIAL**2 / species[0].charge_to_mass
    well = jets.from_tensors(sites @ curvature, curvature)
    axes, none = np.tile(np.eye(3), (len(names), 1, 1)), np.zeros((len(names), 35, 1))
    trap = LocalTrap(masses, charges, sites, axes, 1e3 * ANGULAR_MHZ, 0 * well, none, well)
    return find_crystal(trap, np.zeros(1)).modes([range(len(names))]).omega_squared / AXIAL**2


def axial_eigenvalues(count):
    def gaps(u):
        return u[:, None] - u + np.diag(np.full(count, np.inf))

    u = root(
        lambda u: u - (np.sign(gaps(u)) / gaps(u) ** 2).sum(axis=1), np.linspace(-2, 2, count)
    ).x
    pulls = 2 / np.abs(gaps(u)) ** 3
    return np.linalg.eigvalsh(np.diag(1 + pulls.sum(axis=1)) - pulls)


@pytest.mark.parametrize("count", range(2, 11))
def test_equal_ions_have_the_modes_of_a_chain(count):
    squares, expected = harmonic_well(["40Ca+"] * count, 6.0), axial_eigenvalues(count)
    assert squares[:, 2] == pytest.approx(expected, rel=1e-6)
    assert squares[:, 2] == pytest.approx(JAMES.get(count, expected), rel=5e-4)
    assert squares[:, 0] == pytest.approx(36 - (expected - 1) / 2, rel=1e-6)


def beryllium_magnesium():
    """ω²/ω_Be², from Morigi and Walther, "Two-species Coulomb chains for quantum information"."""
    ratio = find_species("9Be+").mass / find_species("24Mg+").mass
    return 1 + ratio + np.array([-1, 1]) * np.sqrt(1 - ratio + ratio**2)


def test_a_beryllium_magnesium_pair_has_its_two_axial_modes():
    assert harmonic_well(["9Be+", "24Mg+"], 6.0)[:, 2] == pytest.approx(beryllium_magnesium())


def test_so_it_has_in_the_reference_trap_and_the_report_names_them():
    modes = dry_run(crystal(["9Be+", "24Mg+"], 1.0, direction=[0, 0, 1])).modes
    first, second = (mode for mode in modes if mode.axis == "z")
    assert (first.name, first.computing) == ("the in-phase z mode of ions 0, 1", True)
    low, high = np.sqrt(beryllium_magnesium())
    assert (first.frequency, second.frequency) == pytest.approx((1e6, 1e6 * high / low), rel=0.02)


def test_three_ions_buckle_where_the_lowest_radial_mode_goes_soft():
    critical = np.sqrt(12 / 5)
    assert harmonic_well(["40Ca+"] * 3, 1.01 * critical).min() > 0
    with pytest.raises(IonsLostError, match="zigzag"):
        harmonic_well(["40Ca+"] * 3, 0.99 * critical)


def test_a_program_that_would_buckle_is_told_so():
    with pytest.raises(UnreachableError, match="zigzag"):
        compile_program(crystal(["40Ca+"] * 5, 2.2, axial_mhz=1.3))
