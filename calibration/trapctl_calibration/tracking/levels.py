"""What an offset of the codes does on DACs with uneven steps.

Another code switches other elements of the DAC, each with an error of its own. One changed channel
thus moves a frequency by some 30 Hz beyond what its slope says. The calibration knows those errors
only in part. Tracking takes what is left of them as unknowns that never change, and learns them
from its own readings.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from trapctl.arrays import Floats, Ints
from trapctl.hardware.wiring import Wiring

LARGEST_OFFSET = 255
"""No channel of an uneven DAC is offset by more codes. With 16 bits that is some 100 V/m."""
_SWITCHED = 0.1
"""A source of error that changes by less than this share is no element that switches, but the
smooth bow of the output stage, or the straight line that is taken out of each element."""


@dataclass(frozen=True, eq=False)
class UnknownLevels:
    """The errors of the E elements that an offset can switch, each in units of its own scatter."""

    wiring: Wiring
    rows: Ints
    """(M, C): every row of codes at which an ion is measured or rests, without any offset."""

    @property
    def size(self) -> int:
        """The number E of unknowns."""
        return sum(map(len, self._elements.values()))

    def changes(self, rows: Ints, channel: int, offsets: Ints) -> tuple[Floats, csr_array]:
        """How the level of one channel changes in LSB, if it is offset from some rows of codes.

        Args:
            rows: (R, C): the codes without an offset.
            channel: The channel that is offset.
            offsets: (V,): the offsets to consider.

        Returns:
            What is known of the change (R, V), and its derivatives (R · V, E) by the unknowns.
        """
        before = rows[:, [channel]]
        after, known = before + offsets, np.tile(offsets.astype(float), (len(rows), 1))
        if dac := self.wiring.converters.get(channel):
            known += dac.errors(after) - dac.errors(before)
        if dac is None or channel not in self._elements:
            return known, csr_array((known.size, self.size))
        elements = self._elements[channel]
        switched = (dac.unmeasured(after) - dac.unmeasured(before))[..., elements]
        switched = switched.reshape(known.size, -1)
        row, column = np.nonzero(np.abs(switched) > _SWITCHED)
        sizes = switched[row, column] * dac.source_scatter[elements[column]]
        first = sum(len(own) for other, own in self._elements.items() if other < channel)
        return known, csr_array((sizes, (row, first + column)), (known.size, self.size))

    def effects(self, rows: Ints, by_code: Floats, offsets: Ints) -> tuple[Floats, Floats]:
        """What `offsets` (C,) do to M quantities with the slopes `by_code` (M, C) at `rows` (M, C).

        Returns:
            What is known of the effects (M,), and their derivatives (M, E) by the unknowns.
        """
        known, by_unknowns = np.zeros(len(rows)), np.zeros((len(rows), self.size))
        for channel in np.flatnonzero(offsets):
            levels, derivatives = self.changes(rows, int(channel), offsets[[channel]])
            known += by_code[:, channel] * levels[:, 0]
            by_unknowns += by_code[:, [channel]] * derivatives.toarray()
        return known, by_unknowns

    @cached_property
    def _elements(self) -> dict[int, Ints]:
        """By channel, the indices of its unknown sources of error that some offset switches."""
        found: dict[int, Ints] = {}
        for channel, dac in self.wiring.converters.items():
            if dac.source_scatter.any():
                codes = np.unique(self.rows[:, channel])[:, None]
                shapes = dac.unmeasured(codes + np.arange(-LARGEST_OFFSET, LARGEST_OFFSET + 1))
                switches = np.ptp(shapes, axis=1).max(axis=0) > _SWITCHED
                found[channel] = np.flatnonzero(switches & (dac.source_scatter > 0))
        return found
