"""The gates and the frequencies of a program, as far as a calibration cares."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from trapctl import Program
from trapctl.arrays import Floats
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.program.steps import Beamsplitter
from trapctl.schedule.layers import Layer
from trapctl.setup.trim import LONG_HOLD
from trapctl.units import ANGULAR_HZ, ANGULAR_KHZ, ANGULAR_MHZ

SPLIT = 15 * ANGULAR_KHZ
"""Moved this far to either side of their gate frequency, two ions can be measured apart."""
_SAME_HOLD = 50 * ANGULAR_HZ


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
    holds: tuple[Floats, ...]
    """All frequencies (N,) at which the ions idle or rest for long, or meet for one gate alone."""


def visits_of(program: Program) -> Visits:
    gates: dict[object, Gate] = {}
    layers = ideal_schedule(program).layers
    for layer in layers:
        for operation in layer.operations:
            if len(operation.modes) == 2 and (omega := _meeting(layer, *operation.modes)):
                first, second = operation.modes
                ramp = getattr(program.steps[operation.step - 1], "ramp_us", None)
                key = frozenset(operation.modes), round(omega / ANGULAR_KHZ)
                gates.setdefault(key, Gate((first, second), omega, layer.omega, ramp))
    memories = dict.fromkeys([layers[0].omega, *(layer.omega_end for layer in layers)])
    rests = (omega for layer in layers for omega in _long_rests(layer))
    holds = distinct(
        [*map(np.array, memories), *(gate.split(0) for gate in gates.values()), *rests]
    )
    return Visits(tuple(gates.values()), tuple(memories)[1:], holds)


def distinct(omegas: Iterable[Floats]) -> tuple[Floats, ...]:
    """Those of `omegas` (N,) that differ from all before them by more than tuning would."""
    kept: list[Floats] = []
    for omega in omegas:
        if all(np.abs(omega - other).max() > _SAME_HOLD for other in kept):
            kept.append(omega)
    return tuple(kept)


def _long_rests(layer: Layer) -> Iterator[Floats]:
    """The frequencies (N,) wherever none of them changes for long."""
    edges = {0.0, layer.duration, *(m.start for m in layer.tracks), *(m.end for m in layer.tracks)}
    for start, end in pairwise(sorted(edges)):
        middle = (start + end) / 2
        if end - start > LONG_HOLD and not any(m.start < middle < m.end for m in layer.tracks):
            yield np.sqrt(layer.omega_squared(np.array([middle]))[0])


def _meeting(layer: Layer, first: int, second: int) -> float | None:
    """The frequency at which two ions rest together the longest, to the kilohertz."""
    moves = [move for move in layer.tracks if move.mode in (first, second)]
    edges = sorted({0.0, layer.duration, *(m.start for m in moves), *(m.end for m in moves)})
    for start, end in sorted(pairwise(edges), key=lambda span: span[0] - span[1]):
        omega = np.sqrt(layer.omega_squared(np.array([(start + end) / 2]))[0, [first, second]])
        if np.ptp(omega) < ANGULAR_KHZ:
            return float(round(omega.mean() / ANGULAR_KHZ) * ANGULAR_KHZ)
    return None
