"""Lattice reduction (LLL) and nearest planes (Babai), on B small lattices at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from trapctl.arrays import Floats

_LOVASZ = 0.9
_MAX_PASSES, _PASSES_A_REDUCTION = 2000, 8


@dataclass(frozen=True, eq=False)
class Lattices:
    """Reduced bases: for each original basis (M, n), basis @ combinations = q @ r."""

    combinations: Floats
    """(B, n, n): whole numbers. The columns give short vectors, the shortest about first."""
    q: Floats
    r: Floats

    @classmethod
    def spanned_by(cls, bases: Floats) -> Self:
        """Reduce `bases` (B, M, n), swapping every other pair of neighbouring vectors at a time."""
        count, _, size = bases.shape
        # Each row of the work array is a vector: its coordinates in r, then its combination.
        r = np.asarray(np.linalg.qr(bases, mode="r"))
        work = np.concatenate([r.mT, np.tile(np.eye(size), (count, 1, 1))], axis=2)
        for _ in range(_MAX_PASSES // _PASSES_A_REDUCTION):
            _size_reduce(work)
            if not sum(_swap_pairs(work, first % 2) for first in range(_PASSES_A_REDUCTION)):
                break
        _size_reduce(work)
        combinations = work[..., size:].mT
        return cls(combinations, *np.linalg.qr(bases @ combinations))

    def nearest(self, index: int, targets: Floats) -> Floats:
        """Whole x (V, n) for which basis @ x of one lattice comes near each of `targets` (V, M)."""
        r, left = self.r[index], targets @ self.q[index]
        steps = np.zeros_like(left)
        for k in reversed(range(len(r))):
            steps[:, k] = np.round((left[:, k] - steps @ r[k]) / r[k, k])
        return np.asarray(steps @ self.combinations[index].T)


def _size_reduce(work: Floats) -> None:
    for k in reversed(range(work.shape[1] - 1)):
        multiples = np.round(work[:, k + 1 :, k] / work[:, k, k, None])
        work[:, k + 1 :] -= multiples[..., None] * work[:, k, None]


def _swap_pairs(work: Floats, first: int) -> int:
    """Swap vectors k and k + 1, for every other k, where that shortens the earlier one."""
    k = np.arange(first, work.shape[1] - 1, 2)
    multiples = np.round(work[:, k + 1, k] / work[:, k, k])
    work[:, k + 1] -= multiples[..., None] * work[:, k]
    along, across = work[:, k + 1, k], work[:, k + 1, k + 1]
    lattice, pair = np.nonzero(along**2 + across**2 < _LOVASZ * work[:, k, k] ** 2)
    k, along, across = k[pair], along[lattice, pair, None], across[lattice, pair, None]
    work[lattice, k], work[lattice, k + 1] = work[lattice, k + 1], work[lattice, k]
    # A reflection makes the coordinates triangular again.
    upper, lower, length = work[lattice, :, k], work[lattice, :, k + 1], np.hypot(along, across)
    work[lattice, :, k] = (along * upper + across * lower) / length
    work[lattice, :, k + 1] = (across * upper - along * lower) / length
    return len(lattice)
