"""Frequency profiles. All but a table of ω(t) are set by the Lewis-Riesenfeld scale factor b(t).

b is the width of the wave packet relative to its start. It obeys b̈ + ω²b = ω_start²/b³, so any
smooth b(t) gives the ω(t) that produces it. Times count from the start of the profile.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from math import pi, sqrt
from typing import Annotated, Literal

import numpy as np
from numpy.polynomial import Polynomial
from pydantic import Field
from scipy.interpolate import BSpline, PchipInterpolator, make_interp_spline
from scipy.special import erf

from trapctl.arrays import Floats

# Rises from 0 to 1 with four vanishing derivatives at either end, so ω² has two. Pre-distortion
# differentiates the voltages, and needs that.
_SMOOTH_STEP = Polynomial([0, 0, 0, 0, 0, 126, -420, 540, -315, 70])
_STEP_DERIVATIVES = [_SMOOTH_STEP.deriv(order) for order in range(3)]


@dataclass(frozen=True)
class ScaledProfile(ABC):
    """A profile given by its b(t)."""

    omega_start: float
    omega_end: float
    duration: float

    @abstractmethod
    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        """b, ḃ and b̈."""

    def omega_squared(self, t: Floats) -> Floats:
        b, _, curvature = self.scale(t)
        return self.omega_start**2 / b**4 - curvature / b


@dataclass(frozen=True)
class SmoothRamp(ScaledProfile):
    """A polynomial b(t) that meets the boundary conditions exactly, however short it is."""

    kind: Literal["smooth"] = "smooth"

    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        rise = sqrt(self.omega_start / self.omega_end) - 1
        step, slope, bend = _smooth_step(t, self.duration)
        return 1 + rise * step, rise * slope, rise * bend


@dataclass(frozen=True)
class ErfRamp(ScaledProfile):
    """The paper's b(t). It misses its boundary conditions, so ω jumps a little at both ends."""

    sigma: float = 6.0
    kind: Literal["erf"] = "erf"

    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        rise = sqrt(self.omega_start / self.omega_end) - 1
        rate = self.sigma / self.duration
        u = rate * (t - self.duration / 2)
        slope = rise * rate * np.exp(-(u**2)) / sqrt(pi)
        return 1 + rise * (1 + erf(u)) / 2, slope, -2 * u * rate * slope


@dataclass(frozen=True)
class SqueezeRamp(ScaledProfile):
    """Leaves a mode at its frequency but squeezed by `r`, so that ζ ≠ 0.

    A squeezed packet breathes as b² = cosh 2ρ − sinh 2ρ · cos 2ωt. Here ρ grows smoothly from 0
    to r, and ω(t) comes out as a parametric drive at twice the mode's frequency.
    """

    r: float
    kind: Literal["squeeze"] = "squeeze"

    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        u, du, ddu = (2 * self.r * part for part in _smooth_step(t, self.duration))
        rate = 2 * self.omega_start
        cos, sin, cosh, sinh = np.cos(rate * t), np.sin(rate * t), np.cosh(u), np.sinh(u)
        square, by_u = cosh - sinh * cos, sinh - cosh * cos
        slope = by_u * du + rate * sinh * sin
        bend = square * du**2 + by_u * ddu + 2 * rate * du * cosh * sin + rate**2 * sinh * cos
        b = np.sqrt(square)
        return b, slope / (2 * b), bend / (2 * b) - slope**2 / (4 * b**3)


@dataclass(frozen=True)
class ScaleTable(ScaledProfile):
    """The user's b(t), through a spline that starts and ends at rest."""

    times: tuple[float, ...]
    b: tuple[float, ...]
    kind: Literal["b table"] = "b table"

    @cached_property
    def _spline(self) -> BSpline:
        at_rest = [(1, 0.0), (2, 0.0)]
        return make_interp_spline(self.times, self.b, k=5, bc_type=(at_rest, at_rest))

    def scale(self, t: Floats) -> tuple[Floats, Floats, Floats]:
        return self._spline(t), self._spline(t, 1), self._spline(t, 2)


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


Profile = Annotated[
    SmoothRamp | ErfRamp | SqueezeRamp | ScaleTable | FrequencyTable, Field(discriminator="kind")
]


def _smooth_step(t: Floats, duration: float) -> tuple[Floats, Floats, Floats]:
    """The step and its first two time derivatives."""
    step, slope, bend = (np.asarray(part(t / duration)) for part in _STEP_DERIVATIVES)
    return step, slope / duration, bend / duration**2
