"""How finely the motion of a chain of ions is followed."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_SHORT_CHAIN = 16
"""Fewer ions than this are followed at the finest setting, which then costs little."""


@dataclass(frozen=True)
class Accuracy:
    """The settings that trade precision for time. The default is the finest.

    A time step of N ions costs (6N)³, while each ion of a long chain loses about 1e-6 a gate to
    crosstalk. A long chain is therefore followed more coarsely, as far as the errors of that stay
    well below its crosstalk.
    """

    half_periods_per_expansion: int = 6
    """One expansion of the trap serves for so many half periods of the fastest mode. Over six, the
    frequencies are linear in a ramp's voltages to 0.2 Hz."""
    hopping_angle: float = 2e-3
    """The most, in rad, that weak couplings may turn the state in one Magnus step. That step errs
    by an eighth of the square of this."""
    path_tolerance: float = 20e-9
    """Newton's method for the ions' path ends after a step shorter than this, in metres. The path
    is then right to 0.02 nm, and a frequency to about a hertz."""
    precision: type[np.floating] = np.float64
    """The number type in which small corrections, such as weak couplings, are summed."""
    tolerance_factor: float = 1.0
    """The factor by which tuning and rounding may miss their aims more widely than usual."""
    reuses_expansions: bool = True
    """Whether the compiler keeps the expansions about one trial of a ramp for the next. Those of a
    long chain are too large to keep."""

    @classmethod
    def for_chain(cls, count: int) -> Self:
        """The setting for a chain of `count` ions.

        It moves the phases of a layer of gates by less than 2e-4 rad, and the infidelity by less
        than 1 % of that at the finest setting.
        """
        if count < _SHORT_CHAIN:
            return cls()
        return cls(
            half_periods_per_expansion=3 * cls.half_periods_per_expansion,
            hopping_angle=3e-4 * count,
            precision=np.float32,
            tolerance_factor=float(np.clip(count / 25, 1, 4)),
            reuses_expansions=False,
        )


FINEST = Accuracy()
