"""Codes cut again to suit an instrument's memory, with no change to the samples that play.

A ramp that is too short borrows ticks from the holds beside it, and the rest of a hold becomes
one short block that the sequencer repeats. Only the very end is padded, with the final codes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from trapctl.arrays import Ints
from trapctl.errors import UnreachableError
from trapctl.hardware.codes import Codes, Segment


@dataclass(frozen=True)
class Memory:
    """The rules of one output's waveform memory. One step and one repeat mean no sequencer."""

    samples: int
    min_length: int = 1
    granularity: int = 1
    """The length of a block is a multiple of this."""
    page: int = 1
    """A block takes up a multiple of this."""
    max_steps: int = 1
    max_repeats: int = 1

    def fitted(self, length: int) -> int:
        """The shortest allowed length that is at least `length`."""
        return _round_up(max(length, self.min_length), self.granularity)


@dataclass(frozen=True)
class Block:
    """Samples that an instrument stores as one waveform. Blocks of the same parts are equal."""

    key: tuple[bytes, ...]
    parts: tuple[Segment, ...] = field(compare=False)

    @classmethod
    def of(cls, *parts: Segment) -> "Block":
        return cls(tuple(part.digest for part in parts), parts)

    @property
    def length(self) -> int:
        return sum(part.ticks for part in self.parts)

    def split(self, most: int) -> Iterator[tuple[int, "Block"]]:
        """Cut the block into pieces of at most `most` ticks, and yield each with its first tick."""
        if self.length <= most:
            yield 0, self
            return
        start = 0
        for rows in self.rows(most):
            yield start, Block.of(Segment.ramp(rows))
            start += len(rows)

    def rows(self, most: int) -> Iterator[Ints]:
        """The codes, `most` rows (T, C) at a time or fewer, with nothing copied."""
        for part in self.parts:
            rows = np.broadcast_to(part.codes, (part.ticks, part.codes.shape[1]))
            for start in range(0, part.ticks, most):
                yield rows[start : start + most]


@dataclass(frozen=True)
class SequenceStep:
    block: Block
    repeats: int = 1


def sequence(codes: Codes, memory: Memory) -> list[SequenceStep]:
    """The steps that play `codes`. Short holds are written out if there are too many steps."""
    shortest_loop = 2 * memory.fitted(memory.page) if memory.max_repeats > 1 else codes.ticks + 1
    while len(steps := list(_cut(codes, memory, shortest_loop))) > memory.max_steps:
        shortest_loop *= 2
    blocks = {step.block for step in steps}
    needed = sum(_round_up(block.length, memory.page) for block in blocks)
    if needed > memory.samples:
        raise UnreachableError(
            f"the waveform needs {needed:,} samples on each output, but the memory holds "
            f"{memory.samples:,}. Shorten the program, or lower the rate."
        )
    return steps


def _cut(codes: Codes, memory: Memory, shortest_loop: int) -> Iterator[SequenceStep]:
    parts: list[Segment] = []
    length = 0
    for segment in codes.segments:
        lent = memory.fitted(length) - length if parts else 0
        spare = segment.ticks - lent
        if not segment.is_hold or spare < shortest_loop:
            parts.append(segment)
            length += segment.ticks
            continue
        row = segment.codes[0]
        if parts:
            yield SequenceStep(Block.of(*parts, *_held(row, lent)))
        loop = memory.fitted(max(memory.page, -(-spare // memory.max_repeats)))
        repeats, length = divmod(spare, loop)
        yield SequenceStep(Block.of(Segment.hold(row, loop)), repeats)
        parts = _held(row, length)
    if parts:
        yield SequenceStep(Block.of(*parts, *_held(codes.final, memory.fitted(length) - length)))


def _held(row: Ints, ticks: int) -> list[Segment]:
    return [Segment.hold(row, ticks)] if ticks else []


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple
