"""Infidelities of product states under affine symplectic maps."""

from trapctl.evaluation.fidelity.overlap import Infidelity, infidelities, infidelity
from trapctl.evaluation.fidelity.phases import after_phases

__all__ = ["Infidelity", "after_phases", "infidelities", "infidelity"]
