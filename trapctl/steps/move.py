"""The step `move`, which carries wells to other places."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from trapctl.errors import InputError
from trapctl.files.spec import listed
from trapctl.ramps.motion import Path
from trapctl.recipes.ways import Ways
from trapctl.schedule.wells import Well, wells_of
from trapctl.steps.transport import PathStep, Places
from trapctl.units import UM


class Move(PathStep):
    """Carry the wells of the ions through the RF's channels. Their states arrive unchanged."""

    gate: Literal["move"] = "move"
    z_um: Places | None = None
    """The z to which each well goes. If only `x_um` is given, a well keeps its z."""
    x_um: Places | None = None
    """The x to which each well goes. By default a well follows its channel to its `z_um`."""
    to: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(listed)] | None = None
    """In place of coordinates, the name of one of the setup's zones for each well."""

    @model_validator(mode="after")
    def _has_one_destination(self) -> Self:
        if self.to and (self.z_um or self.x_um):
            raise ValueError("give either a zone with `to`, or a place with z_um and x_um")
        if not (self.to or self.z_um or self.x_um):
            raise ValueError("the key 'z_um' is missing. Give it, x_um, or a zone with `to`")
        return self

    def _paths(self, wells: Sequence[Well], ways: Ways) -> dict[Well, Path]:
        named = wells_of(self.ions, wells)
        for key in ("z_um", "x_um", "to"):
            if len(given := getattr(self, key) or named) != len(named):
                raise InputError(
                    f"{key} lists {len(given)} place(s), but these ions are in {len(named)} "
                    "well(s). Give one place for each well."
                )
        paths = {}
        for number, well in enumerate(named):
            if self.to:
                x, z = ways.zone(self.to[number])
            else:
                x = self.x_um[number] * UM if self.x_um else None
                z = self.z_um[number] * UM if self.z_um else well.z
            paths[well] = ways.path(well, x, z)
        return paths
