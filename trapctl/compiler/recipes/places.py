"""Wells that cannot be held where they are asked for, and how far they could have come."""

from dataclasses import replace

import numpy as np

from trapctl.compiler.recipes.recipe import Trap
from trapctl.schedule.wells import Configuration
from trapctl.units import UM

_STRIDES = 12
_HALVINGS = 5
_SPARE = 0.99
"""Ions swing a little beyond where they stop."""
_ROUNDING = 0.1 * UM


def farthest_held(trap: Trap, easy: Configuration, asked: Configuration) -> Configuration | None:
    """How far the wells get in `trap` on the way from `easy` to `asked`, with room to spare.

    The two differ only in the wells' places. None means that the places are not at fault.
    """

    def at(share: float) -> Configuration:
        wells = [
            replace(new, z=_ROUNDING * round((old.z + share * (new.z - old.z)) / _ROUNDING))
            for old, new in zip(easy.wells, asked.wells, strict=True)
            if old != new
        ]
        return asked.with_wells(wells)

    if easy == asked or not trap.holds(easy):
        return None
    shares = np.linspace(0, 1, _STRIDES + 1)[1:].tolist()
    failing = next((share for share in shares if not trap.holds(at(share))), 1.0)
    working = failing - 1 / _STRIDES
    for _ in range(_HALVINGS):
        middle = (working + failing) / 2
        working, failing = (middle, failing) if trap.holds(at(middle)) else (working, middle)
    return at(working * _SPARE)
