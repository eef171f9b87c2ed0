"""Infidelities of product states under affine symplectic maps."""

from trapctl_sim.fidelity.overlap import Infidelity, infidelity
from trapctl_sim.fidelity.phases import after_phases

__all__ = ["Infidelity", "after_phases", "infidelity"]
