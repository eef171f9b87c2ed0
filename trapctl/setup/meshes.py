"""The kind of `[trap]` table that gives the electrodes as STL surfaces."""

from contextlib import nullcontext
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.spec import DataFile, Positive, Vector
from trapctl.setup.chips import Drawing, Names
from trapctl.setup.exports import Axis, check_axes_differ, matching_files
from trapctl.trap.pseudopotential import Null
from trapctl.trap.solids.electrodes import SolvedElectrodes
from trapctl.units import UM


class MeshTrap(Drawing):
    """Electrodes as surfaces in space, named by their file, their solid or their colour."""

    kind: Literal["mesh"] = "mesh"
    file: DataFile | None = None
    """One STL file with all parts."""
    files: tuple[DataFile, ...] | dict[str, DataFile] = ()
    """In place of one file, several files, folders or patterns such as "cad/*.stl", or a table of
    names and files."""
    names: dict[str, Annotated[Names, Field(min_length=1)]] = Field(default_factory=dict)
    """New names, each for one part or for several that are wired together."""
    leave_out: Names = ()
    """The parts that are no metal."""
    unit_um: Positive | None = None
    """The files' length unit. By default it is a metre, a millimetre or a micrometre, whichever
    makes the drawing 0.3 to 150 mm wide."""
    axis: Axis | None = None
    """The files' axis that runs along the chain. By default it is the RF's longest side in a flat
    drawing, or else "z"."""
    up: Axis | None = None
    """The files' axis that points away from the chip. By default it is the thinnest side of a flat
    drawing, or else "y"."""
    origin_um: Vector = (0.0, 0.0, 0.0)
    """The point, along the files' axes, that becomes the origin. Heights count from it."""

    @field_validator("files", mode="before")
    @classmethod
    def _matching(cls, files: object, info: ValidationInfo) -> object:
        return matching_files(files, info, lambda path: path.suffix.lower() == ".stl")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.file is None) != bool(self.files):
            raise ValueError("give either file, or files with one for each electrode")
        if self.axis is not None:
            check_axes_differ(self.axis, self.up)
        return self

    def electrodes(self, positions: Floats) -> SolvedElectrodes:
        from trapctl.trap.solids.meshes import MeshReading, read_meshes  # slow to import

        x, y, z = (coordinate * UM for coordinate in self.origin_um)
        reading = MeshReading(
            rf=self.rf,
            names=self.names,
            leave_out=self.leave_out,
            unit=None if self.unit_um is None else self.unit_um * UM,
            axis=None if self.axis is None else "xyz".index(self.axis),
            up=None if self.up is None else "xyz".index(self.up),
            origin=(x, y, z),
        )
        with nullcontext() if self.file is None else located(self.file):
            files = self.files if self.file is None else [self.file]
            solved = self._solved(*read_meshes(files, reading))
            if self.axis is None:
                _check_axis(solved)
        return solved


def _check_axis(trap: SolvedElectrodes) -> None:
    """Refuse a drawing in which the ions' only line of nulls does not run along z."""
    sites = trap.solution.sites
    spans = np.ptp(sites.points, axis=0)
    null = Null.at(trap, sites.points[0])
    if sites.are_nulls and null.is_line and spans[2] < sites.clearances[0]:
        along = "xyz"[int(np.abs(null.axes[0]).argmax())]
        raise InputError(
            f"the RF null runs along {along}, not z, so the drawing's axes are not trapctl's. "
            "Under [trap], set axis and up to the files' axes along the chain and off the chip."
        )
