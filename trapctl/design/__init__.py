"""Designing the RF electrodes of point traps."""

from trapctl.design.chip import Design, design_chip
from trapctl.design.spec import RfSpec

__all__ = ["Design", "RfSpec", "design_chip"]
