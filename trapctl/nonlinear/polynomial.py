"""Operators of up to the fourth degree in the ladder operators of a run's input modes.

The factors are ℓ = (a†, a, 1): 2M + 1 of them for M modes. A pair is a product M_P = ℓ_p ℓ_q with
p ≤ q, and has the number P = p·(2M + 1) + q. A form is a sparse Hermitian matrix C over the pairs,
and stands for the operator Σ C_PQ M_P† M_Q.
"""

from math import isqrt, sqrt
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array

from trapctl.arrays import Complexes, Floats, Ints

Sparse: TypeAlias = "csr_array[np.complex128]"


class Words(NamedTuple):
    """An operator as a sum of E products."""

    factors: Ints
    """(E, 4): the places in ℓ of each product's factors, from left to right."""
    values: Complexes
    """(E,): their coefficients."""


def in_ladder_operators(rows: Complexes | Floats) -> Complexes:
    """`rows` (..., 2M + 1) of coefficients of (x, p, 1), as coefficients of ℓ."""
    by_x, by_p = np.split(rows[..., :-1] / sqrt(2), 2, axis=-1)
    return np.concatenate([by_x + 1j * by_p, by_x - 1j * by_p, rows[..., -1:]], axis=-1)


def pair_products(rows: Sparse, left: Ints, right: Ints, smallest: float) -> Sparse:
    """The products of commuting operators as rows of coefficients of the pairs.

    Args:
        rows: Linear operators, as rows of coefficients of ℓ.
        left: (P,): the row of each product's first factor.
        right: (P,): the row of its second factor.
        smallest: Smaller coefficients are dropped.
    """
    width, lengths = rows.shape[1], np.diff(rows.indptr)
    sizes = lengths[left] * lengths[right]
    product = np.repeat(np.arange(len(left)), sizes)
    entry = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    first, second = np.divmod(entry, lengths[right][product])
    first, second = first + rows.indptr[left][product], second + rows.indptr[right][product]
    values = rows.data[first] * rows.data[second]
    kept = np.abs(values) > smallest
    product, values = product[kept], values[kept]
    p, q = rows.indices[first[kept]].astype(int), rows.indices[second[kept]].astype(int)
    # Where the product has a a†, the pair is a† a, and the commutator adds a constant.
    reversed_ = (p == q + width // 2) & (p < width - 1)
    pairs = np.minimum(p, q) * width + np.maximum(p, q)
    places = (
        np.append(product, product[reversed_]),
        np.append(pairs, np.full(reversed_.sum(), width**2 - 1)),
    )
    return csr_array((np.append(values, values[reversed_]), places), (len(left), width**2))


def form_of(rows: Sparse, factors: Ints, weights: Complexes, smallest: float) -> Sparse:
    """The form of the Hermitian part of Σ weight · A_a† A_b† A_c A_d.

    Args:
        rows: The operators A, as rows of coefficients of ℓ.
        factors: (T, 4): the rows a, b, c and d of each term.
        weights: (T,).
        smallest: Parts of A_a A_b and of A_c A_d below this amplitude are dropped.
    """
    halves = factors.reshape(-1, 2) @ [rows.shape[0], 1]
    distinct, places = np.unique(halves, return_inverse=True)
    pairs = pair_products(rows, *np.divmod(distinct, rows.shape[0]), smallest)
    middle = csr_array((weights / 2, (places[::2], places[1::2])), (len(distinct),) * 2)
    half = pairs.T.conj().tocsr() @ (middle @ pairs)
    return csr_array(half + half.T.conj())


def words_of(form: Sparse) -> Words:
    """The operator of a `form`, as a list of products."""
    entries, width = coo_array(form), isqrt(form.shape[0])
    (p, q), (r, s) = (np.divmod(places.astype(int), width) for places in entries.coords)
    factors = np.column_stack([_adjoint(q, width), _adjoint(p, width), r, s])
    return Words(factors, np.asarray(entries.data))


def quadratic_words(left: Ints, right: Ints, values: Complexes, width: int) -> Words:
    """Σ values · ℓ_p† ℓ_q, for the factors p = `left` and q = `right` among `width` in all."""
    ones = np.full(len(values), width - 1)
    return Words(np.column_stack([_adjoint(left, width), right, ones, ones]), values)


def _adjoint(factors: Ints, width: int) -> Ints:
    return np.where(factors == width - 1, factors, (factors + width // 2) % (width - 1))
