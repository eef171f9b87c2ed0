"""The steps `beamsplitter` and `swap`, which pass phonons between two wells.

Only neighbours couple strongly enough for a gate. For other ions, the first one's state is swapped
along until it lies beside the second, and swapped back afterwards.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from math import acos, copysign, pi, sqrt
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator
from scipy.sparse.csgraph import shortest_path

from trapctl.arrays import Complexes, Ints
from trapctl.errors import InputError, UnreachableError, located
from trapctl.files.spec import Positive, Real
from trapctl.gaussian.maps import AffineMap
from trapctl.ramps.motion import Pose
from trapctl.recipes.context import LayerContext
from trapctl.recipes.exchange import ExchangeGate, beamsplitter
from trapctl.recipes.exchange_guess import exact_exchange, paper_exchange
from trapctl.recipes.recipe import Recipe
from trapctl.recipes.step import Frequency, RampedStep, RoutedGate, Routing
from trapctl.schedule.spectrum import ModeSpectrum
from trapctl.schedule.wells import Well
from trapctl.units import ANGULAR_MHZ, NM, UM

_SWAP = np.eye(2)[::-1] + 0j
_FREQUENCIES_TRIED = 3
"""How many of the best gate frequencies are tried.

If the trap can hold none of them, the mean of the ions' frequencies is tried last.
"""


class HoppingStep(RampedStep):
    """A step that is played as gates between two wells."""

    distance_um: Positive | None = Field(None, ge=1, le=1e5)
    """The two wells of a gate come to this distance for it, and go back afterwards. They merge if
    the chip cannot hold two wells so close. By default they stay in place."""
    compact: bool = False
    """Whether a gate's phases are set within its own ramps, which makes it shorter. Tuning is then
    good only to about 1e-3 rad."""

    @property
    def travels(self) -> bool:
        return self.distance_um is not None

    @property
    def _shared_keys(self) -> dict[str, Any]:
        """The keys that hold for every gate into which the step is broken."""
        return self.model_dump(include={"ramp_us", "sigma", "distance_um", "compact", "settle_us"})

    def _order_along_chain(self, routing: Routing) -> list[int]:
        """The indices into `ions` that sort them by z and then by x, as a mesh of gates needs."""
        wells = routing.separate_wells(self.ions)
        return sorted(range(len(wells)), key=lambda index: (wells[index].z, wells[index].x))


class TwoIonStep(HoppingStep):
    """A step that names exactly two ions."""

    @field_validator("ions")
    @classmethod
    def _are_a_pair(cls, ions: tuple[int, ...]) -> tuple[int, ...]:
        if len(ions) != 2:
            raise ValueError(f"this gate acts on two ions, not {len(ions)}")
        return ions


class PairStep(TwoIonStep):
    """A gate between the wells of two ions."""

    gate_frequency_mhz: Frequency | None = None
    """The frequency at which the two ions meet. By default it is near their mean, and clear of the
    frequencies of other modes."""

    @property
    def is_compact(self) -> bool:
        return self.compact

    @property
    def named_omega(self) -> float | None:
        return self.gate_frequency_mhz and self.gate_frequency_mhz * ANGULAR_MHZ

    @property
    def _theta(self) -> float:
        """The angle through which the paper's recipe lets the modes hop, from 0 to 2π."""
        raise NotImplementedError

    @staticmethod
    def _recipes(gates: Sequence[RoutedGate], context: LayerContext) -> Iterator[Recipe]:
        """Plan the gates in turn, each at a frequency that keeps clear of those before it."""
        spectrum = context.spectrum
        for gate in gates:
            with located(f"step {gate.number}"):
                paper = _at_the_best_frequency(gate, context, spectrum)
            if not context.method.is_tuned:
                recipe: Recipe = paper
            elif gate.mixes:
                trim = context.trap.gate_trim(context.start, gate.modes, paper.meeting)
                recipe = exact_exchange(paper, context, trim)
            else:
                recipe = Recipe(gate, paper.start, AffineMap.from_ladder(np.array(gate.unitary)))
            if recipe.meeting:
                spectrum = spectrum.tuned(gate.modes, recipe.meeting.omega)
            yield recipe


class Beamsplitter(PairStep):
    """Mix the states of two ions by exp[−iθ(a†b + ab†)]. θ = π/4 is a 50:50 beamsplitter."""

    gate: Literal["beamsplitter"] = "beamsplitter"
    theta_pi: Real = Field(0.25, ge=-100, le=100)
    """The mixing angle θ."""

    @property
    def _theta(self) -> float:
        return self.theta_pi % 2 * pi

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        return between_neighbours(self, beamsplitter(self.theta_pi * pi), routing)


class Swap(PairStep):
    """Exchange the states of two ions, with no phase."""

    gate: Literal["swap"] = "swap"

    @property
    def _theta(self) -> float:
        return pi / 2

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        return between_neighbours(self, _SWAP, routing)


def between_neighbours(
    step: PairStep, unitary: Complexes, routing: Routing
) -> Iterator[RoutedGate]:
    """Turn a `step` that does `unitary` (2, 2) to its ions into gates between neighbours."""

    def gate(pair: tuple[int, int], step: PairStep, unitary: Complexes) -> RoutedGate:
        wells = [routing.wells[place] for place in pair]
        step = step.model_copy(update={"ions": tuple(well.ions[0] for well in wells)})
        modes = tuple(well.modes[0] for well in wells)
        return RoutedGate(routing.number, step, modes, tuple(map(tuple, unitary.tolist())))

    first, last = map(routing.wells.index, routing.separate_wells(step.ions))
    way, before = [first], _predecessors(routing.wells)
    while (following := int(before[last, way[-1]])) != last:
        way.append(following)
    swap = Swap(ions=step.ions, **step._shared_keys)
    swaps = [gate(pair, swap, _SWAP) for pair in pairwise(way)]
    yield from swaps
    yield gate((way[-1], last), step, unitary)
    yield from reversed(swaps)


@lru_cache(maxsize=8)
def _predecessors(wells: tuple[Well, ...]) -> Ints:
    """Find the quickest chains of swaps. Entry [j, k] is the well before k on the chain from j.

    Two wells are neighbours if no other lies inside the circle that has them at either end. A swap
    between them takes a time that goes as the cube of their distance.
    """
    positions = np.array([(well.x, well.z) for well in wells])
    squares = np.square(positions[:, None] - positions).sum(axis=-1)
    detours = np.array([(row[:, None] + squares).min(axis=0) for row in squares])
    durations = np.where(detours > squares * (1 - 1e-6), (squares / UM**2) ** 1.5, 0)
    return np.asarray(shortest_path(durations, return_predecessors=True)[1])


def _at_the_best_frequency(
    gate: RoutedGate, context: LayerContext, spectrum: ModeSpectrum
) -> ExchangeGate:
    """Plan the paper's gate at the frequency that the step states.

    If it states none, take the frequency that loses the fewest phonons to other modes, among those
    that the trap can hold.
    """
    step = gate.step
    assert isinstance(step, PairStep)
    poses = _gate_poses([context.start.mode_wells[mode] for mode in gate.modes], step.distance_um)
    omega = step.named_omega
    if omega is None:
        omega = float(spectrum.omega[list(gate.modes)].mean())
        candidates, costs = spectrum.gate_frequencies(gate.modes, context.timing)
        held = context.start.meeting_at(gate.modes, omega, poses)
        theta = acos(min(abs(gate.unitary[0][0]), 1.0)) if gate.unitary else step._theta
        costs = costs + context.trap.resonance_chances(held, gate.modes, candidates, theta)
        for place in np.argsort(costs, kind="stable")[:_FREQUENCIES_TRIED]:
            try:
                return paper_exchange(
                    gate, context, step._theta, float(candidates[place]), poses, step.sigma
                )
            except UnreachableError:
                continue
    return paper_exchange(gate, context, step._theta, omega, poses, step.sigma)


def _gate_poses(wells: Sequence[Well], distance_um: float | None) -> tuple[Pose, Pose]:
    """The poses of two `wells` after both have travelled equally far to be `distance_um` apart.

    They travel along the line of the first.
    """
    first, second = wells
    if distance_um is None:
        return first.pose, second.pose
    ahead, across = first.along(second), first.beside(second)
    if distance_um * UM < across:
        raise InputError(
            f"the wells travel only along their RF null, and lie {across / UM:g} µm apart across "
            "it. Set distance_um to at least that."
        )
    way = (ahead - copysign(sqrt((distance_um * UM) ** 2 - across**2), ahead)) / 2
    if abs(way) < NM:
        return first.pose, second.pose
    x, z = (way * first.line.round(15)).tolist()
    return (
        Pose(first.x + x, first.z + z, first.heading),
        Pose(second.x - x, second.z - z, second.heading),
    )
