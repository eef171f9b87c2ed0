"""From a program's steps to layers of gates, each on one ion or on two neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import shortest_path

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.mesh import decompose
from trapctl.errors import InputError, located
from trapctl.program.program import Program
from trapctl.program.steps import (
    Beamsplitter,
    Interferometer,
    Phase,
    Retune,
    Squeeze,
    Step,
    Swap,
    Table,
    Wait,
)
from trapctl.units import UM, US

MAX_GATES = 200_000
_EMPTY_PROGRAM = Wait(duration_us=10.0)


@dataclass(frozen=True)
class Gate:
    """A step that needs no routing. Gates that differ only in their step's number are equal."""

    number: int = field(compare=False)
    step: Beamsplitter | Swap | Phase | Squeeze | Retune | Table | Wait
    unitary: tuple[tuple[complex, ...], ...] | None = None
    """What a two-ion gate does to (a, b) under "tuned"."""
    normal_modes: tuple[bool, bool] = (False, False)
    """Whether a two-ion gate finds, and leaves, the states in the normal modes: see `beats`."""
    off_beat: bool = False
    """Whether a phase gate may choose the length of its layer."""

    @property
    def ions(self) -> tuple[int, ...]:
        return () if isinstance(self.step, Wait) else self.step.ions

    @property
    def mixes(self) -> bool:
        """Whether any phonons pass between two ions."""
        return self.unitary is not None and abs(self.unitary[0][1]) > 1e-9

    @property
    def ramp(self) -> float | None:
        """The ramp time that the user asked for."""
        if isinstance(self.step, Wait | Table) or self.step.ramp_us is None:
            return None
        return self.step.ramp_us * US

    def slowed(self, ramp: float) -> "Gate":
        """The same gate, with no ramp asked to be shorter than `ramp`."""
        if self.ramp is None or self.ramp >= ramp:
            return self
        return replace(self, step=self.step.model_copy(update={"ramp_us": ramp / US}))


def beamsplitter(theta: float) -> Complexes:
    """What exp[−iθ(a†b + ab†)] does to (a, b)."""
    return np.array([[np.cos(theta), -1j * np.sin(theta)], [-1j * np.sin(theta), np.cos(theta)]])


def lay_out(program: Program) -> list[tuple[Gate, ...]]:
    """The layers of a program, in order. Steps joined by `with_previous` share theirs."""
    routes = _Routes(program)
    layers: list[list[Gate]] = []
    floor, count = 0, 0
    free: dict[int, int] = {}
    for number, step in enumerate(program.steps or (_EMPTY_PROGRAM,), 1):
        if not step.with_previous:
            floor, free = len(layers), {}
        with located(f"step {number}"):
            for gate in routes.gates(number, step.model_copy(update={"with_previous": False})):
                depth = max((free.get(ion, floor) for ion in gate.ions), default=floor)
                if depth == len(layers):
                    layers.append([])
                layers[depth].append(gate)
                free |= dict.fromkeys(gate.ions, depth + 1)
                if (count := count + 1) > MAX_GATES:
                    raise InputError(f"routed, the program has more than {MAX_GATES} gates.")
    return [tuple(layer) for layer in layers]


class _Routes:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._before = _predecessors(program.positions)

    def gates(self, number: int, step: Step) -> Iterator[Gate]:
        match step:
            case Wait():
                yield Gate(number, step)
            case Beamsplitter():
                yield from self._routed(number, step, beamsplitter(step.theta_pi * np.pi))
            case Swap():
                yield from self._routed(number, step, np.eye(2)[::-1] + 0j)
            case Interferometer():
                yield from self._mesh(number, step)
            case _:
                yield from (Gate(number, step.model_copy(update={"ions": (i,)})) for i in step.ions)

    def _routed(self, number: int, step: Beamsplitter | Swap, unitary: Complexes) -> Iterator[Gate]:
        """Swap the first ion's state along until it is beside the second, and back afterwards."""
        first, last = step.ions
        path = [first]
        while (following := int(self._before[last, path[-1]])) != last:
            path.append(following)
        swaps = [
            Gate(number, Swap(ions=pair, ramp_us=step.ramp_us, sigma=step.sigma), ((0, 1), (1, 0)))
            for pair in pairwise(path)
        ]
        yield from swaps
        met = step.model_copy(update={"ions": (path[-1], last)})
        yield Gate(number, met, tuple(map(tuple, unitary.tolist())))
        yield from reversed(swaps)

    def _mesh(self, number: int, step: Interferometer) -> Iterator[Gate]:
        if self._program.method == "paper":
            raise InputError(
                'an interferometer needs its phases set, and method = "paper" leaves them as they '
                'fall. Use method = "tuned".'
            )
        x, _, z = self._program.positions[list(step.ions)].T
        order = np.lexsort((x, z))
        ions = np.array(step.ions)[order].tolist()
        gates, phases = decompose(np.array(step.unitary)[np.ix_(order, order)])
        for k, unitary in gates:
            pair = Beamsplitter(ions=(ions[k], ions[k + 1]), ramp_us=step.ramp_us)
            yield from self._routed(number, pair, unitary)
        for ion, angle in zip(ions, np.angle(phases).tolist(), strict=True):
            yield Gate(number, Phase(ions=(ion,), phi_pi=-angle / np.pi))


def _predecessors(positions: Floats) -> Ints:
    """[j, k] is the ion before k on the quickest way from j.

    Two ions are neighbours if no other lies inside the circle that has them at either end.
    """
    squares = np.square(positions[:, None] - positions).sum(axis=-1)
    detours = np.array([(row[:, None] + squares).min(axis=0) for row in squares])
    durations = np.where(detours > squares * (1 - 1e-6), (squares / UM**2) ** 1.5, 0)
    return np.asarray(shortest_path(durations, return_predecessors=True)[1])
