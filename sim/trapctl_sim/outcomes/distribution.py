"""The exact joint distribution of phonon numbers.

The Fock amplitudes of a Gaussian exp(½ z A z + b·z) are loop hafnians, and obey

    √n_i ψ(n) = b_i ψ(n − e_i) + Σ_j A_ij √(n_j − δ_ij) ψ(n − e_i − e_j).

So all outcomes with one total of phonons follow from those of the two totals below, and each costs
a few multiplications for each term of the state.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import log2

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.evaluation.fidelity.polynomials import TooCostlyError
from trapctl_sim.outcomes.clusters import Kernels, ModeCluster, clusters_of, displacements
from trapctl_sim.outcomes.draws import whitened
from trapctl_sim.outcomes.mixture import Mixture

FAINTEST = 1e-9
"""Joint populations below this share of the largest are not listed."""
MOST_OUTCOMES = 20_000
"""The most outcomes that are listed. Six phonons on twelve ions have 12,376."""
_FEW_OUTCOMES = 500
"""The number of outcomes that are listed of a state which has far more than any list holds."""
_UNLISTED = 1e-6
"""No higher totals are tried once all but this much of the state is accounted for."""
_MOST_UNLISTED = 0.1
"""If more than this is left when the work runs out, the distribution is not affordable."""
_WORK = 6e7
"""The multiplications that one distribution may take, about a second."""
_MOST_ENTRIES = 2**23
"""The most amplitudes or chances that are held at once, 130 MB."""
_PILOT_DRAWS, _FEWEST_DRAWS = 8, 64
"""The draws on which the work is estimated, and the fewest whose mean is worth listing."""
_NO_PAIRS = 1e-8
"""A smaller entry of A changes no listed population."""
_LARGEST_EXPONENT = 600.0
"""Beyond this, the amplitude of the vacuum would underflow."""


@dataclass(frozen=True, eq=False)
class Distribution:
    """Phonon numbers (S, m), and the chance (S,) of each."""

    outcomes: Ints
    chances: Floats

    def likeliest(self) -> dict[tuple[int, ...], float]:
        """The chances by outcome, in descending order and without the faint ones."""
        order = np.argsort(-self.chances, kind="stable")[:MOST_OUTCOMES]
        order = order[self.chances[order] > FAINTEST * self.chances.max()]
        if self.chances[order].sum() < 1 - _MOST_UNLISTED:
            order = order[:_FEW_OUTCOMES]
        keys = map(tuple, self.outcomes[order].tolist())
        return dict(zip(keys, self.chances[order].clip(max=1).tolist(), strict=True))


def exact_distribution(mixture: Mixture) -> Distribution:
    """The likeliest outcomes on the computing modes. It raises `TooCostlyError` if unaffordable."""
    clusters, draws = clusters_of(mixture), mixture.draws
    if mixture.blurs.any():
        draws = len(mixture.kicks)
    if draws > _FEWEST_DRAWS:
        alphas, allowed = (
            _displacements(mixture, _PILOT_DRAWS),
            _WORK * _PILOT_DRAWS / _FEWEST_DRAWS,
        )
        pilots = [_table(one, alphas, allowed / 2, _MOST_UNLISTED / 100) for one in clusters]
        # The rare large kicks among all draws reach about twice as many outcomes as the pilot's.
        affordable = _WORK * _PILOT_DRAWS / (2 * sum(work for *_, work in pilots))
        draws = min(draws, 2 ** int(log2(max(affordable, _FEWEST_DRAWS))))

    alphas, most = _displacements(mixture, draws), min(MOST_OUTCOMES, _MOST_ENTRIES // draws)
    chances, choices = np.ones((1, draws)), []
    for cluster in clusters:
        own, own_chances, _ = _table(cluster, alphas, _WORK, _UNLISTED)
        # Within one draw the clusters are independent. Only the likeliest products are kept.
        first, second = _likeliest_pairs(chances.mean(axis=1), own_chances.mean(axis=1), most)
        chances = chances[first] * own_chances[second]
        choices.append((own, first, second))

    # Each product that has lasted to the end is traced back through the clusters.
    outcomes = np.zeros((len(chances), mixture.count), int)
    kept: Ints = np.arange(len(chances))
    for own, first, second in reversed(choices):
        modes = np.flatnonzero(own.any(axis=0))
        outcomes[:, modes] += own[:, modes][second[kept]]
        kept = first[kept]
    return Distribution(outcomes, chances.mean(axis=1))


def _displacements(mixture: Mixture, draws: int) -> Complexes:
    kicks = np.resize(mixture.kicks, (draws, mixture.kicks.shape[1]))
    used = kicks.any(axis=0)
    kicks[:, used] = whitened(kicks[:, used])
    return displacements(mixture, np.arange(draws) % mixture.draws, kicks)


def _likeliest_pairs(first: Floats, second: Floats, most: int) -> tuple[Ints, Ints]:
    """The places in two lists of chances of the `most` largest products that are not faint."""
    rows, columns = np.argsort(-first), np.argsort(-second)
    # The product of ranks r and c, counted from 1, is no larger than r·c − 1 others.
    lengths = np.minimum(most // np.arange(1, len(rows) + 1), len(columns))
    ranks = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
    rows, columns = np.repeat(rows, lengths), columns[ranks]
    products = first[rows] * second[columns]
    best = np.argsort(-products, kind="stable")[
        : min(most, np.sum(products >= FAINTEST * products.max()))
    ]
    return rows[best], columns[best]


def _table(
    cluster: ModeCluster, alphas: Complexes, allowed: float, unlisted: float
) -> tuple[Ints, Floats, float]:
    """A cluster's outcomes (S, count), their chances (S, K) in each draw, and the work spent."""
    outcomes, chances, work, missing = [], [], 0.0, 1.0
    for numbers, amplitudes, cost in _shells(cluster, alphas):
        outcomes.append(numbers)
        chances.append(np.square(amplitudes.real) + np.square(amplitudes.imag))
        work, missing = work + cost, missing - chances[-1].sum() / len(alphas)
        if missing < unlisted or work > allowed:
            break
    if not abs(missing) < _MOST_UNLISTED:
        raise TooCostlyError
    modes = cluster.mixture.count
    placed = np.zeros((sum(map(len, outcomes)), len(cluster.mixture.states)), int)
    placed[:, cluster.outputs] = np.concatenate(outcomes)
    if max(cluster.outputs) < modes:
        return placed[:, :modes], np.concatenate(chances), work
    distinct, places = np.unique(placed[:, :modes], axis=0, return_inverse=True)
    traced = np.zeros((len(distinct), len(alphas)))
    np.add.at(traced, places.ravel(), np.concatenate(chances))
    return distinct, traced, work


def _shells(cluster: ModeCluster, alphas: Complexes) -> Iterator[tuple[Ints, Complexes, float]]:
    """For each total of phonons: its outcomes (S, m), their amplitudes (S, K), and the work.

    The shells end where they would no longer fit into memory.
    """
    draws, size, terms = len(alphas), len(cluster.outputs), cluster.terms
    if draws * len(terms.weights) * size > _MOST_ENTRIES:
        return
    kernels = Kernels.of(*cluster.ladders(draws))
    kernels = kernels[np.arange(draws) % len(kernels.pairs)]
    alpha = alphas[:, cluster.outputs]
    # D(α) turns f(z) into exp(α·z − |α|²/2) f(z − α*).
    (exponents, slopes), pulled = kernels.on(terms), np.matvec(kernels.pairs, alpha.conj())
    common = kernels.log_norm + np.vecdot(alpha, pulled - alpha).real / 2
    if common.min() < -_LARGEST_EXPONENT:
        return
    exponents = exponents - np.matvec(slopes, alpha.conj()) + common[:, None]
    slopes = np.ascontiguousarray(np.moveaxis(slopes + (alpha - pulled)[:, None], -1, 0))
    pairs = kernels.pairs.transpose(1, 2, 0)
    is_paired = np.abs(pairs).max(axis=2) > _NO_PAIRS

    numbers, now = np.zeros((1, size), int), (terms.weights * np.exp(exponents))[None]
    before, lowered = now, np.zeros((1, size), int)
    cost = float(now.size)
    while True:
        yield numbers, now.sum(axis=-1), cost
        higher, higher_lowered = _next_shell(numbers)
        if len(higher) * now[0].size > _MOST_ENTRIES:
            return
        # Lowering the fullest mode keeps the recurrence stable.
        mode = higher.argmax(axis=1)
        parent = higher_lowered[np.arange(len(higher)), mode]
        after = slopes[mode] * now[parent]
        cost = float(after.size)
        for other in range(size):
            rows = np.flatnonzero((numbers[parent, other] > 0) & is_paired[mode, other])
            factors = pairs[mode[rows], other] * np.sqrt(numbers[parent[rows], other])[:, None]
            after[rows] += factors[..., None] * before[lowered[parent[rows], other]]
            cost += len(rows) * now[0].size
        after *= higher.max(axis=1)[:, None, None] ** -0.5
        numbers, lowered, before, now = higher, higher_lowered, now, after
        cost += 20.0 * higher.size


def _next_shell(numbers: Ints) -> tuple[Ints, Ints]:
    """All outcomes with one phonon more than `numbers` (S, m), which has every one of its total.

    The second result gives, for each of them and each mode, the row of `numbers` that has one
    phonon less in that mode.
    """
    size = numbers.shape[1]
    # Random weights give each outcome a key, and two of a million keys agree with a chance of 1e-7.
    weights = np.random.default_rng(0).integers(2**63, size=size, dtype=np.uint64)
    keys = (numbers.astype(np.uint64) @ weights)[:, None] + weights
    _, first, places = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    rows, modes = np.divmod(np.arange(keys.size), size)
    higher = numbers[rows[first]]
    higher[np.arange(len(first)), modes[first]] += 1
    lowered = np.zeros_like(higher)
    lowered[places, modes] = rows
    return higher, lowered
