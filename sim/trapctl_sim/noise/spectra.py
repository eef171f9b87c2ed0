"""Noise spectra, and random signals that have them."""

from dataclasses import dataclass, field
from math import ceil, log
from typing import Self

import numpy as np
from scipy.integrate import cumulative_trapezoid

from trapctl.arrays import Floats
from trapctl.hardware.filters import Filter, NoFilter
from trapctl.setup.noise import MeasuredSpectrum
from trapctl_sim.noise.timeline import Timeline

_BAND_RATIO = 1.08
_POINT_RATIO = 1.01
_SLOWEST = 0.02
"""In cycles a run. All slower noise makes up one band."""
_FASTEST = 20
"""In cycles a cell. Faster noise averages away."""
_FAINT = 1e-150


@dataclass(frozen=True)
class Spectrum:
    """White, 1/f and measured noise through a filter. Densities are in SI units per √Hz."""

    white: float = 0.0
    flicker: float = 0.0
    measured: MeasuredSpectrum | None = None
    filter: Filter = field(default_factory=NoFilter)

    def power(self, frequency: Floats) -> Floats:
        """The one-sided spectral density."""
        power = self.white**2 + self.flicker**2 / frequency
        if (measured := self.measured) is not None:
            known = np.log(measured.frequency_hz), np.log(np.maximum(measured.density, _FAINT))
            density = np.exp(np.interp(np.log(frequency), *known, left=-np.inf, right=-np.inf))
            power = power + np.square(density * measured.UNIT[1])
        return np.asarray(power * np.abs(self.filter.transfer(frequency)) ** 2)


@dataclass(frozen=True, eq=False)
class Tones:
    """A spectrum as one tone in each of many narrow bands.

    Each tone has its band's whole power, at a frequency drawn by where that power lies. So the
    correlations are right on average, for a line of the mains as for white noise.
    """

    timeline: Timeline
    frequencies: Floats
    below: Floats
    """The power below each of `frequencies`."""
    edges: Floats
    """The power below each edge of the bands."""

    @classmethod
    def of(cls, spectrum: Spectrum, timeline: Timeline, lowest: float) -> Self:
        """The noise above `lowest` Hz that a timeline can feel."""
        duration = timeline.durations.sum()
        slow = max(lowest, _SLOWEST / duration)
        highest = max(2 * slow, _FASTEST * len(timeline.cells) / duration)
        edges = np.append(lowest, _geometric(slow, highest, _BAND_RATIO))
        knots = spectrum.measured.frequency_hz if spectrum.measured else ()
        points = [_geometric(lowest, highest, _POINT_RATIO), edges, _around(np.array(knots))]
        frequencies = np.unique(np.concatenate(points).clip(lowest, highest))
        below = cumulative_trapezoid(spectrum.power(frequencies), frequencies, initial=0)
        return cls(timeline, frequencies, below, np.interp(edges, frequencies, below))

    @property
    def size(self) -> int:
        """A cosine and a sine for each band."""
        return 2 * (len(self.edges) - 1)

    def integrals(self, rng: np.random.Generator) -> Floats:
        """(cells, size): each tone's integral over each cell, for an amplitude of unit variance."""
        powers, lengths = np.diff(self.edges), self.timeline.durations[:, None]
        drawn = self.edges[:-1] + rng.random(len(powers)) * powers
        tones = np.interp(drawn, self.below, self.frequencies)
        sizes = np.sqrt(powers) * lengths * np.sinc(lengths * tones)
        phases = 2 * np.pi * np.outer(self.timeline.middles, tones)
        return np.hstack([sizes * np.cos(phases), sizes * np.sin(phases)])


def _geometric(low: float, high: float, ratio: float) -> Floats:
    return np.geomspace(low, high, ceil(log(high / low, ratio)) + 1)


def _around(knots: Floats) -> Floats:
    """Points that resolve a measured spectrum: its steep lines, and the jumps at its ends."""
    between = np.linspace(knots[:-1], knots[1:], 32).ravel()
    return np.concatenate([between, knots[:1] * (1 - 1e-9), knots[-1:] * (1 + 1e-9)])
