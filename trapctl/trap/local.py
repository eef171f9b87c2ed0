"""The trap as the ions see it: a Taylor series of every potential about each ion's site."""

from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Floats
from trapctl.program.species import Species


@dataclass(frozen=True, eq=False)
class LocalTrap:
    """Full jets (see `jets`) about the sites, along the chip's own x, y and z."""

    species: Species
    sites: Floats
    """(N, 3) in metres."""
    axes: Floats
    """(N, 3, 3): rows of each ion's own x, y and z. Its computing mode is the one nearest x."""
    rf_omega: float
    rf: Floats
    """(N, 35): the amplitude of the RF potential, in V."""
    dc: Floats
    """(N, 35, C): the potential per volt on each channel."""
    background: Floats
    """(N, 35): the static potential with every channel at 0 V."""

    def potential(self, volts: Floats) -> Floats:
        """The static potential's jets (..., N, 35) for `volts` (..., C)."""
        flat = volts @ self.dc.reshape(-1, self.dc.shape[-1]).T
        return np.asarray(flat.reshape(*volts.shape[:-1], *self.rf.shape) + self.background)

    def per_volt(self, weights: Floats) -> Floats:
        """How weights · jet, for `weights` (..., N, 35), changes with each channel: (..., N, C)."""
        rows = weights.reshape(-1, *self.rf.shape).swapaxes(0, 1) @ self.dc
        return np.moveaxis(rows.reshape(len(rows), *weights.shape[:-2], -1), 0, -2)
