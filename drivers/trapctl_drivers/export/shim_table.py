"""What an ARTIQ `Gate` needs in order to add a shim on the core device, where there is no model.

The core device adds one constant offset to each output, which is linear in the shim. For a waveform
that travels, the offset makes the field along the whole path. The table also says how far a shim
may go before it breaks a limit or endangers the ions.
"""

from dataclasses import dataclass

import numpy as np

from trapctl import Setup, Waveform
from trapctl.arrays import Floats, Ints
from trapctl.model.apparatus import Apparatus
from trapctl.model.slews import farthest, resting
from trapctl.threads import one_thread
from trapctl.units import UM
from trapctl_drivers.ions.shimming import Shimming
from trapctl_drivers.ions.trapped import KnownTrap, Trapped

_LARGEST_ERROR = 0.2
"""An axis is offered if its field is right to this share everywhere. Along a path, a constant
offset leaves a ripple with the period of the electrodes, which is about a tenth along z."""
_FARTHEST = 8 * UM
"""A shim may move an ion this far on the model. That is a fifth of its height."""
_STRONGEST = 4096.0
"""The field in V/m at which the search for the largest shim starts.

No ion survives such a stray field.
"""


@dataclass(frozen=True, eq=False)
class ShimTable:
    """For the C columns of a waveform."""

    pattern: Floats
    """(C, 3): the codes that add 1 V/m along x, y and z."""
    largest: Floats
    """(3,): the strongest shim along each axis, in V/m. It is zero where there can be none."""
    room: Ints
    """(2, C): the lowest and the highest offset that keep the whole waveform within the limits."""


@one_thread()
def shim_table(waveform: Waveform, setup: Setup, columns: list[int]) -> ShimTable:
    """Work out shims for `waveform` in the lab `setup`, on those `columns` that a Gate drives."""
    codes = waveform.codes
    room = setup.wiring_for(codes).code_range - codes.extremes
    lab = KnownTrap(setup).lab_if_known(waveform)
    if lab is None:
        return ShimTable(np.zeros((len(codes.outputs), 3)), np.zeros(3), room)
    usable = np.isin(range(len(codes.outputs)), columns)
    pattern, errors = Shimming(waveform, lab).constant_pattern(usable)
    largest = [
        _largest(waveform, lab, along) if error < _LARGEST_ERROR else 0.0
        for along, error in zip(pattern.T, errors, strict=True)
    ]
    return ShimTable(pattern, np.array(largest), room)


def _largest(waveform: Waveform, lab: Apparatus, pattern: Floats) -> float:
    """The strongest field in V/m, of either sign, for which `pattern` (C,) keeps the ions near."""
    field = _STRONGEST
    for ions in (Trapped(waveform), Trapped(waveform, at_end=True)):
        if (places := ions.places(lab)) is None:
            return 0.0
        while field >= 1:
            rows = (np.round(ions.row + sign * field * pattern).astype(int) for sign in (-1, 1))
            moved = (resting(lab, row, places) for row in rows)
            if all(one is not None and farthest(one, places) < _FARTHEST for one in moved):
                break
            field /= 2
    return field if field >= 1 else 0.0
