"""What a profile does to a lone mode, through its Lewis-Riesenfeld invariant.

The mode function u = b·e^(iΘ) solves ü + ω(t)²u = 0. A ramp takes a → η a + ζ a†, written in the
Fock bases of its first and last frequency. One that meets the boundary conditions has ζ = 0 and
η = e^(iΘ), so that |n⟩ → exp[i(n + ½)Θ]|n⟩.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from math import ceil, inf, isfinite, isqrt, pi

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.oscillators import mode_functions
from trapctl.gaussian.slices import STEP_ANGLE, grouped, sliced
from trapctl.margins import Margin
from trapctl.ramps.profiles import (
    ErfRamp,
    FrequencyTable,
    Profile,
    ScaleTable,
    SmoothRamp,
    TurningRamp,
    bump_and_slopes,
    step_and_slopes,
)
from trapctl.units import US

_FEWEST_STEPS = 64
"""A ramp shorter than a few periods still needs this many steps to resolve its own shape."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
"""Gauss's rule on this many nodes integrates 1/b² of a smooth profile to rounding error."""
_STEP_AT_NODES, _BUMP_AT_NODES = (
    shape(_NODES + 1, 2.0)[0] for shape in (step_and_slopes, bump_and_slopes)
)
"""The two shapes of which the b(t) of a smooth ramp is made. The tuner asks for thousands of Θ."""


@dataclass(frozen=True)
class Transformation:
    """What a profile does to a mode: a → ηa + ζa†, with |η|² − |ζ|² = 1."""

    theta: float
    """Θ = −∫ ω_start/b² dt."""
    eta: complex
    zeta: complex

    @property
    def map(self) -> AffineMap:
        """The transformation matrix of (x, p)."""
        return AffineMap.from_ladder(np.array([[self.eta]]), np.array([[self.zeta]]))


@lru_cache(maxsize=1024)
def transformation(profile: Profile) -> Transformation:
    """What a ramp does to a mode, a → ηa + ζa†, and its phase Θ.

    Args:
        profile: A ramp. The result follows from the ω(t) that it plays.
    """
    step = STEP_ANGLE / 8 / fastest_omega(profile)
    grid = np.linspace(0, profile.duration, ceil(profile.duration / step) + 1)
    u, velocity = motion(
        profile.omega_squared, np.union1d(grid, knots(profile, step)), profile.omega_start
    )
    scale = np.sqrt(profile.omega_end / profile.omega_start) / 2
    end, slope = u[-1], velocity[-1] / profile.omega_end
    theta = float(np.unwrap(np.angle(u))[-1])
    return Transformation(theta, scale * (end + 1j * slope), scale * np.conj(end - 1j * slope))


def motion(omega_squared: Callable[[Floats], Floats], times: Floats, omega: float) -> Complexes:
    """The mode function u and its derivative (2, T) at closely spaced `times`, for any ω²(t).

    The mode starts in a well of frequency `omega`. The scale factor is b(t) = |u|.
    """
    durations, values = sliced(omega_squared, times)
    groups = grouped(durations, values[:, None], isqrt(len(durations)))
    return mode_functions(*groups, np.array([omega]))[:, : len(durations) + 1 : 2, 0]


@lru_cache(maxsize=4096)
def phase(profile: Profile) -> float:
    """The phase Θ = −∫ ω_start/b² dt of a profile. A smooth b(t) is integrated directly."""
    if isinstance(profile, SmoothRamp):
        b = 1 + profile.rise * _STEP_AT_NODES
    elif isinstance(profile, TurningRamp):
        b = 1 + profile.rise * _STEP_AT_NODES + profile.bump * _BUMP_AT_NODES
    elif isinstance(profile, ErfRamp):
        b = profile.scale((_NODES + 1) * profile.duration / 2)[0]
    else:
        return transformation(profile).theta
    return float(-profile.omega_start * profile.duration / 2 * (_WEIGHTS @ (1 / (b * b))))


def adiabaticity(profile: Profile) -> float:
    """The paper's figure, the largest |ω̇|/8ω². |n⟩ follows adiabatically if n times it is ≪ 1.

    Args:
        profile: A ramp, such as a `SmoothRamp`.
    """
    times = _probe_times(profile)
    return float(np.abs(np.gradient(profile.omega_squared(times) ** -0.5, times)).max() / 8)


def fastest_omega(profile: Profile) -> float:
    """The highest frequency that a mode has during `profile`, in rad/s."""
    return float(np.sqrt(_extremes(profile)[1]))


def knots(profile: Profile, step: float) -> Floats:
    """The times at which an integration in steps of `step` must also stop."""
    if isinstance(profile, FrequencyTable | ScaleTable):
        return np.array(profile.times)
    short = profile.duration < _FEWEST_STEPS * step
    return np.linspace(0, profile.duration, _FEWEST_STEPS + 1 if short else 2)


def confinement_margin(profile: Profile) -> Margin:
    """The least ω² during `profile`, as a share of that at its lower end. It must stay positive."""
    share = _extremes(profile)[0] / min(profile.omega_start, profile.omega_end) ** 2
    cause = f"a ramp of {profile.duration / US:g} µs would need a negative ω²."
    return Margin(share if isfinite(share) else -inf, cause)


@lru_cache(maxsize=4096)
def _extremes(profile: Profile) -> tuple[float, float]:
    """The least and the greatest ω² during `profile`."""
    values = profile.omega_squared(_probe_times(profile))
    return float(values.min()), float(values.max())


def _probe_times(profile: Profile) -> Floats:
    """Times that resolve ω²(t): 512 intervals for its shape, and 16 for each period of the mode."""
    periods = profile.duration * max(profile.omega_start, profile.omega_end) / (2 * pi)
    grid = np.linspace(0, profile.duration, 513 + 16 * ceil(periods))
    # Rounding merges the knots that all but coincide with the grid.
    return np.unique(np.append(grid, knots(profile, 0.0)).round(15)).clip(0, profile.duration)
