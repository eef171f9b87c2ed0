"""Matrix elements of a Gaussian operator between products of finite Fock expansions.

In normal order the operator is exp(a†Aa†/2 + b·a†) :exp(a†(B − 1)a): exp(aA′a/2 + b′·a). Its outer
factors only lower the bra and the ket, so no basis is ever cut off. Tensors have one axis for the
operators of a batch, and then one for each mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from math import prod, sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats

_NEGLIGIBLE = 1e-17
"""A series ends at a term of this norm, which double precision cannot add to one."""
_CALL_COST = 1000
"""What one array operation costs beyond its entries, counted in entries."""


class TooCostlyError(Exception):
    """An exact sum has reached its limit of work."""


@dataclass
class WorkLimit:
    """Work, counted in array entries so that the outcome is the same on every machine."""

    limit: float
    spent: float = 0.0

    def spend(self, entries: float) -> None:
        self.spent += entries + _CALL_COST
        if self.spent > self.limit:
            raise TooCostlyError


def matrix_elements(
    quadratic: Complexes,
    linear: Complexes,
    bra: Sequence[Complexes],
    ket: Sequence[Complexes],
    work: WorkLimit,
) -> tuple[Complexes, Floats]:
    """⟨bra|K|ket⟩ (K,) for kernels with `linear` (K, 2M), and the size of what cancelled in each.

    They share their `quadratic` (2M, 2M), or each has its own (K, 2M, 2M). Each mode has as many
    amplitudes in `bra` as in `ket`.
    """
    modes, quadratic = len(ket), quadratic.reshape(-1, *quadratic.shape[-2:])
    work.spend(modes**2 * len(linear) * np.prod([len(part) for part in ket], dtype=float))
    left, left_size = _lowered(
        [part.conj() for part in bra], quadratic[:, :modes, :modes], linear[:, :modes], work
    )
    right, right_size = _lowered(ket, quadratic[:, modes:, modes:], linear[:, modes:], work)
    mixing, staying = quadratic[:, :modes, modes:], np.ones(len(quadratic), complex)
    for mode, amplitudes in enumerate(ket):
        powers = mixing[:, mode, mode, None] ** np.arange(len(amplitudes))
        staying = staying[..., None] * np.expand_dims(powers, tuple(range(1, mode + 1)))
    values, sizes = _hops(left, right, mixing * (1 - np.eye(modes)), staying, 0, work)
    return values, sizes + left_size * _norms(right) + right_size * _norms(left)


def _product(factors: Sequence[Complexes]) -> Complexes:
    return np.asarray(reduce(np.multiply.outer, factors))


def _norms(tensor: Complexes) -> Floats:
    flat = tensor.reshape(len(tensor), -1)
    return np.asarray(np.sqrt(np.vecdot(flat, flat).real))


def _lower(tensor: Complexes, mode: int, work: WorkLimit) -> Complexes:
    """Apply the annihilation operator of one `mode` to `tensor`."""
    work.spend(tensor.size)
    levels = tensor.shape[mode + 1]
    stacked = tensor.reshape(-1, levels, prod(tensor.shape[mode + 2 :]))
    lowered = np.zeros(stacked.shape, stacked.dtype)
    np.multiply(stacked[:, 1:], _roots(levels), out=lowered[:, :-1])
    return lowered.reshape(tensor.shape)


@cache
def _roots(levels: int) -> Floats:
    """(`levels` − 1, 1): the √n of the annihilation operator."""
    return np.sqrt(np.arange(1, levels))[:, None]


def _lower_along(tensor: Complexes, rows: Complexes, work: WorkLimit) -> Complexes:
    """Apply the operator Σ_k row[k] a_k to `tensor`, with one of `rows` (K or 1, M) for each."""
    total = np.zeros(tensor.shape, tensor.dtype)
    weights = rows.reshape(*rows.shape, *[1] * (tensor.ndim - 1))
    for mode in np.flatnonzero(rows.any(axis=0)).tolist():
        total += weights[:, mode] * _lower(tensor, mode, work)
    return total


def _lowered(
    factors: Sequence[Complexes], pairs: Complexes, linear: Complexes, work: WorkLimit
) -> tuple[Complexes, Floats]:
    """exp(a·pairs·a/2 + linear·a) on a product state, and the summed norms of the series."""
    state = _product(factors)
    term = total = np.repeat(state[None], len(linear), axis=0)
    sizes = _norms(term)
    halves = np.triu(pairs) * (1 - np.eye(len(factors)) / 2)
    for order in range(1, sum(state.shape)):
        parts = (
            _lower_along(term, halves[:, mode], work) + np.einsum("k,k...->k...", column, term)
            for mode, column in enumerate(linear.T)
        )
        term = np.asarray(sum(_lower(part, mode, work) for mode, part in enumerate(parts))) / order
        norms = _norms(term)
        total, sizes = total + term, sizes + norms
        if norms.max() < _NEGLIGIBLE:
            break
    return total, sizes


def _hops(
    left: Complexes,
    right: Complexes,
    hopping: Complexes,
    staying: Complexes,
    mode: int,
    work: WorkLimit,
) -> tuple[Complexes, Floats]:
    """Sum over how many phonons hop into `mode`, and into each later one, from the others."""
    if mode == hopping.shape[1]:
        work.spend(2 * left.size)
        terms = (left * staying * right).reshape(len(left), -1)
        return terms.sum(axis=1), np.abs(terms).sum(axis=1)
    values, sizes = _hops(left, right, hopping, staying, mode + 1, work)
    for count in range(1, left.shape[mode + 1]):
        left = _lower(left, mode, work) / sqrt(count)
        right = _lower_along(right, hopping[:, mode], work) / sqrt(count)
        if (_norms(left) * _norms(right)).max() < _NEGLIGIBLE:
            break
        more, more_sizes = _hops(left, right, hopping, staying, mode + 1, work)
        values, sizes = values + more, sizes + more_sizes
    return values, sizes
