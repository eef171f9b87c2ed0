"""The unknowns of a trap: what may differ from its setup, and by about how much."""

from dataclasses import dataclass, field
from functools import cached_property
from math import sqrt

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.errors import UnreachableError
from trapctl.hardware.converters import Converter
from trapctl.model.apparatus import Apparatus
from trapctl.setup.table import AlongAxis, Deviation
from trapctl.trap import jets
from trapctl.units import MM, UM
from trapctl_calibration.charges import Charges, tube_of_charges
from trapctl_calibration.places import Place

MAX_IONS = 32
WIDTHS = {
    "rf": 0.02,
    "gain": 0.03,
    "offset": 0.01,
    "field": 100.0,
    "curvature": 1 / MM**2,
    "shift": 0.5 * UM,
    "shape": 0.01,
    "electrode shift": 0.3 * UM,
    "near charges": 100.0,
    "far charges": 100.0,
    "common drift": 1e3,
    "drift": 100.0,
    "steps": 1.0,
}
"""Each prior's standard deviation in SI units. Drifts are in Hz an hour. Shapes are relative, and
so are the errors of a DAC's steps, to what its data sheet allows. Charges count by their field."""
_TUBES = {"near charges": 0.8, "far charges": 4.0}
"""Their radii: a narrow one makes the stray field's detail, and a wide one what varies slowly."""
_NONE = 1e-5
_NEAR = 0.01
"""An electrode that does less to an ion than this share of the strongest has no shape to fit."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """P unknowns in one vector, each counted from `centre` in units of its prior's width."""

    nominal: Apparatus
    """As the setup alone describes it."""
    centre: Deviation | None = None
    widths: dict[str, float] = field(default_factory=WIDTHS.copy)
    visited: tuple[Place, ...] = ()
    """Where else the ions go. The errors at each site then give way to errors along the axis."""

    def __post_init__(self) -> None:
        if len(self.nominal.sites) > MAX_IONS:
            raise UnreachableError(
                f"a model can be fitted to {MAX_IONS} ions at most, and the program has "
                f"{len(self.nominal.sites)}. Without --setup, a sheet of any size is fitted."
            )

    @property
    def along_axis(self) -> bool:
        """Whether the errors are those that hold everywhere."""
        return bool(self.visited or (self.centre and self.centre.along_axis))

    @cached_property
    def charges(self) -> dict[str, Charges]:
        """Those that stand for the stray field along the axis, by the kind of unknown."""
        symmetric = not self.steerable.all()
        return {
            name: tube_of_charges(self.nominal, self.visited, radius, symmetric=symmetric)
            for name, radius in _TUBES.items()
        }

    @cached_property
    def near(self) -> Bools:
        """(N, C): the pairs of an ion and an electrode that have a shape of their own."""
        curvatures = self._strengths[..., -1]
        return np.asarray(curvatures > _NEAR * curvatures.max(axis=1, keepdims=True))

    @cached_property
    def steerable(self) -> Bools:
        """(N, 8): the fields and curvatures of `stray_jets` that some channel can make.

        Where mirror electrodes share channels, some cannot. No voltage could undo such an error,
        so it stays out of the model, and the other unknowns take up what it does to a frequency.
        """
        per_volt, axes = self.nominal.local_trap().dc.mT, self.nominal.axes[:, None]
        fields = (axes @ jets.tensor(per_volt, 1)[..., None])[..., 0]
        hessians = axes @ jets.tensor(per_volt, 2) @ axes.mT
        curvatures = hessians[..., [0, 2, 0, 0, 1], [0, 2, 1, 2, 2]]
        largest = (np.abs(part).max(axis=1) for part in (fields, curvatures))
        return np.hstack([part > _NONE * part.max(axis=1, keepdims=True) for part in largest])

    @cached_property
    def uneven(self) -> dict[int, Converter]:
        """The DACs, by column, whose levels have errors that nobody has measured."""
        converters = self.nominal.wiring.converters
        return {column: one for column, one in converters.items() if one.source_scatter.any()}

    @cached_property
    def scales(self) -> dict[str, Floats]:
        """The prior's widths, in the shape of each kind of unknown."""
        ions, channels = self.near.shape
        units = {
            "rf": np.ones(1),
            "gain": np.ones(channels),
            "offset": np.ones(channels),
            **(self._units_along_axis if self.along_axis else self._units_at_sites),
            "common drift": np.ones(1),
            "drift": np.ones(ions),
            "steps": np.concatenate([[], *(one.source_scatter for one in self.uneven.values())]),
        }
        return {name: unit * self.widths[name] for name, unit in units.items()}

    @cached_property
    def places(self) -> dict[str, slice]:
        ends = np.cumsum([scale.size for scale in self.scales.values()]).tolist()
        return dict(zip(self.scales, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        return sum(scale.size for scale in self.scales.values())

    def values(self, vector: Floats) -> dict[str, Floats]:
        """The unknowns in SI units."""
        return {
            name: vector[self.places[name]].reshape(scale.shape) * scale
            + self._centres.get(name, 0)
            for name, scale in self.scales.items()
        }

    def deviation(self, vector: Floats) -> Deviation:
        values, names = self.values(vector), self.nominal.wiring.names
        shapes: list[dict[str, list[float]]] = [{} for _ in self.near]
        none = np.zeros((len(self.near), 5))
        for (ion, channel), shape in zip(
            np.argwhere(self.near), values.get("shape", ()), strict=False
        ):
            shapes[ion][names[channel]] = shape.tolist()
        ends = np.cumsum([one.ladder.size for one in self.uneven.values()], dtype=int)
        sizes = zip(self.uneven, np.split(values["steps"], ends), strict=False)
        steps = {names[column]: own.tolist() for column, own in sizes}
        return Deviation(
            rf=values["rf"].item(),
            gain=values["gain"].tolist(),
            offset_v=values["offset"].tolist(),
            field_v_per_m=values.get("field", none[:, :3]).tolist(),
            curvature_v_per_m2=values.get("curvature", none).tolist(),
            shift_m=values.get("shift", none[:, :3]).tolist(),
            shapes=shapes,
            steps_lsb=steps or None,
            along_axis=self._errors_along_axis(values) if self.along_axis else None,
        )

    def drifts(self, vector: Floats) -> Floats:
        """(N,) in Hz an hour."""
        values = self.values(vector)
        return values["common drift"] + values["drift"]

    def by_steps(self, volts: Floats, by_volt: Floats) -> tuple[Floats, Floats]:
        """What the measured levels add (M,) to some values, and their derivatives by "steps".

        Args:
            volts: (M, C): those that were commanded. A DAC puts out the nearest code's level.
            by_volt: (M, C): the derivatives of the values by them.
        """
        wiring = self.nominal.wiring
        codes, by_code = np.rint(wiring.codes(volts)).astype(int), by_volt * wiring.volts_per_code
        blocks = (by_code[:, [c]] * one.unmeasured(codes[:, c]) for c, one in self.uneven.items())
        known = np.vecdot(by_code, wiring.level_errors(codes))
        return known, np.hstack([np.empty((len(volts), 0)), *blocks])

    def jacobian(self, blocks: dict[str, Floats]) -> Floats:
        """(M, P), from the derivatives (M, ...) by each kind of unknown in SI units."""
        scaled = (blocks[name] * scale for name, scale in self.scales.items())
        return np.hstack([block.reshape(len(block), block[0].size) for block in scaled])

    @property
    def _units_at_sites(self) -> dict[str, Floats]:
        return {
            "field": 1.0 * self.steerable[:, :3],
            "curvature": 1.0 * self.steerable[:, 3:],
            "shift": 1.0 * self.steerable[:, :3],
            "shape": (self._strengths * self.steerable[:, None, :4])[self.near],
        }

    @property
    def _units_along_axis(self) -> dict[str, Floats]:
        shifts = np.ones((self.near.shape[1], 3))
        shifts[:, 0] = self.steerable.all()
        return {"electrode shift": shifts} | {name: one.unit for name, one in self.charges.items()}

    def _errors_along_axis(self, values: dict[str, Floats]) -> AlongAxis:
        """The centre's charges stay, and the new ones add to them."""
        sources = np.vstack([one.places for one in self.charges.values()])
        strengths = np.concatenate([values[name] for name in self.charges])
        if self.centre and (old := self.centre.along_axis):
            sources, which = np.unique([*old.charges_at_m, *sources], axis=0, return_inverse=True)
            strengths = np.bincount(which, [*old.charges_v_m, *strengths]).astype(float)
        return AlongAxis(
            shifts_m=values["electrode shift"].tolist(),
            charges_at_m=sources.tolist(),
            charges_v_m=strengths.tolist(),
        )

    @cached_property
    def _strengths(self) -> Floats:
        """(N, C, 4): the size of each channel's field, thrice, and of its curvature, per volt."""
        per_volt = self.nominal.local_trap().dc.mT
        fields = np.linalg.norm(jets.tensor(per_volt, 1), axis=-1)
        curvatures = np.linalg.norm(jets.tensor(per_volt, 2), axis=(-2, -1))
        return np.asarray(np.stack([fields, fields, fields, curvatures], axis=-1) / sqrt(3))

    @cached_property
    def _centres(self) -> dict[str, Floats]:
        if self.centre is None:
            return {}
        centre, names = self.centre, self.nominal.wiring.names
        shapes = [centre.shapes[i].get(names[c], (0.0,) * 4) for i, c in np.argwhere(self.near)]
        steps = [
            (centre.steps_lsb or {}).get(names[column], (0.0,) * one.ladder.size)
            for column, one in self.uneven.items()
        ]
        shifts = centre.along_axis.shifts_m if centre.along_axis else 0.0
        return {
            "electrode shift": np.array(shifts),
            "steps": np.concatenate([[], *steps]),
            "rf": np.array(centre.rf),
            "gain": np.array(centre.gain),
            "offset": np.array(centre.offset_v),
            "field": np.array(centre.field_v_per_m),
            "curvature": np.array(centre.curvature_v_per_m2),
            "shift": np.array(centre.shift_m),
            "shape": np.array(shapes),
        }
