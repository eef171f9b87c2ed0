"""The `[trap]` table of a setup: where the potentials per volt come from."""

from typing import Literal

import numpy as np
from pydantic import Field

from trapctl.arrays import Floats
from trapctl.files.spec import Count, Positive, Real, Spec
from trapctl.trap.electrodes import Electrodes
from trapctl.trap.reference import pitch_under, reference_trap
from trapctl.units import UM


class ReferenceTrap(Spec):
    """The five-wire reference trap. What is left out follows the program's ions."""

    kind: Literal["reference"] = "reference"
    sites: Count | None = Field(None, ge=1)
    pitch_um: Positive | None = None
    first_um: Real | None = None

    def electrodes(self, positions: Floats) -> Electrodes:
        """The trap for ions above `positions` (N, 3)."""
        z = positions[:, 2]
        pitch = pitch_under(z) if self.pitch_um is None else self.pitch_um * UM
        first = float(z.min()) if self.first_um is None else self.first_um * UM
        sites = self.sites or max(0, int(np.ceil((z.max() - first) / pitch - 0.01))) + 1
        return reference_trap(sites, pitch, first)


Trap = ReferenceTrap
