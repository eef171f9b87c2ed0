"""The `[zones]` table: places of the chip that a `move` can go to by name."""

from typing import Annotated

from pydantic import Field

from trapctl.files.spec import Real, Spec
from trapctl.units import UM

_Coordinate = Annotated[Real, Field(ge=-1e5, le=1e5)]


class Zone(Spec):
    """A place in one of the RF's channels."""

    z_um: _Coordinate
    """The place along z."""
    x_um: _Coordinate | None = None
    """The place along x. By default a well follows its channel to `z_um`."""

    @property
    def place(self) -> tuple[float | None, float]:
        """Its x, if that is given, and its z, in metres."""
        return None if self.x_um is None else self.x_um * UM, self.z_um * UM
