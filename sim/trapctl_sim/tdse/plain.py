"""The Schrödinger equation integrated as it stands, in a fixed Fock basis: the solver's check.

It knows no interaction picture, no symplectic map and no averaging. A hold is diagonalised, and a
ramp is followed slice by slice, which is affordable up to a few thousand basis states.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.constants import hbar
from scipy.sparse import csr_array, diags_array, eye_array

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl_sim.tdse.basis import Basis
from trapctl_sim.tdse.krylov import exponentiate
from trapctl_sim.tdse.terms import WeakTerms
from trapctl_sim.tdse.wavefunction import Wavefunction


def integrate(
    hamiltonian: Hamiltonian, terms: WeakTerms | None, omega: Floats, state: Wavefunction
) -> Wavefunction:
    """The final state in the lab frame and the input's bases, which are at `omega`."""
    energy = _energy(state.basis, hamiltonian, omega)
    amplitudes = state.amplitudes
    for interval, time in zip(hamiltonian.intervals, hamiltonian.edges[:-1], strict=True):
        for (group, piece), duration in np.ndenumerate(interval.durations):
            curvature = np.diag(interval.omega_squared[group, piece]) + interval.coupling[group]
            weak = np.zeros((2, len(omega))) if terms is None else terms.at(time + duration / 2)
            apply = partial(energy, duration, curvature, interval.acceleration[group, piece], *weak)
            if interval.is_steady:
                angles, levels = np.linalg.eigh(apply(np.eye(state.basis.size)))
                amplitudes = levels @ (np.exp(-1j * angles) * (amplitudes @ levels))
            else:
                amplitudes = exponentiate(apply, amplitudes, 1e-11)
            time += duration
    return Wavefunction(state.basis, amplitudes)


def _energy(basis: Basis, hamiltonian: Hamiltonian, omega: Floats) -> Callable[..., Complexes]:
    """The function that applies H·duration/ħ for one slice's coefficients."""
    mass = hamiltonian.mass
    # Powers of X are formed with room to spare, and only then cut to the basis.
    wide = Basis(basis.modes, basis.phonons + 2)
    widen = csr_array(eye_array(wide.size, basis.size))
    lengths = np.sqrt(hbar / (2 * mass * omega))
    positions = [(a + a.T) * length for a, length in zip(wide.lowering, lengths, strict=True)]
    free = diags_array(wide.occupations @ omega * hbar / mass, format="csr")

    def apply(
        duration: float,
        curvature: Floats,
        push: Floats,
        cubic: Floats,
        quartic: Floats,
        amplitudes: Complexes,
    ) -> Complexes:
        state = widen @ amplitudes
        moved = [x @ state for x in positions]
        total = free @ state
        for ion, x in enumerate(positions):
            # Horner's scheme in X.
            inner = x @ (quartic[ion] / 24 * (x @ moved[ion]) + cubic[ion] / 6 * moved[ion])
            inner += np.tensordot(curvature[ion] / 2, moved, axes=1) - push[ion] * state
            total += x @ (inner - omega[ion] ** 2 / 2 * moved[ion])
        return np.asarray(total * (duration * mass / hbar))[: basis.size]

    return apply
