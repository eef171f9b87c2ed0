"""The infidelity to second order in a small error: for U = exp(−iG) it is the variance of G.

A generator is a symmetric matrix H (2N + 1, 2N + 1), with G = r̃ᵀ H r̃/2 and r̃ = (x, p, 1).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.maps import AffineMap, symplectic_form
from trapctl.model.states import fock_amplitudes
from trapctl.program.states import VACUUM, Coherent, State


def generator(error: AffineMap) -> Floats:
    """The generator of a map that is near the identity, but for any rotation of each mode."""
    angles = rotation_angles(error)
    back = AffineMap.rotation(-angles) @ error
    size = 2 * error.modes
    # The antisymmetric part of a small map's J S is of second order, so symmetrising drops it.
    change = np.column_stack([back.matrix - np.eye(size), 2 * back.shift])
    slope = np.zeros((size + 1, size + 1))
    slope[: error.modes], slope[error.modes : -1] = -change[error.modes :], change[: error.modes]
    return np.asarray((slope + slope.T) / 2 + np.diag(np.concatenate([angles, angles, [0.0]])))


def rotation_angles(error: AffineMap) -> Floats:
    """The φ (N,) of the rotations exp(−iφn) that come nearest to each mode's own part of a map."""
    (xx, xp), (px, pp) = np.einsum("ajbj->abj", error.matrix.reshape(2, error.modes, 2, -1))
    return np.asarray(np.arctan2(xp - px, xx + pp))


def homogeneous(affine: AffineMap) -> Floats:
    """The matrix M with which a map acts on r̃. A generator after the map is Mᵀ H M before it."""
    matrix = np.eye(len(affine.shift) + 1)
    matrix[:-1, :-1], matrix[:-1, -1] = affine.matrix, affine.shift
    return matrix


@dataclass(frozen=True, eq=False)
class Spread:
    """The moments of a product state, up to the fourth, about each mode's mean."""

    mean: Floats
    """(2N,)."""
    covariance: Floats
    """(2N, 2N), symmetrised."""
    products: Floats
    """(N, 3, 3, 3, 3): the covariances of products of two among each mode's (x, p, 1)."""

    @staticmethod
    def of(states: Sequence[State]) -> "Spread":
        """The moments of the product of `states`."""
        return _spread(tuple(states))

    def variance(self, generator: Floats) -> float:
        """Var G, which is the infidelity that exp(−iG) causes, to second order."""
        return float(np.sum(generator * self.gradient(generator)))

    def gradient(self, generator: Floats) -> Floats:
        """Q(H), such that Cov(G′, G) = Σ H′ ∘ Q(H). `generator` may have leading axes."""
        centred = self._centring.T @ generator @ self._centring
        rows, columns = self._own[:, :, None], self._own[:, None, :]
        result = np.zeros_like(centred)
        result[..., :-1, :-1] = self._between(centred[..., :-1, :-1])
        result[..., rows, columns] = (
            np.einsum("jabcd,...jcd->...jab", self.products, centred[..., rows, columns]) / 4
        )
        return np.asarray(self._centring @ result @ self._centring.T)

    def pair_variances(self, generator: Floats) -> Floats:
        """(N, N): the variance of the terms that join two modes. It is counted at jk and at kj."""
        modes, linear = len(self.products), generator[:-1, :-1]
        parts = (linear * self._between(linear)).reshape(2, modes, 2, modes).sum(axis=(0, 2))
        return np.asarray(2 * parts * (1 - np.eye(modes)))

    def number_covariances(self, rows: Floats) -> Floats:
        """Cov(n_j, n_k) (M, M) of modes whose x and then p are these `rows` (2M, 2N + 1) times r̃.

        Wick's theorem gives it for a Gaussian state. What a state has beyond that lies within each
        of its own modes, so the work grows only as the cube of their number.
        """
        centred, modes, form = (
            rows @ self._centring,
            len(rows) // 2,
            symplectic_form(len(self._own)),
        )
        linear = centred[:, :-1]
        pairs = (linear @ self.covariance @ linear.T) ** 2 - (linear @ form @ linear.T) ** 2 / 4
        gaussian = pairs.reshape(2, modes, 2, modes).sum(axis=(0, 2)) / 2

        own, turn = self.products[:, :2, 2, :2, 2], symplectic_form(1)
        wick = np.einsum("jac,jbd->jabcd", own, own) - np.einsum("ac,bd->abcd", turn, turn) / 4
        beyond = self.products / 4
        beyond[:, :2, :2, :2, :2] -= wick / 2
        parts = centred[:, self._own].reshape(2, modes, -1, 3)
        blocks = np.einsum("qmja,qmjb->jmab", parts, parts).reshape(-1, modes, 9)
        weighted = blocks @ beyond.reshape(-1, 9, 9)
        return np.asarray(gaussian + np.tensordot(weighted, blocks, ((0, 2), (0, 2))))

    def leak_costs(self, damping: Floats, noise: Floats) -> Floats:
        """(N,): each mode's infidelity under its own `damping` X and `noise` Y, both (N, 2, 2).

        To first order it is tr(Y JΣJᵀ) − (1 − det X)/2, and to second the mean's shift adds to it.
        """
        own = self._own[:, :2]
        turned = (
            symplectic_form(1)
            @ self.covariance[own[:, :, None], own[:, None]]
            @ symplectic_form(1).T
        )
        shift = (damping - np.eye(2)) @ self.mean[own][..., None]
        blur = np.sum((noise + shift @ shift.mT) * turned, axis=(1, 2))
        return np.asarray(blur - (1 - np.linalg.det(damping)) / 2)

    def _between(self, linear: Floats) -> Floats:
        """Q for terms r_j r_k of two modes. The part with J comes from [x, p] = i."""
        form = symplectic_form(len(self.products))
        return (self.covariance @ linear @ self.covariance - form @ linear @ form.T / 4) / 2

    @cached_property
    def _centring(self) -> Floats:
        return homogeneous(AffineMap(np.eye(len(self.mean)), self.mean))

    @cached_property
    def _own(self) -> Ints:
        """(N, 3): the places in r̃ of each mode's x, p and 1."""
        modes = len(self.products)
        return np.array([(mode, modes + mode, 2 * modes) for mode in range(modes)])


@lru_cache(maxsize=8)
def _spread(states: tuple[State, ...]) -> Spread:
    means, products = map(np.array, zip(*map(_moments, states), strict=True))
    own = products[:, :2, 2, :2, 2]
    covariance = np.einsum("jab,jk->ajbk", own, np.eye(len(own))).reshape(2 * len(own), -1)
    return Spread(means.T.ravel(), covariance, products)


@lru_cache(maxsize=1024)
def _moments(state: State) -> tuple[Floats, Floats]:
    """One mode's mean (2,) and its entry of `Spread.products`."""
    if isinstance(state, Coherent):
        return sqrt(2) * np.array([state.coherent.real, state.coherent.imag]), _moments(VACUUM)[1]
    psi = np.pad(fock_amplitudes(state, 1e-18), (0, 2))
    mean = (_times_x_p_one(psi)[:2] @ psi.conj()).real
    offsets = np.append(mean, 0.0)[:, None]
    once = _times_x_p_one(psi) - offsets * psi
    twice = np.array([_times_x_p_one(vector) - offsets * vector for vector in once])
    symmetric = (twice + twice.transpose(1, 0, 2)) / 2
    deviations = symmetric - (symmetric @ psi.conj())[..., None] * psi
    return mean, np.einsum("abn,cdn->abcd", deviations.conj(), deviations).real


def _times_x_p_one(psi: Complexes) -> Complexes:
    roots = np.sqrt(np.arange(1, len(psi)) / 2)
    lowered, raised = np.append(roots * psi[1:], 0), np.append(0, roots * psi[:-1])
    return np.array([lowered + raised, 1j * (raised - lowered), psi])
