"""The infidelity that the Kerr term adds, to lowest order, for any number of ions.

It is the variance in the input of G = ∫ Σ_j K_j |A_j|⁴ dt, where A_j(t) is ion j's ladder operator
under the harmonic motion. A_j is a sum of parts z_k from the input modes k. The terms of G that
hold one or two input modes are kept, which is all of G while no ion carries more than two at once.
Every operator is Weyl ordered, since that order survives any harmonic motion.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice, permutations, product
from math import ceil, comb

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array, diags_array

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.flows import OMEGA_UNIT
from trapctl.gaussian.hamiltonian import Hamiltonian, Interval
from trapctl.model.apparatus import Apparatus
from trapctl.trap.anharmonic import kerr_coefficient
from trapctl_sim.tdse.terms import WeakTerms, exchange_angle, played_terms

_WORDS = ["x" * (degree - ps) + "p" * ps for degree in range(5) for ps in range(degree + 1)]
"""The monomials of one mode, up to fourth order."""
_SMALLEST_PART = 0.01
_RAMP_STRIDE = 64
_SAMPLES_PER_RADIAN = 2.5
_MAX_SAMPLES = 64
_BATCH_VALUES = 2**16

Sample = tuple[float, float, Floats, Floats]
"""A time, its weight, ω² (N,) then, and the flow (2N, 2N) so far."""


def anharmonic_error(
    hamiltonian: Hamiltonian, apparatus: Apparatus, omega: Floats, amplitudes: Sequence[Complexes]
) -> float:
    """The estimate for a played run, with each ion's `amplitudes` in its Fock basis at `omega`."""
    terms = played_terms(hamiltonian, apparatus, _RAMP_STRIDE)
    return float(-np.expm1(-kerr_variance(hamiltonian, terms, omega, amplitudes)))


def kerr_variance(
    hamiltonian: Hamiltonian, terms: WeakTerms, omega: Floats, amplitudes: Sequence[Complexes]
) -> float:
    """The variance of G, in rad²."""
    # G = single · O + O · pair · O / 2, over the monomials O of all modes.
    width, samples = len(_WORDS) * len(omega), _samples(hamiltonian)
    single, pair = np.zeros(width), coo_array((width, width))
    while batch := list(islice(samples, ceil(_BATCH_VALUES / len(omega) ** 2))):
        angles, places, parts = _parts(batch, terms, omega, hamiltonian.mass)
        powers = {
            (p, q): _polynomials([parts.conj()] * p + [parts] * q, places, (len(angles), width))
            for p, q in product(range(3), repeat=2)
            if p or q
        }
        single += (angles @ powers.pop((2, 2))).real
        for (p, q), power in powers.items():
            weights = diags_array(comb(2, p) * comb(2, q) * angles)
            pair = (pair + (power.T @ weights @ powers[2 - p, 2 - q]).real).tocoo()
    pair.data[pair.row // len(_WORDS) == pair.col // len(_WORDS)] = 0

    means, covariances = zip(*map(_moments, amplitudes), strict=True)
    covariance = block_diag(covariances, format="csr")
    own = single + pair @ np.concatenate(means)
    shared = (pair * (covariance @ pair @ covariance.T)).sum() / 2
    return max(0.0, float((own @ covariance @ own + shared).real))


def _parts(
    samples: Sequence[Sample], terms: WeakTerms, omega: Floats, mass: float
) -> tuple[Floats, Ints, Complexes]:
    """K dt of each sample of an ion, and the (sample, k) and (x, p) coefficients of its z_k."""
    times, weights, omega_squared, flows = map(np.array, zip(*samples, strict=True))
    ions, now = len(omega), np.sqrt(omega_squared)[..., None]
    scale = np.append(omega**-0.5, omega**0.5 / OMEGA_UNIT)
    ladder = (flows[:, :ions] + 1j * flows[:, ions:] * OMEGA_UNIT / now) * np.sqrt(now / 2) * scale
    ladder = ladder.reshape(-1, 2, ions).mT
    kept = np.abs(ladder).max(axis=-1) > _SMALLEST_PART
    angles = kerr_coefficient(*terms.at(times), omega_squared, mass) * weights[:, None]
    return angles.ravel(), np.argwhere(kept), ladder[kept]


def _samples(hamiltonian: Hamiltonian) -> Iterator[Sample]:
    """Often enough to follow the phonons from ion to ion."""
    flow, halves = np.eye(2 * len(hamiltonian.rest_start)), cache(_half_step)
    for interval, opens in zip(hamiltonian.intervals, hamiltonian.edges[:-1], strict=True):
        omega_squared, duration = interval.omega_squared[0, 0], interval.duration
        if interval.is_steady:
            count, half = halves(interval)
            inside = half @ flow
            for share in (np.arange(count) + 0.5) / count:
                yield opens + share * duration, duration / count, omega_squared, inside
                inside = half @ (half @ inside)
        else:
            yield opens + duration / 2, duration, omega_squared, flow
        flow = interval.flow.matrix @ flow


def _half_step(hold: Interval) -> tuple[int, Floats]:
    """The number of samples in a hold, and the flow over half the time between two."""
    count = min(ceil(_SAMPLES_PER_RADIAN * exchange_angle(hold)) or 1, _MAX_SAMPLES)
    return count, hold.between(0, hold.duration / count / 2).flow.matrix


def _polynomials(factors: Sequence[Complexes], places: Ints, shape: tuple[int, int]) -> csr_array:
    """Products of factors (K, 2), each linear in x and p, in the columns of their monomials."""
    terms = factors[0]
    for factor in factors[1:]:
        by_x, by_p = terms * factor[:, :1], terms * factor[:, 1:]
        terms = np.pad(by_x, ((0, 0), (0, 1))) + np.pad(by_p, ((0, 0), (1, 0)))
    first = _WORDS.index("x" * len(factors))
    columns = places[:, 1:] * len(_WORDS) + first + np.arange(terms.shape[1])
    rows = np.broadcast_to(places[:, :1], columns.shape)
    return csr_array((terms.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def _moments(amplitudes: Complexes) -> tuple[Floats, Complexes]:
    """The mean of each monomial in one mode's state, and their covariance."""
    state = np.pad(np.asarray(amplitudes, complex), (0, 4))
    roots = np.sqrt(np.arange(1, len(state)) / 2)
    images = {"": state}
    for length in range(4):
        for word, image in [item for item in images.items() if len(item[0]) == length]:
            down, up = np.append(roots * image[1:], 0), np.append(0, roots * image[:-1])
            images["x" + word], images["p" + word] = down + up, 1j * (up - down)
    orders = [sorted({"".join(order) for order in permutations(word)}) for word in _WORDS]
    vectors = np.array([np.mean([images[word] for word in words], axis=0) for words in orders])
    means = (vectors @ state.conj()).real
    return means, vectors.conj() @ vectors.T - np.outer(means, means)
