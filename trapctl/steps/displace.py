"""The step `displace`, played by a force at the mode's frequency."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import field_validator

from trapctl.files.spec import Complex
from trapctl.gaussian.maps import AffineMap
from trapctl.ramps.motion import Drive
from trapctl.recipes.context import LayerContext
from trapctl.recipes.recipe import Parameter, Recipe
from trapctl.recipes.step import RampedStep, RoutedGate
from trapctl.schedule.layers import Track

MAX_ALPHA = 100
"""A larger swing reaches micrometres, where a surface trap is far from harmonic."""


class Displace(RampedStep):
    """Displace the state of each of the ions by exp(α a† − α* a)."""

    gate: Literal["displace"] = "displace"
    alpha: Complex
    """The displacement α, which a resonant force makes."""

    strength_key = "alpha"
    frame_harmonic = 1

    @field_validator("alpha")
    @classmethod
    def _is_small(cls, alpha: complex) -> complex:
        if abs(alpha) > MAX_ALPHA:
            raise ValueError(f"|α| may be {MAX_ALPHA:g} at most")
        return alpha

    def _recipe(self, gate: RoutedGate, context: LayerContext) -> Recipe:
        timing, omega = context.timing, context.start.omega[gate.modes[0]]
        wanted = AffineMap.from_ladder(np.eye(1, dtype=complex), alpha=np.array([self.alpha]))
        if not self.alpha:
            return Recipe(gate, timing.opening, wanted)
        duration = gate.asked_time or 2 * timing.default_ramp(omega, omega)
        return _Push(gate, timing.opening, wanted, omega, duration, abs(self.alpha))


@dataclass(frozen=True)
class _Push(Recipe):
    """A resonant force on a mode at `omega`. Its quadratures `real` and `imag` set α."""

    omega: float
    duration: float
    real: float
    imag: float = 0.0

    @property
    def end(self) -> float:
        return self.start + self.duration

    def tracks(self, finish: float) -> list[Track]:
        drive = Drive(self.omega, self.duration, self.real, self.imag)
        return [Track(self.gate.modes[0], self.start, drive)]

    def parameters(self, holds_are_free: bool) -> list[Parameter]:
        return [Parameter("real", 1.0), Parameter("imag", 1.0)]
