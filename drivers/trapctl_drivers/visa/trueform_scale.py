"""How a Keysight's amplitude and offset turn its 16-bit words into volts.

The guide can be read in three ways: the amplitude spans all words; or it spans only the data, with
the offset at word 0; or at the middle of the data. All three agree for data that run from −32767
to +32767. There are two ways to get such data.

With fixed levels the amplitude is the whole span and the offset is 0, whatever the waveform. Each
word is a code of the DAC, and two samples that never play mark the ends of the range. The errors
of the instrument's levels are then the same for all waveforms, so a calibration can remove them.

With fitted levels the codes are stretched to fill the words, which rounds each by at most 1/131068
of the output's swing. The amplitude and the offset change with the waveform, and so do their
errors. They may have only four digits, and the offset may be off by a few millivolts.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from trapctl.hardware.sequencing import Block
from trapctl_drivers.visa.driver import ROWS_AT_ONCE, OutputColumn, Part

FULL_WORD = 32767
FULL_AMPLITUDE = 20.0
"""The largest amplitude, in volts from peak to peak into an open circuit."""
LEAST_AMPLITUDE = 0.002


@dataclass(frozen=True)
class Scale:
    """The words of one output."""

    track: OutputColumn
    middle: float
    """The code of word 0."""
    swing: float
    """Volts from its lowest sample to its highest."""
    is_fixed: bool

    @classmethod
    def fixed(cls, track: OutputColumn, span: float) -> Self:
        """The levels that reach ± `span` volts."""
        return cls(track, 0.0, round(2 * span, 12), is_fixed=True)

    @classmethod
    def fitted(cls, part: Part, track: OutputColumn) -> Self:
        """The levels that just reach the track's lowest and highest code."""
        low, high = part.codes.extremes[:, track.column].tolist()
        return cls(track, (low + high) / 2, track.volts(high - low), is_fixed=False)

    @property
    def needs_samples(self) -> bool:
        """Whether the output plays a sequence. Otherwise its offset alone sets the voltage."""
        return self.track.plays or self.is_fixed

    @property
    def is_faint(self) -> bool:
        """Whether it moves by less than the least amplitude, and so cannot fill the words."""
        return 0 < self.swing < LEAST_AMPLITUDE

    @property
    def amplitude(self) -> float:
        """Volts from word −32767 to word +32767."""
        return max(self.swing, LEAST_AMPLITUDE)

    @property
    def offset(self) -> float:
        return self.track.volts(self.middle)

    def words(self, block: Block) -> NDArray[np.int16]:
        """The samples of a block, little-endian as the instrument is told to expect."""
        per_code = 2 * FULL_WORD * self.track.volts(1) / self.amplitude
        columns = (rows[:, self.track.column] for rows in block.rows(ROWS_AT_ONCE))
        return np.concatenate(
            [np.rint((codes - self.middle) * per_code).astype("<i2") for codes in columns]
        )
