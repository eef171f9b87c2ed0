"""Designing the RF electrodes of point traps."""
