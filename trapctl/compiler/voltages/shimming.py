"""Smooth changes to a ramp that cancel the motion which it leaves in the ions."""

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.hardware.wiring import Wiring
from trapctl.model.susceptibility import Susceptibility

_VOLTS_PER_KICK = 0.1
"""A kick of |α| = 1 is not worth more than about this many volts on every sample."""


def cancelling(
    susceptibility: Susceptibility, kicks: Complexes, samples: int, wiring: Wiring
) -> Floats:
    """The least change (T, C) of the first T = `samples` codes that undoes the `kicks` (3N,).

    It is Σ_k λ_k w(t) χ_k(t, c), with the ramp's `susceptibility` χ and a window w that keeps the
    ends as they are. "Least" is in volts at the electrodes of `wiring`.
    """
    per_volt = susceptibility.dense(samples)[susceptibility.kicks] / wiring.volts_per_code
    rows = np.concatenate([per_volt.real, per_volt.imag])
    shapes = rows * np.sin(np.linspace(0, np.pi, samples))[:, None] ** 2
    gram = np.tensordot(rows, shapes, ((1, 2), (1, 2)))
    gram += np.eye(len(gram)) * 1e-4 / (_VOLTS_PER_KICK**2 * samples)
    strengths = np.linalg.solve(gram, -np.append(kicks.real, kicks.imag))
    return np.asarray(np.tensordot(strengths, shapes, 1) / wiring.volts_per_code)
