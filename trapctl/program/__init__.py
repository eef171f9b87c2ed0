"""What the user asks for: ions, their states, and the steps that they undergo."""

from trapctl.steps.beamsplitter import Beamsplitter, Swap
from trapctl.steps.displace import Displace
from trapctl.steps.gaussian import Cz, Gaussian, Sum, TwoModeSqueeze
from trapctl.steps.interferometer import Interferometer
from trapctl.steps.merge_and_split import Merge, Split
from trapctl.steps.move import Move
from trapctl.steps.phase import Phase
from trapctl.steps.retune import Retune
from trapctl.steps.rotate import Rotate
from trapctl.steps.squeeze import Squeeze
from trapctl.steps.table import Table
from trapctl.steps.wait import Wait

__all__ = [
    "Beamsplitter",
    "Cz",
    "Displace",
    "Gaussian",
    "Interferometer",
    "Merge",
    "Move",
    "Phase",
    "Retune",
    "Rotate",
    "Split",
    "Squeeze",
    "Sum",
    "Swap",
    "Table",
    "TwoModeSqueeze",
    "Wait",
]
"""The kinds of step that a program may have. A new kind needs only to be listed here."""
