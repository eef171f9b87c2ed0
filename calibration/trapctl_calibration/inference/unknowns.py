"""The unknowns of a trap: each way in which it may differ from its setup, and by about how much.

They are one list of kinds of error. Each kind has the widths of its Gaussian prior, and says how a
reading depends on it. For ions that stay where they start, the stray field is a set of multipoles
at each site. For ions that travel, it is that of point charges around their path.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.errors import UnreachableError
from trapctl.hardware.converters import Converter
from trapctl.model.apparatus import Apparatus
from trapctl.setup.table import AlongAxis, Deviation
from trapctl.trap import jets
from trapctl.units import MM, UM
from trapctl_calibration.inference.charges import ChargeTube, charge_tube
from trapctl_calibration.inference.observation import Observation
from trapctl_calibration.itinerary.placements import Placement

MAX_IONS = 32
"""The unknowns grow with the ions, and the time of a fit with their cube."""
PRIOR_WIDTHS = {
    "rf": 0.02,  # of the amplitude
    "gain": 0.03,  # of each channel's gain
    "offset": 0.01,  # V
    "field": 100.0,  # V/m
    "curvature": 1 / MM**2,  # V/m²
    "shift": 0.5 * UM,  # of all electrodes under a site together
    "shape": 0.01,  # of an electrode's own field and curvature at an ion
    "electrode shift": 0.3 * UM,  # of each channel's electrodes, for ions that travel
    "near charges": 100.0,  # V/m
    "far charges": 100.0,  # V/m
    "common drift": 1e3,  # Hz an hour, of all frequencies together
    "drift": 100.0,  # Hz an hour, of each well's own
    "field drift": 0.3,  # V/m an hour, of a field that is the same everywhere
    "site field drift": 0.3,  # V/m an hour, at each site, for ions that stay there
    "steps": 1.0,  # of the errors of a DAC's steps that its data sheet allows
}
"""The standard deviation of each prior. Each is on the wide side of what a lab that has not been
calibrated is likely to have, so that the readings decide."""
DRIFTS = "common drift", "drift", "field drift", "site field drift"
"""The kinds of error that grow with time. They are zero at the last reading, and in no table."""
_TUBE_RADII = {"near charges": 0.8, "far charges": 4.0}
"""In units of the ions' distance from the electrodes. The narrow tube makes the detail of the stray
field, and the wide one what varies slowly."""
_NEGLIGIBLE = 1e-5
"""A field or curvature below this share of the largest is zero by symmetry, up to rounding."""
_WEAK_ELECTRODE = 0.01
"""An electrode that does less to an ion than this share of the strongest has no shape to fit."""


class ErrorKind(NamedTuple):
    """One kind of error, such as the gains of all channels."""

    unit: Floats
    """The prior's standard deviation of each unknown, for a width of one. Zero holds it fixed."""
    derivative: Callable[[Observation], Floats]
    """The derivatives (R, ...) of R readings by these unknowns, in SI units."""


@dataclass(frozen=True, eq=False)
class Unknowns:
    """P unknowns in one vector, each counted from its prior's mean in units of its width."""

    nominal: Apparatus
    """The lab as its setup alone describes it, with W wells and C channels."""
    centre: Deviation | None = None
    """The mean of the prior, from an earlier table. By default it is no error at all."""
    widths: dict[str, float] = field(default_factory=PRIOR_WIDTHS.copy)
    visited: tuple[Placement, ...] = ()
    """Where the ions go, apart from where they start."""

    def __post_init__(self) -> None:
        if len(self.nominal.sites) > MAX_IONS:
            raise UnreachableError(
                f"a model can be fitted to {MAX_IONS} ions at most, and the program has "
                f"{len(self.nominal.sites)}. Without --setup, a sheet of any size is fitted."
            )

    @cached_property
    def kinds(self) -> dict[str, ErrorKind]:
        """Every kind of error that is fitted, in the order of the vector."""
        wells, channels = self.is_near.shape
        steps = np.concatenate([[], *(dac.source_scatter for dac in self.uneven_dacs.values())])
        return {
            "rf": ErrorKind(np.ones(1), self._by_rf),
            "gain": ErrorKind(np.ones(channels), lambda seen: seen.by_offset * seen.volts),
            "offset": ErrorKind(np.ones(channels), lambda seen: seen.by_offset),
            **(self._kinds_along_axis() if self.along_axis else self._kinds_at_sites()),
            "common drift": ErrorKind(np.ones(1), lambda seen: seen.by_drift.sum(1, keepdims=True)),
            "drift": ErrorKind(np.ones(wells), lambda seen: seen.by_drift),
            "field drift": ErrorKind(np.ones(3), self._by_field_drift),
            "steps": ErrorKind(steps, self.by_steps),
        }

    def _kinds_at_sites(self) -> dict[str, ErrorKind]:
        """The errors of the potential that are known only about each well's site."""
        correctable = self.is_correctable.astype(float)
        wells, channels = np.nonzero(self.is_near)
        ions_of_wells = np.eye(len(correctable))[:, self.nominal.homes]

        def by_shift(seen: Observation) -> Floats:
            along_chip_axes = ions_of_wells @ seen.by_displacement.sum(axis=2)
            return np.asarray(np.einsum("wij,rwj->rwi", self.nominal.axes, along_chip_axes))

        def by_shape(seen: Observation) -> Floats:
            return seen.volts[:, channels, None] * seen.by_multipole[:, wells, :4]

        shapes = (self._strengths * correctable[:, None, :4])[self.is_near]
        return {
            "field": ErrorKind(correctable[:, :3], lambda seen: seen.by_multipole[..., :3]),
            "curvature": ErrorKind(correctable[:, 3:], lambda seen: seen.by_multipole[..., 3:]),
            "shift": ErrorKind(correctable[:, :3], by_shift),
            "shape": ErrorKind(shapes, by_shape),
            "site field drift": ErrorKind(correctable[:, :3], lambda seen: seen.by_field_drift),
        }

    def _kinds_along_axis(self) -> dict[str, ErrorKind]:
        """The errors of the potential that hold wherever the ions go."""

        def charges(tube: ChargeTube) -> ErrorKind:
            return ErrorKind(tube.unit, lambda seen: seen.by_amplitude(tube.basis))

        shifts = np.ones((self.is_near.shape[1], 3))
        shifts[:, 0] = self.is_correctable.all()
        return {
            "electrode shift": ErrorKind(shifts, lambda seen: seen.by_displacement.sum(axis=1)),
            **{name: charges(tube) for name, tube in self._tubes.items()},
        }

    @property
    def along_axis(self) -> bool:
        """Whether the errors are those that hold wherever the ions go."""
        return bool(self.visited or (self.centre and self.centre.along_axis))

    @cached_property
    def is_near(self) -> Bools:
        """(W, C): whether a channel acts on a well strongly enough for its slope to be measured."""
        curvatures = self._strengths[..., -1]
        return np.asarray(curvatures > _WEAK_ELECTRODE * curvatures.max(axis=1, keepdims=True))

    @cached_property
    def is_correctable(self) -> Bools:
        """(W, 8): whether a channel can make the field x, y, z or curvature xx, zz, xy, xz, yz.

        Where mirror electrodes share channels, some cannot be made. No voltage could undo such an
        error, so it stays out of the model, and the other unknowns take up what it does.
        """
        per_volt, axes = self.nominal.local_trap().dc.mT, self.nominal.axes[:, None]
        fields = (axes @ jets.tensor(per_volt, 1)[..., None])[..., 0]
        hessians = axes @ jets.tensor(per_volt, 2) @ axes.mT
        curvatures = hessians[..., [0, 2, 0, 0, 1], [0, 2, 1, 2, 2]]
        largest = [np.abs(part).max(axis=1) for part in (fields, curvatures)]
        return np.hstack([part > _NEGLIGIBLE * part.max(axis=1, keepdims=True) for part in largest])

    @cached_property
    def uneven_dacs(self) -> dict[int, Converter]:
        """The DACs, by channel, whose levels have errors that nobody has measured."""
        converters = self.nominal.wiring.converters
        return {channel: dac for channel, dac in converters.items() if dac.source_scatter.any()}

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The part of the vector that each kind of error takes."""
        ends = np.cumsum([kind.unit.size for kind in self.kinds.values()]).tolist()
        return dict(zip(self.kinds, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        """The number P of unknowns."""
        return sum(kind.unit.size for kind in self.kinds.values())

    def values(self, vector: Floats) -> dict[str, Floats]:
        """The unknowns of a `vector` (P,) in SI units, by kind."""
        return {
            name: vector[self.slices[name]].reshape(kind.unit.shape) * self._scale(name)
            + self._prior_means.get(name, 0)
            for name, kind in self.kinds.items()
        }

    def jacobian(self, seen: Observation) -> Floats:
        """The derivatives (R, P) of the readings `seen` by the vector of unknowns."""
        blocks = (kind.derivative(seen) * self._scale(name) for name, kind in self.kinds.items())
        return np.hstack([block.reshape(len(block), block[0].size) for block in blocks])

    def drifted(self, vector: Floats, jacobian: Floats) -> Floats:
        """What the drifts in a `vector` (P,) add to readings with the derivatives (R, P)."""
        parts = [self.slices[name] for name in DRIFTS if name in self.slices]
        return np.asarray(sum(jacobian[:, part] @ vector[part] for part in parts))

    def by_steps(self, seen: Observation) -> Floats:
        """The derivatives (R, ...) of the readings `seen` by the errors of the DACs' elements."""
        codes = np.rint(self.nominal.wiring.codes(seen.volts)).astype(int)
        by_level = seen.by_level
        blocks = (by_level[:, [c]] * d.unmeasured(codes[:, c]) for c, d in self.uneven_dacs.items())
        return np.hstack([np.empty((len(codes), 0)), *blocks])

    def deviation(self, vector: Floats) -> Deviation:
        """The errors of a `vector` (P,) of unknowns, as a table lists them."""
        values, names = self.values(vector), self.nominal.wiring.names
        shapes: list[dict[str, list[float]]] = [{} for _ in self.is_near]
        if "shape" in values:
            pairs = np.argwhere(self.is_near)
            for (well, channel), shape in zip(pairs, values["shape"], strict=True):
                shapes[well][names[channel]] = shape.tolist()
        ends = np.cumsum([dac.ladder.size for dac in self.uneven_dacs.values()], dtype=int)
        steps = zip(self.uneven_dacs, np.split(values["steps"], ends), strict=False)
        zeros = np.zeros((len(shapes), 5))
        return Deviation(
            rf=values["rf"].item(),
            gain=values["gain"].tolist(),
            offset_v=values["offset"].tolist(),
            field_v_per_m=values.get("field", zeros[:, :3]).tolist(),
            curvature_v_per_m2=values.get("curvature", zeros).tolist(),
            shift_m=values.get("shift", zeros[:, :3]).tolist(),
            shapes=shapes,
            steps_lsb={names[channel]: sizes.tolist() for channel, sizes in steps} or None,
            along_axis=self._errors_along_axis(values) if self.along_axis else None,
        )

    def _scale(self, name: str) -> Floats:
        return self.kinds[name].unit * self.widths[name]

    def _by_field_drift(self, seen: Observation) -> Floats:
        return np.asarray(np.einsum("rwi,wij->rj", seen.by_field_drift, self.nominal.axes))

    def _by_rf(self, seen: Observation) -> Floats:
        return seen.by_log_rf[:, None] * self.nominal.rf_amplitude / seen.apparatus.rf_amplitude

    @cached_property
    def _tubes(self) -> dict[str, ChargeTube]:
        symmetric = not self.is_correctable.all()
        return {
            name: charge_tube(self.nominal, self.visited, radius, symmetric=symmetric)
            for name, radius in _TUBE_RADII.items()
        }

    def _errors_along_axis(self, values: dict[str, Floats]) -> AlongAxis:
        """The fitted shifts and charges. Those of an earlier table stay, and the new ones add."""
        positions = np.vstack([tube.basis.positions for tube in self._tubes.values()])
        strengths = np.concatenate([values[name] for name in self._tubes])
        if self.centre and (earlier := self.centre.along_axis):
            both = [*earlier.charges_at_m, *positions]
            positions, which = np.unique(both, axis=0, return_inverse=True)
            strengths = np.bincount(which, [*earlier.charges_v_m, *strengths]).astype(float)
        return AlongAxis(
            shifts_m=values["electrode shift"].tolist(),
            charges_at_m=positions.tolist(),
            charges_v_m=strengths.tolist(),
        )

    @cached_property
    def _strengths(self) -> Floats:
        """(W, C, 4): the typical size of each channel's fields x, y, z and curvature, per volt."""
        per_volt = self.nominal.local_trap().dc.mT
        fields = np.linalg.norm(jets.tensor(per_volt, 1), axis=-1)
        curvatures = np.linalg.norm(jets.tensor(per_volt, 2), axis=(-2, -1))
        return np.asarray(np.stack([fields, fields, fields, curvatures], axis=-1) / sqrt(3))

    @cached_property
    def _prior_means(self) -> dict[str, Floats]:
        """The errors of an earlier table in SI units, by kind."""
        if self.centre is None:
            return {}
        centre, names = self.centre, self.nominal.wiring.names
        pairs = np.argwhere(self.is_near)
        shapes = [centre.shapes[well].get(names[channel], (0.0,) * 4) for well, channel in pairs]
        steps = [
            (centre.steps_lsb or {}).get(names[channel], (0.0,) * dac.ladder.size)
            for channel, dac in self.uneven_dacs.items()
        ]
        return {
            "rf": np.array(centre.rf),
            "gain": np.array(centre.gain),
            "offset": np.array(centre.offset_v),
            "field": np.array(centre.field_v_per_m),
            "curvature": np.array(centre.curvature_v_per_m2),
            "shift": np.array(centre.shift_m),
            "shape": np.array(shapes),
            "electrode shift": np.array(centre.along_axis.shifts_m if centre.along_axis else 0.0),
            "steps": np.concatenate([[], *steps]),
        }
