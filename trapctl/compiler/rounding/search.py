"""Descent on the integer least-squares problem of rounding, over the steps that are allowed.

A search keeps count of what its codes do to the ions, and takes whole steps that cancel it. It has
three kinds of move: a pattern of steps on one channel, a pair of single steps, and a few dozen
steps that are chosen together on a lattice. No move ever breaks a voltage or a slew limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.rounding.lattice import Lattices
from trapctl.gaussian.accuracy import Accuracy
from trapctl.hardware.wiring import Wiring
from trapctl.model.sensitivity import Sensitivity

_FARTHEST = 6
"""No sample strays by more codes than this in all, so that the effects stay linear."""
_PLACES = 256
"""A pattern is tried at about so many samples, which meet a mode at all of its phases."""
_MAX_SWEEPS = 400
"""Every sweep lowers the cost, so this bound only ends a descent that creeps."""
_WORTHWHILE = 0.99
"""A sweep over the patterns, or a pair of steps, has to lower the cost to this share."""
_LATTICE_STEPS = 48
"""The samples in one lattice. Reducing it takes a time that grows as their fourth power."""
_PAIRED_VALUES = 2**19
"""Pairs are sought among no more steps than have so many effects in all."""
_PAIR_SLACK = 1.0
"""A step's partner may be twice as far as the best one, which is found ten times as fast."""
_ALL = slice(None)


def largest_step(wiring: Wiring) -> Ints:
    """(C,): the slew limits of `wiring`, in codes from one sample to the next."""
    steps = np.minimum(wiring.slew * wiring.tick / np.abs(wiring.volts_per_code), 2**31)
    return np.asarray(steps * (1 - 1e-12), int)


def step_sizes(wiring: Wiring, codes: Ints, steps: Ints) -> Floats:
    """How far, in LSB, the DACs' known levels really move if `codes` (..., C) take `steps`.

    A step that would leave the range of codes, or change a static channel, has the size zero.
    """
    low, high = wiring.code_range
    moved = codes + steps
    errors = wiring.level_errors(moved.clip(low, high)) - wiring.level_errors(codes)
    return np.asarray((steps + errors) * ((low <= moved) & (moved <= high) & ~wiring.static))


def best_partners(
    first: Floats, second: Floats, residual: Floats, slack: float = 0.0
) -> tuple[Floats, Ints]:
    """For each of the effects `first` (V, K), find the best partner among `second` (U, K).

    Two effects are good partners if they cancel the `residual` (K,). The result is the norm (V,)
    that each pair leaves, and the partner's place (V,) in `second`. With a `slack`, a partner may
    leave 1 + `slack` times as much as the best one. Only pairs that lower the norm are sought, and
    the others leave infinity.
    """
    reach = float(np.linalg.norm(residual))
    left, partners = KDTree(second).query(-residual - first, eps=slack, distance_upper_bound=reach)
    return np.asarray(left), np.minimum(partners, len(second) - 1)


class RampSearch:
    """Changes the samples of a ramp. In each method, `weights` (K,) say what each effect counts.

    Args:
        rows: (T + 2, C): the codes that may change, between two rows that stay. They are changed
            in place.
        effects: (K,): what the codes do to the ions beyond what is wanted.
        sensitivity: What one code on each of the T samples adds to the effects.
    """

    def __init__(self, rows: Ints, effects: Complexes, sensitivity: Sensitivity) -> None:
        self.rows, self.effects, self._sensitivity = rows, effects, sensitivity
        self._wiring = sensitivity.electronics.wiring
        self._accuracy = Accuracy.for_chain(sensitivity.kicks.stop // 3)
        self._low = np.maximum(rows - _FARTHEST, self._wiring.code_range[0])
        self._high = np.minimum(rows + _FARTHEST, self._wiring.code_range[1])
        self._largest_step = largest_step(self._wiring)
        self._random = np.random.default_rng(0)

    def add_patterns(self, pattern: Ints, weights: Floats, least: float) -> None:
        """Add ± `pattern` wherever that removes an effect of at least `least`, best place first."""
        count, modes = len(self.rows) - 1 - len(pattern), self._sensitivity.modes
        tried = min(count, round(_PLACES / sqrt(self._accuracy.tolerance_factor)))
        places = np.arange(tried) * (count - 1) // max(tried - 1, 1)
        gains, precision = self._sensitivity.gains, self._accuracy.precision
        tables = [
            _PatternEffects.of(channels, kernel, pattern, places, gains, weights, precision)
            for channels, kernel in self._sensitivity.kernels
        ]
        residual = self.effects * weights
        flat = residual.view(float)
        for _ in range(_MAX_SWEEPS):
            cost = flat @ flat
            offers = [offer for table in tables for offer in table.best(residual, 4 + 2 * modes)]
            # Each offer that is taken changes what the others are worth.
            for _, channel, place, effect in sorted(offers, key=lambda offer: -offer[0]):
                overlap = effect @ flat
                sign = -1 if overlap > 0 else 1
                size = self._size(sign, places[place], channel) if len(pattern) == 1 else sign
                gain = -2 * size * overlap - size**2 * (effect @ effect)
                if gain > least**2 and self._add(sign * pattern, places[place], channel):
                    flat += size * effect
            if flat @ flat > _WORTHWHILE * cost:
                break
        self.effects = residual / weights

    def add_pair(self, weights: Floats) -> bool:
        """Take the two single steps that together cancel the most, and tell whether any helped.

        On uneven levels every step has a size of its own, so there are thousands of different
        effects to choose from.
        """
        signs = np.array([1, -1])
        sizes = step_sizes(self._wiring, self.rows[1:-1], signs[:, None, None])
        steps = np.argwhere(sizes)
        sides, samples, channels = steps[:: 1 + 2 * len(steps) * len(weights) // _PAIRED_VALUES].T
        if len(samples) < 2:
            return False
        effects = (self._sensitivity.at(samples, channels) * sizes[sides, samples, channels]).T
        weighted, residual = np.ascontiguousarray(effects * weights), self.effects * weights
        flat = weighted.view(float)
        left, partners = best_partners(flat, flat, residual.view(float), _PAIR_SLACK)
        left[(samples == samples[partners]) & (channels == channels[partners])] = np.inf
        helpful = np.flatnonzero(left**2 < _WORTHWHILE * _cost(self.effects, weights))
        for best in helpful[np.argsort(left[helpful])]:
            pair = [best, partners[best]]
            if self._take(samples[pair], channels[pair], signs[sides[pair]]):
                self.effects = self.effects + effects[pair].sum(axis=0)
                return True
        return False

    def add_lattice_steps(self, weights: Floats) -> None:
        """Change a few dozen samples together, if that helps. The DACs' steps must be equal.

        An effect of 1/`weights` counts as much as a change of one code.
        """
        usable = np.concatenate([channels for channels, _ in self._sensitivity.kernels])
        count = (len(self.rows) - 2) * len(usable)
        picks = self._random.choice(count, min(count, _LATTICE_STEPS), replace=False)
        samples, channels = picks // len(usable), usable[picks % len(usable)]
        per_code = self._sensitivity.at(samples, channels)
        columns, aim = per_code * weights[:, None], -self.effects * weights
        basis = np.vstack([columns.real, columns.imag, np.eye(len(samples))])
        target = np.concatenate([aim.real, aim.imag, np.zeros(len(samples))])
        steps = Lattices.spanned_by(basis[None]).nearest(0, target[None])[0].astype(int)
        effects = self.effects + per_code @ steps
        helps = _cost(effects, weights) < _cost(self.effects, weights)
        if helps and self._take(samples, channels, steps):
            self.effects = effects

    def _size(self, sign: int, sample: int, channel: int) -> float:
        """How far in LSB one sample's level moves with a step of one code up or down."""
        if not self._wiring.knows_levels or channel not in self._wiring.converters:
            return sign
        codes = self.rows[sample + 1, channel] + np.array([0, sign])
        errors = self._wiring.converters[channel].errors(
            codes.clip(*self._wiring.code_range[:, channel])
        )
        return sign + float(errors[1] - errors[0])

    def _add(self, pattern: Ints, place: int, channel: int) -> bool:
        """Add `pattern` to one `channel` from the sample `place` on, if the limits allow it."""
        samples = slice(place, place + len(pattern) + 2)
        changed = self.rows[samples, channel].copy()
        changed[1:-1] += pattern
        if allowed := self._allows(changed, samples, channel):
            self.rows[samples, channel] = changed
        return allowed

    def _take(self, samples: Ints, channels: Ints, steps: Ints) -> bool:
        """Take `steps` on some `samples` of some `channels`, if the limits allow them all."""
        rows = self.rows.copy()
        rows[samples + 1, channels] += steps
        if allowed := self._allows(rows):
            self.rows[:] = rows
        return allowed

    def _allows(self, codes: Ints, samples: slice = _ALL, channels: int | slice = _ALL) -> bool:
        inside = (self._low[samples, channels] <= codes) & (codes <= self._high[samples, channels])
        gentle = abs(codes[1:] - codes[:-1]) <= self._largest_step[channels]
        return bool(inside.all() and gentle.all())


def _cost(effects: Complexes, weights: Floats) -> float:
    return float(np.square(np.abs(effects) * weights).sum())


@dataclass(frozen=True, eq=False)
class _PatternEffects:
    """A pattern at place p of channel c has the weighted effects shapes[p, :, c] · gains[c]."""

    channels: Ints
    """(C,): those that share one filter."""
    shapes: Complexes
    """(P, K, C), or (P, K, 1) if it is the same for all of the channels."""
    gains: Floats
    """(C, K)."""
    precision: type[np.floating]
    """The number type in which the places are ranked."""

    @classmethod
    def of(
        cls,
        channels: Ints,
        kernel: Complexes,
        pattern: Ints,
        places: Ints,
        gains: Floats,
        weights: Floats,
        precision: type[np.floating],
    ) -> Self:
        """The effects of `pattern` at `places`, from a `Sensitivity`'s `kernel` and `gains`."""
        shapes = sum(k * kernel[n:].take(places, 0) for n, k in enumerate(pattern.tolist()) if k)
        # Gains of at most one keep every product within the range of single precision.
        largest = np.abs(gains).max(axis=1, initial=np.finfo(float).tiny)
        scaled = np.asarray(shapes * (weights * largest)[:, None])
        return cls(channels, scaled, gains.T[channels] / largest, precision)

    def best(self, residual: Complexes, count: int) -> Iterator[tuple[float, int, int, Floats]]:
        """The `count` channels that can lower |`residual`|² the most, each at its best place.

        Each comes as its benefit, the channel, the place, and its effects (2K,) as real numbers.
        """
        overlaps = _summed(self._ranking_gains, self.shapes * residual.conj()[:, None])
        benefits = 2 * np.abs(overlaps) - self._squared_norms
        places = benefits.argmax(axis=1)
        most = benefits[np.arange(len(places)), places]
        chosen = np.argsort(-most, kind="stable")[:count]
        places = places[chosen]
        effects = self.shapes[places, :, chosen % self.shapes.shape[2]] * self.gains[chosen]
        columns = (column.tolist() for column in (most[chosen], self.channels[chosen], places))
        return zip(*columns, effects.view(float), strict=True)

    @cached_property
    def _squared_norms(self) -> Floats:
        """(C, P): the squared norm of the effects of each channel at each place."""
        return _summed(self.gains**2, np.abs(self.shapes) ** 2)

    @cached_property
    def _ranking_gains(self) -> Floats:
        return self.gains.astype(self.precision, copy=False)


def _summed(gains: Floats, shapes: Complexes | Floats) -> Floats:
    """(C, P): Re Σ_k `gains` (C, K) times `shapes` (P, K, C or 1), in the precision of `gains`."""
    if shapes.shape[2] == 1:
        return np.asarray(gains @ shapes[..., 0].real.astype(gains.dtype).T)
    return np.asarray(np.einsum("pkc,ck->cp", shapes.real, gains))
