"""Modes that are each confined to a few ions, and yet nearly stationary.

The normal modes of a whole chain spread over all ions of equal frequency, so every mode would
couple to every other. Here only ions that exchange phonons quickly share their modes, as a cluster.
The slow hopping between clusters is left to the harmonic motion.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.constants import hbar
from scipy.sparse.csgraph import connected_components

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.oscillators import OMEGA_UNIT
from trapctl.nonlinear.micromotion import SOFTEST
from trapctl.nonlinear.perturbation import SLOW_BAND
from trapctl.schedule.wells import MAX_IONS_IN_A_WELL

_FAST_HOPPING = SLOW_BAND / 5
"""Ions that hop faster share their modes. Otherwise hopping could hide a resonance, by moving it
out of the band of detunings that are simulated."""
_LARGEST_ADMIXTURE = 0.1
"""Modes that would mix by more than this are resonant, and first-order perturbation theory
fails."""


@dataclass(frozen=True, eq=False)
class LocalModes:
    """The D = N·A modes of N ions. A cluster's modes have the numbers of its coordinates."""

    clusters: tuple[Ints, ...]
    """The ions of each cluster."""
    omega: Floats
    """(D,)."""
    own_vectors: Floats
    """(D, D): each cluster's normal modes with all other ions held still, as columns."""
    vectors: Floats
    """(D, D): the modes with the motion that they drive, off resonance, in other clusters."""

    @classmethod
    def of(cls, stiffness: Floats, axes: int) -> Self:
        """The modes of the `stiffness` matrix (D, D) of ions with `axes` coordinates each."""
        clusters = _clusters(stiffness, axes)
        squares, own = np.empty(len(stiffness)), np.zeros_like(stiffness)
        for ions in by_size(clusters):
            places = coordinates(ions, axes)
            block = places[:, :, None], places[:, None]
            squares[places], own[block] = np.linalg.eigh(stiffness[block])
        gaps = squares - squares[:, None]
        admixture = (own.T @ stiffness @ own) / np.where(gaps == 0, np.inf, gaps)
        admixture /= 1 + np.square(np.square(admixture / _LARGEST_ADMIXTURE))
        turn = np.eye(len(own)) + admixture + admixture @ admixture / 2
        return cls(clusters, frequencies(squares), own, own @ turn)

    @property
    def axes(self) -> int:
        """A, the number of coordinates of each ion."""
        return len(self.omega) // sum(map(len, self.clusters))


def frequencies(squares: Floats) -> Floats:
    """The ω of modes with the eigenvalues `squares`, which may for a moment be negative."""
    return np.sqrt(np.maximum(squares, SOFTEST**2))


def ladder_operators(vectors: Floats, omega: Floats, mass: float, flow: Floats) -> Complexes:
    """The operator a = √(mω/2ħ) (X + iẊ/ω) of each of L modes, as a row (L, K) of coefficients.

    Args:
        vectors: (D, L): the modes, as columns.
        omega: (L,).
        mass: The mass to which the coordinates are weighted.
        flow: (2D, K): the positions X and then Ẋ/OMEGA_UNIT, as rows of K coefficients. The
            result has the same precision.
    """
    scaled = vectors.T * np.sqrt(mass * omega / (2 * hbar))[:, None]
    position, velocity = scaled.astype(flow.dtype) @ flow.reshape(2, len(vectors), -1)
    velocity *= OMEGA_UNIT / omega[:, None]
    return np.asarray(position + 1j * velocity)


def coordinates(ions: Ints, axes: int) -> Ints:
    """The places (..., n·A) of the coordinates of `ions` (..., n)."""
    return np.reshape(ions[..., None] * axes + np.arange(axes), (*ions.shape[:-1], -1))


def by_size(sets: Sequence[Ints]) -> Iterator[Ints]:
    """The `sets` of ions stacked into arrays (B, n), one for each size n."""
    stacks: dict[int, list[Ints]] = defaultdict(list)
    for ions in sets:
        stacks[len(ions)].append(ions)
    return (np.array(stack) for stack in stacks.values())


def hopping_rates(stiffness: Floats, axes: int) -> Floats:
    """The fastest rate κ (N, N), in rad/s, at which any two coordinates of two ions could hop."""
    omega, ions = frequencies(np.diag(stiffness)), len(stiffness) // axes
    rates = np.abs(stiffness) / np.sqrt(np.outer(omega, omega))
    return np.asarray(rates.reshape(ions, axes, ions, axes).max(axis=(1, 3)) * (1 - np.eye(ions)))


def _clusters(stiffness: Floats, axes: int) -> tuple[Ints, ...]:
    """The sets of ions that hop quickly. A dense chain is cut at its weakest links."""
    rates, fast = hopping_rates(stiffness, axes), _FAST_HOPPING
    while rates.max() > fast:
        count, labels = connected_components(rates > fast, directed=False)
        if np.bincount(labels).max() <= MAX_IONS_IN_A_WELL:
            return tuple(np.flatnonzero(labels == label) for label in range(count))
        fast *= 2
    return tuple(np.arange(len(rates))[:, None])
