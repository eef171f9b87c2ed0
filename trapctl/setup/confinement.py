"""The `[confinement]` table: what the voltages do besides setting each computing mode."""

from typing import Self

from pydantic import model_validator

from trapctl.files.spec import NonNegative, Positive, Spec


class Confinement(Spec):
    """Each quantity is held exactly, unless it is given a range to stay in.

    x, y and z are each ion's own axes. A trap with few electrodes needs some of the ranges.
    """

    axial_mhz: Positive | tuple[Positive, Positive] = 0.8
    """The frequency along z, or its lowest and highest value."""
    xy_mhz2: NonNegative = 0.0
    """The largest cross curvature ω_xy²/4π² that may be left, which tilts the modes."""
    xz_mhz2: NonNegative = 0.0
    yz_mhz2: NonNegative = 0.0

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if isinstance(self.axial_mhz, tuple) and self.axial_mhz[0] >= self.axial_mhz[1]:
            raise ValueError("the range axial_mhz must list its lower end first")
        return self
