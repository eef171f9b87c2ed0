"""What a lab would read if its trap had given errors, and how that changes with each error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import tau
from typing import get_args

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.caching import cached_method
from trapctl.model.apparatus import Apparatus
from trapctl.model.deviation import deviated, misplaced_jets, stray_jets
from trapctl.setup.table import Observable
from trapctl.trap import jets
from trapctl.trap.chip_errors import charge_jets
from trapctl.trap.crystal import Crystal, settle
from trapctl.trap.response import Response
from trapctl.units import ANGULAR_HZ, NM
from trapctl_calibration.parameters import Parameters
from trapctl_calibration.places import Place, carried, home_of

OBSERVABLES: tuple[Observable, ...] = get_args(Observable)
_RF_STEP = 1e-5
_UNRESOLVED = 30 * ANGULAR_HZ
"""Two modes closer than this act as one for as long as a fringe lasts."""
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Probes:
    """M things to read: one observable of one ion at given voltages."""

    volts: Floats
    """(M, C)."""
    ions: Ints
    observables: Ints
    """Places in `OBSERVABLES`."""
    local: bool = False
    """Frequencies are those of each well's own mode, and not of the normal mode that a lab sees."""
    smooth: bool = False
    """The voltages are taken as they are, and not as the uneven levels of the DACs' codes."""
    places: Sequence[Place] = ()
    """Where the wells are for each. By default where they start."""

    @classmethod
    def of(
        cls,
        probes: Sequence[tuple[Floats, int, Observable]],
        *,
        local: bool = False,
        smooth: bool = False,
    ) -> "Probes":
        """From the voltages (C,), the ion and the observable of each of `probes`."""
        volts, ions, observables = zip(*probes, strict=True)
        places = [OBSERVABLES.index(observable) for observable in observables]
        return cls(np.array(volts), np.array(ions), np.array(places), local, smooth)


class Predictor:
    """Reads probes in the forward model of the lab `nominal`, with any errors added."""

    def __init__(self, nominal: Apparatus) -> None:
        self._nominal = nominal
        self._layout = cached_method(self._centres_and_ions)

    def linearise(
        self, parameters: Parameters, vector: Floats, probes: Probes, hours: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The values (M,) in Hz or metres, and their derivatives (M, P) by `vector`.

        Args:
            parameters: The unknowns.
            vector: (P,): their values.
            probes: What is read.
            hours: (M,): when, from the time at which the drifts are zero.
        """
        nominal, values = self._nominal, parameters.values(vector)
        apparatus = deviated(nominal, parameters.deviation(vector))
        places = probes.places or [home_of(nominal)] * len(probes.ions)
        centres, ions = map(np.array, zip(*map(self._layout, places), strict=True))
        wells = np.array(nominal.homes)[probes.ions]
        by_drift = np.eye(len(nominal.sites))[wells] * (hours * (probes.observables == 0))[:, None]
        predicted, jacobian = np.empty(len(wells)), np.empty((len(wells), parameters.size))
        for ion, rows in self._batches(probes):
            volts, kinds = probes.volts[rows], probes.observables[rows]
            crystal = apparatus.settled(volts, ions[rows])
            read = _Reading(apparatus, crystal, ion, kinds, centres[rows], probes.local)
            stronger = replace(crystal.trap, rf=crystal.trap.rf * (1 + _RF_STEP))
            driven = replace(read, crystal=settle(stronger, volts, crystal.offsets)[0])
            known, by_steps = parameters.by_steps(volts, read.by_volt * (not probes.smooth))
            predicted[rows] = read.values + known + by_steps @ values["steps"]
            by_errors = _along_the_axis if parameters.along_axis else _at_the_sites
            jacobian[rows] = parameters.jacobian(
                by_errors(parameters, values, read, volts)
                | {
                    "rf": (driven.values - read.values)[:, None] / _RF_STEP / (1 + values["rf"]),
                    "common drift": by_drift[rows].sum(axis=1, keepdims=True),
                    "drift": by_drift[rows],
                    "steps": by_steps,
                }
            )
        return predicted + by_drift @ parameters.drifts(vector), jacobian

    def _centres_and_ions(self, place: Place) -> tuple[Floats, Floats]:
        """The centres (W, 3) of the wells at `place`, and about where (N, 3) their ions rest."""
        configuration = carried(self._nominal, place)
        return self._nominal.centres(configuration.wells), self._nominal.places(configuration)

    def _batches(self, probes: Probes) -> Iterator[tuple[int, Ints]]:
        """Each ion, with as many of its probes at a time as fit in memory."""
        each = len(self._nominal.isotopes) * len(jets.EXPONENTS) * probes.volts.shape[1]
        for ion in np.unique(probes.ions).tolist():
            rows = np.flatnonzero(probes.ions == ion)
            for batch in np.array_split(rows, 1 + len(rows) * each // _VALUES_AT_ONCE):
                yield ion, batch


@dataclass(frozen=True, eq=False)
class _Reading:
    """One observable of `ion` in each of the R rows of `crystal`."""

    apparatus: Apparatus
    crystal: Crystal
    ion: int
    kinds: Ints
    centres: Floats
    """(R, W, 3)."""
    local: bool

    @cached_property
    def values(self) -> Floats:
        """(R,)."""
        crystal, axes = self.crystal, self.apparatus.ion_axes[self.ion]
        away = crystal.positions[:, self.ion] - self.centres[:, self.apparatus.homes[self.ion]]
        micromotion = crystal.micromotion[:, self.ion] @ axes[:2].T
        every = np.column_stack([self._omega / tau, away @ axes[2], micromotion])
        return every[np.arange(len(every)), self.kinds]

    @cached_property
    def weights(self) -> Floats:
        """(R, N, 35): how each changes with the jet of the static potential at every ion."""
        crystal, axes = self.crystal, self.apparatus.ion_axes[self.ion]
        per_square = ((self.kinds == 0) / (2 * tau * self._omega))[:, None, None]
        slopes = Response(crystal).slopes(self._modes[1][..., [self._mode]])
        by_curvature, by_position = (per_square * slope[:, 0] for slope in slopes)
        directions = np.zeros((len(self.kinds), len(OBSERVABLES), 3))
        directions[:, 1], directions[:, 2:] = axes[2], axes[:2] @ crystal.compliance[:, self.ion]
        by_position[:, self.ion] += directions[np.arange(len(directions)), self.kinds]
        # A gradient δg moves the ions by −hessian⁻¹ δg.
        flat = by_position.reshape(len(by_position), -1, 1)
        by_gradient = -np.linalg.solve(crystal.hessian.mT, flat).reshape(by_position.shape)
        weights = np.zeros(crystal.dc.shape)
        weights[..., 1 : jets.size(2)] = np.concatenate([by_gradient, by_curvature], axis=-1)
        return weights * crystal.trap.charge_to_mass[:, None]

    @property
    def by_volt(self) -> Floats:
        """(R, C)."""
        return _summed(jets.unshifted(self.weights, self.crystal.offsets), self.crystal.trap.dc)

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        modes = self.crystal.modes(self.apparatus.start.groups)
        return modes.omega_squared.reshape(len(self.kinds), -1), modes.vectors

    @property
    def _mode(self) -> int:
        """The computing mode of the ion's well."""
        return 3 * self.apparatus.start.groups[self.apparatus.homes[self.ion]][0]

    @cached_property
    def _omega(self) -> Floats:
        """(R,). The modes of other wells push a normal mode away from their own."""
        squares, vectors = self._modes
        own = squares[:, [self._mode]]
        if self.local:
            return np.sqrt(own[:, 0])
        homes = np.repeat(self.apparatus.homes, 3)
        coupling = (vectors.mT @ (self.crystal.mutual @ vectors[..., [self._mode]]))[..., 0]
        strengths, gaps = coupling**2 * (homes != homes[self._mode]), own - squares
        pushes = strengths * gaps / (gaps**2 + strengths + 4 * own * _UNRESOLVED**2)
        return np.asarray(np.sqrt(own[:, 0] + pushes.sum(axis=1)))


def _at_the_sites(
    parameters: Parameters, values: dict[str, Floats], read: _Reading, volts: Floats
) -> dict[str, Floats]:
    """The derivatives by errors that are known only about each well's site."""
    nominal = parameters.nominal
    each = jets.unshifted(read.weights, read.crystal.positions - nominal.sites[nominal.homes])
    weights = np.eye(len(nominal.sites))[:, nominal.homes] @ each
    moved = misplaced_jets(nominal, values["shift"])
    by_offset = np.tensordot(weights, moved, ([1, 2], [0, 2]))
    by_stray = np.einsum("mnj,nkj->mnk", weights, stray_jets(nominal.axes))
    applied = volts * (1 + values["gain"]) + values["offset"]
    nudged = (misplaced_jets(nominal, values["shift"] + NM * axis) for axis in np.eye(3))
    by_shift = [np.einsum("mnj,nmj->mn", weights, applied @ (n - moved) / NM) for n in nudged]
    near_wells, near_channels = np.nonzero(parameters.near)
    return {
        "gain": by_offset * volts,
        "offset": by_offset,
        "field": by_stray[..., :3],
        "curvature": by_stray[..., 3:],
        "shift": np.stack(by_shift, axis=-1),
        "shape": volts[:, near_channels, None] * by_stray[:, near_wells, :4],
    }


def _along_the_axis(
    parameters: Parameters, values: dict[str, Floats], read: _Reading, volts: Floats
) -> dict[str, Floats]:
    """The derivatives by errors that hold everywhere."""
    positions, trap = read.crystal.positions, read.crystal.trap
    weights = jets.unshifted(read.weights, read.crystal.offsets)
    by_offset = read.by_volt / (1 + values["gain"])
    nudged = (jets.unshifted(weights, -NM * axis) - weights for axis in np.eye(3))
    by_shift = np.stack([_summed(change, trap.dc) / NM for change in nudged], axis=-1)
    blocks = {
        "gain": by_offset * volts,
        "offset": by_offset,
        "electrode shift": by_shift * volts[..., None],
    }
    for name, charges in parameters.charges.items():
        each = charge_jets(positions.reshape(-1, 3), charges.places).mT
        blocks[name] = _summed(read.weights, each.reshape(*read.weights.shape, -1))
    return blocks


def _summed(weights: Floats, columns: Floats) -> Floats:
    """Σ over ions and entries of `weights` (R, N, 35) times `columns` (..., N, 35, K)."""
    return np.asarray((weights[..., None, :] @ columns)[..., 0, :].sum(axis=-2))
