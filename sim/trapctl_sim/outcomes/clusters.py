"""Groups of modes that mix only among themselves, each with its state as a sum of Gaussians.

In the Bargmann representation, f(z) = Σ_n ⟨n|ψ⟩ zⁿ/√n!, a coherent state is exp(w·z), and a
Gaussian unitary turns it into exp(½ w C w + ½ z A z + z B w). Every input is written as a sum of
coherent states. Cat and GKP states are such sums already. A Fock state |n⟩ is the limit of n + 1 of
them on a small ring. For single phonons the sum over all terms is Glynn's formula for a permanent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import log, pi, prod

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.evaluation.fidelity.polynomials import TooCostlyError
from trapctl.gaussian.channel import nearest_symplectic
from trapctl.gaussian.maps import AffineMap, quadratures
from trapctl.model.states import Comb, closed_form, side_by_side
from trapctl.program.states import State
from trapctl_sim.outcomes.mixture import Mixture

_COUPLINGS = (1e-6, 1e-3, 1e-2)
"""Thresholds on the hopping amplitude, below which two modes may count as apart.

The least of them that costs little more work is taken. The largest changes populations by about
1e-4 for each pair of phonons.
"""
_SMALL_WORK = 4096
"""A group is not split further if its terms times its modes squared are fewer than this."""
_FEW_TERMS = 256
"""A run without noise may use this many terms for more exact digits, at no noticeable cost."""
_MOST_TERMS = 2**16
"""The most terms of a sum, which 16 single phonons reach. It then loses 11 of its 16 digits."""
_FAINTEST_PEAK = 1e-5
"""Terms of GKP states with less amplitude than this are left out."""
_RING_ERRORS = 10.0 ** np.arange(-24, -2)
"""The weights that a ring may put on wrong levels. The least that rounding allows is taken."""


@dataclass(frozen=True, eq=False)
class CoherentSum:
    """The state Σ_t weights[t] exp(logs[t] + centres[t]·z) of m modes, before their frames."""

    weights: Complexes
    logs: Floats
    """The part of each weight that could underflow."""
    centres: Complexes
    """The amplitudes (T, m) of the coherent states in each term."""

    def times(self, other: "CoherentSum") -> "CoherentSum":
        """The product state of these modes and those of `other`."""
        mine, theirs = np.indices((len(self.weights), len(other.weights))).reshape(2, -1)
        centres = np.c_[self.centres[mine], other.centres[theirs]]
        weights = self.weights[mine] * other.weights[theirs]
        return CoherentSum(weights, self.logs[mine] + other.logs[theirs], centres)


@dataclass(frozen=True, eq=False)
class Kernels:
    """The matrices (K, m, m) of exp(½ w C w + ½ z A z + z B w), and the log of its norm (K,)."""

    pairs: Complexes
    """A, which creates pairs of phonons."""
    mixing: Complexes
    """B, which passes phonons from the inputs to the outputs."""
    absorbed: Complexes
    """C, which takes pairs from the inputs."""
    log_norm: Floats

    @classmethod
    def of(cls, u: Complexes, v: Complexes) -> "Kernels":
        """The kernels of the maps a → u a + v a†."""
        inverse = np.linalg.inv(u.conj())
        return cls(v @ inverse, inverse.mT, -inverse @ v.conj(), -np.linalg.slogdet(u)[1] / 2)

    def __getitem__(self, draws: Ints) -> "Kernels":
        return Kernels(
            self.pairs[draws], self.mixing[draws], self.absorbed[draws], self.log_norm[draws]
        )

    def on(self, terms: CoherentSum) -> tuple[Complexes, Complexes]:
        """For each term, the exponent (K, T) and the coefficients of z (K, T, m) that it leaves."""
        w = terms.centres
        return terms.logs + ((w @ self.absorbed) * w).sum(axis=-1) / 2, w @ self.mixing.mT


@dataclass(frozen=True, eq=False)
class ModeCluster:
    """The `inputs` of a mixture that end in the modes `outputs`, and in no others."""

    mixture: Mixture
    inputs: list[int]
    outputs: list[int]

    @cached_property
    def factors(self) -> list[CoherentSum]:
        """Each input as a sum of coherent states."""
        is_quiet = self.mixture.draws == 1 and not self.mixture.blurs.any()
        return _expansions([self.mixture.states[source] for source in self.inputs], is_quiet)

    @cached_property
    def terms(self) -> CoherentSum:
        """The product of all `factors`, without its faintest terms."""
        terms, sizes = (
            CoherentSum(np.ones(1, complex), np.zeros(1), np.zeros((1, 0), complex)),
            np.ones(1),
        )
        for source, factor in zip(self.inputs, self.factors, strict=True):
            is_comb = isinstance(closed_form(self.mixture.states[source]), Comb)
            sizes = np.outer(sizes, np.abs(factor.weights) ** is_comb).ravel()
            terms, kept = terms.times(factor), sizes > _FAINTEST_PEAK
            terms = CoherentSum(terms.weights[kept], terms.logs[kept], terms.centres[kept])
            sizes = sizes[kept]
        return terms

    def ladders(self, draws: int) -> tuple[Complexes, Complexes]:
        """The u and v (draws, m, m) of a → u a + v a†, from the terms' modes to the outputs."""
        total, size = len(self.mixture.states), len(self.inputs)
        rows, columns = quadratures(self.outputs, total), quadratures(self.inputs, total)
        blocks = self.mixture.matrices[:draws, rows][:, :, columns]
        if size < total:
            blocks = np.array([nearest_symplectic(AffineMap.linear(b)).matrix for b in blocks])
        framed = blocks @ side_by_side([_frame(self.mixture.states[j]) for j in self.inputs]).matrix
        from_x, from_p = np.split(framed[:, :size] + 1j * framed[:, size:], 2, axis=-1)
        return (from_x - 1j * from_p) / 2, (from_x + 1j * from_p) / 2


def clusters_of(mixture: Mixture) -> list[ModeCluster]:
    """Split the modes of `mixture` into groups, which keeps the number of terms small."""
    sizes = [_term_count(state) for state in mixture.states]
    choices = [_split(mixture, coupling) for coupling in _COUPLINGS]
    works = [
        sum(prod(sizes[j] for j in one.inputs) * len(one.inputs) ** 2 for one in choice)
        for choice in choices
    ]
    enough = max(_SMALL_WORK, 2 * works[-1])
    return next(choice for choice, work in zip(choices, works, strict=True) if work <= enough)


def displacements(mixture: Mixture, draws: Ints, kicks: Floats) -> Complexes:
    """(S, N): the α of each mode in the `draws` (S,), given unit normal `kicks` (S, 2N).

    The means of coherent inputs are part of it.
    """
    used, places = np.unique(draws, return_inverse=True)
    start = np.ravel([_frame(state).shift for state in mixture.states], "F")
    shifts = (mixture.matrices[used] @ start + mixture.shifts[used])[places]
    if mixture.blurs.any():
        values, vectors = np.linalg.eigh(mixture.blurs[used])
        roots = vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT
        order = np.argsort(places, kind="stable")
        groups = np.split(order, np.bincount(places).cumsum()[:-1])
        for root, rows in zip(roots, groups, strict=True):
            shifts[rows] += kicks[rows] @ root
    x, p = np.split(shifts, 2, axis=1)
    return np.asarray((x + 1j * p) / np.sqrt(2))


def _split(mixture: Mixture, coupling: float) -> list[ModeCluster]:
    modes = len(mixture.states)
    links = np.pad(mixture.gains > coupling, ((0, modes), (modes, 0)))
    outputs, inputs = connected_components(links, directed=False)[1].reshape(2, -1)
    return [
        ModeCluster(
            mixture, *(np.flatnonzero(side == label).tolist() for side in (inputs, outputs))
        )
        for label in np.unique(outputs[: mixture.count])
    ]


def _frame(state: State) -> AffineMap:
    form = closed_form(state)
    return form.frame if isinstance(form, Comb) else AffineMap.identity(1)


def _term_count(state: State) -> int:
    form = closed_form(state)
    return (
        int(np.sum(np.abs(form.weights) > _FAINTEST_PEAK)) if isinstance(form, Comb) else len(form)
    )


def _expansions(states: Sequence[State], is_quiet: bool) -> list[CoherentSum]:
    """Each of `states` as a sum of coherent states, with rings as small as rounding allows.

    A few states without noise get rings of more points, which gives them ten exact digits.
    """
    if (terms := prod(map(_term_count, states))) > _MOST_TERMS:
        raise TooCostlyError
    forms = [closed_form(state) for state in states]
    if is_quiet and terms * 3 ** sum(not isinstance(f, Comb) for f in forms) <= _FEW_TERMS:
        forms = [f if isinstance(f, Comb) else np.pad(f, (0, 2 * len(f))) for f in forms]
    for error in _RING_ERRORS:
        factors = [_peaks(f) if isinstance(f, Comb) else _ring(f, error) for f in forms]
        sizes = [
            np.abs(f.weights) @ np.exp(f.logs + np.abs(f.centres[:, 0]) ** 2 / 2) for f in factors
        ]
        # Rounding errors of this size enter an amplitude, where the ring's enter a probability.
        if prod(sizes) * np.finfo(float).eps < min(max(100 * error, 1e-11), 1e-3):
            return factors
    raise TooCostlyError


def _peaks(comb: Comb) -> CoherentSum:
    kept = np.abs(comb.weights) > _FAINTEST_PEAK
    centres = comb.centres[kept]
    return CoherentSum(comb.weights[kept] + 0j, -np.square(centres) / 2, centres[:, None] + 0j)


def _ring(amplitudes: Complexes, error: float) -> CoherentSum:
    """L coherent states on a ring of radius ρ, which have the L Fock `amplitudes` exactly.

    They also repeat each level n at n + L, with the relative weight ρ^(2L) n!/(n + L)! ≤ `error`.
    """
    count, lowest = len(amplitudes), int(np.flatnonzero(amplitudes)[0])
    log_radius = (log(error) + gammaln(lowest + count + 1) - gammaln(lowest + 1)) / (2 * count)
    n = np.arange(count)
    logs = np.where(amplitudes != 0, gammaln(n + 1) / 2 - n * log_radius, -np.inf)
    weights = np.fft.fft(amplitudes * np.exp(logs - logs.max())) / count
    centres = np.exp(log_radius + 2j * pi * n / count)
    return CoherentSum(weights, np.full(count, logs.max()), centres[:, None])
