"""The sequence of one output of a Keysight, and the blocks of samples that it is made of.

It rests at the idle voltage until a trigger, and then plays the waveform. With fitted levels it
loops back to wait for the next trigger. With fixed levels it ends in an endless step at the idle
voltage, and has to be restarted. Behind that step, out of reach, stands the block that marks the
ends of the range. An output that does not move has only these last two steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from trapctl.hardware.codes import Segment
from trapctl.hardware.sequencing import Block
from trapctl_drivers.visa.driver import Part
from trapctl_drivers.visa.trueform_scale import FULL_WORD, Scale

_MARKER_POINT = 4
"""The earliest sample that the instrument accepts for a marker. Our markers do not use it."""


@dataclass(frozen=True)
class OutputSequence:
    """The sequence of one output. Its names stand for its samples, in the 12 characters allowed."""

    part: Part
    scale: Scale

    @property
    def name(self) -> str:
        return f"{'F' if self.scale.is_fixed else 'S'}{self._tag[:11]}"

    @property
    def size(self) -> int:
        """The bytes of all its blocks."""
        lengths = sum(block.length for block in self._names)
        return 2 * (lengths + self._rest.length * self.scale.is_fixed)

    def blocks(self) -> Iterator[tuple[str, NDArray[np.int16]]]:
        """The name and the words of each distinct block."""
        for block, name in self._names.items():
            yield name, self.scale.words(block)
        if self.scale.is_fixed:
            words = self.scale.words(self._rest)
            words[1:3] = -FULL_WORD, FULL_WORD
            yield self._range_name, words

    def text(self) -> str:
        """The argument of DATA:SEQ. Its marker rises with the waveform, to start other units."""
        rest, rows = self._names[self._rest], []
        if self.scale.track.plays:
            rows.append(_row(rest, "onceWaitTrig"))
            for step in self.part.steps:
                rows.append(_row(self._names[step.block], "repeat", step.repeats, "highAtStart"))
        if self.scale.is_fixed:
            rows += [_row(rest, "repeatInf"), _row(self._range_name, "once")]
        return ",".join([f'"{self.name}"', *rows])

    @property
    def _tag(self) -> str:
        """The digest in its names.

        An output that does not move goes by its code, and so stays loaded.
        """
        if self.scale.track.plays:
            return self.part.tag
        return f"H{self.part.codes.idle[self.scale.track.column] % 2**16:04X}"

    @property
    def _range_name(self) -> str:
        return f"R{self._tag[:11]}"

    @cached_property
    def _rest(self) -> Block:
        return Block.of(Segment.hold(self.part.codes.idle, self.part.memory.page))

    @cached_property
    def _names(self) -> dict[Block, str]:
        steps = self.part.steps if self.scale.track.plays else ()
        blocks = dict.fromkeys([self._rest, *(step.block for step in steps)])
        return {block: f"T{self._tag[:8]}{number:03X}" for number, block in enumerate(blocks)}


def _row(name: str, play: str, repeats: int = 0, marker: str = "lowAtStart") -> str:
    return f'"{name}",{repeats},{play},{marker},{_MARKER_POINT}'
