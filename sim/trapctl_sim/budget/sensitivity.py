"""The infidelity that each key of `[noise]` causes by itself, to leading order."""

from dataclasses import dataclass
from math import ceil, hypot

import numpy as np

from trapctl.arrays import Floats
from trapctl.model.moments import Spread, generator
from trapctl.setup.noise import Noise
from trapctl_sim.noise.channel import weak_infidelity
from trapctl_sim.noise.ensemble import batch_sizes, standard_error
from trapctl_sim.noise.sources import Exposure, Fluctuation, Source
from trapctl_sim.noise.timeline import Disturbance, Timeline

_SETS_OF_TONES = 3
_WEAK = 1e-3
"""Disturbances are scaled to this size, at which they act linearly."""


@dataclass(frozen=True)
class Estimate:
    """A leading-order infidelity, which may pass one, and its standard error."""

    value: float
    sigma: float


def leading_order(exposure: Exposure, noise: Noise) -> dict[str, Estimate]:
    """For each key of `noise` that is not zero, in the run of `exposure`."""
    return {one.key: cost_of(one, exposure.timeline, noise) for one in exposure.sources(noise)}


def cost_of(source: Source, timeline: Timeline, noise: Noise) -> Estimate:
    """For one `source` of the run in `timeline`, with the samples and the seed of `noise`."""
    spread, sizes = Spread.of(timeline.run.states), batch_sizes(timeline, noise)
    rng = np.random.default_rng(noise.seed)
    parts = [_mean_variance(one, timeline, spread, sizes, rng) for one in source.fluctuations]
    value = weak_infidelity(source.covariance, spread) + sum(part.value for part in parts)
    return Estimate(max(0.0, value), hypot(*(part.sigma for part in parts)))


def _mean_variance(
    fluctuation: Fluctuation,
    timeline: Timeline,
    spread: Spread,
    sizes: list[int],
    rng: np.random.Generator,
) -> Estimate:
    """The variance is a quadratic form in the random numbers, so its mean is the form's trace."""

    def total(numbers: Floats, tones: np.random.Generator) -> float:
        return _summed_variance(fluctuation.disturb(numbers, tones), timeline, spread)

    size = fluctuation.size
    if size > sum(sizes) or not fluctuation.linear:
        # Random signs give the diagonal of the form without any scatter.
        traces = [total(rng.choice([-1.0, 1.0], (runs, size)), rng) / runs for runs in sizes]
    else:
        axes = np.array_split(np.eye(size), ceil(size / sizes[0]))
        seeds = rng.integers(2**32, size=1 if fluctuation.steady else _SETS_OF_TONES)
        traces = [sum(total(part, np.random.default_rng(seed)) for part in axes) for seed in seeds]
    sigma = standard_error(np.array(traces)) if len(traces) > 1 else 0.0
    return Estimate(float(np.mean(traces)), sigma)


def _summed_variance(disturbance: Disturbance, timeline: Timeline, spread: Spread) -> float:
    reach = float((np.abs(disturbance.angles) + np.abs(disturbance.kicks)).sum(axis=0).max())
    if reach == 0:
        return 0.0
    scale = _WEAK / reach
    errors = timeline.errors(Disturbance(disturbance.angles * scale, disturbance.kicks * scale))
    return sum(spread.variance(generator(error)) for error in errors) / scale**2
