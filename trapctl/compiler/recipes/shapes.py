"""The shape of a mode's frequency ramps, and phase gates made of two."""

from dataclasses import dataclass, replace
from functools import lru_cache

from trapctl.errors import TooFastError
from trapctl.ramps.invariant import phase
from trapctl.ramps.profiles import ErfRamp, Profile, SmoothRamp, TurningRamp
from trapctl.schedule.layers import Track
from trapctl.units import US

_DEEPEST_PULSE = 0.5
"""As a share of the ion's frequency."""
_MEAN_BUMP = 256 / 693
"""The mean of a `TurningRamp`'s bump, as a share of its height."""


@dataclass(frozen=True)
class Shape:
    """Ramps of one length: the paper's erf profile if there is a `sigma`, else the smooth one."""

    duration: float
    sigma: float | None = None

    def ramp(self, omega_start: float, omega_end: float) -> Profile:
        """The profile from `omega_start` to `omega_end`."""
        if self.sigma is None:
            return SmoothRamp(omega_start, omega_end, self.duration)
        return ErfRamp(omega_start, omega_end, self.duration, self.sigma)

    def pulse(self, mode: int, start: float, omega: float, phi: float) -> list[Track]:
        """A phase gate exp(−i·`phi`·n) on `mode`: from `start`, away from `omega` and back."""
        peak = _peak(self, omega, phi)
        there, back = self.ramp(omega, peak), self.ramp(peak, omega)
        return [Track(mode, start, there), Track(mode, start + self.duration, back)]


def turning(track: Track, phi: float) -> Track:
    """The smooth ramp of `track`, with a phase gate exp(−i·`phi`·n) folded into it."""
    assert isinstance(track.profile, SmoothRamp)
    return replace(track, profile=_turning(track.profile, phi)) if phi else track


@lru_cache(maxsize=4096)
def _turning(ramp: SmoothRamp, phi: float) -> TurningRamp:
    """Θ = −∫ ω_start/b² dt, so a bump of height h adds about 2 h ω_start ∫ bump/b³ dt to it."""
    lever = 2 * _MEAN_BUMP * ramp.omega_start * ramp.duration
    lever *= (ramp.omega_end / ramp.omega_start) ** 0.75
    if abs(phi) > _DEEPEST_PULSE * lever / 2:
        raise TooFastError(
            f"a phase gate within a ramp of {ramp.duration / US:g} µs would change the frequency "
            "by more than half."
        )
    bump = -phi / lever
    for _ in range(50):
        turned = TurningRamp(ramp.omega_start, ramp.omega_end, ramp.duration, bump)
        missing = phi - (phase(ramp) - phase(turned))
        if abs(missing) < 1e-11:
            break
        bump -= missing / lever * (1 + 0.82 * bump) ** 3  # the bump's own mean effect on b
    return turned


@lru_cache(maxsize=4096)
def _peak(shape: Shape, omega: float, phi: float) -> float:
    """The frequency at which a pulse turns. Both of its ramps have the same Θ."""
    if abs(phi) > _DEEPEST_PULSE * omega * shape.duration:
        raise TooFastError(
            f"a phase gate with ramps of {shape.duration / US:g} µs would change the frequency by "
            "more than half."
        )
    peak = omega + phi / shape.duration
    for _ in range(50):
        gained = -2 * (phase(shape.ramp(omega, peak)) + omega * shape.duration)
        if abs(phi - gained) < 1e-10:
            break
        peak += (phi - gained) / shape.duration
    return peak
