"""Designing the RF electrodes of point traps."""

from trapctl.design.chip import design_chip
from trapctl.design.spec import RfSpec

__all__ = ["RfSpec", "design_chip"]
