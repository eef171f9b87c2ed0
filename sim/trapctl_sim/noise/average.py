"""A run's infidelity, averaged over its noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import ceil, expm1, sqrt
from operator import add
from typing import Any, Literal

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import Spread, generator
from trapctl.program.states import State
from trapctl.setup.noise import Noise
from trapctl_sim.fidelity import infidelity
from trapctl_sim.fidelity.exact import WORK_LIMIT
from trapctl_sim.fidelity.phases import best_angles
from trapctl_sim.noise.channel import channel_infidelity, square_root
from trapctl_sim.noise.sources import Exposure, Fluctuation
from trapctl_sim.noise.timeline import Timeline
from trapctl_sim.run import Run

_USUAL_SAMPLES = 400
_SAMPLING_WORK = 2e10
"""The multiplications that the default number of samples may take."""
_MIN_BATCHES = 16
_MAX_BATCH = 25
_SMALL = 1e-3
"""Below this a sample's second-order infidelity is far more accurate than the error bar."""


@dataclass(frozen=True)
class NoisyRun:
    """Means over the noise."""

    infidelity: float
    sigma: float
    """The standard error of `infidelity`, from sampling."""
    infidelity_after_phases: float
    """After the one rotation of each mode that is best without noise."""
    method: Literal["exact", "sampled", "estimated"]
    """"estimated" is sampled with second-order infidelities, where exact ones cost too much."""
    samples: int
    added_quanta: tuple[float, ...]
    """The phonons that heating, voltage noise and thermal inputs leave on each ion."""

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"added_quanta": list(self.added_quanta)}


def average_noise(run: Run, noise: Noise) -> NoisyRun:
    """Displacements exactly where that is affordable, and what the rest adds by seeded sampling."""
    timeline, size = Timeline(run), 2 * len(run.states)
    sources = Exposure(timeline).sources(noise)
    covariance = np.zeros((size, size)) + sum(source.covariance for source in sources)
    fluctuations = [one for source in sources for one in source.fluctuations]
    quanta = (
        np.vecdot(run.actual.matrix @ covariance, run.actual.matrix).reshape(2, -1).mean(axis=0)
    )

    turned = AffineMap.rotation(best_angles(run.actual, run.target, run.states)) @ run.actual
    errors = run.error, run.target.inverse() @ turned
    exact = _exact(errors, covariance, run.states)
    means = np.array(exact or [infidelity(error, run.states).value for error in errors])
    if exact and not fluctuations:
        return NoisyRun(exact[0], 0.0, min(exact), "exact", 0, tuple(quanta.tolist()))

    # Each sample counts by how much it adds to what is known, which keeps the error bar small.
    judge, batches, rng = _Judge(run.states), [], np.random.default_rng(noise.seed)
    sizes, root = batch_sizes(timeline, noise), square_root(covariance)
    for runs in sizes:
        shifts = [AffineMap(np.eye(size), one) for one in rng.standard_normal((runs, size)) @ root]
        known = shifts if exact else [AffineMap.identity(size // 2)] * runs
        noisy = map(AffineMap.__matmul__, _sampled(timeline, fluctuations, runs, rng), shifts)
        added = [
            [judge(error @ one) - judge(error @ counted) for error in errors]
            for one, counted in zip(noisy, known, strict=True)
        ]
        batches.append(np.mean(added, axis=0))
    whole, after = np.clip(means + np.mean(batches, axis=0), 0, 1).tolist()
    sigma = standard_error(np.array(batches)[:, 0])
    method: Literal["sampled", "estimated"] = "sampled" if judge.exact else "estimated"
    return NoisyRun(whole, sigma, min(whole, after), method, sum(sizes), tuple(quanta.tolist()))


def batch_sizes(timeline: Timeline, noise: Noise) -> list[int]:
    """The samples of a batch share the frequencies of their noise, so errors come from batches."""
    affordable = _SAMPLING_WORK / (len(timeline.cells) * (2 * timeline.omega.shape[1]) ** 3)
    samples = noise.samples or int(np.clip(affordable, 2 * _MIN_BATCHES, _USUAL_SAMPLES))
    batches = max(_MIN_BATCHES, ceil(samples / _MAX_BATCH))
    return [ceil(samples / batches)] * batches


def standard_error(values: Floats) -> float:
    return float(values.std(ddof=1)) / sqrt(len(values))


def _exact(
    errors: Sequence[AffineMap], covariance: Floats, states: Sequence[State]
) -> list[float] | None:
    """The infidelity of each error with the displacements, or None if one costs too much."""
    if not covariance.any():
        return [infidelity(error, states).value for error in errors]
    values = []
    for error in errors:
        if (value := channel_infidelity(error, covariance, states)) is None:
            return None
        values.append(value)
    return values


def _sampled(
    timeline: Timeline, fluctuations: Sequence[Fluctuation], runs: int, rng: np.random.Generator
) -> list[AffineMap]:
    if not fluctuations:
        return [AffineMap.identity(timeline.omega.shape[1])] * runs
    drawn = (one.disturb(rng.standard_normal((runs, one.size)), rng) for one in fluctuations)
    return timeline.errors(reduce(add, drawn))


class _Judge:
    """The infidelity of a sample: exact until that proves too costly, then of second order."""

    def __init__(self, states: Sequence[State]) -> None:
        self.states, self.spread = states, Spread.of(states)
        self.affordable = self.exact = True

    def __call__(self, error: AffineMap) -> float:
        variance = self.spread.variance(generator(error))
        if variance < _SMALL or not self.affordable:
            self.exact &= variance < _SMALL
            return -expm1(-variance)
        found = infidelity(error, self.states)
        self.affordable = found.exact and found.work < WORK_LIMIT / 50
        self.exact &= found.exact
        return found.value
