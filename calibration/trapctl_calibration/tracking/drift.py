"""What may drift in a calibrated trap, and how a reading depends on it and on the codes.

The D drifting quantities are the RF amplitude, a stray field that is the same everywhere, and a
field and a curvature of its own at each of a few anchors along the ions' path. Each is counted in
units of its usual change in an hour. Drift is small, so every effect is taken to first order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from trapctl.arrays import Bools, Floats, Ints
from trapctl.model.apparatus import Apparatus
from trapctl.model.calibration import waypoint_spacing
from trapctl.trap import jets
from trapctl.trap.chip_errors import SiteMultipoles
from trapctl.trap.crystal import Crystal, crystal_at
from trapctl.units import NM, PPM
from trapctl_calibration.inference.observation import OBSERVABLES, Observation

HOURLY_RF = 20 * PPM
"""The usual change of the RF amplitude in an hour. A stabilised drive keeps within about 10 ppm."""
HOURLY_FIELD = 1.5
"""The usual change in V/m of the stray field that all ions share, as lasers charge a chip."""
_HOURLY_LOCAL_FIELD = 0.7
"""The usual change in V/m of the field at one anchor alone, from charges that lie close to it."""
_HOURLY_CURVATURE = 2e3
"""The usual change in V/m² of a curvature at one anchor. It moves a mode by some 20 Hz."""
_ANCHOR_SPACINGS = 2
"""Anchors lie this many spacings of a calibration's waypoints apart, which is half the distance
over which a stray field varies."""
_VALUES_AT_ONCE = 2**22
"""Rows are taken in batches whose potentials hold this many floats, or 32 MB."""


@dataclass(frozen=True, eq=False)
class DriftingPotentials:
    """The static potentials that may drift: 3 shared fields, and 8 multipoles at A anchors.

    Between the anchors the multipoles are interpolated, with weights that fall as 1/distance².
    """

    anchors: Floats
    """(A, 3) in metres."""

    @classmethod
    def along(cls, apparatus: Apparatus, path: Floats) -> Self:
        """Put an anchor at each well's site, and more wherever the `path` (P, 3) leaves those."""
        anchors, spacing = list(apparatus.sites), _ANCHOR_SPACINGS * waypoint_spacing(apparatus)
        while True:
            gaps = np.linalg.norm(path[:, None] - anchors, axis=-1).min(axis=1)
            if gaps.max() < spacing / 2:
                return cls(np.array(anchors))
            anchors.append(path[gaps.argmax()])

    @cached_property
    def kinds(self) -> Ints:
        """(D,): 0 for the RF amplitude, 1 for a shared field, 2 for a local one, 3 otherwise."""
        return np.array([0, 1, 1, 1, *([2] * 3 + [3] * 5) * len(self.anchors)])

    def jets(self, points: Floats) -> Floats:
        """The jets (P, D − 1, 35) at `points` (P, 3), for the usual change of an hour."""
        (multipoles,) = SiteMultipoles(np.zeros((1, 3)), np.eye(3)[None]).at_sites
        sizes = np.repeat([_HOURLY_LOCAL_FIELD, _HOURLY_CURVATURE], [3, 5])
        weights = 1 / (np.square(points[:, None] - self.anchors).sum(axis=-1) + NM**2)
        weights /= weights.sum(axis=1, keepdims=True)
        local = weights[..., None, None] * (sizes[:, None] * multipoles)
        shared = np.tile(HOURLY_FIELD * multipoles[:3], (len(points), 1, 1))
        return np.hstack([shared, local.reshape(len(points), -1, local.shape[-1])])

    def fields(self, points: Floats) -> Floats:
        """The field (P, 3, D) in V/m that each drifting quantity makes at `points` (P, 3)."""
        return np.insert(-jets.tensor(self.jets(points), 1).mT, 0, 0.0, axis=-1)


@dataclass(frozen=True, eq=False)
class DriftSlopes:
    """How M quantities change with the D drifting quantities, and with the codes of C channels."""

    by_drift: Floats
    """(M, D)."""
    by_code: Floats
    """(M, C)."""

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """The quantities of all `parts`, one after the other."""
        return cls(np.vstack([p.by_drift for p in parts]), np.vstack([p.by_code for p in parts]))

    def of(self, rows: Ints) -> Self:
        """The slopes of some of the quantities alone."""
        return type(self)(self.by_drift[rows], self.by_code[rows])

    def scaled(self, factors: Floats) -> Self:
        """The slopes of the quantities times `factors` (M,)."""
        return type(self)(self.by_drift * factors[:, None], self.by_code * factors[:, None])


def reading_slopes(
    apparatus: Apparatus,
    potentials: DriftingPotentials,
    volts: Floats,
    positions: Floats,
    frames: Floats,
    ions: Ints,
    is_position: Bools,
    *,
    local: bool,
) -> DriftSlopes:
    """The slopes of M frequencies in Hz or positions in nm, each of one ion under one row.

    Args:
        apparatus: The calibrated lab.
        potentials: What may drift.
        volts: (M, C): the voltages.
        positions: (M, N, 3): where the ions are under each row. They need not be at rest.
        frames: (M, N, 3, 3): the axes of each ion's well.
        ions: (M,): the ion whose computing mode is meant.
        is_position: (M,): whether the ion's place along z is meant instead.
        local: Take the mode of the ion's own well, and not the normal mode that a lab sees.
    """
    each = positions.shape[1] * len(jets.EXPONENTS) * (volts.shape[1] + len(potentials.kinds))
    _, kinds = np.unique(np.c_[ions, frames.reshape(len(ions), -1)], axis=0, return_inverse=True)
    alike = (np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1))
    by_drift, by_code = np.empty((len(ions), len(potentials.kinds))), np.empty(volts.shape)
    observables = np.where(is_position, *map(OBSERVABLES.index, ("position", "frequency")))
    for own in alike:
        for rows in np.array_split(own, min(1 + len(own) * each // _VALUES_AT_ONCE, len(own))):
            crystal = apparatus.on_path(volts[rows], positions[rows])
            seen = Observation(
                apparatus,
                volts[rows],
                crystal,
                int(ions[rows[0]]),
                observables=observables[rows],
                centres=np.broadcast_to(apparatus.sites, (len(rows), *apparatus.sites.shape)),
                hours=np.zeros(len(rows)),
                local=local,
                smooth=False,
                frames=frames[rows[0]],
            )
            by_rf = replace(seen, crystal=_with_more_rf(crystal, volts[rows])).values - seen.values
            by_drift[rows] = np.c_[by_rf, seen.by_amplitude(potentials)]
            by_code[rows] = seen.by_level
    return DriftSlopes(by_drift, by_code).scaled(np.where(is_position, 1 / NM, 1.0))


def _with_more_rf(crystal: Crystal, volts: Floats) -> Crystal:
    """The ions of `crystal` at the same places, after the RF's usual change of an hour."""
    trap = replace(crystal.trap, rf=crystal.trap.rf * (1 + HOURLY_RF))
    return crystal_at(trap, trap.potential(volts), crystal.offsets)
