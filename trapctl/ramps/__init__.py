"""Lewis-Riesenfeld theory: profiles b(t), the ω(t) that they need, and what they do to a mode."""

from trapctl.ramps.invariant import adiabaticity, transformation
from trapctl.ramps.profiles import ErfRamp, SmoothRamp

__all__ = ["ErfRamp", "SmoothRamp", "adiabaticity", "transformation"]
