"""The gates and the frequencies of a program, as far as a calibration cares."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from trapctl import Program
from trapctl.arrays import Floats
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.program.steps import Beamsplitter
from trapctl.schedule.layers import Layer
from trapctl.units import ANGULAR_KHZ, ANGULAR_MHZ

SPLIT = 15 * ANGULAR_KHZ
"""Moved this far to either side of their gate frequency, two ions can be measured apart."""


@dataclass(frozen=True)
class Gate:
    """Two ions that meet at `gate_omega`, coming from the memory frequencies `omega`."""

    ions: tuple[int, int]
    gate_omega: float
    omega: tuple[float, ...]
    ramp_us: float | None

    def split(self, sign: int) -> Floats:
        """The frequencies (N,) of the hold, with the two ions moved apart one way or the other."""
        omega = np.array(self.omega)
        omega[list(self.ions)] = self.gate_omega + sign * SPLIT * np.array([1, -1])
        return omega

    def alone(self, program: Program) -> Program:
        """A bare 50:50 beamsplitter: one ramp, one hold and one ramp back."""
        ions = (
            ion.model_copy(update={"frequency_mhz": omega / ANGULAR_MHZ})
            for ion, omega in zip(program.ions, self.omega, strict=True)
        )
        step = Beamsplitter(
            ions=self.ions, gate_frequency_mhz=self.gate_omega / ANGULAR_MHZ, ramp_us=self.ramp_us
        )
        bare = {"method": "tuned", "phases": "tracked", "c3po": False}
        return program.model_copy(update=bare | {"ions": tuple(ions), "steps": (step,)})


@dataclass(frozen=True)
class Visits:
    """Where a program keeps its ions for long, apart from where they start."""

    gates: tuple[Gate, ...]
    """Each pair of ions once for each frequency at which it meets."""
    memories: tuple[tuple[float, ...], ...]
    """The memory frequencies (N,) after each lasting change."""


def visits_of(program: Program) -> Visits:
    gates: dict[object, Gate] = {}
    layers = ideal_schedule(program).layers
    for layer in layers:
        for operation in layer.operations:
            if len(operation.ions) == 2 and (omega := _meeting(layer, *operation.ions)):
                first, second = operation.ions
                ramp = getattr(program.steps[operation.step - 1], "ramp_us", None)
                key = frozenset(operation.ions), round(omega / ANGULAR_KHZ)
                gates.setdefault(key, Gate((first, second), omega, layer.omega, ramp))
    memories = dict.fromkeys([layers[0].omega, *(layer.omega_end for layer in layers)])
    return Visits(tuple(gates.values()), tuple(memories)[1:])


def _meeting(layer: Layer, first: int, second: int) -> float | None:
    """The frequency at which two ions rest together the longest, to the kilohertz."""
    moves = [move for move in layer.moves if move.ion in (first, second)]
    edges = sorted({0.0, layer.duration, *(m.start for m in moves), *(m.end for m in moves)})
    for start, end in sorted(pairwise(edges), key=lambda span: span[0] - span[1]):
        omega = np.sqrt(layer.omega_squared(np.array([(start + end) / 2]))[0, [first, second]])
        if np.ptp(omega) < ANGULAR_KHZ:
            return float(round(omega.mean() / ANGULAR_KHZ) * ANGULAR_KHZ)
    return None
