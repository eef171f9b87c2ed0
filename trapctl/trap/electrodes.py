"""The one interface behind every description of a trap."""

from typing import Protocol

from trapctl.arrays import Floats


class Electrodes(Protocol):
    """Potentials per volt, as jets (see `jets`) in SI units, up to fourth order.

    Points are (x, y, z) in metres, with y away from the chip. A source gives zero for derivatives
    that it does not know, and raises `InputError` for a point that it does not cover.
    """

    @property
    def names(self) -> tuple[str, ...]:
        """The E DC electrodes."""

    @property
    def heights(self) -> tuple[float, float]:
        """The range of y in which to look for an RF null."""

    def dc(self, points: Floats, order: int) -> Floats:
        """Jets (P, E, size(order)) of each DC electrode at points (P, 3)."""

    def rf(self, points: Floats, order: int) -> Floats:
        """Jets (P, size(order)) of all RF electrodes together."""
