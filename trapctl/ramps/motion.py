"""Profiles that push ions or carry them along, and leave their frequency alone.

Times count from the start of the profile.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from trapctl.arrays import Floats
from trapctl.ramps.profiles import step_and_slopes


@dataclass(frozen=True)
class Drive:
    """A resonant force H = −ħ g(t) (a + a†) that displaces a mode by α, in its frame at the start.

    With a smooth step s(t), g = 2 Im(α ṡ e^(−iωt)) gives α(t) = α s(t). The part that
    counter-rotates averages away, since ṡ is smooth.
    """

    omega: float
    duration: float
    alpha_real: float
    alpha_imag: float
    kind: Literal["drive"] = "drive"

    @property
    def alpha(self) -> complex:
        return complex(self.alpha_real, self.alpha_imag)

    def rate(self, t: Floats) -> Floats:
        """g in rad/s at the times `t`."""
        slope = step_and_slopes(np.clip(t, 0, self.duration), self.duration)[1]
        return np.asarray(2 * slope * (self.alpha * np.exp(-1j * self.omega * t)).imag)


@dataclass(frozen=True)
class Transport:
    """The path q(t) of some ions along z, from rest to rest.

    Ions follow it exactly, whatever their state, if the trap adds the force m q̈ at q. This is the
    Lewis-Riesenfeld invariant of a moving well: see Torrontegui et al., "Fast atomic transport
    without vibrational heating".
    """

    z_start: float
    z_end: float
    duration: float
    kind: Literal["transport"] = "transport"

    def progress(self, t: Floats) -> Floats:
        """The share of the way that is done at the times `t`."""
        return step_and_slopes(np.clip(t, 0, self.duration), self.duration)[0]

    def z(self, t: Floats) -> Floats:
        """q at the times `t`."""
        return self.z_start + (self.z_end - self.z_start) * self.progress(t)
