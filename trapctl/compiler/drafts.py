"""Untuned plans of single steps, at about a hundredth of the cost of compiling them.

The optimiser tries hundreds of values for a step's keys. This module is all that it knows of the
compiler: it asks for the draft of a step with some keys, and whether the DACs could play it.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot, pi

import numpy as np

from trapctl.arrays import Floats
from trapctl.caching import cached_method
from trapctl.compiler.pipeline import check_program_size, sampler_for
from trapctl.compiler.planning.beats import MANY_MEETINGS
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.planning.planner import Planner
from trapctl.compiler.planning.traps import LabTrap
from trapctl.compiler.render import Renderer
from trapctl.compiler.routing import Gates, route, step_names
from trapctl.compiler.tuning.rounds import first_fit
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.errors import TrapctlError, UnreachableError, located
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes
from trapctl.hardware.limits import check_playable
from trapctl.hardware.splines import encoder_for
from trapctl.margins import Margin
from trapctl.model.assembly import assemble
from trapctl.model.ideal import following
from trapctl.model.modes import mode_map
from trapctl.model.moments import rotation_angles
from trapctl.program import Interferometer, Phase
from trapctl.program.program import Program
from trapctl.recipes.exchange import ExchangeGate
from trapctl.recipes.step import RoutedGate, Step
from trapctl.schedule.layers import Layer
from trapctl.schedule.timing import Timing
from trapctl.schedule.wells import Configuration
from trapctl.setup.setup import Setup
from trapctl.trap.crystal import Crystal
from trapctl.units import ANGULAR_MHZ, UM, US

StepKeys = Mapping[str, float | bool]
"""Keys of a step, such as `ramp_us`, with their values."""

_APPROACH_SLOWNESS = 2.0
"""Wells that close in on each other need about this many times as long as a well that travels the
same way alone, since their ions push each other."""
MOST_PHONONS = 5.0
"""A gate may leave so many phonons in an axial mode. They swing two ions in one well by about 1 %
of their distance, which changes the next gate's hopping by a part in a thousand."""
_RAMP_RESERVE = 0.85
"""A gate whose wells travel must still be playable with ramps of this share of their length. At the
very limit no voltage is left to cancel the ions' motion, and tuning is erratic."""


@dataclass(frozen=True)
class StepFamily:
    """Steps of a program that have the same keys and start from the same wells."""

    step: Step
    numbers: tuple[int, ...]
    """The places of the steps in the program, counted from 1."""
    gates: Gates
    """The gates into which the first of the steps is routed."""
    start: Configuration
    crowded: bool
    """Whether any of the steps shares its layer with another gate between wells."""

    @cached_property
    def counts(self) -> Counter[RoutedGate]:
        """The distinct ones among `gates`, each with the number of times that it is played."""
        return Counter(self.gates)

    @property
    def idle_distance(self) -> float:
        """The least distance, in metres, between two wells that the step mixes, or else zero."""
        pairs = (self.start.places[list(gate.modes)] for gate in self.gates if gate.mixes)
        return min((float(np.linalg.norm(first - second)) for first, second in pairs), default=0.0)

    @property
    def idle_mhz(self) -> list[float]:
        """The memory frequencies of the two modes of the step's middle gate."""
        modes = self.gates[len(self.gates) // 2].modes
        return [self.start.omega[mode] / ANGULAR_MHZ for mode in modes]


@dataclass(frozen=True, eq=False)
class Draft:
    """One gate alone in its layer, with nearly the times that tuning would give it."""

    plan: LayerPlan
    count: int
    """How often the step plays this gate. A routed step plays some swaps twice."""

    @property
    def layer(self) -> Layer:
        return self.plan.layer

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes on which the gate acts."""
        return self.plan.recipes[0].gate.modes

    @property
    def merges(self) -> bool:
        """Whether the gate's two ions share one well during its hold."""
        return any(
            isinstance(recipe, ExchangeGate) and recipe.merges for recipe in self.plan.recipes
        )

    @property
    def residual(self) -> AffineMap:
        """The error U_target† U that tuning is not expected to remove."""
        (recipe,) = self.plan.recipes
        if not recipe.parameters(holds_are_free=True):
            return AffineMap.identity(len(self.plan.frames))
        target, estimate = self.plan.target, self.plan.estimate
        # Closing phase gates, or the frame, take up a rotation of each mode after the gate.
        closed = AffineMap.rotation(-rotation_angles(estimate @ target.inverse())) @ estimate
        return target.inverse() @ closed

    @property
    def values(self) -> dict[str, float]:
        """The values of the step's keys that give this draft, whether set or by default."""
        plan, (recipe,) = self.plan, self.plan.recipes
        if meeting := recipe.meeting:
            first, second = meeting.poses
            return {
                "ramp_us": meeting.ramp / US,
                "distance_um": hypot(first.x - second.x, first.z - second.z) / UM,
                "gate_frequency_mhz": meeting.omega / ANGULAR_MHZ,
            }
        times = [track.profile.duration for track in recipe.tracks(plan.duration)]
        if isinstance(recipe.gate.step, Phase) and (
            shape := plan.closing_shapes[recipe.gate.modes[0]]
        ):
            times.append(shape.duration)
        return {"ramp_us": max(times) / US} if times else {}

    @property
    def holds(self) -> list[tuple[float, float, Configuration]]:
        """The first and the last time of each rest of the wells, with what they hold meanwhile."""
        plan, (recipe,) = self.plan, self.plan.recipes
        spans = self.layer.busy_spans()
        if not spans:
            return [(0.0, plan.duration, plan.start)]
        before, after = (0.0, spans[0][0], plan.start), (spans[-1][1], plan.duration, plan.end)
        if not isinstance(recipe, ExchangeGate):
            return [before, after]
        meeting, gate = recipe.meeting, recipe.held(plan.start)
        return [
            (0.0, max(meeting.hold_start - meeting.ramp, 0.0), plan.start),
            (meeting.hold_start, recipe.action_end, gate),
            (min(recipe.action_end + meeting.ramp, plan.duration), plan.duration, plan.end),
        ]


class Drafter:
    """Drafts the steps of `program` for the lab of `setup`. It keeps the voltages it finds."""

    def __init__(self, program: Program, setup: Setup) -> None:
        check_program_size(program)
        self.program, self.apparatus = program, assemble(setup, program)
        self._renderer = Renderer(sampler_for(program, self.apparatus))
        self._trap = LabTrap(self._renderer)
        self._layers = route(program, self._trap.ways)
        self._planner = Planner(program, self._trap, self._renderer.timing)
        self.start = self._trap.completed(self.apparatus.start)
        self._plays_splines = encoder_for(self.apparatus.wiring) is not None
        self._plan = cached_method(self._plan_layer)

    @property
    def sampler(self) -> Sampler:
        """What finds the voltages of the drafts."""
        return self._renderer.sampler

    @property
    def filter_delay(self) -> float:
        """The time by which the slowest filter lags behind a slow ramp, in seconds."""
        return self._renderer.clock.filter_delay

    @property
    def layer_count(self) -> int:
        return len(self._layers)

    @property
    def echo_count(self) -> int:
        """The number of echo pulses in the program as it stands."""
        return sum(len(plan.echoes) for plan in self._first_plans)

    @cached_property
    def families(self) -> list[StepFamily]:
        """The program's steps, sorted into families. Every step is in one."""
        gates: dict[int, list[RoutedGate]] = {}
        starts: dict[int, Configuration] = {}
        crowded: set[int] = set()
        for layer, plan in zip(self._layers, self._first_plans, strict=True):
            for gate in layer:
                gates.setdefault(gate.number, []).append(gate)
                starts.setdefault(gate.number, plan.start)
            if sum(gate.mixes for gate in layer) > 1:
                crowded |= {gate.number for gate in layer}
        alike: dict[tuple[Step, Configuration], list[int]] = {}
        for number, step in enumerate(self.program.steps, 1):
            alone = step.model_copy(update={"with_previous": False})
            alike.setdefault((alone, starts[number]), []).append(number)
        return [
            StepFamily(step, tuple(own), tuple(gates[own[0]]), start, not crowded.isdisjoint(own))
            for (step, start), own in alike.items()
        ]

    def check_size(self) -> None:
        """Refuse a program whose ramps are too long to simulate, as far as it can be planned."""
        start = self.start
        for gates in self._layers:
            try:
                plan = self._plan(gates, start)
            except TrapctlError:
                return  # Other keys may yet make it playable.
            with located(step_names(gates)):
                # Before its fit, a plan has no closing phase gates. Any phase shows their length.
                self._renderer.check_size(replace(plan, closing=1.0 * plan.closable).motion)
            start = plan.end

    def drafts(self, family: StepFamily, keys: StepKeys) -> list[Draft]:
        """The distinct gates of one step of `family` with these `keys`, or a `TrapctlError`."""
        return [self.draft(family, keys, place) for place in range(len(family.counts))]

    def draft(self, family: StepFamily, keys: StepKeys, place: int) -> Draft:
        """The gate that has this `place` among the `drafts` of `family` with these `keys`."""
        first, count = list(family.counts.items())[place]
        gate = _with_keys(family, keys)[family.gates.index(first)]
        planned = replace(gate, off_beat=count * len(family.numbers) < MANY_MEETINGS)
        plan = self._plan_layer((planned,), family.start)
        if plan.margin.is_kept:
            plan = first_fit(plan)
        if not plan.margin.is_kept:
            raise UnreachableError(plan.margin.cause)
        return Draft(plan, count)

    def check(self, draft: Draft) -> None:
        """Raise `UnreachableError` unless the hardware can play `draft`, with some reserve."""
        plan = _with_quicker_ramps(draft.plan)
        self._check_followed(plan)
        closings = [plan.closing]
        if self.layer_count > 1:
            # Later in a program, a gate has other phases to close. The widest are the hardest.
            apart = pi * plan.folding * (-1.0) ** np.arange(len(plan.closing)) * plan.closable
            closings += [apart, -apart] if apart.any() else []
        for closing in closings:
            closed = replace(plan, closing=closing)
            margin = closed.margin
            if margin.is_kept:
                margin = self._renderer.quick_margin(closed.motion)
            if not margin.is_kept:
                raise UnreachableError(margin.cause)
        if self._plays_splines:
            self._check_splines(plan.motion)

    def hamiltonian(self, layer: Layer) -> Hamiltonian:
        """The Hamiltonian of the computing modes if they follow `layer` exactly."""
        return following([layer], self._trap.coupling, self.apparatus.isotopes[0].mass)

    def hold(self, configuration: Configuration) -> tuple[Floats, Crystal]:
        """The voltages (C,) that make `configuration`, and the ions at rest under them."""
        volts, unbiased = self.sampler.hold(configuration), self.sampler.crystal(configuration)
        # The voltages that cancel the Kerr effect change only the crystal's higher derivatives.
        is_biased = self.program.cancel_kerr
        return volts, self.apparatus.settled(volts, unbiased.positions) if is_biased else unbiased

    @cached_property
    def _first_plans(self) -> list[LayerPlan]:
        """The untuned plan of each layer of the program as it stands."""
        plans, start = [], self.start
        for gates in self._layers:
            with located(step_names(gates)):
                plans.append(self._plan(gates, start))
            start = plans[-1].end
        return plans

    def _plan_layer(self, gates: Gates, start: Configuration) -> LayerPlan:
        return self._planner.plan(gates, start, np.zeros(len(start.omega)))

    def _check_splines(self, layer: Layer) -> None:
        """Refuse a `layer` that a card's splines cannot follow, or that its crate cannot deliver.

        Only real codes show that, so the layer is rounded and played.
        """
        wiring, segments = self.apparatus.wiring, self._renderer.segments(layer)
        check_playable(Codes(wiring.tick, wiring.outputs, tuple(segments)), wiring)
        played = self._renderer.played(layer)
        if layer.transports and not isinstance(played, Margin):
            phonons = np.abs(mode_map(played, layer.start, layer.end).ladder()[2]).max() ** 2
            if phonons > MOST_PHONONS:
                raise UnreachableError(f"the splines leave {phonons:.2g} phonons in a mode.")

    def _check_followed(self, plan: LayerPlan) -> None:
        """Refuse wells that would leave their ions behind, as fast filters would let them."""
        (recipe,) = plan.recipes
        if recipe.meeting and plan.motion.transports:
            way = max(path.length for _, path in plan.motion.paths())
            softest = self._trap.softest(plan.start)
            # A spline glides from knot to knot, so its clock does not kick the ions.
            timing = Timing() if self._plays_splines else plan.timing
            alone = replace(timing, ramp=0.0).default_transport(way, softest)
            if recipe.meeting.ramp < _APPROACH_SLOWNESS * alone:
                raise UnreachableError("the ions cannot follow so fast.")


def _with_keys(family: StepFamily, keys: StepKeys) -> list[RoutedGate]:
    """The gates into which routing would turn the step of `family` if it had these `keys`."""
    gates, main = [], len(family.gates) // 2
    for place, gate in enumerate(family.gates):
        own = dict(keys)
        if place != main:
            own.pop("gate_frequency_mhz", None)
        if isinstance(family.step, Interferometer) and isinstance(gate.step, Phase):
            own = {key: value for key, value in own.items() if key == "settle_us"}
        gates.append(gate.with_keys(own))
    return gates


def _with_quicker_ramps(plan: LayerPlan) -> LayerPlan:
    """`plan` with its ramps cut to `_RAMP_RESERVE` of their length, if its wells travel."""
    (recipe,) = plan.recipes
    if not isinstance(recipe, ExchangeGate) or recipe.idle_poses == recipe.gate_poses:
        return plan
    return replace(plan, recipes=(recipe.hurried(_RAMP_RESERVE),))
