"""The step `rotate`, which turns a crystal in the plane of the chip."""

from collections.abc import Sequence
from math import pi
from typing import Literal

from pydantic import Field

from trapctl.errors import InputError
from trapctl.files.spec import Real
from trapctl.ramps.motion import Path
from trapctl.recipes.ways import Ways
from trapctl.schedule.wells import Well, wells_of
from trapctl.steps.transport import PathStep


class Rotate(PathStep):
    """Turn the crystal that holds the ions about y. Its modes and their states turn with it."""

    gate: Literal["rotate"] = "rotate"
    angle_pi: Real = Field(1.0, ge=-8, le=8)
    """The angle of the turn, from z towards x. An angle of 1 reverses the order of the ions."""

    def _paths(self, wells: Sequence[Well], ways: Ways) -> dict[Well, Path]:
        crystal, *others = wells_of(self.ions, wells)
        if others:
            raise InputError(
                f"ions {crystal.ions[0]} and {others[0].ions[0]} are in different wells. Merge "
                "them first, or turn each crystal in a step of its own."
            )
        if len(crystal.ions) == 1:
            raise InputError(
                f"ion {crystal.ions[0]} is alone in its well, so there is no crystal to turn."
            )
        turned = crystal.pose._replace(heading=crystal.heading + pi * self.angle_pi)
        return {crystal: Path((crystal.pose, turned), 1.0)}
