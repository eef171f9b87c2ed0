"""Hardware that cannot play any codes it is given: its arithmetic, and ramps that suit it."""

from trapctl.hardware.splines.encoder import Encoder, encoder_for

__all__ = ["Encoder", "encoder_for"]
