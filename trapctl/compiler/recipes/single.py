"""Recipes for the gates on one mode."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import pi
from typing import Self

import numpy as np

from trapctl.compiler.recipes.recipe import Knob, Recipe, Trap
from trapctl.compiler.recipes.shapes import Shape
from trapctl.compiler.routing import Gate
from trapctl.compiler.timing import Timing
from trapctl.errors import InputError
from trapctl.gaussian.maps import AffineMap
from trapctl.program.steps import Displace, Phase, Retune, Squeeze, Table
from trapctl.ramps.motion import Drive
from trapctl.ramps.profiles import FrequencyTable, Profile, ScaleTable, SqueezeRamp
from trapctl.schedule.layers import Track
from trapctl.schedule.wells import Configuration
from trapctl.units import ANGULAR_MHZ, US

_SQUEEZE_TIME = 20 * US
"""The default for r = 1, which modulates the frequency by about 1 %."""
_TABLE_MISMATCH = 1e-3
_LONGEST_DELAY = 1.3
"""In periods of the drive. The overlap lets a tuned delay move on without a jump."""


@dataclass(frozen=True)
class Sweep(Recipe):
    """The mode follows one profile."""

    profile: Profile

    @property
    def end(self) -> float:
        return self.start + self.profile.duration

    def tracks(self, finish: float) -> list[Track]:
        return [Track(self.gate.modes[0], self.start, self.profile)]


@dataclass(frozen=True)
class Squeezing(Recipe):
    """A drive at twice the mode's frequency. Its depth sets r, and its timing sets the axis."""

    omega: float
    duration: float
    depth: float
    delay: float = 0.0

    @property
    def end(self) -> float:
        return self.start + _LONGEST_DELAY * self._period + self.duration

    @property
    def acted(self) -> float:
        return self.start + self.delay + self.duration

    def tracks(self, finish: float) -> list[Track]:
        profile = SqueezeRamp(self.omega, self.omega, self.duration, self.depth)
        return [Track(self.gate.modes[0], self.start + self.delay, profile)]

    def knobs(self, holds_are_free: bool) -> list[Knob]:
        delay = Knob("delay", 1 / self.omega, 0.0, _LONGEST_DELAY * self._period)
        return [Knob("depth", 1.0, self.depth / 4, 4 * self.depth), delay]

    def guesses(self) -> Iterator[Self]:
        return (replace(self, delay=share * self._period) for share in np.linspace(0.15, 1.1, 20))

    @property
    def _period(self) -> float:
        return pi / self.omega


@dataclass(frozen=True)
class Displacing(Recipe):
    """A force at the mode's frequency. Its two quadratures set α."""

    omega: float
    duration: float
    real: float = 0.0
    imag: float = 0.0

    @property
    def end(self) -> float:
        return self.start + self.duration

    def tracks(self, finish: float) -> list[Track]:
        drive = Drive(self.omega, self.duration, self.real, self.imag)
        return [Track(self.gate.modes[0], self.start, drive)]

    def knobs(self, holds_are_free: bool) -> list[Knob]:
        return [Knob("real", 1.0), Knob("imag", 1.0)]


def single(
    gate: Gate, configuration: Configuration, trap: Trap, timing: Timing, paper: bool
) -> Recipe:
    """The recipe of a `gate` on one mode, which idles as in `configuration` in `trap`.

    Ramps keep to `timing`, and have the `paper`'s profile, or else the smooth one.
    """
    step, omega = gate.step, configuration.omega[gate.modes[0]]
    start, driven = timing.opening, 2 * timing.default_ramp(omega, omega)
    match step:
        case Phase():
            return Recipe(gate, start, AffineMap.rotation(np.array([step.phi_pi * pi])))
        case Retune():
            goal = step.frequency_mhz * ANGULAR_MHZ
            trap.check_way(configuration, configuration.with_omega(gate.modes, [goal]))
            shape = Shape(
                gate.ramp or timing.default_ramp(omega, goal), step.sigma if paper else None
            )
            return Sweep(gate, start, AffineMap.identity(1), shape.ramp(omega, goal))
        case Table():
            return Sweep(gate, start, None, _tabulated(step, omega))
        case Squeeze() if abs(step.r) > 1e-7:
            mixed = -np.exp(1j * pi * step.phi_pi) * np.sinh([[step.r]])
            wanted = AffineMap.from_ladder(np.cosh([[step.r + 0j]]), mixed)
            time = gate.ramp or max(driven, abs(step.r) * _SQUEEZE_TIME)
            return Squeezing(gate, start, wanted, omega, time, abs(step.r))
        case Displace() if step.alpha:
            wanted = AffineMap.from_ladder(np.eye(1, dtype=complex), alpha=np.array([step.alpha]))
            return Displacing(gate, start, wanted, omega, gate.ramp or driven)
    return Recipe(gate, start, AffineMap.identity(1))


def _tabulated(table: Table, omega: float) -> Profile:
    times = tuple((time - table.time_us[0]) * US for time in table.time_us)
    if table.frequency_mhz:
        first, *rest = (frequency * ANGULAR_MHZ for frequency in table.frequency_mhz)
        if abs(first / omega - 1) > _TABLE_MISMATCH:
            raise InputError(
                f"the table starts at {first / ANGULAR_MHZ:g} MHz, but the ion idles at "
                f"{omega / ANGULAR_MHZ:g} MHz. Start the table there."
            )
        return FrequencyTable(times, (omega, *rest))
    first, *rest = table.b or ()
    if abs(first - 1) > _TABLE_MISMATCH:
        raise InputError(f"b is relative to the start, so it must begin at 1, not at {first:g}.")
    return ScaleTable(omega, omega / rest[-1] ** 2, times[-1], times, (1.0, *rest))
