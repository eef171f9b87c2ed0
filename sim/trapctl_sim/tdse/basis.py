"""The Fock states of several modes with a bounded number of phonons in all.

Gates move phonons between modes and seldom make new ones. A bound on the total therefore loses
nothing in a beamsplitter, and for N modes it needs N! times fewer states than a bound on each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from trapctl.arrays import Complexes, Floats, Ints


@dataclass(frozen=True)
class Basis:
    """States in order of their total, so that a smaller basis is a leading slice of a larger."""

    modes: int
    phonons: int

    @property
    def size(self) -> int:
        return comb(self.phonons + self.modes, self.modes)

    @cached_property
    def occupations(self) -> Ints:
        """(size, N): the phonons in each mode."""
        rows = np.arange(self.phonons + 1)[:, None]
        for _ in range(self.modes - 1):
            # The last column holds what is left for the remaining modes: split it in every way.
            ways = rows[:, -1] + 1
            rest = np.arange(ways.sum()) - np.repeat(ways.cumsum() - ways, ways)
            rows = np.column_stack([np.repeat(rows, ways, axis=0), rest])
            rows[:, -2] -= rest
        return rows

    def places(self, occupations: Ints) -> Ints:
        """The inverse of `occupations`, by the combinatorial number system."""
        below = [
            [Basis(m + 1, n - 1).size if n else 0 for n in range(self.phonons + 1)]
            for m in range(self.modes)
        ]
        totals = occupations[:, ::-1].cumsum(axis=1)
        return np.asarray(np.array(below)[np.arange(self.modes), totals].sum(axis=1))

    @cached_property
    def lowering(self) -> list[csr_array]:
        """The operator a of each mode."""
        operators = []
        for mode, step in enumerate(np.eye(self.modes, dtype=int)):
            sources = np.flatnonzero(self.occupations[:, mode])
            targets = self.places(self.occupations[sources] - step)
            weights = np.sqrt(self.occupations[sources, mode])
            operators.append(csr_array((weights, (targets, sources)), shape=(self.size,) * 2))
        return operators

    @cached_property
    def hopping(self) -> "Factors":
        """The factors a, for operators that keep the number of phonons."""
        return Factors.of(self.lowering)

    @cached_property
    def linear(self) -> "Factors":
        """The factors ℓ = (a†, a, 1), for any quadratic operator."""
        return Factors.of([factor[:, : self.size] for factor in self._ladder])

    @cached_property
    def quadratic(self) -> "Factors":
        """The factors ℓ_a ℓ_b with a ≤ b, for any quartic operator. See `product`."""
        ladder = self._ladder
        cut = [factor[:, : self.size] for factor in ladder]
        pairs = zip(*np.triu_indices(len(ladder)), strict=True)
        return Factors.of([ladder[a] @ cut[b] for a, b in pairs])

    @property
    def quadratic_size(self) -> int:
        """The length of the longest array that `quadratic` works with."""
        return comb(2 * self.modes + 2, 2) * self._wider.size

    @cached_property
    def _wider(self) -> "Basis":
        return Basis(self.modes, self.phonons + 2)

    @property
    def _ladder(self) -> list[csr_array]:
        """ℓ with room for two more phonons, so that M†M is cut only once, at the end."""
        lowering = self._wider.lowering
        return [*(a.T.tocsr() for a in lowering), *lowering, eye_array(self._wider.size).tocsr()]


@dataclass(frozen=True, eq=False)
class Factors:
    """Operators M_p, stacked, from which a Hermitian matrix C makes Σ C_pq M_p† M_q."""

    stack: "csr_array[np.complex128]"

    @classmethod
    def of(cls, operators: Sequence[csr_array]) -> "Factors":
        return cls(vstack(operators, format="csr").astype(np.complex128))

    def apply(self, form: Complexes, vector: Complexes) -> Complexes:
        images = (self.stack @ vector).reshape(len(form), -1)
        return np.asarray(self._adjoint @ (form @ images).ravel())

    @cached_property
    def _adjoint(self) -> "csr_array[np.complex128]":
        return self.stack.T.tocsr()


def quadrature_rows(modes: int) -> Complexes:
    """The quadratures x and p, and then 1, as rows (2N + 1, 2N + 1) of coefficients of ℓ."""
    rows = np.eye(2 * modes + 1, dtype=complex)
    rows[:-1, :-1] = np.kron([[1, 1], [1j, -1j]], np.eye(modes)) / np.sqrt(2)
    return rows


def product(left: Complexes | Floats, right: Complexes | Floats) -> Complexes:
    """(AB + BA)/2 as coefficients of `Basis.quadratic`, for A and B as coefficients of ℓ."""
    modes = left.shape[-1] // 2
    a, b = np.triu_indices(2 * modes + 1)
    terms = (left[..., a] * right[..., b] + left[..., b] * right[..., a]) / (1 + (a == b))
    # (a†a + aa†)/2 = a†a + 1/2
    terms[..., -1] += terms[..., (a < modes) & (b == a + modes)].sum(axis=-1) / 2
    return np.asarray(terms, complex)
