"""The simulated device: what a waveform does to the ions."""

from importlib import import_module
from typing import TYPE_CHECKING

from trapctl_sim.budget import Budget, error_budget
from trapctl_sim.dryrun import dry_run
from trapctl_sim.measuring import measure
from trapctl_sim.optimiser import Advice, Optimum, advise, optimise, optimize
from trapctl_sim.outcomes.signals import Readout, Signals
from trapctl_sim.outcomes.state import MotionalState
from trapctl_sim.paper import reproduce_paper
from trapctl_sim.qutip_bridge import from_qutip, to_qutip
from trapctl_sim.report import Report
from trapctl_sim.sweeps.results import Sweep
from trapctl_sim.sweeps.running import sweep

if TYPE_CHECKING:
    from trapctl_sim.device import SimulatedDevice
    from trapctl_sim.emulators.rack import EmulatedRack
    from trapctl_sim.practice.lab import PracticeLab

__all__ = [
    "Advice",
    "Budget",
    "EmulatedRack",
    "MotionalState",
    "Optimum",
    "PracticeLab",
    "Readout",
    "Report",
    "Signals",
    "SimulatedDevice",
    "Sweep",
    "advise",
    "dry_run",
    "error_budget",
    "from_qutip",
    "measure",
    "optimise",
    "optimize",
    "reproduce_paper",
    "sweep",
    "to_qutip",
]

_DEVICES = {
    "SimulatedDevice": "device",
    "EmulatedRack": "emulators.rack",
    "PracticeLab": "practice.lab",
}
"""By their modules. These need the drivers, whose imports would slow every dry-run by a tenth."""


def __getattr__(name: str) -> object:
    """Import one of the `_DEVICES` when it is first asked for."""
    if name not in _DEVICES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_DEVICES[name]}"), name)


def __dir__() -> list[str]:
    """The public names, for completion in a notebook."""
    return __all__
