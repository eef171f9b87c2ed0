"""A multimeter in the manner of a Keysight 34401A, for DC voltages only."""

from collections.abc import Callable

from trapctl_sim.emulators.responder import Responder
from trapctl_sim.emulators.tree import Call, handles


class EmulatedMultimeter(Responder):
    """A SCPI multimeter that reads the voltage which `probe` gives."""

    STORED = ()
    ERROR_FORMAT = '{:+d},"{}"'

    def __init__(self, probe: Callable[[], float]) -> None:
        self.probe = probe
        super().__init__("34401A")

    def _identity(self) -> str:
        return f"HEWLETT-PACKARD,{self.model},0,emulated"

    def _power_on(self) -> None:
        """Do nothing, since the meter has no settings."""

    @handles("MEASure[:VOLTage][:DC]?", "READ?")
    def _measure(self, call: Call) -> float:
        call.take(0, 2)  # a range and a resolution
        return float(self.probe())
