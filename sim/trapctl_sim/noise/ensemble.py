"""The runs that some sources of noise make of one run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import ceil, sqrt
from operator import add

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.setup.noise import Noise
from trapctl_sim.noise.channel import square_root
from trapctl_sim.noise.sources import Fluctuation, Source
from trapctl_sim.noise.timeline import Disturbance, Timeline

_USUAL_SAMPLES = 400
_SAMPLING_WORK = 2e10
"""The multiplications that the default number of samples may take."""
_MIN_BATCHES = 16
_MAX_BATCH = 25


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Each run's noise is a map that has the same effect if it acts on the input instead."""

    timeline: Timeline
    sources: Sequence[Source]

    @cached_property
    def covariance(self) -> Floats:
        """(2N, 2N): that of the random displacement."""
        size = 2 * self.timeline.omega.shape[1]
        return np.zeros((size, size)) + sum(source.covariance for source in self.sources)

    @cached_property
    def fluctuations(self) -> list[Fluctuation]:
        return [one for source in self.sources for one in source.fluctuations]

    @property
    def added_quanta(self) -> Floats:
        """(N,): the phonons that the random displacement leaves on each mode."""
        matrix = self.timeline.run.actual.matrix
        return np.asarray(np.vecdot(matrix @ self.covariance, matrix).reshape(2, -1).mean(axis=0))

    def displacements(self, runs: int, rng: np.random.Generator) -> list[AffineMap]:
        """The random displacement of so many runs."""
        size = len(self.covariance)
        shifts = rng.standard_normal((runs, size)) @ self._root
        return [AffineMap(np.eye(size), shift) for shift in shifts]

    def fluctuated(self, runs: int, rng: np.random.Generator) -> list[AffineMap]:
        """The rest of the noise of so many runs, which share the frequencies of their tones."""
        return self.timeline.errors(self._disturbance(runs, rng))

    def opposites(self, pairs: int, rng: np.random.Generator) -> list[AffineMap]:
        """The whole noise of pairs of runs with opposite signs, whose mean has no first order."""
        disturbance, shifts = self._disturbance(pairs, rng), self.displacements(pairs, rng)
        opposite = Disturbance(-disturbance.angles, -disturbance.kicks)
        errors = [*self.timeline.errors(disturbance), *self.timeline.errors(opposite)]
        shifts += [shift.inverse() for shift in shifts]
        return [error @ shift for error, shift in zip(errors, shifts, strict=True)]

    def _disturbance(self, runs: int, rng: np.random.Generator) -> Disturbance:
        cells, ions = self.timeline.omega.shape
        drawn = (one.disturb(one.numbers(runs, rng), rng) for one in self.fluctuations)
        return reduce(add, drawn, Disturbance(np.zeros((cells, runs, ions))))

    @cached_property
    def _root(self) -> Floats:
        return square_root(self.covariance)


def batch_sizes(timeline: Timeline, noise: Noise) -> list[int]:
    """The samples of a batch share the frequencies of their noise, so errors come from batches."""
    affordable = _SAMPLING_WORK / (len(timeline.cells) * (2 * timeline.omega.shape[1]) ** 3)
    samples = noise.samples or int(np.clip(affordable, 2 * _MIN_BATCHES, _USUAL_SAMPLES))
    batches = max(_MIN_BATCHES, ceil(samples / _MAX_BATCH))
    return [ceil(samples / batches)] * batches


def standard_error(values: Floats) -> float:
    """That of the mean of independent `values`."""
    return float(values.std(ddof=1)) / sqrt(len(values))
