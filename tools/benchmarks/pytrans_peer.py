"""`python pytrans_peer.py PROBLEM.npz RESULT.npz` solves a row of static wells with pytrans.

It runs in an environment of its own, without trapctl, since pytrans needs NumPy 1. The potentials'
derivatives are handed over ready made, so that only pytrans's own work is timed.
"""

import sys
import time
from typing import Any

import numpy as np
from pytrans.ions import Ca40
from pytrans.objectives import GradientObjective, HessianObjective, VoltageObjective
from pytrans.solver import init_waveform, solver

_ENTRIES = ["xx", "zz", "xy", "xz", "yz"]
_SOLVERS = "OSQP", "CLARABEL"


class _Tables:
    """A trap in which the number of a well stands for its x."""

    def __init__(self, problem: dict[str, Any]) -> None:
        self._problem = problem

    def dc_gradients(self, well: int, *_: float) -> Any:
        return self._problem["gradients"][well]

    def dc_hessians(self, well: int, *_: float) -> Any:
        return self._problem["hessians"][well]

    def pseudo_hessian(self, well: int, *_: float) -> Any:
        return self._problem["pseudo_hessians"][well]


def _solve(problem: dict[str, Any], name: str) -> tuple[float, Any]:
    start, trap, limit = time.process_time(), _Tables(problem), float(problem["limit"])
    volts = init_waveform(*problem["gradients"].shape[:2])
    objectives = [
        VoltageObjective(volts, 0),
        VoltageObjective(volts, limit, constraint_type="<="),
        VoltageObjective(volts, -limit, constraint_type=">="),
    ]
    for well in range(volts.shape[0]):
        place = volts[well], trap, well, 0, 0, Ca40
        objectives += [
            GradientObjective(*place, 0, pseudo=False, constraint_type="=="),
            HessianObjective(*place, problem["wanted"], entries=_ENTRIES, constraint_type="=="),
        ]
    found = solver(objectives, name, verbose=False).waveform.value
    return time.process_time() - start, found


if __name__ == "__main__":
    given = dict(np.load(sys.argv[1]))
    seconds, waveform = min((_solve(given, name) for name in _SOLVERS), key=lambda one: one[0])
    np.savez(sys.argv[2], seconds=seconds, volts=waveform)
