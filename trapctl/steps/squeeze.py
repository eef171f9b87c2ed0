"""The step `squeeze`, played by modulating a mode's ω² at twice its frequency.

The depth of the modulation sets r. Its timing against the rotating frame sets the axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import pi
from typing import Literal, Self

import numpy as np
from pydantic import Field

from trapctl.files.spec import Real
from trapctl.gaussian.maps import AffineMap
from trapctl.ramps.profiles import SqueezeRamp
from trapctl.recipes.context import LayerContext
from trapctl.recipes.recipe import Parameter, Recipe
from trapctl.recipes.step import RampedStep, RoutedGate
from trapctl.schedule.layers import Track
from trapctl.units import US

_TIME_PER_R = 20 * US
"""The default duration for r = 1, which modulates the frequency by about 1 %."""
MAX_R = 3.0
"""A vacuum that is squeezed by this much, 26 dB, holds 100 phonons."""
NO_SQUEEZE = 1e-7
"""A squeeze with a smaller r than this is below what tuning resolves, and is not played."""
_LONGEST_DELAY = 1.3
"""The longest delay before the modulation starts, in its periods.

The delay sets the squeeze's axis. Its range exceeds one period, so that the tuner can reach every
axis without jumping from one end of the range to the other.
"""


class Squeeze(RampedStep):
    """Squeeze the state of each of the ions by exp[(ξ* a² − ξ a†²)/2], with ξ = r·e^(iφ)."""

    gate: Literal["squeeze"] = "squeeze"
    r: Real = Field(ge=-MAX_R, le=MAX_R)
    """The strength r of the squeeze."""
    phi_pi: Real = 0.0
    """The phase φ of the squeeze. At 0 it narrows x."""

    strength_key = "r"
    frame_harmonic = 2
    too_fast_advice = (
        "Squeezing drives the electrodes at twice the ion's frequency, and the filters and limits "
        "let too little of that through."
    )

    @property
    def signed_r(self) -> float:
        """The r that is played. A squeeze within another step derives it from that step's keys."""
        return self.r

    def _recipe(self, gate: RoutedGate, context: LayerContext) -> Recipe:
        timing, omega = context.timing, context.start.omega[gate.modes[0]]
        r = self.signed_r
        if abs(r) <= NO_SQUEEZE:
            return Recipe(gate, timing.opening, AffineMap.identity(1))
        mixed = -np.exp(1j * pi * self.phi_pi) * np.sinh([[r]])
        wanted = AffineMap.from_ladder(np.cosh([[r + 0j]]), mixed)
        default = max(2 * timing.default_ramp(omega, omega), abs(r) * _TIME_PER_R)
        duration = gate.asked_time or default
        return _Modulation(gate, timing.opening, wanted, omega, duration, abs(r))


@dataclass(frozen=True)
class _Modulation(Recipe):
    """A modulation of a mode at `omega` that starts after `delay` and squeezes by about `depth`."""

    omega: float
    duration: float
    depth: float
    delay: float = 0.0

    @property
    def end(self) -> float:
        return self.start + _LONGEST_DELAY * self._period + self.duration

    @property
    def action_end(self) -> float:
        return self.start + self.delay + self.duration

    def tracks(self, finish: float) -> list[Track]:
        profile = SqueezeRamp(self.omega, self.omega, self.duration, self.depth)
        return [Track(self.gate.modes[0], self.start + self.delay, profile)]

    def parameters(self, holds_are_free: bool) -> list[Parameter]:
        delay = Parameter("delay", 1 / self.omega, 0.0, _LONGEST_DELAY * self._period)
        return [Parameter("depth", 1.0, self.depth / 4, 4 * self.depth), delay]

    def guesses(self) -> Iterator[Self]:
        return (replace(self, delay=share * self._period) for share in np.linspace(0.15, 1.1, 20))

    @property
    def _period(self) -> float:
        return pi / self.omega
