"""The `[confinement]` table: what the voltages do besides setting each computing mode."""

from math import nan
from typing import Self

import numpy as np
from pydantic import model_validator

from trapctl.files.spec import NonNegative, Positive, Spec
from trapctl.units import ANGULAR_MHZ

Range = Positive | tuple[Positive, Positive]


class Confinement(Spec):
    """Each quantity is held exactly, unless it is given a range to stay in.

    x, y and z are each well's own axes. A trap with few electrodes needs some of the ranges.
    """

    axial_mhz: Range = 0.8
    """The axial frequency beside a radial computing mode, or its lowest and highest value."""
    radial_mhz: Range | None = None
    """The in-plane radial frequency beside an axial computing mode, or its lowest and highest
    value. By default it stays near what the RF gives."""
    xy_mhz2: NonNegative = 0.0
    """The largest cross curvature ω_xy²/4π² that may be left, which tilts the modes."""
    xz_mhz2: NonNegative = 0.0
    """The largest cross curvature ω_xz²/4π² that may be left."""
    yz_mhz2: NonNegative = 0.0
    """The largest cross curvature ω_yz²/4π² that may be left."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        for key in ("axial_mhz", "radial_mhz"):
            value = getattr(self, key)
            if isinstance(value, tuple) and value[0] >= value[1]:
                raise ValueError(f"the range {key} must list its lower end first")
        return self

    @property
    def axial_range(self) -> tuple[float, float]:
        """The lowest and the highest axial ω."""
        return _in_si(self.axial_mhz)

    @property
    def radial_range(self) -> tuple[float, float]:
        """The lowest and the highest ω of the in-plane radial mode, or NaN if the RF sets it."""
        return (nan, nan) if self.radial_mhz is None else _in_si(self.radial_mhz)


def _in_si(frequencies: float | tuple[float, float]) -> tuple[float, float]:
    low, high = np.broadcast_to(frequencies, 2) * ANGULAR_MHZ
    return float(low), float(high)
