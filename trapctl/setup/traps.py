"""The `[trap]` table of a setup: where the potentials per volt come from."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.spec import (
    BY_CONTENT,
    Count,
    DataFile,
    Positive,
    Real,
    Spec,
    Vector,
)
from trapctl.setup.chips import GdsTrap, PolygonTrap, RfElectrodes
from trapctl.setup.exports import Axis, check_axes_differ, matching_files
from trapctl.setup.meshes import MeshTrap
from trapctl.trap.electrodes import Electrodes
from trapctl.trap.reference import pitch_under, reference_trap
from trapctl.trap.sources.exports import Frame, holds_no_potential, read_exports
from trapctl.trap.sources.multipoles import Multipoles, multipole_jet, read_multipoles
from trapctl.trap.sources.names import called_rf, rf_among, weights_of
from trapctl.trap.sources.runs import check_one_run, check_one_volt
from trapctl.trap.sources.sampled import SampledElectrodes
from trapctl.units import UM


class ReferenceTrap(Spec):
    """The five-wire reference trap. What is left out follows the program's ions."""

    kind: Literal["reference"] = "reference"
    sites: Count | None = Field(None, ge=1)
    """The number of sites. By default there are as many as the program's ions need."""
    pitch_um: Positive | None = None
    """The distance between sites. By default it is the one nearest 43.8 µm that puts the two
    closest ions on sites."""
    first_um: Real | None = None
    """The z of the first site. By default it follows the program's ions."""

    def electrodes(self, positions: Floats) -> Electrodes:
        """The trap for ions above `positions` (N, 3)."""
        return reference_trap(*self.layout(positions))

    def layout(self, positions: Floats) -> tuple[int, float, float]:
        """The number of sites, the pitch and the first site's z, for ions at `positions` (N, 3)."""
        z = positions[:, 2]
        pitch = pitch_under(z) if self.pitch_um is None else self.pitch_um * UM
        first = float(z.min()) if self.first_um is None else self.first_um * UM
        sites = self.sites or max(0, int(np.ceil((z.max() - first) / pitch - 0.01))) + 1
        return sites, pitch, first


class SimulatedTrap(Spec):
    """A field solver's potentials, each for one electrode at 1 V."""

    kind: Literal["potentials"] = "potentials"
    files: tuple[DataFile, ...] | dict[str, DataFile] = Field(min_length=1)
    """Files, folders or patterns such as "fields/*.vtk", or a table of names and files."""
    rf: RfElectrodes = ()
    """The names of the RF electrodes, or a table of each one's share of the amplitude. By default
    they are those whose names start with RF."""
    unit_um: Positive | None = None
    """The length unit of files that give none."""
    axis: Axis = "z"
    """The files' axis that runs along the chain."""
    up: Axis = "y"
    """The files' axis that points away from the chip."""
    origin_um: Vector = (0.0, 0.0, 0.0)
    """The point, along the files' axes, that becomes the origin. Heights count from it."""

    @field_validator("files", mode="before")
    @classmethod
    def _matching(cls, files: object, info: ValidationInfo) -> object:
        return matching_files(files, info, lambda path: not holds_no_potential(path))

    @model_validator(mode="after")
    def _axes_differ(self) -> Self:
        check_axes_differ(self.axis, self.up)
        return self

    def electrodes(self, positions: Floats) -> Electrodes:
        y, z = "xyz".index(self.up), "xyz".index(self.axis)
        unit = None if self.unit_um is None else self.unit_um * UM
        frame = Frame((3 - y - z, y, z), np.array(self.origin_um) * UM, unit)
        return self._checked(read_exports(self.files, frame, self.rf))

    def _checked(self, electrodes: SampledElectrodes) -> SampledElectrodes:
        # A table of names and files is the user's own word on what belongs together.
        if not isinstance(self.files, Mapping):
            check_one_run(electrodes)
        check_one_volt(electrodes)
        return electrodes


class MultipoleTrap(Spec):
    """A table of each electrode's multipoles about one point."""

    kind: Literal["multipoles"] = "multipoles"
    file: DataFile
    """The sheet with a row of multipoles for each electrode."""
    unit_um: Positive
    """The table's length unit: 1000 for coefficients in 1/mm and 1/mm²."""
    height_um: Real
    """The table's centre lies this far above the origin."""
    rf: RfElectrodes = ()
    """The names of the RF electrodes, or a table of each one's share of the amplitude. By default
    they are those whose names start with RF."""
    rf_multipoles: dict[str, Real] | None = None
    """The RF's own multipoles per volt, for a table that has no row for it."""
    radius_um: Positive = 25.0
    """How far from its centre the table may be used."""

    def electrodes(self, positions: Floats) -> Electrodes:
        unit = self.unit_um * UM
        rows = read_multipoles(self.file, unit)
        with located(self.file):
            if self.rf_multipoles is not None:
                driven = weights_of(self.rf, rows)
            elif self.rf or called_rf(rows):
                driven = rf_among(rows, self.rf)
            else:
                raise InputError(
                    "the table has no row for the RF. Name one with rf, or give the RF's curvature "
                    "per volt, as in rf_multipoles = { Y22 = 7.6 }."
                )
        shares = (weight * rows[name] for name, weight in driven.items())
        rf = sum(shares, multipole_jet(self.rf_multipoles or {}, unit))
        names = tuple(name for name in rows if name not in driven)
        dc = np.reshape([rows[name] for name in names], (len(names), len(rf)))
        return Multipoles(names, dc, rf, np.array([0, self.height_um * UM, 0]), self.radius_um * UM)


def _reference_by_default(table: object) -> object:
    if isinstance(table, Mapping) and set(table) <= set(ReferenceTrap.model_fields):
        return {"kind": "reference", **table}
    return table


AnyTrap = Annotated[
    ReferenceTrap | PolygonTrap | GdsTrap | MeshTrap | SimulatedTrap | MultipoleTrap,
    Field(discriminator="kind"),
    BeforeValidator(_reference_by_default),
]

_last_read: dict[tuple[type, str, str], Electrodes] = {}


def electrodes_of(trap: AnyTrap, positions: Floats) -> Electrodes:
    """The electrodes of `trap`, for ions above `positions` (N, 3).

    The last chip that was read is kept while its keys and its files' content stay the same, since a
    solver's exports take longer to read than a gate takes to compile.
    """
    if isinstance(trap, ReferenceTrap):
        return trap.electrodes(positions)
    try:
        key = type(trap), trap.model_dump_json(), trap.model_dump_json(context=BY_CONTENT)
    except ValueError:  # Its reader will say what is wrong with the file.
        return trap.electrodes(positions)
    if (electrodes := _last_read.get(key)) is None:
        _last_read.clear()
        electrodes = _last_read[key] = trap.electrodes(positions)
    return electrodes
