"""How the model of a lab takes in the drift that has been tracked since its table was made.

Tracking finds a constant offset of the codes that undoes the drift. The drifted trap then does
under the codes c + offset what the calibrated one did under c. The model says just that, by
counting every DAC's codes from the offset. The compiler therefore finds the same voltages, ramps
and measured holds as before, and all trims stay valid.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trapctl.hardware.converters import Converter, Levels
from trapctl.hardware.wiring import Line, Wiring


def with_offset_codes(wiring: Wiring, offsets: Sequence[int]) -> Wiring:
    """A `wiring` whose codes must be higher by `offsets` (C,) to do what they did before.

    The limits still allow the same codes, since those protect the real electrodes.
    """
    lines = tuple(map(_offset_line, wiring.lines, offsets))
    rows = tuple(row + np.array(offsets) for row in wiring.measured_rows)
    return replace(wiring, lines=lines, measured_rows=rows)


def _offset_line(line: Line, codes: int) -> Line:
    if not codes:
        return line
    volts = codes * line.gain * line.output.volts_per_code
    return replace(
        line,
        offset=line.offset - volts,
        min_volts=line.min_volts - volts,
        max_volts=line.max_volts - volts,
        converter=line.converter and _offset_converter(line.converter, codes),
    )


def _offset_converter(converter: Converter, codes: int) -> Converter:
    """The errors of the levels move along too, since the offset was chosen with them in view."""
    levels = converter.measured
    return replace(
        converter,
        ladder=replace(converter.ladder, lowest=converter.ladder.lowest + codes),
        measured=levels and Levels(levels.codes + codes, levels.errors),
    )
