"""What the hardware asks of a layer's timing."""

from dataclasses import dataclass, replace
from math import ceil, pi, sqrt

from trapctl.units import ANGULAR_KHZ, UM, US

_SWEEP_RATE = 50 * ANGULAR_KHZ / US
"""The mean rate of the paper's ramps."""
_PEAK_SPEED, _PEAK_ACCELERATION = 2.46, 9.4
"""Of the smooth step, over one unit of distance in one unit of time."""
_LAG = 2 * UM
"""How far a well may run ahead of the ions that it accelerates, and still be harmonic."""
_STRIDE = 1.3 * UM
"""How far a well may move from one sample to the next."""
_SPLINE_STRIDE = 6 * UM
"""And how far within one piece of a spline, which is as long as the shortest layer."""


@dataclass(frozen=True)
class Timing:
    """Times in seconds. The default is that of perfect control."""

    grid: float = 0.0
    """A layer lasts a multiple of this."""
    shortest: float = 0.0
    """No layer is shorter."""
    opening: float = 0.0
    """The quiet time before a layer's first track, in which pre-distortion runs ahead."""
    closing: float = 0.0
    """The quiet time after its last, in which the filters settle."""
    ramp: float = 4 * US
    """The shortest ramp that is chosen by default."""
    journey: float = 0.0
    """The same for a move, a merge or a split, if that has to be longer."""
    settling: float = 0.0
    """The part of `closing` that only waits for the filters."""

    def settling_within(self, wait: float) -> "Timing":
        """The same, waiting no longer than `wait` for the filters."""
        saved = max(0.0, self.settling - wait)
        return replace(self, closing=self.closing - saved, settling=self.settling - saved)

    def rounded(self, duration: float) -> float:
        """The next length from `duration` on that a layer can have."""
        duration = max(duration, self.shortest)
        return ceil(duration / self.grid - 1e-6) * self.grid if self.grid else duration

    def default_journey(self, distance: float, omega: float) -> float:
        """The time to carry a well over `distance`, if its softest mode has `omega`."""
        pushed = sqrt(_PEAK_ACCELERATION * distance / _LAG) / omega
        per_metre = max(self.grid / _STRIDE, self.shortest / _SPLINE_STRIDE)
        return max(self.ramp, pushed, _PEAK_SPEED * distance * per_metre)

    def default_ramp(self, omega_start: float, omega_end: float) -> float:
        """The time to take a mode from `omega_start` to `omega_end`."""
        periods = 6 * 2 * pi / min(omega_start, omega_end)
        return max(self.ramp, periods, abs(omega_end - omega_start) / _SWEEP_RATE)
