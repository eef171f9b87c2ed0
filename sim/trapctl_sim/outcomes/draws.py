"""Draws of a lab's noise, chosen so that few of them average well.

Random forces are a Gaussian blur of phase space, and need no draws. Random frequencies do. Of their
many random numbers only a few combinations act on the state. Those are taken from a Sobol sequence,
and each draw is followed by its opposite, which cancels the odd orders of the noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from math import log2
from operator import add
from typing import Any

import numpy as np
from scipy.special import ndtri

from trapctl.arrays import Floats
from trapctl.setup.noise import Noise
from trapctl_sim.noise.ensemble import Ensemble
from trapctl_sim.noise.fluctuations import Fluctuation
from trapctl_sim.noise.timeline import Disturbance, Timeline

_KICKS = 4096
"""The number of random displacements. For two modes they give a population to about 1e-4."""
_FEWEST, _USUAL, _MOST = 32, 256, 16384
"""The draws of a very large run, of weak noise, and of noise that spoils the state."""
_ACCURACY = 5e-4
"""The standard error of a population that the number of draws aims at."""
_WORK = 2e9
"""The multiplications that the draws may take, about two seconds."""
_LEADING = 24
"""The combinations that get a dimension of the Sobol sequence. Further ones gain little by it."""
_MOST_NUMBERS = 600
"""A source with more random numbers than this is not searched for its leading combinations."""
_PAIRS_A_BATCH = 32
"""This many pairs of draws share the frequencies of the tones that stand for a spectrum."""
_BATCHES_AT_ONCE = 16
"""So many batches are carried through the cells together. All at once would take gigabytes."""


@dataclass(frozen=True, eq=False)
class Draws:
    """K draws of the noise. Any first 2ⁿ of them are a fair sample too."""

    errors: Floats
    """(K, 2M, 2M + 1): for each draw, the matrix and the shift of a map on the input."""
    covariance: Floats
    """(2M, 2M): that of the random displacement of the input."""
    kicks: Floats
    """(K′, 2M): unit normal numbers for that displacement. Row i goes with draw i mod K."""

    @classmethod
    def none(cls, modes: int) -> "Draws":
        """The single draw of a lab without noise."""
        size = 2 * modes
        return cls(np.eye(size, size + 1)[None], np.zeros((size, size)), np.zeros((1, size)))

    @classmethod
    def of(cls, ensemble: Ensemble | None, noise: Noise, modes: int) -> "Draws":
        """Draw the sources of `ensemble`. `noise` gives the seed, and may give the number."""
        if ensemble is None:
            return cls.none(modes)
        batches, kicks = _drawn_batches(ensemble, noise, _MOST)
        draws = replace(cls.none(modes), covariance=ensemble.covariance, kicks=kicks)
        errors = []
        while some := list(islice(batches, _BATCHES_AT_ONCE)):
            errors.append(ensemble.timeline.error_maps(_side_by_side(some)))
        return replace(draws, errors=np.concatenate(errors)) if errors else draws


def drawn_disturbance(
    ensemble: Ensemble, noise: Noise, most: int
) -> tuple[Disturbance | None, Floats]:
    """Up to `most` draws of all fluctuations, if there are any, and the `Draws.kicks`."""
    batches, kicks = _drawn_batches(ensemble, noise, most)
    return _side_by_side(list(batches)) if ensemble.fluctuations else None, kicks


def _drawn_batches(
    ensemble: Ensemble, noise: Noise, most: int
) -> tuple[Iterator[Disturbance], Floats]:
    """Up to `most` draws of all fluctuations, a batch at a time, and the `Draws.kicks`."""
    from scipy.stats import qmc  # A dry-run without noise should not wait for this import.

    timeline, fluctuations = ensemble.timeline, ensemble.fluctuations
    size, rng = len(ensemble.covariance), np.random.default_rng(noise.seed)
    affordable = _WORK / (len(timeline.cells) * size**3)
    found = [_combinations(one, timeline, affordable, rng) for one in fluctuations]
    ranked = sorted(
        (
            (cost, source, row)
            for source, (costs, _) in enumerate(found)
            for row, cost in enumerate(costs)
        ),
        reverse=True,
    )[:_LEADING]

    # The earliest dimensions of the sequence are the most even, and go to the largest effects.
    effects = [*(cost for cost, _, _ in ranked), *np.diag(ensemble.covariance)]
    points = qmc.Sobol(len(effects), rng=rng).random(_MOST // 2)
    normal = ndtri(points.clip(1e-12, 1 - 1e-12))[:, np.argsort(np.argsort(np.negative(effects)))]
    kicks = _with_opposites(normal[:, len(ranked) :], axis=0)
    if not fluctuations:
        return iter(()), kicks[:_KICKS]

    random = [one for one, (costs, _) in zip(fluctuations, found, strict=True) if not costs.size]
    wanted = noise.samples or min(
        affordable, _draws_needed(timeline, random, sum(effects[: len(ranked)]), rng)
    )
    pairs = min(most, 2 ** round(log2(max(_FEWEST, wanted)))) // 2
    leading = whitened(normal[:pairs, : len(ranked)])
    columns = [
        [column for column, (_, owner, _) in enumerate(ranked) if owner == source]
        for source in range(len(fluctuations))
    ]

    def batch(rows: Floats) -> Disturbance:
        """Two draws for each of `rows`. They are opposite in the sources that are linear."""
        linear, others = [], []
        for fluctuation, own, (_, combinations) in zip(fluctuations, columns, found, strict=True):
            numbers = fluctuation.numbers(len(rows), rng)
            if own:
                directions = combinations[[ranked[column][2] for column in own]]
                numbers += (rows[:, own] - numbers @ directions.T) @ directions
            if fluctuation.linear:
                linear.append(fluctuation.disturb(numbers, rng))
            else:
                others.append(fluctuation.disturb(numbers.repeat(2, axis=0), rng))
        paired = [_paired(reduce(add, linear))] if linear else []
        return reduce(add, paired + others)

    batches = map(batch, np.split(leading, max(1, pairs // _PAIRS_A_BATCH)))
    return batches, kicks[: max(_KICKS, 2 * pairs)]


def whitened(numbers: Floats) -> Floats:
    """Unit normal `numbers` (K, D), adjusted to have exactly unit covariance if K is well above D.

    The mean of any effect is then exact to second order.
    """
    if not numbers.size or len(numbers) < 4 * numbers.shape[1]:
        return numbers
    left, _, right = np.linalg.svd(numbers, full_matrices=False)
    return np.asarray(np.sqrt(len(numbers)) * left @ right)


def _combinations(
    fluctuation: Fluctuation, timeline: Timeline, affordable: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The infidelities (D,) of the combinations (D, size) of a source's numbers that act most."""
    size = fluctuation.size
    if not (fluctuation.steady and fluctuation.linear) or size > min(_MOST_NUMBERS, affordable):
        return np.zeros(0), np.zeros((0, size))
    generators = timeline.generators(fluctuation.disturb(np.eye(size), rng))
    gradients = timeline.run.spread.gradient(generators)
    costs, vectors = np.linalg.eigh(generators.reshape(size, -1) @ gradients.reshape(size, -1).T)
    return costs[-_LEADING:], vectors.T[-_LEADING:]


def _draws_needed(
    timeline: Timeline, random: list[Fluctuation], even_cost: float, rng: np.random.Generator
) -> float:
    """The draws that give a population to `_ACCURACY`.

    A population scatters between draws by about the infidelity of one draw. That is `even_cost` for
    the combinations in the Sobol sequence, whose error falls as about 3/K, and more slowly once the
    noise spoils the state. For the `random` sources it falls as 1/√K.
    """
    scatter = 0.0
    for one in random:
        generators = timeline.generators(one.disturb(one.numbers(_FEWEST, rng), rng))
        scatter += float(np.vdot(generators, timeline.run.spread.gradient(generators))) / _FEWEST
    return max(_USUAL, 3 * even_cost * (1 + 4 * even_cost) / _ACCURACY, (scatter / _ACCURACY) ** 2)


def _paired(one: Disturbance) -> Disturbance:
    """Each run of the disturbance `one`, followed by its opposite."""
    kicks, hops = (_with_opposites(p, axis=1) if np.ndim(p) else 0.0 for p in (one.kicks, one.hops))
    return Disturbance(_with_opposites(one.angles, axis=1), kicks, hops)


def _with_opposites(values: np.typing.ArrayLike, axis: int) -> np.typing.NDArray[Any]:
    """`values`, with each entry along `axis` followed by its negative."""
    both = np.stack([values, np.negative(values)], axis + 1)
    return both.reshape(*both.shape[:axis], 2 * both.shape[axis], *both.shape[axis + 2 :])


def _side_by_side(batches: list[Disturbance]) -> Disturbance:
    """The runs of all `batches` as one disturbance."""
    fields = zip(*((one.angles, one.kicks, one.hops) for one in batches), strict=True)
    angles, kicks, hops = (np.concatenate(f, axis=1) if np.ndim(f[0]) else f[0] for f in fields)
    return Disturbance(angles, kicks, hops)
