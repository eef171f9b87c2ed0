"""DAC codes on a tick grid: all that a device needs in order to play."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.errors import InputError

CODE = np.dtype("<i4")
_FOLD = 64
"""The number of rows that `_span` lays side by side, since NumPy reduces long rows fastest."""
_BLOCK_CODES = 2**17
"""The number of codes that `_largest_step` takes at once: 512 KiB, which fit a CPU's cache."""


@dataclass(frozen=True)
class Output:
    """One column of codes. The DAC puts out code × volts_per_code + zero_volts."""

    name: str
    volts_per_code: float
    zero_volts: float
    min_code: int
    max_code: int


@dataclass(frozen=True, eq=False)
class Segment:
    """A ramp, with a row of `codes` (T, C) for each tick, or a hold, with one row for all."""

    codes: Ints
    ticks: int

    def __post_init__(self) -> None:
        if self.codes.ndim != 2 or self.ticks < 1 or len(self.codes) not in (1, self.ticks):
            raise InputError("a segment needs one row of codes, or one for each of its ticks.")
        codes = np.ascontiguousarray(self.codes, CODE) if self.codes.dtype.kind in "iu" else None
        if codes is None or (self.codes.dtype != CODE and (codes != self.codes).any()):
            raise InputError("codes must be whole numbers of at most 32 bits.")
        frozen = codes.view()
        frozen.flags.writeable = False
        object.__setattr__(self, "codes", frozen)

    @classmethod
    def ramp(cls, codes: Ints) -> Self:
        return cls(codes, len(codes))

    @classmethod
    def hold(cls, row: Ints, ticks: int) -> Self:
        return cls(row[None], ticks)

    @property
    def is_hold(self) -> bool:
        return len(self.codes) == 1

    @cached_property
    def digest(self) -> bytes:
        """SHA-256 of the ticks and rows, as little-endian int64, and then of the codes."""
        digest = hashlib.sha256(np.array([self.ticks, len(self.codes)], "<i8").tobytes())
        digest.update(self.codes.data)
        return digest.digest()


@dataclass(frozen=True, eq=False)
class Codes:
    """Segments that play back to back. The outputs rest at the first row before, the last after.

    A segment that recurs may be the same object, which is then stored and sent once.
    """

    tick: float
    outputs: tuple[Output, ...]
    segments: tuple[Segment, ...]

    def __post_init__(self) -> None:
        if not (0 < self.tick < np.inf and self.segments and self.outputs):
            raise InputError("a waveform needs a positive tick, a channel and a segment.")
        if any(segment.codes.shape[1] != len(self.outputs) for segment in self.segments):
            raise InputError(f"every segment needs codes for all {len(self.outputs)} channels.")

    @property
    def ticks(self) -> int:
        return sum(segment.ticks for segment in self.segments)

    @property
    def duration(self) -> float:
        return self.ticks * self.tick

    @property
    def idle(self) -> Ints:
        """The row (C,) that traps the ions before the waveform plays."""
        return np.asarray(self.segments[0].codes[0])

    @property
    def final(self) -> Ints:
        """The row (C,) that traps the ions afterwards.

        After a move or a retuning it is not `idle`.
        """
        return np.asarray(self.segments[-1].codes[-1])

    @cached_property
    def library(self) -> tuple[tuple[Segment, ...], tuple[int, ...]]:
        """The distinct segments, and the order in which they play."""
        distinct = {segment.digest: segment for segment in self.segments}
        places = {digest: place for place, digest in enumerate(distinct)}
        return tuple(distinct.values()), tuple(places[s.digest] for s in self.segments)

    @cached_property
    def extremes(self) -> Ints:
        """(2, C): the lowest and the highest code of each channel."""
        return _span(np.concatenate([_span(segment.codes) for segment in self.library[0]]))

    @cached_property
    def largest_steps(self) -> Ints:
        """(C,): each channel's largest change of code from one tick to the next."""
        distinct, order = self.library
        largest = np.zeros(len(self.outputs), np.int64)
        for segment in distinct:
            largest = np.maximum(largest, _largest_step(segment.codes))
        for before, after in set(pairwise(order)):
            step = distinct[after].codes[0] - distinct[before].codes[-1]
            largest = np.maximum(largest, np.abs(step))
        return largest

    @cached_property
    def checksum(self) -> str:
        """SHA-256 of the tick, the outputs and each segment's digest, in hexadecimal."""
        digest = hashlib.sha256(np.array(self.tick, "<f8").tobytes())
        for out in self.outputs:
            scale = [out.volts_per_code, out.zero_volts, out.min_code, out.max_code]
            digest.update(out.name.encode() + b"\0" + np.array(scale, "<f8").tobytes())
        for segment in self.segments:
            digest.update(segment.digest)
        return digest.hexdigest()

    def of(self, columns: list[int]) -> "Codes":
        """The waveform of some `columns` alone."""
        if columns == list(range(len(self.outputs))):
            return self
        distinct, order = self.library
        narrow = [Segment(segment.codes[:, columns], segment.ticks) for segment in distinct]
        outputs = tuple(self.outputs[column] for column in columns)
        return Codes(self.tick, outputs, tuple(narrow[place] for place in order))

    def volts(self, codes: Ints) -> Floats:
        """What the DACs put out for `codes` (..., C), before any gain or filter."""
        step, zero = np.array([(out.volts_per_code, out.zero_volts) for out in self.outputs]).T
        return np.asarray(codes * step + zero)


def _span(block: Ints) -> Ints:
    """The least and the greatest value (2, C) in each column of `block` (T, C)."""
    whole, channels = len(block) - len(block) % _FOLD, block.shape[1]
    if whole > _FOLD:
        # NumPy reduces long rows far faster than short ones, so lay many side by side.
        wide = block[:whole].reshape(-1, _FOLD * channels)
        folded = np.reshape([wide.min(axis=0), wide.max(axis=0)], (-1, channels))
        block = np.concatenate([folded, block[whole:]])
    return np.array([block.min(axis=0), block.max(axis=0)])


def _largest_step(codes: Ints) -> Ints:
    """The largest change (C,) between consecutive rows of `codes` (T, C).

    The rows are taken a block at a time, so that their differences stay in the CPU's cache.
    """
    rows = max(_FOLD, _BLOCK_CODES // codes.shape[1])
    largest = np.zeros(codes.shape[1], np.int64)
    for start in range(0, len(codes) - 1, rows):
        steps = _span(np.diff(codes[start : start + rows + 1], axis=0))
        largest = np.maximum(largest, np.abs(steps).max(axis=0))
    return largest
