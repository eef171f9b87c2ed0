"""The unitary of an affine symplectic map, applied to a wavefunction."""

from functools import partial

import numpy as np
from scipy.linalg import schur

from trapctl.arrays import Complexes
from trapctl.gaussian.maps import AffineMap, symplectic_form
from trapctl_sim.tdse.basis import Basis, quadrature_rows
from trapctl_sim.tdse.krylov import exponentiate
from trapctl_sim.tdse.wavefunction import Wavefunction


def transformed(state: Wavefunction, by: AffineMap) -> Wavefunction:
    """Squeeze, mix and displace: the polar form of the map. The overall phase is arbitrary."""
    basis, form = state.basis, symplectic_form(by.modes)
    left, stretches, right = np.linalg.svd(by.matrix)
    squeeze, push = np.zeros((2, 2 * by.modes + 1, 2 * by.modes + 1))
    squeeze[:-1, :-1] = form.T @ (right.T * np.log(stretches) @ right)
    push[-1, :-1] = push[:-1, -1] = form.T @ by.shift

    rows = quadrature_rows(by.modes)
    squeezing, pushing = (
        partial(basis.linear.apply, rows.conj().T @ matrix @ rows / 2) for matrix in (squeeze, push)
    )
    amplitudes = exponentiate(squeezing, state.amplitudes)
    amplitudes = _mixed(basis, amplitudes, AffineMap.linear(left @ right).ladder()[0])
    return Wavefunction(basis, exponentiate(pushing, amplitudes))


def _mixed(basis: Basis, amplitudes: Complexes, unitary: Complexes) -> Complexes:
    """The passive map a → unitary @ a. Each mode's own turn is taken out, since that is free."""
    turns = np.angle(np.diag(unitary))
    triangle, modes = schur(np.exp(-1j * turns)[:, None] * unitary, output="complex")
    angles = -np.angle(np.diag(triangle))
    common = (angles.max() + angles.min()) / 2
    hopping = modes * (angles - common) @ modes.conj().T
    amplitudes = exponentiate(partial(basis.hopping.apply, hopping), amplitudes)
    return np.asarray(amplitudes * np.exp(1j * (basis.occupations @ (turns - common))))
