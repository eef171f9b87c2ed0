"""The compiler's remedies against a real DAC. Turning one off shows what it is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Remedies:
    lattice: bool = True
    """The codes of a hold are chosen together."""
    dither: bool = True
    """The kick and phase that rounding leaves in a ramp are cancelled."""
    predistortion: bool = True
    dac_tuning: bool = True
    """Gates are tuned on the codes, as filtered, and not only on ions that follow ω(t) exactly."""


ALL_REMEDIES = Remedies()
