"""Small whole changes to the samples of a ramp, chosen to cancel its effects on the ions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil, floor, sqrt

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints, in_quick_precision
from trapctl.compiler.long_chains import leniency
from trapctl.compiler.rounding.lattice import Lattices
from trapctl.hardware.wiring import Wiring
from trapctl.model.susceptibility import Susceptibility
from trapctl.units import ANGULAR_KHZ

_PATTERN_LENGTH = 24
_LARGEST_NUDGE = 3
_FARTHEST = 6
"""No sample strays by more codes than this, in all."""
_BAND_GRID = 100 * ANGULAR_KHZ
_PLACES = 256
"""Patterns are tried at about this many samples, and at fewer in a long chain."""
_MAX_SWEEPS = 400
_JOINT_SAMPLES = 48
_OTHER_MODES = 0.01
"""What a pattern's gain counts for at the frequencies of modes that carry no state."""
_ALL = slice(None)

Bands = tuple[tuple[float, float], tuple[float, float]]
"""The range of the computing modes' ω, and that of the other modes'."""


class Nudger:
    """Changes the ramp `rows[1:-1]`, between two holds, and keeps count of its effects (K,).

    `weights` (K,) say how much each effect counts. No change ever breaks a limit.
    """

    def __init__(
        self, rows: Ints, effects: Complexes, susceptibility: Susceptibility, wiring: Wiring
    ) -> None:
        self.rows, self.effects = rows, effects
        self._susceptibility = susceptibility
        low, high = wiring.code_range
        self._low, self._high = (
            np.maximum(rows - _FARTHEST, low),
            np.minimum(rows + _FARTHEST, high),
        )
        self._step = largest_step(wiring)
        self._random = np.random.default_rng(0)

    def greedily(self, pattern: Ints, weights: Floats, least: float) -> None:
        """Add ± `pattern` wherever that removes an effect of at least `least`, best place first."""
        count = len(self.rows) - 1 - len(pattern)
        tried = min(count, round(_PLACES / sqrt(leniency(self._susceptibility.modes))))
        places = np.arange(tried) * (count - 1) // max(tried - 1, 1)
        choices = [
            _Choices.of(channels, kernel, pattern, places, self._susceptibility.gains, weights)
            for channels, kernel in self._susceptibility.kernels
        ]
        offered = 4 + 2 * self._susceptibility.modes
        miss = self.effects * weights
        flat = miss.view(float)
        for _ in range(_MAX_SWEEPS):
            cost = flat @ flat
            offers = [offer for one in choices for offer in one.best(miss, offered)]
            # Each offer that is taken changes what the others are worth.
            for _, channel, place, effect in sorted(offers, key=lambda offer: -offer[0]):
                overlap = effect @ flat
                sign = -1 if overlap > 0 else 1
                helps = 2 * abs(overlap) - effect @ effect > least**2
                if helps and self._add(sign * pattern, places[place], channel):
                    flat += sign * effect
            if flat @ flat > 0.99 * cost:
                break
        self.effects = miss / weights

    def jointly(self, weights: Floats) -> None:
        """Change a few dozen samples together, as a closest-vector problem, if that helps.

        An effect of 1/`weights` counts as much as one code.
        """
        usable = np.concatenate([channels for channels, _ in self._susceptibility.kernels])
        count = (len(self.rows) - 2) * len(usable)
        picks = self._random.choice(count, min(count, _JOINT_SAMPLES), replace=False)
        samples, channels = picks // len(usable), usable[picks % len(usable)]
        chosen = self._susceptibility.at(samples, channels)
        columns = chosen * weights[:, None]
        lattice = Lattices.spanned_by(
            np.vstack([columns.real, columns.imag, np.eye(len(samples))])[None]
        )
        aim = -self.effects * weights
        target = np.concatenate([aim.real, aim.imag, np.zeros(len(samples))])
        steps = lattice.nearest(0, target[None])[0]
        rows, effects = self.rows.copy(), self.effects + chosen @ steps
        rows[samples + 1, channels] += steps.astype(int)
        if self._cost(effects, weights) < self._cost(self.effects, weights) and self._allows(rows):
            self.rows, self.effects = rows, effects

    def _add(self, pattern: Ints, place: int, channel: int) -> bool:
        samples = slice(place, place + len(pattern) + 2)
        nudged = self.rows[samples, channel].copy()
        nudged[1:-1] += pattern
        if allowed := self._allows(nudged, samples, channel):
            self.rows[samples, channel] = nudged
        return allowed

    def _allows(self, codes: Ints, samples: slice = _ALL, channels: int | slice = _ALL) -> bool:
        inside = (self._low[samples, channels] <= codes) & (codes <= self._high[samples, channels])
        return bool(inside.all() and (abs(codes[1:] - codes[:-1]) <= self._step[channels]).all())

    @staticmethod
    def _cost(effects: Complexes, weights: Floats) -> float:
        return float(np.square(np.abs(effects) * weights).sum())


@dataclass(frozen=True, eq=False)
class _Choices:
    """A pattern at place p of channel c has the weighted effects shapes[p, :, c] · gains[c]."""

    channels: Ints
    shapes: Complexes
    """(P, K, C), or (P, K, 1) for all channels alike."""
    gains: Floats
    """(C, K)."""

    @classmethod
    def of(
        cls,
        channels: Ints,
        kernel: Complexes,
        pattern: Ints,
        places: Ints,
        gains: Floats,
        weights: Floats,
    ) -> "_Choices":
        shapes = sum(k * kernel[n:].take(places, 0) for n, k in enumerate(pattern.tolist()) if k)
        # Gains of at most one keep every product within the range of single precision.
        largest = np.abs(gains).max(axis=1, initial=np.finfo(float).tiny)
        scaled = np.asarray(shapes * (weights * largest)[:, None])
        return cls(channels, scaled, gains.T[channels] / largest)

    def best(self, miss: Complexes, count: int) -> Iterator[tuple[float, int, int, Floats]]:
        """The `count` channels that can lower |`miss`|² the most, each at its best place.

        Each comes as its benefit, the channel, the place, and its effects (2K,) as real numbers.
        """
        overlaps = _summed(self._quick_gains, self.shapes * miss.conj()[:, None])
        benefits = 2 * np.abs(overlaps) - self._sizes
        places = benefits.argmax(axis=1)
        most = benefits[np.arange(len(places)), places]
        chosen = np.argsort(-most, kind="stable")[:count]
        places = places[chosen]
        effects = self.shapes[places, :, chosen % self.shapes.shape[2]] * self.gains[chosen]
        columns = (column.tolist() for column in (most[chosen], self.channels[chosen], places))
        return zip(*columns, effects.view(float), strict=True)

    @cached_property
    def _sizes(self) -> Floats:
        """(C, P): the squared norm of each choice's effects."""
        return _summed(self.gains**2, np.abs(self.shapes) ** 2)

    @cached_property
    def _quick_gains(self) -> Floats:
        return in_quick_precision(self.gains)


def _summed(gains: Floats, shapes: Complexes | Floats) -> Floats:
    """(C, P): Re Σ_k `gains` (C, K) times `shapes` (P, K, C or 1), in the precision of `gains`."""
    if shapes.shape[2] == 1:
        return np.asarray(gains @ shapes[..., 0].real.astype(gains.dtype).T)
    return np.asarray(np.einsum("pkc,ck->cp", shapes.real, gains))


def weak_patterns(bands: Bands, tick: float, samples: int) -> list[tuple[float, Ints]]:
    """One sample, then patterns that all but cancel within the first of `bands`, with their gains.

    They are weak within the second too. None is longer than `samples`, which last a `tick` each.
    """
    own, others = (
        (floor(low / _BAND_GRID) * _BAND_GRID * tick, ceil(high / _BAND_GRID) * _BAND_GRID * tick)
        for low, high in bands
    )
    return _patterns((own, others), min(_PATTERN_LENGTH, samples))


def largest_step(wiring: Wiring) -> Ints:
    """(C,): the slew limits, in codes from one sample to the next."""
    steps = np.minimum(wiring.slew * wiring.tick / np.abs(wiring.volts_per_code), 2**31)
    return np.asarray(steps * (1 - 1e-12), int)


@lru_cache(maxsize=256)
def _patterns(bands: Bands, length: int) -> list[tuple[float, Ints]]:
    per_sample = np.array([np.linspace(low, high, 12) for low, high in bands])
    angles = per_sample[..., None] * np.arange(length)
    band, others = np.concatenate([np.cos(angles), np.sin(angles)], axis=1) / sqrt(12)
    both = np.vstack([band, _OTHER_MODES * others])
    bases = np.array([np.vstack([np.eye(length), 3.0**power * both]) for power in range(1, 11)])
    patterns: list[tuple[float, Ints]] = [(1.0, np.ones(1, int))]
    for pattern in Lattices.spanned_by(bases).combinations[..., 0]:
        strength = float(np.linalg.norm(band @ pattern))
        if strength < patterns[-1][0] / 2 and np.abs(pattern).max() <= _LARGEST_NUDGE:
            patterns.append((strength, np.trim_zeros(pattern.astype(int))))
    return patterns
