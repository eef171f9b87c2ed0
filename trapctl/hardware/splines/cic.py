"""Fastino's interpolator, which turns one input in every `rate` frames into a smooth output."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from trapctl.arrays import Bools, Floats, Ints

ORDER = 3
_DOUBT = np.arange(-3, 4)
"""How far dropped bits can move a least-squares estimate of an input."""


def interpolate(inputs: Ints, rate: int, before: int = 0) -> Ints:
    """The signed codes (K·rate,) that the gateware makes of inputs (K,), from rest at `before`.

    The gain is one only if `rate` is a power of two.
    """
    return _low_bits_dropped(_sums(inputs, rate, before), rate)


@dataclass(frozen=True)
class Interpolator:
    """Ramps at a `rate` that is a power of two. Their last three inputs let the output settle."""

    rate: int

    @property
    def granularity(self) -> int:
        return self.rate

    @property
    def min_ticks(self) -> int:
        return ORDER * self.rate

    def pieces(self, ticks: int) -> list[slice]:
        """A ramp is not cut, since the output of each input overlaps that of the next."""
        return [slice(0, ticks)]

    def closest(self, exact: Floats, before: int, after: int) -> Ints:
        """The playable codes (T,) that fit one channel's ramp (T,) best."""
        return interpolate(self._fit(exact, before, after), self.rate, before)

    def alternatives(self, exact: Floats, before: int, after: int) -> Iterator[tuple[slice, Ints]]:
        """Each piece of one channel's ramp, with playable codes (V, length) near it.

        An input acts on its own frames and on those of the next three. So the first three inputs
        of every six can each be one code off, and leave the other pieces as they are.
        """
        best, rate = self._fit(exact, before, after), self.rate
        sums, free = _sums(best, rate, before), len(best) - ORDER
        for first in range(0, max(free, 1), 2 * ORDER):
            count = min(ORDER, free - first)
            last = first + 2 * ORDER if first + 2 * ORDER < free else len(best)
            changes = np.array(list(product((0, 1, -1), repeat=count)), np.int64)
            changes = changes[_fit_16_bits(best[first : first + count] + changes)]
            piece = slice(first * rate, last * rate)
            changed = sums[piece] + changes @ _responses(rate, last - first)[:count]
            yield piece, _low_bits_dropped(changed, rate)

    def inputs(self, codes: Ints, before: int, after: int) -> Ints | None:
        """Inputs that play exactly as one channel's ramp (T,), if there are any."""
        if len(codes) % self.rate or len(codes) < self.min_ticks:
            return None
        guess = self._fit(codes, before, after)
        weights = _responses(self.rate, ORDER + 1).reshape(ORDER + 1, self.rate)[::-1]
        paths = np.full((1, ORDER), before, np.int64)
        for k, frames in enumerate(codes.reshape(-1, self.rate)):
            tried = guess[k] + (_DOUBT if k < len(guess) - ORDER else np.zeros(1, np.int64))
            paths = np.column_stack([paths.repeat(len(tried), axis=0), np.tile(tried, len(paths))])
            played = paths[:, -ORDER - 1 :] @ weights // self.rate**ORDER
            paths = paths[(played == frames).all(axis=1) & _fit_16_bits(paths[:, -1:])]
            # Paths that end alike have the same future, so one of them is enough.
            paths = paths[np.unique(paths[:, -ORDER:], axis=0, return_index=True)[1]]
        return paths[0, ORDER:] if len(paths) else None

    def _fit(self, codes: Ints | Floats, before: int, after: int) -> Ints:
        inputs = np.full(len(codes) // self.rate, after, np.int64)
        # Dropped bits lose half a code on average.
        missing = codes + 0.5 - interpolate(inputs, self.rate, before)
        inputs[:-ORDER] += np.rint(_inverse(self.rate, len(inputs)) @ missing).astype(np.int64)
        return inputs


def _sums(inputs: Ints, rate: int, before: int = 0) -> Ints:
    """The output (K·rate,) for inputs (K,) from rest at `before`, with all its low bits."""
    sums = np.repeat(np.append([before] * ORDER, inputs).astype(np.int64), rate)
    for _ in range(ORDER):
        sums = np.convolve(sums, np.ones(rate, np.int64))[: len(sums)]
    return sums[ORDER * rate :]


def _low_bits_dropped(sums: Ints, rate: int) -> Ints:
    return np.asarray(sums >> (rate**ORDER - 1).bit_length())


def _fit_16_bits(rows: Ints) -> Bools:
    return np.asarray((rows == rows.astype(np.int16)).all(axis=1))


@lru_cache(maxsize=16)
def _responses(rate: int, inputs: int) -> Ints:
    """(K − 3, K·rate): what a 1 on each of K `inputs` but the last three adds to the `_sums`."""
    responses = np.zeros((inputs - ORDER, inputs * rate), np.int64)
    for k, row in enumerate(responses):
        row[k * rate : (k + ORDER + 1) * rate] = _sums(np.array([1, 0, 0, 0]), rate)
    return responses


@lru_cache(maxsize=16)
def _inverse(rate: int, inputs: int) -> Floats:
    """The least-squares map from a ramp's codes to all of its inputs but the last three."""
    forward = _responses(rate, inputs) / rate**ORDER
    return np.linalg.solve(forward @ forward.T, forward)
