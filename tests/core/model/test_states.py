from math import pi, sqrt

import numpy as np
import pytest
from scipy.special import eval_hermite, factorial
from scipy.stats import poisson

from trapctl import InputError
from trapctl.model.states import fock_amplitudes
from trapctl.program.states import Amplitudes, Cat, Coherent, Fock, Gkp, Squeezed


def mean_n(state):
    populations = np.abs(fock_amplitudes(state)) ** 2
    return populations @ np.arange(len(populations))


@pytest.mark.parametrize(
    ("logical", "delta", "epsilon"), [(0, 0.3, 0.3), (1, 0.6, 0.7), (1, 1.4, 0.5)]
)
def test_gkp_amplitudes_are_the_projection_of_the_papers_wavefunction(logical, delta, epsilon):
    x, step = np.linspace(-30, 30, 3001, retstep=True)
    peaks = (2 * np.arange(-8, 9)[:, None] + logical) * sqrt(pi)
    psi = np.exp(-((epsilon * peaks) ** 2) / 2 - (x - peaks) ** 2 / (2 * delta**2)).sum(axis=0)
    psi /= sqrt(psi @ psi * step)
    n = np.arange(25)[:, None]
    hermite = eval_hermite(n, x) * np.exp(-(x**2) / 2) / np.sqrt(2.0**n * factorial(n) * sqrt(pi))
    ours = fock_amplitudes(Gkp(gkp=logical, delta=delta, epsilon=epsilon))
    assert ours[:25] == pytest.approx(hermite @ psi * step, abs=1e-12)


def test_a_coherent_state_is_poissonian_even_where_its_first_amplitude_underflows():
    populations = np.abs(fock_amplitudes(Coherent(coherent=45j))) ** 2
    assert populations == pytest.approx(poisson.pmf(np.arange(len(populations)), 45**2), abs=1e-12)


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        (Fock(fock=7), 7),
        (Squeezed(squeezed=3), np.sinh(3) ** 2),
        (Cat(cat=1.5j), 2.25 * np.tanh(2.25)),
        (Cat(cat=1.5, parity="odd"), 2.25 / np.tanh(2.25)),
        (Cat(cat=0.05, parity="odd"), 0.0025 / np.tanh(0.0025)),
        (Amplitudes(amplitudes=(3e-200, 4e-200j, 0)), 0.64),
    ],
)
def test_mean_phonon_numbers_match_their_closed_forms(state, expected):
    assert mean_n(state) == pytest.approx(expected, rel=1e-10)


def test_squeezing_follows_the_stated_convention():
    amplitudes = fock_amplitudes(Squeezed(squeezed=0.5, phi_pi=0.3))
    assert amplitudes[2] / amplitudes[0] == pytest.approx(
        -np.exp(0.3j * pi) * np.tanh(0.5) / sqrt(2)
    )


def test_the_part_that_is_cut_off_is_as_small_as_asked():
    kept = len(fock_amplitudes(Coherent(coherent=3), tail=1e-6))
    assert poisson.sf(kept - 1, 9) < 1e-6 < poisson.sf(kept - 2, 9)


def test_an_odd_cat_of_no_size_is_refused():
    with pytest.raises(InputError, match="odd cat"):
        fock_amplitudes(Cat(cat=0, parity="odd"))
