"""What a lab would read if its trap had given errors, and how that changes with each error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import tau
from typing import get_args

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.model.apparatus import Apparatus
from trapctl.model.deviation import deviated, misplaced_jets, stray_jets
from trapctl.setup.table import Observable
from trapctl.trap import jets
from trapctl.trap.coulomb import COULOMB
from trapctl.trap.crystal import Crystal, IonsLostError, find_crystal
from trapctl.trap.local import LocalTrap
from trapctl.trap.response import Response
from trapctl.units import ANGULAR_HZ, NM
from trapctl_calibration.parameters import Parameters

OBSERVABLES: tuple[Observable, ...] = get_args(Observable)
_RECENTRE = 50 * NM
_RF_STEP = 1e-5
_UNRESOLVED = 30 * ANGULAR_HZ
"""Two modes closer than this act as one for as long as a fringe lasts."""
_POINTS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Probes:
    """M things to read: one observable of one ion at given voltages."""

    volts: Floats
    """(M, C)."""
    ions: Ints
    observables: Ints
    """Places in `OBSERVABLES`."""
    local: bool = False
    """Frequencies are those of each ion's own mode, and not of the normal mode that a lab sees."""
    smooth: bool = False
    """The voltages are taken as they are, and not as the uneven levels of the DACs' codes."""

    @classmethod
    def of(
        cls,
        probes: Sequence[tuple[Floats, int, Observable]],
        *,
        local: bool = False,
        smooth: bool = False,
    ) -> "Probes":
        volts, ions, observables = zip(*probes, strict=True)
        places = [OBSERVABLES.index(observable) for observable in observables]
        return cls(np.array(volts), np.array(ions), np.array(places), local, smooth)


class Predictor:
    """Solves for all settings at once, each on a Taylor series about where it puts the ions."""

    def __init__(self, nominal: Apparatus) -> None:
        self._nominal = nominal
        self._series: dict[bytes, tuple[Floats, Floats, Floats]] = {}
        """For a row of voltages: the points (N, 3), and the nominal DC and RF jets there."""

    def linearise(
        self, parameters: Parameters, vector: Floats, probes: Probes, hours: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The values (M,) in Hz or metres, and their derivatives (M, P) by `vector`."""
        nominal, values = self._nominal, parameters.values(vector)
        rows, settings = np.unique(probes.volts, axis=0, return_inverse=True)
        own = (settings, probes.ions, probes.observables)
        apparatus = deviated(nominal, parameters.deviation(vector))
        wells = self._wells(apparatus, rows)
        predicted = self._observe(wells, probes.local)[own]
        stronger = replace(wells.trap, rf=wells.trap.rf * (1 + _RF_STEP))
        by_rf = (self._observe(_settle(stronger), probes.local)[own] - predicted) / _RF_STEP

        weights, volts = self._weights(wells, *own), probes.volts
        moved = misplaced_jets(nominal, values["shift"])
        by_offset = np.tensordot(weights, moved, ([1, 2], [0, 2]))
        by_stray = np.einsum("mnj,nkj->mnk", weights, stray_jets(nominal.axes))
        applied = volts * (1 + values["gain"]) + values["offset"]
        nudged = (misplaced_jets(nominal, values["shift"] + NM * axis) for axis in np.eye(3))
        by_shift = [np.einsum("mnj,nmj->mn", weights, applied @ (n - moved) / NM) for n in nudged]
        near_ions, near_channels = np.nonzero(parameters.near)
        mine = np.eye(len(nominal.sites))[probes.ions]
        by_drift = np.where(probes.observables == 0, hours, 0.0)[:, None] * mine
        assert apparatus.corrections is not None
        per_volt = nominal.local_trap().dc.mT + apparatus.corrections[:, :-1]
        by_volt = np.tensordot(weights, per_volt, ([1, 2], [0, 2]))
        known, by_steps = parameters.by_steps(volts, by_volt * (not probes.smooth))
        predicted = predicted + known + by_steps @ values["steps"]
        blocks = {
            "rf": by_rf[:, None] / (1 + values["rf"]),
            "gain": by_offset * volts,
            "offset": by_offset,
            "field": by_stray[..., :3],
            "curvature": by_stray[..., 3:],
            "shift": np.stack(by_shift, axis=-1),
            "shape": volts[:, near_channels, None] * by_stray[:, near_ions, :4],
            "common drift": by_drift.sum(axis=1, keepdims=True),
            "drift": by_drift,
            "steps": by_steps,
        }
        return predicted + by_drift @ parameters.drifts(vector), parameters.jacobian(blocks)

    def _wells(self, apparatus: Apparatus, rows: Floats) -> Crystal:
        """The wells (R, N) of the corrected `apparatus` for rows of voltages (R, C)."""
        assert apparatus.corrections is not None
        nominal, keys = self._nominal, [row.tobytes() for row in rows]
        per_volt, background = apparatus.corrections[:, :-1], apparatus.corrections[:, -1]
        corrections = (rows @ per_volt).swapaxes(0, 1) + background
        fresh = rows[[key not in self._series for key in keys]]
        self._expand(fresh, np.broadcast_to(nominal.sites, (len(fresh), *nominal.sites.shape)))
        for _ in range(5):
            points, dc, rf = map(np.array, zip(*(self._series[key] for key in keys), strict=True))
            trap = replace(
                nominal.local_trap(),
                sites=points,
                rf=rf * (apparatus.rf_amplitude / nominal.rf_amplitude),
                dc=np.zeros((*dc.shape, 1)),
                background=dc + jets.shifted(corrections, points - nominal.sites),
            )
            wells = _settle(trap)
            far = np.abs(wells.offsets).max(axis=(1, 2)) > _RECENTRE
            if not far.any():
                break
            self._expand(rows[far], wells.positions[far])
        return wells

    def _expand(self, rows: Floats, points: Floats) -> None:
        batch = max(1, _POINTS_AT_ONCE // len(self._nominal.sites))
        for first in range(0, len(rows), batch):
            volts, places = rows[first : first + batch], points[first : first + batch]
            distinct, inverse = np.unique(places.reshape(-1, 3), axis=0, return_inverse=True)
            trap = self._nominal.expand(distinct)
            for row, place, own in zip(volts, places, inverse.reshape(len(volts), -1), strict=True):
                dc = trap.dc[own] @ row + trap.background[own]
                self._series[row.tobytes()] = place, dc, trap.rf[own]

    def _observe(self, wells: Crystal, local: bool) -> Floats:
        """Every observable (R, N, 4)."""
        squares, coupling, axes = wells.omega_squared, wells.coupling, self._nominal.axes
        for place in np.argwhere(~(squares > 0))[:1]:
            raise IonsLostError(f"ion {place[-1]} is lost: these voltages do not confine it.")
        # The other ions' modes push a normal mode away from their own.
        gaps = squares[..., None] - squares[..., None, :]
        blur = 4 * squares[..., None] * _UNRESOLVED**2
        pushed = squares + np.sum(coupling**2 * gaps / (gaps**2 + coupling**2 + blur), axis=-1)
        position = np.sum((wells.positions - self._nominal.sites) * axes[:, 2], axis=-1)
        micromotion = (axes[:, :2] @ wells.micromotion[..., None])[..., 0]
        return np.dstack([np.sqrt(squares if local else pushed) / tau, position, micromotion])

    def _weights(self, wells: Crystal, settings: Ints, ions: Ints, observables: Ints) -> Floats:
        """(M, N, 35): how each probe changes with every ion's static jet about its site."""
        nominal, rows = self._nominal, np.arange(len(ions))
        own = self._own_weights(wells)[settings, ions, observables]
        positions, yielding = wells.positions[settings], np.linalg.inv(wells.stiffness)[settings]

        # A field on a neighbour moves it, and its Coulomb field and curvature come along.
        apart = positions - positions[rows, ions, None]
        squares = np.sum(apart**2, axis=-1, keepdims=True)
        squares[rows, ions] = np.inf
        ratios = wells.trap.charge_to_mass
        strength = COULOMB * wells.trap.charges[:, None] / squares**1.5

        def pull(vectors: Floats) -> Floats:
            along = np.sum(apart * vectors[:, None], axis=-1, keepdims=True)
            return np.asarray(strength * (3 * along * apart / squares - vectors[:, None]))

        mode = np.vecdot(wells.local_modes.in_phase(0)[..., None, :], nominal.axes.mT)[
            settings, ions
        ]
        curvature = np.sum(pull(mode) * mode[:, None], axis=-1, keepdims=True)
        per_square = (observables == 0) / (2 * tau * np.sqrt(wells.omega_squared[settings, ions]))
        by_distance = -3 * per_square[:, None, None] * curvature * apart / squares
        by_distance[rows, ions] = -by_distance.sum(axis=1)
        by_place = pull(jets.tensor(own, 1)) - ratios[ions, None, None] * by_distance
        by_place *= ratios[:, None]
        weights = jets.contraction((yielding @ by_place[..., None])[..., 0])
        weights[rows, ions] += own
        return jets.unshifted(weights, positions - nominal.sites)

    def _own_weights(self, wells: Crystal) -> Floats:
        """(R, N, 4, 35): how each observable changes with the static jet at its own ion."""
        axes, response, mode = self._nominal.axes, Response(wells), wells.local_modes.in_phase(0)
        per_square = 1 / (2 * tau * np.sqrt(wells.omega_squared))[..., None]
        by_curvature, by_position = (
            np.einsum("...a,...b,...abk->...k", mode, mode, slopes) * per_square
            for slopes in (response.stiffness_by_curvature, response.stiffness_by_position)
        )
        along_z = np.broadcast_to(axes[:, 2:], (*wells.offsets.shape[:-1], 1, 3))
        by_place = [by_position[..., None, :], along_z, axes[:, :2] @ wells.compliance]
        weights = jets.contraction(
            -np.concatenate(by_place, axis=-2) @ np.linalg.inv(wells.stiffness)
        )
        weights[..., 0, jets.size(1) : jets.size(2)] += by_curvature
        return np.asarray(weights * wells.trap.charge_to_mass[:, None, None])


def _settle(trap: LocalTrap) -> Crystal:
    """The wells of a stack of traps whose whole static potential is in their background."""
    return find_crystal(trap, np.zeros(1))
