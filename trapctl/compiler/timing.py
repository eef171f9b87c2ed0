"""What the hardware asks of a layer's timing."""

from dataclasses import dataclass
from math import ceil, pi

from trapctl.units import ANGULAR_KHZ, US

_SWEEP_RATE = 50 * ANGULAR_KHZ / US
"""The mean rate of the paper's ramps."""


@dataclass(frozen=True)
class Timing:
    """Times in seconds. The default is that of perfect control."""

    grid: float = 0.0
    """A layer lasts a multiple of this."""
    shortest: float = 0.0
    """No layer is shorter."""
    opening: float = 0.0
    """The quiet time before a layer's first move, in which pre-distortion runs ahead."""
    closing: float = 0.0
    """The quiet time after its last, in which the filters settle."""
    ramp: float = 4 * US
    """The shortest ramp that is chosen by default."""

    def rounded(self, duration: float) -> float:
        """The next duration that a layer can have."""
        duration = max(duration, self.shortest)
        return ceil(duration / self.grid - 1e-6) * self.grid if self.grid else duration

    def default_ramp(self, omega_start: float, omega_end: float) -> float:
        periods = 6 * 2 * pi / min(omega_start, omega_end)
        return max(self.ramp, periods, abs(omega_end - omega_start) / _SWEEP_RATE)
