"""What the hardware asks of a layer's timing, and the default durations of ramps and transports."""

from dataclasses import dataclass, replace
from math import ceil, sqrt, tau

from trapctl.ramps.motion import PEAK_ACCELERATION, PEAK_SPEED
from trapctl.units import ANGULAR_KHZ, UM, US

_SWEEP_RATE = 50 * ANGULAR_KHZ / US
"""The mean rate at which the ramps of Nishi's paper change a frequency."""
_PERIODS_PER_RAMP = 6
"""A ramp of fewer periods of its mode needs an ω(t) that overshoots its two ends."""
_LARGEST_LAG = 2 * UM
"""How far a well may run ahead of the ions that it accelerates, and still be harmonic there."""
_WAY_PER_SAMPLE = 1.3 * UM
"""How far a well may move from one sample to the next before the steps kick its ions."""
_WAY_PER_SPLINE = 6 * UM
"""How far a well may move within one piece of a spline before a cubic no longer fits its volts."""


@dataclass(frozen=True)
class Timing:
    """Times in seconds. The defaults are those of perfect control, which has no clock or filter."""

    grid: float = 0.0
    """A layer lasts a multiple of this."""
    shortest: float = 0.0
    """The least duration of a layer, which on a spline card is that of one piece."""
    sample: float = 0.0
    """The time from one step of the DACs to the next."""
    piece: float = 0.0
    """The shortest time over which a spline card plays one cubic."""
    opening: float = 0.0
    """The quiet time before a layer's first track, in which pre-distortion runs ahead."""
    closing: float = 0.0
    """The quiet time after a layer's last track, in which the filters settle."""
    ramp: float = 4 * US
    """The shortest ramp that is chosen by default."""
    transport: float = 0.0
    """The shortest move, merge or split that is chosen by default, if that exceeds `ramp`."""
    settling: float = 0.0
    """The part of `closing` that only waits for the filters."""

    def settling_within(self, wait: float) -> "Timing":
        """This timing, with a wait for the filters that is no longer than `wait`."""
        saved = max(0.0, self.settling - wait)
        return replace(self, closing=self.closing - saved, settling=self.settling - saved)

    def rounded(self, duration: float) -> float:
        """Round `duration` up to a length that a layer can have."""
        duration = max(duration, self.shortest)
        return ceil(duration / self.grid - 1e-6) * self.grid if self.grid else duration

    def default_transport(self, distance: float, omega: float) -> float:
        """The time in which to carry a well over `distance`, if its softest mode has `omega`.

        The well runs ahead of its ions by q̈/ω², and moves by q̇ times a tick between samples.
        """
        accelerating = sqrt(PEAK_ACCELERATION * distance / _LARGEST_LAG) / omega
        per_metre = max(self.sample / _WAY_PER_SAMPLE, self.piece / _WAY_PER_SPLINE)
        return max(self.ramp, accelerating, PEAK_SPEED * distance * per_metre)

    def default_ramp(self, omega_start: float, omega_end: float) -> float:
        """The time in which to take a mode from `omega_start` to `omega_end`."""
        periods = _PERIODS_PER_RAMP * tau / min(omega_start, omega_end)
        return max(self.ramp, periods, abs(omega_end - omega_start) / _SWEEP_RATE)
