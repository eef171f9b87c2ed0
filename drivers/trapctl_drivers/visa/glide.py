"""Moving a whole rack from one set of voltages to another, in small steps taken together."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from trapctl.errors import located
from trapctl.hardware.wiring import Limits
from trapctl_drivers.visa.link import Link


@dataclass(frozen=True)
class Move:
    """A setting that goes from `start` to `end`, while its electrode moves by at most `volts`."""

    header: str
    start: float
    end: float
    volts: float


def stairs(volts: float, limits: Limits) -> tuple[int, float]:
    """How many steps it takes to move an electrode by `volts`, and the seconds that each lasts."""
    count = max(1, ceil(volts / limits.idle_step_v))
    return count, volts / count / limits.idle_slew_v_per_s


def glide(moves: Mapping[str, tuple[Link, Sequence[Move]]], limits: Limits) -> None:
    """Make the moves of all the named instruments in step, so that the trap keeps its shape."""
    volts = max((move.volts for _, some in moves.values() for move in some), default=0.0)
    count, dwell = stairs(volts, limits)
    for share in np.linspace(0, 1, count + 1)[1:].tolist():
        for place, (link, some) in moves.items():
            if some:
                with located(place):
                    link.send_together(
                        f"{move.header} {(1 - share) * move.start + share * move.end}"
                        for move in some
                    )
        time.sleep(dwell)
