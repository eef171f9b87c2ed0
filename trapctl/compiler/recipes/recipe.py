"""What each gate's ions do within a layer, and the knobs by which that is tuned."""

from dataclasses import dataclass, replace
from math import atanh, pi
from typing import Self

import numpy as np

from trapctl.compiler.recipes.shapes import Shape, within_period
from trapctl.compiler.routing import Gate
from trapctl.compiler.timing import Timing
from trapctl.errors import InputError
from trapctl.gaussian.maps import AffineMap
from trapctl.program.steps import Phase, Retune, Squeeze, Table
from trapctl.ramps.invariant import confining
from trapctl.ramps.profiles import FrequencyTable, Profile, ScaleTable, SqueezeRamp
from trapctl.schedule.layers import Move
from trapctl.units import ANGULAR_MHZ, US

_SQUEEZE_TIME = 20 * US
"""The default for r = 1, which modulates the frequency by about 1 %."""
_TABLE_MISMATCH = 1e-3


@dataclass(frozen=True)
class Part:
    """A gate with no moves of its own. The layer's closing phase gates do all that it needs."""

    gate: Gate
    start: float

    @property
    def end(self) -> float:
        """When its ions are ready for their closing phase gates."""
        return self.start

    @property
    def reserve(self) -> float:
        """The same at the latest, however it may yet be tuned."""
        return self.end

    @property
    def parking(self) -> float:
        """How long its ions take, at the very end, to get back to their memory frequencies."""
        return 0.0

    @property
    def wanted(self) -> AffineMap | None:
        """The gate in the rotating frame, or None if it is whatever its moves do."""
        step = self.gate.step
        if isinstance(step, Phase):
            return AffineMap.rotation(np.array([step.phi_pi * pi]))
        if isinstance(step, Squeeze):
            mixed = -np.exp(1j * pi * step.phi_pi) * np.sinh(step.r)
            return AffineMap.from_ladder(np.array([[np.cosh(step.r) + 0j]]), np.array([[mixed]]))
        if isinstance(step, Retune):
            return AffineMap.identity(1)
        unitary = self.gate.unitary
        return None if unitary is None else AffineMap.from_ladder(np.array(unitary, complex))

    def moves(self, finish: float) -> list[Move]:
        """Its moves, all of them over by `finish`."""
        return []

    def corrected(self, achieved: AffineMap, target: AffineMap, retune: bool) -> tuple[Self, float]:
        """A part that comes nearer `target`, but for final rotations, and this one's miss in rad.

        The frequencies of holds change only if `retune` is set.
        """
        return self, 0.0

    def afresh(self) -> Self:
        """The same with no memory of its last correction, which says nothing of another model."""
        return self


@dataclass(frozen=True)
class Sweep(Part):
    """One ion follows one profile."""

    profile: Profile

    @property
    def end(self) -> float:
        return self.start + self.profile.duration

    def moves(self, finish: float) -> list[Move]:
        return [Move(self.gate.ions[0], self.start, self.profile)]


@dataclass(frozen=True)
class Squeezing(Part):
    """The depth of the drive sets r, and its timing sets the axis."""

    profile: SqueezeRamp
    delay: float = 0.0

    @property
    def end(self) -> float:
        return self.start + self.delay + self.profile.duration

    @property
    def reserve(self) -> float:
        return self.start + 1.1 * self._period + self.profile.duration

    def moves(self, finish: float) -> list[Move]:
        return [Move(self.gate.ions[0], self.start + self.delay, self.profile)]

    def corrected(self, achieved: AffineMap, target: AffineMap, retune: bool) -> tuple[Self, float]:
        # ζ/η = tanh r · e^(iχ) does not change under a final rotation.
        have, want = (
            complex(v[0, 0] / u[0, 0]) for u, v, _ in (achieved.ladder(), target.ladder())
        )
        gain = float(np.clip(atanh(abs(want)) / atanh(abs(have)), 0.25, 4))
        delay = self.delay + float(np.angle(want / have)) / (2 * pi) * self._period
        profile = replace(self.profile, r=self.profile.r * gain)
        miss = abs(want - have) / (1 - abs(want) ** 2)
        return replace(self, profile=profile, delay=within_period(delay, self._period)), miss

    @property
    def _period(self) -> float:
        return pi / self.profile.omega_start


def solo(gate: Gate, omega: float, pace: Timing, paper: bool) -> Part:
    """The part of a gate on one ion that idles at `omega`."""
    step, start = gate.step, pace.opening
    if isinstance(step, Retune):
        goal = step.frequency_mhz * ANGULAR_MHZ
        shape = Shape(gate.ramp or pace.default_ramp(omega, goal), step.sigma if paper else None)
        return Sweep(gate, start, shape.ramp(omega, goal))
    if isinstance(step, Table):
        return Sweep(gate, start, _tabulated(step, omega))
    if isinstance(step, Squeeze) and abs(step.r) > 1e-7:
        r = abs(step.r)
        time = gate.ramp or max(2 * pace.default_ramp(omega, omega), r * _SQUEEZE_TIME)
        confining(lambda duration: SqueezeRamp(omega, omega, duration, r), time)
        return Squeezing(gate, start, SqueezeRamp(omega, omega, time, r))
    return Part(gate, start)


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

    def stretched(duration: float) -> Profile:
        scaled = tuple(time * (duration / times[-1]) for time in times)
        return ScaleTable(omega, omega / rest[-1] ** 2, scaled[-1], scaled, (1.0, *rest))

    return confining(stretched, times[-1])
