"""Moving a whole rack from one set of voltages to another, in small steps taken together."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil

import numpy as np

from trapctl.arrays import Ints
from trapctl.errors import located
from trapctl.hardware.wiring import Limits, Wiring
from trapctl_drivers.visa.link import ScpiLink


@dataclass(frozen=True)
class SettingChange:
    """A setting that goes from `start` to `end`, while its electrode moves by at most `volts`."""

    header: str
    start: float
    end: float
    volts: float


def stairs(way: Ints, wiring: Wiring, limits: Limits) -> Ints:
    """A `way` (K, C) in steps that `limits` allow, without its last row. Empty if it stays put."""
    largest = limits.idle_step_codes(wiring.volts_per_code)
    flights = [
        np.linspace(start, end, ceil((np.abs(end - start) / largest).max()), endpoint=False)
        for start, end in pairwise(way)
    ]
    return np.round(np.concatenate(flights)).astype(int)


def glide(moves: Mapping[str, tuple[ScpiLink, Sequence[SettingChange]]], limits: Limits) -> None:
    """Make the moves of all the named instruments in step, so that the trap keeps its shape."""
    volts = max((move.volts for _, some in moves.values() for move in some), default=0.0)
    count = max(1, ceil(volts / limits.idle_step_v))
    for share in np.linspace(0, 1, count + 1)[1:].tolist():
        for place, (link, some) in moves.items():
            if some:
                with located(place):
                    link.send_together(
                        f"{move.header} {(1 - share) * move.start + share * move.end}"
                        for move in some
                    )
        time.sleep(volts / count / limits.idle_slew_v_per_s)
