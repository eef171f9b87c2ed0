"""From a program's steps to layers of gates, each on one well or on two neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import shortest_path

from trapctl.arrays import Complexes, Ints
from trapctl.compiler.mesh import decompose
from trapctl.errors import InputError, located
from trapctl.program.program import Program
from trapctl.program.steps import (
    Beamsplitter,
    Interferometer,
    Merge,
    Move,
    Phase,
    Split,
    Step,
    Swap,
    Table,
    Wait,
)
from trapctl.schedule.regrouping import merged, moved, split, wells_of
from trapctl.schedule.wells import Well, replaced, starting_configuration
from trapctl.units import UM, US

MAX_GATES = 200_000
_EMPTY_PROGRAM = Wait(duration_us=10.0)
_HANDED_ON = {"ramp_us", "sigma", "distance_um", "compact", "settle_us"}
"""The keys of a step that hold for every two-well gate into which it is broken."""


@dataclass(frozen=True)
class Gate:
    """A step that needs no routing. Gates that differ only in their step's number are equal."""

    number: int = field(compare=False)
    step: Step
    modes: tuple[int, ...]
    """The computing modes on which it acts."""
    unitary: tuple[tuple[complex, ...], ...] | None = None
    """What a gate between two wells does to (a, b) under "tuned"."""
    wells: tuple[Well, ...] = ()
    """The wells that a move, a merge or a split leaves."""
    normal_modes: tuple[bool, bool] = (False, False)
    """Whether a gate between wells finds, and leaves, the states in normal modes: see `beats`."""
    off_beat: bool = False
    """Whether a phase gate or a compact gate may choose the length of its layer."""

    @property
    def is_compact(self) -> bool:
        return isinstance(self.step, Beamsplitter | Swap) and self.step.compact

    @property
    def mixes(self) -> bool:
        """Whether any phonons pass between two wells."""
        return self.unitary is not None and abs(self.unitary[0][1]) > 1e-9

    @property
    def ramp(self) -> float | None:
        """The time of a ramp or a journey that the user asked for."""
        asked = None if isinstance(self.step, Wait | Table) else getattr(self.step, self._time_key)
        return asked and asked * US

    def slowed(self, ramp: float) -> "Gate":
        """The same gate, with no ramp or journey asked to be shorter than `ramp`."""
        if self.ramp is None or self.ramp >= ramp:
            return self
        return replace(self, step=self.step.model_copy(update={self._time_key: ramp / US}))

    @property
    def _time_key(self) -> str:
        return "duration_us" if self.wells else "ramp_us"


def beamsplitter(theta: float) -> Complexes:
    """What exp[−iθ(a†b + ab†)] does to (a, b), for θ = `theta`."""
    return np.array([[np.cos(theta), -1j * np.sin(theta)], [-1j * np.sin(theta), np.cos(theta)]])


def lay_out(program: Program) -> list[tuple[Gate, ...]]:
    """The layers of `program`, in order. Steps joined by `with_previous` share theirs."""
    routes = _Routes(program)
    layers: list[list[Gate]] = []
    floor, count = 0, 0
    free: dict[int, int] = {}
    for number, step in enumerate(program.steps or (_EMPTY_PROGRAM,), 1):
        if not step.with_previous:
            floor, free = len(layers), {}
        with located(f"step {number}"):
            for gate in routes.gates(number, step.model_copy(update={"with_previous": False})):
                depth = max((free.get(mode, floor) for mode in gate.modes), default=floor)
                if depth == len(layers):
                    layers.append([])
                layers[depth].append(gate)
                free |= dict.fromkeys(gate.modes, depth + 1)
                if (count := count + 1) > MAX_GATES:
                    raise InputError(f"routed, the program has more than {MAX_GATES} gates.")
    return [tuple(layer) for layer in layers]


class _Routes:
    """Turns one step after another into gates, and keeps track of where the wells are."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._wells = starting_configuration(program).wells

    def gates(self, number: int, step: Step) -> Iterator[Gate]:
        match step:
            case Wait():
                everyone = sorted(mode for well in self._wells for mode in well.modes)
                yield Gate(number, step, tuple(everyone) if step.free else ())
            case Beamsplitter():
                yield from self._routed(number, step, beamsplitter(step.theta_pi * np.pi))
            case Swap():
                yield from self._routed(number, step, np.eye(2)[::-1] + 0j)
            case Interferometer():
                yield from self._mesh(number, step)
            case Move():
                yield self._travel(number, step, moved(step, self._wells))
            case Merge():
                yield self._travel(number, step, [merged(step, self._wells)])
            case Split():
                yield self._travel(number, step, split(step, self._wells))
            case _:
                for well in wells_of(step.ions, self._wells):
                    alone = step.model_copy(update={"ions": well.ions[:1]})
                    yield Gate(number, alone, well.modes[:1])

    def _travel(self, number: int, step: Step, wells: list[Well]) -> Gate:
        self._wells = replaced(self._wells, wells)
        modes = tuple(mode for well in wells for mode in well.modes)
        return Gate(number, step, modes, wells=tuple(wells))

    def _distinct_wells(self, ions: tuple[int, ...]) -> list[Well]:
        wells = wells_of(ions, self._wells)
        for well in wells:
            together = [ion for ion in ions if ion in well.ions]
            if len(together) > 1:
                raise InputError(
                    f"ions {together[0]} and {together[1]} share a well, and this gate acts "
                    "between wells. Split them first."
                )
        return wells

    def _routed(self, number: int, step: Beamsplitter | Swap, unitary: Complexes) -> Iterator[Gate]:
        """Swap the first well's state along until it is beside the second, and back afterwards."""
        first, last = map(self._wells.index, self._distinct_wells(step.ions))
        path, before = [first], _predecessors(self._wells)
        while (following := int(before[last, path[-1]])) != last:
            path.append(following)

        def between(pair: tuple[int, int], step: Step, unitary: Complexes) -> Gate:
            wells = [self._wells[place] for place in pair]
            step = step.model_copy(update={"ions": tuple(well.ions[0] for well in wells)})
            modes = tuple(well.modes[0] for well in wells)
            return Gate(number, step, modes, tuple(map(tuple, unitary.tolist())))

        swap = Swap(ions=step.ions, **step.model_dump(include=_HANDED_ON))
        swaps = [between(pair, swap, np.eye(2)[::-1] + 0j) for pair in pairwise(path)]
        yield from swaps
        yield between((path[-1], last), step, unitary)
        yield from reversed(swaps)

    def _mesh(self, number: int, step: Interferometer) -> Iterator[Gate]:
        if self._program.method == "paper":
            raise InputError(
                'an interferometer needs its phases set, and method = "paper" leaves them as they '
                'fall. Use method = "tuned".'
            )
        wells = self._distinct_wells(step.ions)
        order = np.lexsort(([well.x for well in wells], [well.z for well in wells]))
        ions = np.array(step.ions)[order].tolist()
        gates, phases = decompose(np.array(step.unitary)[np.ix_(order, order)])
        for k, unitary in gates:
            pair = Beamsplitter(ions=(ions[k], ions[k + 1]), **step.model_dump(include=_HANDED_ON))
            yield from self._routed(number, pair, unitary)
        for ion, angle in zip(ions, np.angle(phases).tolist(), strict=True):
            turn = Phase(ions=(ion,), phi_pi=-angle / np.pi, settle_us=step.settle_us)
            yield from self.gates(number, turn)


@lru_cache(maxsize=8)
def _predecessors(wells: tuple[Well, ...]) -> Ints:
    """[j, k] is the well before k on the quickest way from j.

    Two wells are neighbours if no other lies inside the circle that has them at either end.
    """
    positions = np.array([(well.x, well.z) for well in wells])
    squares = np.square(positions[:, None] - positions).sum(axis=-1)
    detours = np.array([(row[:, None] + squares).min(axis=0) for row in squares])
    durations = np.where(detours > squares * (1 - 1e-6), (squares / UM**2) ** 1.5, 0)
    return np.asarray(shortest_path(durations, return_predecessors=True)[1])
