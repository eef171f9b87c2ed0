"""⟨ψ|U|ψ⟩ for a Gaussian unitary and any product state, with a bound on what was left out.

A GKP or cat state is a comb: a sum of coherent states, its peaks, under a Gaussian unitary. Its
overlap is a sum over pairs of peaks, one in the bra and one in the ket, and each term is a value of
the Bargmann kernel of U. A Gaussian state is a comb of one peak, and costs nothing. The modes with
a finite Fock expansion are contracted with the kernel in `polynomials`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.evaluation.fidelity.polynomials import TooCostlyError, WorkLimit, matrix_elements
from trapctl.gaussian.kernel import Kernel
from trapctl.gaussian.maps import AffineMap, quadratures
from trapctl.model.states import Comb, closed_form, side_by_side
from trapctl.program.states import State

WORK_LIMIT = 1.5e8
"""The array entries that one exact sum may touch. That takes about a second."""
_MAX_TERMS = 4e6
"""The most pairs of peaks that are weighed at once, which keeps the memory near 100 MB."""
_BATCH_ENTRIES = 2**18
"""Terms are summed in batches of this many complex entries, 4 MB, which stay in the cache."""
_ROUNDING = 4e-16
"""The relative error of one term in double precision."""


@dataclass(frozen=True)
class Overlap:
    """The result of an exact sum."""

    modulus: float
    """|⟨ψ|U|ψ⟩|."""
    uncertainty: float
    """A bound on its error, from the terms that were dropped and from rounding."""
    work: float
    """What the sum cost, in the units of `WORK_LIMIT`."""


def exact_overlap(
    unitary: AffineMap, states: Sequence[State], tolerance: float, limit: float = WORK_LIMIT
) -> Overlap | None:
    """⟨ψ|U|ψ⟩ for the product ψ of `states`, or None if that costs more work than `limit`.

    The terms that are dropped add up to `tolerance` at most.
    """
    forms, frames, combs, finite = _sorted_forms(states)
    framed, work = frames.inverse() @ unitary @ frames, WorkLimit(limit)
    try:
        pairs = _peak_pairs(framed, combs, np.array([_reach(form) for form in forms]))
        peaks, weights, dropped = _significant_terms(pairs, tolerance, work)
        with np.errstate(over="ignore", invalid="ignore"):
            total, size = _sum(Kernel.of(framed), list(combs), finite, peaks, weights, work)
    except TooCostlyError:
        return None
    if not np.isfinite(size):
        return None
    return Overlap(abs(total), dropped + _ROUNDING * size, work.spent)


def exact_overlaps(
    unitaries: Sequence[AffineMap], states: Sequence[State], limit: float
) -> list[Overlap] | None:
    """⟨ψ|U|ψ⟩ for many `unitaries` in one sum, which is far quicker than one by one.

    The result is None if the sum costs more work than `limit`, or if any of `states` has several
    peaks, since each unitary would then need other terms.
    """
    _, frames, combs, finite = _sorted_forms(states)
    factors, free = list(finite.values()), quadratures(list(finite), len(states))
    entries = len(unitaries) * np.prod([len(factor) for factor in factors], dtype=float)
    if combs or not finite or entries > _BATCH_ENTRIES:
        return None
    inverse, work = frames.inverse(), WorkLimit(limit)
    kernels = [Kernel.of(inverse @ unitary @ frames) for unitary in unitaries]
    quadratic = np.array([kernel.quadratic for kernel in kernels])[:, free][..., free]
    linear = np.array([kernel.linear for kernel in kernels])[:, free]
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            found = matrix_elements(quadratic, linear, factors, factors, work)
            moduli, sizes = np.abs(found) * np.exp([kernel.constant for kernel in kernels])
    except TooCostlyError:
        return None
    each = work.spent / len(unitaries)
    return [Overlap(m, _ROUNDING * size, each) for m, size in zip(moduli, sizes, strict=True)]


def _sorted_forms(
    states: Sequence[State],
) -> tuple[list[Comb | Complexes], AffineMap, dict[int, Comb], dict[int, Complexes]]:
    """The closed forms of `states`, and their frames side by side.

    Then come, by mode, the combs of several peaks and the finite Fock expansions among them.
    """
    forms = [closed_form(state) for state in states]
    frames = side_by_side(
        [form.frame if isinstance(form, Comb) else AffineMap.identity(1) for form in forms]
    )
    combs = {j: f for j, f in enumerate(forms) if isinstance(f, Comb) and len(f.centres) > 1}
    finite = {j: form for j, form in enumerate(forms) if not isinstance(form, Comb)}
    return forms, frames, combs, finite


def _reach(form: Comb | Complexes) -> float:
    """How far from the origin of its frame the coherent states that make up a state can lie."""
    if isinstance(form, Comb):
        return sqrt(2) * float(np.abs(form.centres).max())
    return sqrt(2 * len(form)) + 8


def _peak_pairs(framed: AffineMap, combs: dict[int, Comb], reach: Floats) -> list[Floats]:
    """For each comb, rows (4, P) of bra centre, ket centre, weight, and a bound on its factor.

    Coherent states at r and r′ obey |⟨r′|U|r⟩| ≤ exp[−|r′ − Sr − d|²/2(1 + ‖S‖²)]. Each mode is
    given the benefit of the doubt for the most that the others could move it.
    """
    if not combs:
        return []
    modes = framed.modes
    width = 1 + np.linalg.norm(framed.matrix, 2) ** 2
    strengths = np.sqrt(np.square(framed.matrix).reshape(2, modes, 2, modes).sum(axis=(0, 2)))
    slack = (strengths - np.diag(np.diag(strengths))) @ reach
    pairs = []
    for mode, comb in combs.items():
        bra, ket = np.indices((len(comb.centres),) * 2).reshape(2, -1)
        own, x = framed.block([mode]), sqrt(2) * comb.centres
        arrives = np.outer(own.matrix[:, 0], x[ket]) + own.shift[:, None]
        miss = np.maximum(np.hypot(arrives[0] - x[bra], arrives[1]) - slack[mode], 0)
        weights = comb.weights[bra].conj() * comb.weights[ket]
        bounds = np.abs(weights) * np.exp(-(miss**2) / (2 * width))
        pairs.append(np.array([comb.centres[bra], comb.centres[ket], weights, bounds]))
    return pairs


def _significant_terms(
    pairs: Sequence[Floats], tolerance: float, work: WorkLimit
) -> tuple[Floats, Floats, float]:
    """Centres (K, 2M) and weights (K,) of the terms that matter, and a bound on all others."""
    totals = np.array([pair[3].real.sum() for pair in pairs])
    bounds, dropped, choices = np.ones(1), 0.0, []
    for place, pair in enumerate(pairs):
        allowed, later = tolerance / (2 * len(pairs)), totals[place + 1 :].prod()
        options, lost = _largest(pair[3].real * bounds.sum() * later, allowed)
        if len(bounds) * len(options) > _MAX_TERMS:
            raise TooCostlyError
        work.spend(4 * len(bounds) * len(options))
        bounds = np.outer(bounds, pair[3, options].real).ravel()
        kept, also_lost = _largest(bounds * later, allowed)
        bounds, dropped = bounds[kept], dropped + lost + also_lost
        choices.append((kept // max(1, len(options)), options[kept % max(1, len(options))]))

    work.spend(len(bounds) * (10 + 8 * len(pairs)))
    centres, weights = np.empty((2, len(pairs), len(bounds))), np.ones(len(bounds))
    rows = np.arange(len(bounds))
    for place, (parents, picks) in reversed(list(enumerate(choices))):
        chosen = pairs[place][:3, picks[rows]]
        centres[:, place], weights, rows = chosen[:2].real, weights * chosen[2], parents[rows]
    return centres.reshape(2 * len(pairs), len(bounds)).T, weights, dropped


def _largest(bounds: Floats, allowed: float) -> tuple[np.typing.NDArray[np.intp], float]:
    """Drop the smallest `bounds`, up to the sum `allowed`. Return the kept places and that sum."""
    ordered = np.append(np.sort(bounds), np.inf)
    kept = bounds >= ordered[np.searchsorted(ordered.cumsum(), allowed, side="right")]
    return np.flatnonzero(kept), float(bounds[~kept].sum())


def _sum(
    kernel: Kernel,
    combs: Sequence[int],
    finite: dict[int, Complexes],
    centres: Floats,
    weights: Floats,
    work: WorkLimit,
) -> tuple[complex, float]:
    """The sum over the pairs of peaks, and the sum of the terms' moduli, which bounds rounding."""
    modes = len(kernel.linear) // 2
    fixed, free = quadratures(combs, modes), quadratures(list(finite), modes)
    among = (kernel.quadratic[np.ix_(fixed, fixed)] - np.eye(len(fixed))) / 2
    factors = list(finite.values())
    entries = np.prod([len(factor) for factor in factors], dtype=float) * (1 + len(fixed))
    batch = max(1, int(_BATCH_ENTRIES // entries))
    total, size = 0j, 0.0
    for first in range(0, len(weights), batch):
        y = centres[first : first + batch]
        exponents = np.vecdot(y, y @ among + kernel.linear[fixed]) + kernel.constant
        terms = weights[first : first + batch] * np.exp(exponents)
        sizes = np.abs(terms)
        if finite:
            linear = kernel.linear[free] + y @ kernel.quadratic[np.ix_(fixed, free)]
            values, cancelled = matrix_elements(
                kernel.quadratic[np.ix_(free, free)], linear, factors, factors, work
            )
            terms, sizes = terms * values, sizes * cancelled
        total, size = total + terms.sum(), size + sizes.sum()
    return total, size
