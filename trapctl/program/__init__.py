"""What the user asks for: ions, their states, and the steps that they undergo."""

from trapctl.program.steps import (
    Beamsplitter,
    Displace,
    Interferometer,
    Merge,
    Move,
    Phase,
    Retune,
    Split,
    Squeeze,
    Swap,
    Table,
    Wait,
)

__all__ = [
    "Beamsplitter",
    "Displace",
    "Interferometer",
    "Merge",
    "Move",
    "Phase",
    "Retune",
    "Split",
    "Squeeze",
    "Swap",
    "Table",
    "Wait",
]
