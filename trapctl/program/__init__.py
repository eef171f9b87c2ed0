"""What the user asks for: ions, their states, and the steps that they undergo."""

from trapctl.program.steps import (
    Beamsplitter,
    Interferometer,
    Phase,
    Retune,
    Squeeze,
    Swap,
    Table,
    Wait,
)

__all__ = [
    "Beamsplitter",
    "Interferometer",
    "Phase",
    "Retune",
    "Squeeze",
    "Swap",
    "Table",
    "Wait",
]
