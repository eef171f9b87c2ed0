"""Frequency profiles. Most are set by the Lewis-Riesenfeld scale factor b(t).

b is the width of the wave packet relative to its start. It obeys b̈ + ω²b = ω_start²/b³, so any
smooth b(t) gives the ω(t) that produces it. Times count from the start of the profile.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from math import pi, sqrt
from typing import Any, Literal

import numpy as np
from scipy.interpolate import BSpline, PchipInterpolator, make_interp_spline
from scipy.special import erf

from trapctl.arrays import Floats


@dataclass(frozen=True)
class ScaledProfile(ABC):
    """A profile given by its b(t)."""

    omega_start: float
    omega_end: float
    duration: float

    @abstractmethod
    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """b, ḃ and b̈.

        Args:
            t: Seconds from the start of the profile.
        """

    @property
    def rise(self) -> float:
        """By how much b changes from the start to the end, where b² = ω_start/ω_end."""
        return sqrt(self.omega_start / self.omega_end) - 1

    def omega_squared(self, t: Floats) -> Floats:
        """ω² = ω_start²/b⁴ − b̈/b, in (rad/s)².

        Args:
            t: Seconds from the start of the profile.
        """
        b, _, curvature = self.scale(t)
        return self.omega_start**2 / b**4 - curvature / b


@dataclass(frozen=True)
class SmoothRamp(ScaledProfile):
    """A polynomial b(t) that meets the boundary conditions exactly, however short it is.

    Args:
        omega_start: The frequency before, in rad/s.
        omega_end: The frequency after.
        duration: In seconds.
    """

    kind: Literal["smooth"] = "smooth"

    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        step, slope, bend = step_and_slopes(t, self.duration)
        return 1 + self.rise * step, self.rise * slope, self.rise * bend


@dataclass(frozen=True)
class TurningRamp(ScaledProfile):
    """The smooth ramp with a bump of height `bump` on its b(t), which changes only its phase Θ."""

    bump: float
    kind: Literal["turning"] = "turning"

    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        smooth = SmoothRamp(self.omega_start, self.omega_end, self.duration).scale(t)
        b, slope, bend = (
            plain + self.bump * added
            for plain, added in zip(smooth, bump_and_slopes(t, self.duration), strict=True)
        )
        return b, slope, bend


@dataclass(frozen=True)
class ErfRamp(ScaledProfile):
    """The paper's b(t). It misses its boundary conditions, so ω jumps a little at both ends.

    Args:
        omega_start: The frequency before, in rad/s.
        omega_end: The frequency after.
        duration: In seconds.
        sigma: The steepness: the erf's argument runs from −σ/2 to σ/2.
    """

    sigma: float = 6.0
    kind: Literal["erf"] = "erf"

    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        rise, rate = self.rise, self.sigma / self.duration
        u = rate * (t - self.duration / 2)
        slope = rise * rate * np.exp(-(u**2)) / sqrt(pi)
        return 1 + rise * (1 + erf(u)) / 2, slope, -2 * u * rate * slope


@dataclass(frozen=True)
class ScaleTable(ScaledProfile):
    """The user's b(t), through a spline that starts and ends at rest."""

    times: tuple[float, ...]
    b: tuple[float, ...]
    kind: Literal["b table"] = "b table"

    @cached_property
    def _spline(self) -> BSpline:
        at_rest: Any = [(1, 0.0), (2, 0.0)]
        return make_interp_spline(self.times, self.b, k=5, bc_type=(at_rest, at_rest))

    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        return self._spline(t), self._spline(t, 1), self._spline(t, 2)


@dataclass(frozen=True)
class SqueezeRamp:
    """Leaves a mode at its frequency, but squeezed by about `r`: b(t) ends up breathing, and ζ ≠ 0.

    ω² is modulated at twice the mode's frequency under a smooth envelope. Prescribing b(t) instead
    would put spikes into ω² wherever the packet is narrow, and no filter passes those.
    """

    omega_start: float
    omega_end: float
    duration: float
    r: float
    kind: Literal["squeeze"] = "squeeze"

    def omega_squared(self, t: Floats) -> Floats:
        omega, rate = self.omega_start, self.r * step_and_slopes(t, self.duration)[1]
        return np.asarray(omega**2 + 4 * omega * rate * np.sin(2 * omega * t))


@dataclass(frozen=True)
class FrequencyTable:
    """The user's ω(t), through an interpolant that never overshoots its entries."""

    times: tuple[float, ...]
    omega: tuple[float, ...]
    kind: Literal["omega table"] = "omega table"

    @property
    def omega_start(self) -> float:
        return self.omega[0]

    @property
    def omega_end(self) -> float:
        return self.omega[-1]

    @property
    def duration(self) -> float:
        return self.times[-1]

    @cached_property
    def _curve(self) -> PchipInterpolator:
        return PchipInterpolator(self.times, self.omega)

    def omega_squared(self, t: Floats) -> Floats:
        return np.square(self._curve(t))


Profile = SmoothRamp | TurningRamp | ErfRamp | SqueezeRamp | ScaleTable | FrequencyTable


def smooth_step(fraction: Floats) -> Floats:
    """Rises from 0 to 1 as `fraction` does, and is flat beyond.

    Four derivatives vanish at either end, so that ω² has two. Pre-distortion differentiates the
    voltages, and needs that.
    """
    return step_and_slopes(np.clip(fraction, 0, 1), 1.0)[0]


def step_and_slopes(t: Floats, duration: float) -> tuple[Floats, Floats, Floats]:
    """The smooth step over `duration` and its first two derivatives, at times `t` within it."""
    x = t / duration
    hump, square = x * (1 - x), x * x
    step = square * square * x * (126 + x * (-420 + x * (540 + x * (-315 + 70 * x))))
    cube = hump * hump * hump
    return step, 630 / duration * cube * hump, 2520 / duration**2 * cube * (1 - 2 * x)


def bump_and_slopes(t: Floats, duration: float) -> tuple[Floats, Floats, Floats]:
    """A bump of unit height over `duration` and its first two derivatives, at times `t` within it.

    It is (1 − u²)⁵ for u from −1 to 1, which is as flat at its ends as the smooth step.
    """
    u, rate = 2 * t / duration - 1, 2 / duration
    arch = 1 - u**2
    cube = arch * arch * arch
    return cube * arch**2, -10 * rate * u * cube * arch, 10 * rate**2 * (9 * u**2 - 1) * cube
