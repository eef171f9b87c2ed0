from itertools import product

import numpy as np
import pytest

from tests.core.chains import SAWTOOTH, chain
from trapctl import Setup
from trapctl.compiler.rounding.holds import round_hold
from trapctl.compiler.rounding.lattice import Lattices
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.model.assembly import assemble
from trapctl.units import ANGULAR_HZ, NM


def test_reduction_keeps_the_lattice_and_finds_its_shortest_vector():
    random = np.random.default_rng(0)
    bases = np.concatenate(
        [np.tile(np.eye(5), (6, 1, 1)), 100 * random.normal(size=(6, 1, 5))], axis=1
    )
    lattices = Lattices.spanned_by(bases)
    assert np.abs(np.linalg.det(lattices.combinations)) == pytest.approx(1)
    small = np.array([x for x in product(range(-3, 4), repeat=5) if any(x)])
    shortest = np.linalg.norm(bases @ small.T, axis=1).min(axis=1)
    assert (
        np.linalg.norm(bases @ lattices.combinations, axis=1).min(axis=1) < 1.2 * shortest
    ).all()


def test_a_point_of_the_lattice_is_found_again():
    random = np.random.default_rng(1)
    basis, whole = random.normal(size=(9, 7)), random.integers(-50, 50, (4, 7))
    assert (Lattices.spanned_by(basis[None]).nearest(0, whole @ basis.T + 0.01) == whole).all()


@pytest.mark.parametrize(("ions", "hertz"), [(1, 0.02), (2, 0.05), (8, 3.0)])
def test_a_hold_rounded_together_is_far_nearer_its_frequencies(ions, hertz):
    program = chain((SAWTOOTH * 2)[:ions])
    apparatus = assemble(Setup(), program)
    wiring, volts = (
        apparatus.wiring,
        VoltageSolver(apparatus).solve(program.omega[None] ** 2)[0],
    )
    codes = round_hold(apparatus, apparatus.start, volts)

    def miss(row):
        found = np.sqrt(apparatus.settled(wiring.volts(row)).omega_squared)
        return np.abs(found - program.omega).max() / ANGULAR_HZ

    assert miss(codes) < hertz
    assert miss(np.round(wiring.codes(volts))) > 20
    assert np.abs(codes - wiring.codes(volts)).max() < 8


@pytest.mark.parametrize(("ions", "bits", "nanometres"), [(2, 16, 5), (8, 16, 12), (8, 14, 20)])
def test_a_rounded_hold_leaves_the_ions_near_their_places(ions, bits, nanometres):
    program = chain((SAWTOOTH * 2)[:ions])
    setup = Setup.from_dict({"stray": {"field_v_per_m": [50, 7, 0]}, "dac": {"bits": bits}})
    apparatus = assemble(setup, program)
    volts = VoltageSolver(apparatus).solve(program.omega[None] ** 2)[0]
    rounded = apparatus.wiring.volts(round_hold(apparatus, apparatus.start, volts))
    moved = apparatus.settled(rounded).positions - apparatus.sites
    assert np.abs(moved).max() < nanometres * NM
