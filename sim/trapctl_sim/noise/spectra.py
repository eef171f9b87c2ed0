"""Noise spectra, and random signals that have them."""

from dataclasses import dataclass, field
from math import ceil, log
from typing import Self

import numpy as np

from trapctl.arrays import Floats
from trapctl.hardware.filters import Filter, NoFilter
from trapctl.setup.noise import MeasuredSpectrum
from trapctl_sim.noise.timeline import Timeline

_BAND_RATIO = 1.08
"""From one band's lower edge to its upper. Such bands resolve a run's filter function up to about
twelve cycles a run, beyond which white noise has 1 % of its effect."""
_POINT_RATIO = 1.01
"""From one frequency to the next, in the grid on which a spectrum is integrated."""
_SLOWEST = 0.02
"""In cycles a run. Slower noise is steady to 0.1 % of its effect, and makes up one band."""
_FASTEST = 20
"""In cycles a cell. Faster noise averages away, to 0.5 % of a cell's white noise."""
_FAINT = 1e-150
"""A measured density of zero counts as this, so that it has a logarithm."""


@dataclass(frozen=True)
class Spectrum:
    """White, 1/f and measured noise through a filter. Densities are in SI units per √Hz."""

    white: float = 0.0
    flicker: float = 0.0
    measured: MeasuredSpectrum | None = None
    filter: Filter = field(default_factory=NoFilter)

    def power(self, frequency: Floats) -> Floats:
        """The one-sided spectral density behind the filter, at each `frequency` in Hz."""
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
        """The part of `spectrum` above `lowest` Hz that `timeline` can feel."""
        duration = timeline.durations.sum()
        slow = max(lowest, _SLOWEST / (timeline.repeats * duration))
        highest = max(2 * slow, _FASTEST * len(timeline.cells) / duration)
        edges = np.append(lowest, _geometric(slow, highest, _BAND_RATIO))
        knots = spectrum.measured.frequency_hz if spectrum.measured else ()
        points = [_geometric(lowest, highest, _POINT_RATIO), edges, _around(np.array(knots))]
        frequencies = np.unique(np.concatenate(points).clip(lowest, highest))
        power = spectrum.power(frequencies)
        below = np.append(0.0, np.cumsum(np.diff(frequencies) * (power[1:] + power[:-1]) / 2))
        return cls(timeline, frequencies, below, np.interp(edges, frequencies, below))

    @property
    def size(self) -> int:
        """A cosine and a sine for each band."""
        return 2 * (len(self.edges) - 1)

    def integrals(self, rng: np.random.Generator | None) -> Floats:
        """(cells, size): each tone's integral over each cell, for an amplitude of unit variance.

        `rng` draws the tones' frequencies. Without it, each lies at the median of its band's power.
        """
        powers, lengths = np.diff(self.edges), self.timeline.durations[:, None]
        drawn = self.edges[:-1] + (rng.random(len(powers)) if rng else 0.5) * powers
        tones = np.interp(drawn, self.below, self.frequencies)
        # A tone that is slow against a whole program acts alike in all its repeats of the run.
        repeats = self.timeline.repeats
        powers = powers * (1 + (repeats - 1) * np.sinc(repeats * lengths.sum() * tones) ** 2)
        distinct, places = np.unique(lengths, return_inverse=True)
        sizes = np.sqrt(powers) * distinct[:, None] * np.sinc(np.outer(distinct, tones))
        sizes = sizes[places.ravel()]
        # Within one turn single precision is enough, and its sines are ten times quicker.
        turns = np.outer(self.timeline.middles, tones)
        phases = (2 * np.pi * (turns - turns.round())).astype(np.float32)
        return np.hstack([sizes * np.cos(phases), sizes * np.sin(phases)])


def _geometric(low: float, high: float, ratio: float) -> Floats:
    return np.geomspace(low, high, ceil(log(high / low, ratio)) + 1)


def _around(knots: Floats) -> Floats:
    """Points that resolve a measured spectrum: its steep lines, and the jumps at its ends."""
    between = np.linspace(knots[:-1], knots[1:], 32).ravel()
    return np.concatenate([between, knots[:1] * (1 - 1e-9), knots[-1:] * (1 + 1e-9)])
