"""The shape of a mode's frequency ramps, and phase gates made of two."""

from dataclasses import dataclass
from functools import lru_cache

from trapctl.errors import TooFastError
from trapctl.ramps.invariant import phase
from trapctl.ramps.profiles import ErfRamp, Profile, SmoothRamp
from trapctl.schedule.layers import Track
from trapctl.units import US

_DEEPEST_PULSE = 0.5
"""As a share of the ion's frequency."""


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
