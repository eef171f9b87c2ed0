"""What a lab would read if its trap had given errors, and how that changes with each error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import tau
from typing import get_args

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.setup.apparatus import Apparatus
from trapctl.setup.deviation import deviated, misplaced_jets, stray_jets
from trapctl.setup.table import Observable
from trapctl.trap import jets
from trapctl.trap.local import LocalTrap
from trapctl.trap.wells import IonsLostError, Wells, find_wells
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

    @classmethod
    def of(cls, probes: Sequence[tuple[Floats, int, Observable]]) -> "Probes":
        volts, ions, observables = zip(*probes, strict=True)
        return cls(
            np.array(volts), np.array(ions), np.array([*map(OBSERVABLES.index, observables)])
        )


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
        predicted = self._observe(wells)[own]
        stronger = replace(wells.trap, rf=wells.trap.rf * (1 + _RF_STEP))
        by_rf = (self._observe(_settle(stronger))[own] - predicted) / _RF_STEP

        # A neighbour's errors act only through the Coulomb force, which the derivatives leave out.
        weights, volts = self._weights(wells)[own], probes.volts
        mine = np.eye(len(nominal.sites))[probes.ions]
        moved = misplaced_jets(nominal, values["shift"])
        by_offset = _per_ion(weights, probes.ions, moved)
        by_stray = _per_ion(weights, probes.ions, stray_jets(nominal.axes))
        applied = volts * (1 + values["gain"]) + values["offset"]
        nudged = (misplaced_jets(nominal, values["shift"] + NM * axis) for axis in np.eye(3))
        by_shift = [(_per_ion(weights, probes.ions, (n - moved) / NM) * applied) for n in nudged]
        near_ions, near_channels = np.nonzero(parameters.near)
        by_drift = np.where(probes.observables == 0, hours, 0.0)[:, None] * mine
        blocks = {
            "rf": by_rf[:, None] / (1 + values["rf"]),
            "gain": by_offset * volts,
            "offset": by_offset,
            "field": mine[..., None] * by_stray[:, None, :3],
            "curvature": mine[..., None] * by_stray[:, None, 3:],
            "shift": mine[..., None] * np.sum(by_shift, axis=-1).T[:, None],
            "shape": (mine[:, near_ions] * volts[:, near_channels])[..., None]
            * by_stray[:, None, :4],
            "common drift": by_drift.sum(axis=1, keepdims=True),
            "drift": by_drift,
        }
        return predicted + by_drift @ parameters.drifts(vector), parameters.jacobian(blocks)

    def _wells(self, apparatus: Apparatus, rows: Floats) -> Wells:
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
            trap = replace(self._nominal, sites=distinct).local_trap()
            for row, place, own in zip(volts, places, inverse.reshape(len(volts), -1), strict=True):
                dc = trap.dc[own] @ row + trap.background[own]
                self._series[row.tobytes()] = place, dc, trap.rf[own]

    def _observe(self, wells: Wells) -> Floats:
        """Every observable (R, N, 4)."""
        squares, coupling, axes = wells.omega_squared, wells.coupling, self._nominal.axes
        for place in np.argwhere(~(squares > 0))[:1]:
            raise IonsLostError(int(place[-1]))
        # A lab sees the normal mode, which the other ions' modes have pushed away from their own.
        gaps = squares[..., None] - squares[..., None, :]
        blur = 4 * squares[..., None] * _UNRESOLVED**2
        pushed = squares + np.sum(coupling**2 * gaps / (gaps**2 + coupling**2 + blur), axis=-1)
        position = np.sum((wells.positions - self._nominal.sites) * axes[:, 2], axis=-1)
        micromotion = (axes[:, :2] @ wells.micromotion[..., None])[..., 0]
        return np.dstack([np.sqrt(pushed) / tau, position, micromotion])

    def _weights(self, wells: Wells) -> Floats:
        """(R, N, 4, 35): how each observable changes with the ion's static jet about its site."""
        nominal, axes, size = self._nominal, self._nominal.axes, len(jets.EXPONENTS)
        one_channel_for_each_entry = np.broadcast_to(np.eye(size), (len(axes), size, size))
        about_sites = replace(
            wells,
            trap=replace(nominal.local_trap(), dc=one_channel_for_each_entry),
            offsets=wells.positions - nominal.sites,
        )
        by_square, _ = about_sites.response(wells.mode)
        frequency = by_square / (2 * tau * np.sqrt(wells.omega_squared))[..., None]
        along_z = np.broadcast_to(axes[:, 2:], (*wells.offsets.shape[:-1], 1, 3))
        directions = np.concatenate([along_z, axes[:, :2] @ wells.compliance], axis=-2)
        by_gradient = -nominal.species.charge_to_mass * directions @ np.linalg.inv(wells.stiffness)
        moves = jets.unshifted(jets.contraction(by_gradient), about_sites.offsets[..., None, :])
        return np.concatenate([frequency[..., None, :], moves], axis=-2)


def _settle(trap: LocalTrap) -> Wells:
    """The wells of a stack of traps whose whole static potential is in their background."""
    return find_wells(trap, np.zeros(1))


def _per_ion(weights: Floats, ions: Ints, basis: Floats) -> Floats:
    """(M, K): each row of `weights` (M, 35) times its own ion's K jets in `basis` (N, K, 35)."""
    products = np.empty((len(weights), basis.shape[1]))
    for ion, own in enumerate(basis):
        products[ions == ion] = weights[ions == ion] @ own.T
    return products
