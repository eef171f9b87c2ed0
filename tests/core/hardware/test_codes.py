"""What the checks of the limits read from a waveform's codes."""

import numpy as np
import pytest

from trapctl.hardware.codes import Codes, Output, Segment

OUTPUTS = tuple(Output(name, 1.0, 0.0, -999, 999) for name in "AB")


@pytest.mark.parametrize("place", [0, 1, 63, 64, 65535, 65536, 65537, 70_000])
def test_the_limit_checks_see_one_odd_row_anywhere_in_a_long_ramp(place):
    rows = np.full((70_001, 2), 5)
    rows[place] = 9, -2
    codes = Codes(1.0, OUTPUTS, (Segment.ramp(rows),))
    assert codes.extremes.tolist() == [[5, -2], [9, 5]]
    assert codes.largest_steps.tolist() == [4, 7]
