"""The beamsplitter with no time to spare, for `compact = true`.

The plain gate waits for the modes' relative phase before its ramps, and ends with phase gates. This
one folds the first into the ramps there and the second into the ramps back, so it lasts two ramps
and a hold. Its phases then change the hopping in the ramps too, which tuning allows for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import acos, pi
from typing import Self

import numpy as np

from trapctl.compiler.recipes.exchange import Exchange, Pair
from trapctl.compiler.recipes.recipe import Knob
from trapctl.compiler.recipes.shapes import turning
from trapctl.ramps.profiles import SmoothRamp, smooth_step
from trapctl.schedule.layers import Track

_WIDEST_SKEW = 1.5 * pi
_ROOM_IN_HOLDS, _ROOM_IN_RAMPS = 5e-3, 0.05
"""What a trimmed hold may yet grow by in tuning, as shares of itself and of a ramp."""
_RESONANT_PHASE = 1.0
"""Within a ramp, the modes hop for as long as their phases keep within this angle, in rad."""


@dataclass(frozen=True)
class CompactExchange(Exchange):
    """An `Exchange` whose phases are all set within its ramps."""

    skew: float = 0.0
    """The relative phase that the ramps to the hold add. It does the work of the lead."""

    @property
    def end(self) -> float:
        return self.hold_start + self.longest_hold + self.shape.duration

    @property
    def ready(self) -> float:
        return self.start

    @property
    def folds_phases(self) -> bool:
        return True

    def trimmed(self) -> Self:
        room = _ROOM_IN_HOLDS * self.hold + _ROOM_IN_RAMPS * self.shape.duration
        return replace(self, longest_hold=self.hold + room)

    def knobs(self, holds_are_free: bool) -> list[Knob]:
        skew = Knob("skew", 1.0, -_WIDEST_SKEW, _WIDEST_SKEW)
        return [skew if k.name == "lead" else k for k in super().knobs(holds_are_free)]

    def guesses(self) -> Iterator[Self]:
        holds = np.linspace(0.05, 0.95, 8) * self.longest_hold if self.strong else [self.hold]
        skews = np.linspace(-pi, pi, 7) if self._has_azimuth else [0.0]
        return (replace(self, hold=float(h), skew=float(skew)) for h in holds for skew in skews)

    def _meeting(self, apart: Pair, together: Pair) -> list[Track]:
        first = self.gate.modes[0]
        return [
            turning(track, self.skew / 2 if track.mode == first else -self.skew / 2)
            if isinstance(track.profile, SmoothRamp) and track.start < self.hold_start
            else track
            for track in super()._meeting(apart, together)
        ]


def compacted(plain: Exchange) -> CompactExchange:
    """The compact form of the `plain` gate, whose hold allows for the hopping in its ramps."""
    rate, ramp, theta = abs(plain.kappa), plain.shape.duration, acos(plain.staying)
    away = smooth_step(np.linspace(0, 1, 101))
    nearness = 1.0
    if plain.z != plain.z_gate:
        nearness = (1 + away * (np.ptp(plain.z) / (np.ptp(plain.z_gate) + 1e-12) - 1)) ** -3.0
    drift = abs(plain.standoff[0] - plain.standoff[1]) * ramp * away.cumsum() / len(away)
    in_ramps = 2 * ramp * float(np.mean(nearness * (drift < _RESONANT_PHASE)))
    # If the ramps alone hop too far, the angle is reached from the far side of the swap.
    holds = (2 * angle / rate - in_ramps for angle in (theta, pi - theta, pi + theta))
    hold = next((hold for hold in holds if hold > 0), 0.0)
    longest = max(plain.longest_hold, 1.01 * hold + in_ramps)
    return CompactExchange(**vars(replace(plain, hold=hold, longest_hold=longest)))
