"""Electrodes whose field has been solved, as a source of potentials like any other."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.units import UM

if TYPE_CHECKING:
    from trapctl.trap.solids.refinement import SurfaceCharges

# The error is known up to this many times a site's distance from the metal. Sites are one apart.
_WATCHED = 1.5


@dataclass(frozen=True, eq=False)
class SolvedElectrodes:
    """Potentials per volt from the charges on the metal. They are known everywhere in space."""

    names: tuple[str, ...]
    rf_weights: Mapping[str, float]
    """The share of the RF voltage on each RF electrode."""
    ground: tuple[str, ...]
    """The parts that stay at 0 V."""
    volts: Floats
    """(C, 1 + E): the voltage of each conductor, with the RF and then each DC electrode at 1 V."""
    solution: "SurfaceCharges"
    notes: tuple[str, ...] = ()
    """What had to be assumed about the drawing."""

    @property
    def box(self) -> Floats:
        """The lowest and the highest corner (2, 3) of the region in which ions can be."""
        points, margins = self.solution.sites.points, 0.6 * self.solution.sites.clearances[:, None]
        return np.array([(points - margins).min(axis=0), (points + margins).max(axis=0)])

    @property
    def heights(self) -> tuple[float, float]:
        # This leaves out the inside of the metal, where the field vanishes too.
        return float(self.box[0, 1]), float(self.box[1, 1])

    def dc(self, points: Floats, order: int) -> Floats:
        if order > 2:  # Only an ion's motion needs these.
            self._check_watched(points)
        return self._jets(self._dc_charges, points, order)

    def rf(self, points: Floats, order: int) -> Floats:
        return self._jets(self._rf_charges, points, order)[:, 0]

    def _check_watched(self, points: Floats) -> None:
        """Refuse an ion at `points` (P, 3) where the panels were not refined for one."""
        sites = self.solution.sites
        distances = np.linalg.norm(points[:, None] - sites.points, axis=2) / sites.clearances
        far = distances.min(axis=1) > _WATCHED
        if sites.are_nulls and far.any():
            x, _, z = np.round(points[far.argmax()] / UM) + 0
            raise InputError(
                f"the field was not solved for an ion at x = {x:g} µm, z = {z:g} µm, where no RF "
                "null was found within reach of the DC electrodes. Move the ion, check origin_um, "
                f"or add [{x:g}, {z:g}] to ions_near_um under [trap]."
            )

    def _jets(self, charges: Floats, points: Floats, order: int) -> Floats:
        from trapctl.trap.solids.field import potential_jets  # Numba is slow to import

        return potential_jets(self.solution.panels, charges, points, order)

    @cached_property
    def _rf_charges(self) -> Floats:
        return self.solution.charges[:, :1].copy()

    @cached_property
    def _dc_charges(self) -> Floats:
        return self.solution.charges[:, 1:].copy()
