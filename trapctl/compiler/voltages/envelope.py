"""The voltages that the compiler may use: the limits, less the room that rounding needs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.hardware.wiring import Wiring
from trapctl.units import US

_ROUNDING_ROOM = 6
"""In codes."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """Limits (C,) in volts at the electrodes."""

    wiring: Wiring
    low: Floats
    high: Floats
    step: Floats
    """The largest change from one sample to the next."""

    @classmethod
    def of(cls, wiring: Wiring) -> Self:
        lsb, step = np.abs(wiring.volts_per_code), wiring.slew * wiring.tick
        low, high = np.sort(wiring.volts(wiring.code_range), axis=0)
        room = np.minimum(_ROUNDING_ROOM * lsb, (high - low) / 2)
        step = np.maximum(step - np.clip(step / 4, 1.01 * lsb, 2 * _ROUNDING_ROOM * lsb), 0)
        return cls(wiring, low + room, high - room, step)

    @property
    def free(self) -> Bools:
        return self.low < self.high

    def pinned(self, channels: Bools, volts: Floats) -> Self:
        """The same, with some channels fixed at the codes nearest `volts` (C,)."""
        fixed = self.wiring.volts(np.round(self.wiring.codes(volts)))
        low, high = (np.where(channels, fixed, limit) for limit in (self.low, self.high))
        return replace(self, low=low, high=high)

    def narrowed(self, share: float) -> Self:
        """The same, with only this `share` of each channel's range about its middle."""
        margin = (1 - share) * (self.high - self.low) / 2
        return replace(self, low=self.low + margin, high=self.high - margin)

    def frozen(self) -> str | None:
        """Why no channel can ramp at all, in words."""
        if self.step[self.free].any() or not self.free.any():
            return None
        least = (np.abs(self.wiring.volts_per_code) / self.wiring.tick)[self.free].min()
        return (
            f"no ramp keeps to the slew limit, since one code a tick is already {least * US:.3g} "
            "V/µs. Raise [limits] slew_v_per_us, or use a slower clock or more bits."
        )

    def contains(self, volts: Floats, slack: float = 0.0) -> bool:
        """Whether all of `volts` (T, C) are within `slack` of the voltage limits."""
        excess = np.maximum(volts.max(axis=0) - self.high, self.low - volts.min(axis=0))
        return bool(excess.max() <= slack)

    def too_high(self, volts: Floats) -> str | None:
        """The worst breach of a voltage limit by `volts` (T, C), in words."""
        if self.contains(volts, 1e-7):
            return None
        excess = np.maximum(volts - self.high, self.low - volts)
        sample, channel = np.unravel_index(excess.argmax(), excess.shape)
        needed = volts[sample, channel]
        limits = np.sort(self.wiring.volts(self.wiring.code_range)[:, channel])
        limit = limits[int(needed > self.high[channel])]
        name = self.wiring.names[channel]
        return f"electrode {name} would need {needed:.3g} V (limit {limit:.3g} V)"

    def too_fast(self, volts: Floats) -> str | None:
        """The worst breach of a slew limit by consecutive samples (T, C), in words."""
        steps = np.abs(np.diff(volts, axis=0)).max(axis=0)
        channel = int(np.argmax(steps - self.step))
        if steps[channel] < self.step[channel] + 1e-7:
            return None
        return (
            f"electrode {self.wiring.names[channel]} would slew at "
            f"{steps[channel] / self.wiring.tick * US:.3g} V/µs "
            f"(limit {self.wiring.slew[channel] * US:.3g} V/µs, some of it kept for rounding)"
        )
