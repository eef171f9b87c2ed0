"""The infidelity that each source of noise causes by itself, to leading order.

A disturbance acts on the input as exp(−iG), and costs Var G. G is linear in the noise, so the mean
of Var G is the trace of a quadratic form. For a small run that trace is exact, and for a large one
it is sampled with random signs, as in Hutchinson's estimator.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, hypot, prod

import numpy as np

from trapctl.arrays import Floats
from trapctl.setup.noise import Noise
from trapctl_sim.noise.channel import weak_infidelity
from trapctl_sim.noise.ensemble import batch_sizes, standard_error
from trapctl_sim.noise.fluctuations import Fluctuation, Source
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.timeline import Timeline

_MOST_ENTRIES = 2**22
"""A run is small if the generators of all its cells have this many entries at most, 32 MB."""
_UNFELT = 1e-12
"""A combination of generators with less than this share of the largest variance is round-off."""
_CHEAP_TRACE = 2e8
"""The multiplications, about a tenth of a second, for which a trace is summed in full."""
_NUMBERS_AT_ONCE = 256
"""A trace is summed in batches of this many of its terms, to bound the memory."""
_SETS_OF_TONES = 3
"""The sets of random frequencies over which a spectrum's full trace is averaged."""


@dataclass(frozen=True)
class SampledMean:
    """A mean infidelity with its standard error. To leading order, it may pass one."""

    value: float
    sigma: float = 0.0

    def __add__(self, other: "SampledMean") -> "SampledMean":
        return SampledMean(self.value + other.value, hypot(self.sigma, other.sigma))


def leading_order(exposure: Exposure, noise: Noise) -> dict[str, SampledMean]:
    """The cost of each source of `noise`, and of the DACs, in the run of `exposure`."""
    return {one.key: cost_of(one, exposure.timeline, noise) for one in exposure.sources(noise)}


def cost_of(source: Source, timeline: Timeline, noise: Noise) -> SampledMean:
    """The cost of one `source` on `timeline`. `noise` gives the number of samples and the seed."""
    rng, sizes = np.random.default_rng(noise.seed), batch_sizes(timeline, noise)
    total = SampledMean(weak_infidelity(source.covariance, timeline.run.spread))
    for fluctuation in source.fluctuations:
        total += _mean_variance(fluctuation, timeline, sizes, rng)
    return SampledMean(max(0.0, total.value), total.sigma)


def _mean_variance(
    fluctuation: Fluctuation, timeline: Timeline, sizes: list[int], rng: np.random.Generator
) -> SampledMean:
    """The mean of Var G. If it is sampled, that is done in batches of these `sizes`."""
    if fluctuation.mean_square and (table := _unit_costs(timeline)) is not None:
        return SampledMean(fluctuation.mean_square(table))

    def total(numbers: Floats, tones: np.random.Generator) -> float:
        generators = timeline.generators(fluctuation.disturb(numbers, tones))
        return float(np.vdot(generators, timeline.run.spread.gradient(generators)))

    size = fluctuation.size
    work = size * len(timeline.cells) * (2 * timeline.omega.shape[1] + 1) ** 3
    in_full = size <= sum(sizes) or (fluctuation.steady and work < _CHEAP_TRACE)
    if in_full and fluctuation.linear:
        axes = np.array_split(np.eye(size), ceil(size / _NUMBERS_AT_ONCE))
        seeds = rng.integers(2**32, size=1 if fluctuation.steady else _SETS_OF_TONES)
        traces = [sum(total(part, np.random.default_rng(seed)) for part in axes) for seed in seeds]
    else:
        # Random signs give the diagonal of the form without any scatter.
        traces = [total(rng.choice([-1.0, 1.0], (runs, size)), rng) / runs for runs in sizes]
    sigma = standard_error(np.array(traces)) if len(traces) > 1 else 0.0
    return SampledMean(float(np.mean(traces)), sigma)


@lru_cache(maxsize=1)
def _unit_costs(timeline: Timeline) -> Floats | None:
    """The table t (cells, M + P, R) with which angles and hops θ in the cells cost Var G = |θ·t|².

    A state feels only a few combinations of the generators, so R is small. The result is None
    unless the run is small.
    """
    count = timeline.omega.shape[1]
    first, second = np.transpose([*((mode, mode) for mode in range(count)), *timeline.pairs])
    shape = len(timeline.cells), len(first), (2 * count + 1) ** 2
    if prod(shape) > _MOST_ENTRIES:
        return None
    ladders = np.concatenate([batch for _, batch in timeline.ladders()])
    half = (ladders[:, first, :, None].conj() * ladders[:, second, None, :]).real
    generators = (half + half.mT) * np.where(first == second, 1, 2)[:, None, None]
    parts, sizes, basis = np.linalg.svd(generators.reshape(-1, shape[-1]), full_matrices=False)
    basis *= sizes[:, None]
    gradients = timeline.run.spread.gradient(basis.reshape(-1, *half.shape[2:]))
    variances, felt = np.linalg.eigh(basis @ gradients.reshape(basis.shape).T)
    kept = variances > _UNFELT * abs(variances[-1])
    return np.reshape(parts @ (felt[:, kept] * np.sqrt(variances[kept])), (*shape[:2], kept.sum()))
