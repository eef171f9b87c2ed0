"""The weak terms in the interaction picture of the exact harmonic motion.

There each ion's distance X from its path is linear in the ladder operators of the input, so
that ∫(g₃X³/6 + g₄X⁴/24)dt over a step is a quartic operator with known coefficients. Nothing that
rotates is dropped, and a hold is integrated in closed form, so a step may span any number of
periods. Over so many periods the cubic term also acts in second order, as a quartic one.
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.hamiltonian import Hamiltonian, ModeBasis
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.oscillators import OMEGA_UNIT, oscillator_flows, running_flows
from trapctl.trap.anharmonic import averaged_quartic
from trapctl_sim.tdse.basis import product, quadrature_rows
from trapctl_sim.tdse.krylov import exponentiate
from trapctl_sim.tdse.terms import WeakTerms
from trapctl_sim.tdse.wavefunction import Wavefunction

_GAUSS_NODES = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_TOLERANCE = 1e-7


def interaction_states(
    hamiltonian: Hamiltonian,
    terms: WeakTerms,
    modes: ModeBasis | Floats,
    state: Wavefunction,
    steps: int,
) -> Iterator[Wavefunction]:
    """The state after each of `steps` equal steps. The input is written in `modes`."""
    basis, amplitudes = state.basis, state.amplitudes
    halves = _forms(hamiltonian, terms, ModeBasis.of(modes), 2 * steps)
    for first, second in zip(halves, halves, strict=True):
        # This overshoot makes two exponentials a fourth-order, commutator-free Magnus step.
        trend = (second - first) / 6
        for form in (first - trend, second + trend):
            amplitudes = exponentiate(partial(basis.quadratic.apply, form), amplitudes, _TOLERANCE)
        yield Wavefunction(basis, amplitudes)


def _forms(
    hamiltonian: Hamiltonian, terms: WeakTerms, modes: ModeBasis, count: int
) -> Iterator[Complexes]:
    """∫H dt/ħ of the weak terms over each of `count` equal parts, as forms in `Basis.quadratic`."""
    # The operators (X, V/OMEGA_UNIT, 1) at the time reached, as rows of coefficients of ℓ.
    rows = quadrature_rows(len(modes.omega))
    rows[:-1] = np.kron(np.eye(2), modes.vectors) * modes.lengths(hamiltonian.mass) @ rows[:-1]
    for start, end in pairwise(np.linspace(0, hamiltonian.duration, count + 1)):
        part, forms = hamiltonian.between(start, end), []
        for interval, opens in zip(part.intervals, start + part.edges[:-1], strict=True):
            integrate = _steady_form if interval.is_steady else _changing_form
            forms.append(integrate(interval, terms, opens, rows))
            rows = _carried(rows, interval.flow)
        yield np.sum(forms, axis=0) * (hamiltonian.mass / hbar)


def _steady_form(interval: Interval, terms: WeakTerms, opens: float, rows: Complexes) -> Complexes:
    """In normal modes, every term is a plain oscillation."""
    omega_squared, duration = interval.omega_squared[0, 0], interval.duration
    eigenvalues, modes = np.linalg.eigh(np.diag(omega_squared) + interval.coupling[0])
    omega, ions = np.sqrt(eigenvalues), len(modes)
    position, velocity = modes.T @ rows[:ions], modes.T @ rows[ions:-1] * OMEGA_UNIT
    position[:, -1] -= interval.acceleration[0, 0] @ modes / eigenvalues
    swing = 1j * velocity / omega[:, None]
    # X_j(t) = Σ_a shares[j, a] · parts[a] · exp(−i rates[a] t)
    parts = np.vstack([(position + swing) / 2, (position - swing) / 2, rows[-1]])
    rates = np.concatenate([omega, -omega, [0.0]])
    shares = np.hstack([modes, modes, np.zeros((ions, 1))])

    a, b = np.triu_indices(len(rates))
    square = shares[:, a] * shares[:, b] * (2 - (a == b))
    linear = shares[:, a] * (b == 2 * ions)
    form = _form(square, linear, *terms.at(np.array(opens + duration / 2)), omega_squared)
    turns = np.subtract.outer(rates[a] + rates[b], rates[a] + rates[b]) * duration
    integrals = duration * np.exp(0.5j * turns) * np.sinc(turns / (2 * np.pi))
    pairs = product(parts[a], parts[b])
    return np.asarray(pairs.conj().T @ (form * integrals) @ pairs)


def _changing_form(
    interval: Interval, terms: WeakTerms, opens: float, rows: Complexes
) -> Complexes:
    """Two Gauss points in each slice. Within one group, the ions are taken as uncoupled."""
    durations, ions = interval.durations, interval.coupling.shape[-1]
    paths = running_flows(durations, interval.omega_squared, interval.acceleration)
    starts = opens + durations.cumsum().reshape(durations.shape) - durations
    flows = list(interval.group_flows())
    total = np.zeros((len(product(rows[-1], rows[-1])),) * 2, complex)
    for group in range(len(durations)):
        omega_squared, push = interval.omega_squared[group], interval.acceleration[group]
        into = np.outer(_GAUSS_NODES, durations[group])
        own = oscillator_flows(into[..., None], omega_squared, push) @ paths[group, :-1]
        from_x, from_v, driven = np.moveaxis(own[..., 0, :], -1, 0)
        position = from_x[..., None] * rows[:ions] + from_v[..., None] * rows[ions:-1]
        position[..., -1] += driven

        cubic, quartic = terms.at(starts[group] + into)
        weights = durations[group, :, None] / len(_GAUSS_NODES)
        square, linear = product(position, position), product(position, rows[-1])
        total += _form(square, linear, cubic, quartic, omega_squared, weights)
        rows = _carried(rows, flows[group])
    return total


def _carried(rows: Complexes, flow: AffineMap) -> Complexes:
    return np.vstack([flow.matrix @ rows[:-1] + np.outer(flow.shift, rows[-1]), rows[-1]])


def _form(
    square: Complexes | Floats,
    linear: Complexes | Floats,
    cubic: Floats,
    quartic: Floats,
    omega_squared: Floats,
    weights: Floats | float = 1.0,
) -> Complexes:
    """Σ weights · (g₃X³/6 + g₄X⁴/24) over all leading axes, from the coefficients of X² and X."""
    of_square = weights * averaged_quartic(cubic, quartic, omega_squared) / 24
    cofactor = of_square[..., None] * square + (weights * cubic / 6)[..., None] * linear
    size = square.shape[-1]
    form = square.reshape(-1, size).conj().T @ cofactor.reshape(-1, size)
    return np.asarray((form + form.conj().T) / 2)
