"""The expected cost of a step with given keys, from its plan alone: a hundredth of a compile.

It counts each noise, the scatter of DAC levels, the Kerr term, and crosstalk as if all repeats of a
step added in phase. It leaves out skew, jitter and what rounding will leave.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import expm1, pi

import numpy as np

from trapctl import Program, Setup, UnreachableError
from trapctl.arrays import Floats
from trapctl.caching import cached_method
from trapctl.compiler.planning.beats import MANY_MEETINGS
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.planning.planner import Planner
from trapctl.compiler.recipes.exchange import PaperExchange
from trapctl.compiler.render import Renderer
from trapctl.compiler.routing import Gate, lay_out
from trapctl.compiler.scheduling import naming
from trapctl.compiler.tuner import first_fit
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.errors import located
from trapctl.gaussian.maps import AffineMap
from trapctl.model.assembly import assemble
from trapctl.model.moments import Spread, generator, rotation_angles
from trapctl.model.states import fock_amplitudes
from trapctl.program.steps import Interferometer, Phase, Step
from trapctl.ramps.profiles import smooth_step
from trapctl.schedule.wells import Configuration, input_states
from trapctl.trap.anharmonic import find_anharmonicity
from trapctl.units import ANGULAR_KHZ
from trapctl_sim.noise.response import per_rf, per_volt
from trapctl_sim.optimiser.exposure import Holds, PlannedExposure
from trapctl_sim.optimiser.passage import Passage

Choice = Mapping[str, float | bool]
"""Keys of a step, with their values."""

_COHERENT = "crosstalk", "tuning"
_CLEARANCE = 40 * ANGULAR_KHZ
"""A chosen gate frequency keeps this far from the ions' other modes."""
_APPROACH_SLOWNESS = 2.0
"""Wells that close in on each other need about so many times as long as one that travels alone."""
_HURRY = 0.85
"""At the very limits, a journey has no volts left to calm the ions, and its tuning is erratic."""


@dataclass(frozen=True)
class Family:
    """Steps that are alike and start alike. They are optimised once."""

    step: Step
    numbers: tuple[int, ...]
    """Counted from 1."""
    gates: tuple[Gate, ...]
    """Those into which the first is routed."""
    start: Configuration
    crowded: bool
    """Whether any of them shares a layer with another gate between wells."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """The plans of one step's gates, and what they are expected to cost, by cause."""

    plans: tuple[LayerPlan, ...]
    causes: dict[str, float]

    @property
    def cost(self) -> float:
        return sum(self.causes.values())

    @property
    def noise(self) -> float:
        """The part of `cost` that grows with time: noise, DAC steps and anharmonicity."""
        return sum(cost for name, cost in self.causes.items() if name not in _COHERENT)


class Forecaster:
    """Forecasts the steps of `program` in the lab of `setup`."""

    def __init__(self, program: Program, setup: Setup) -> None:
        self.program, self._noise = program, setup.total_noise
        self._renderer = Renderer(Sampler(assemble(setup, program)))
        self._planner = Planner(program, self._renderer, self._renderer.timing)
        self._start = self._renderer.completed(self._renderer.apparatus.start)
        self._layers = lay_out(program)
        states = input_states(program)
        self._spread = Spread.of(states)
        self._kerr_spread = np.array([_kerr_spread(fock_amplitudes(one)) for one in states])
        self._response = cached_method(self._hold_response)
        self._plan = cached_method(self._first_plan)

    @property
    def layers(self) -> int:
        """How many the program has."""
        return len(self._layers)

    @cached_property
    def first_plans(self) -> list[LayerPlan]:
        """The untuned plan of each layer of the program."""
        plans, start = [], self._start
        for gates in self._layers:
            with located(naming(gates)):
                plans.append(self._plan(gates, start))
            start = plans[-1].end
        return plans

    @cached_property
    def families(self) -> list[Family]:
        """Every step of the program is in one."""
        gates: dict[int, list[Gate]] = {}
        starts: dict[int, Configuration] = {}
        crowded: set[int] = set()
        for layer, plan in zip(self._layers, self.first_plans, strict=True):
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
            Family(step, tuple(own), tuple(gates[own[0]]), start, not crowded.isdisjoint(own))
            for (step, start), own in alike.items()
        ]

    def forecast(self, family: Family, choice: Choice) -> Forecast:
        """That of one step of `family` with the keys of `choice`. It may raise `TrapctlError`."""
        plans, causes = [], dict[str, float]()
        for gate, count in Counter(_with_keys(family, choice)).items():
            gate = replace(gate, off_beat=count * len(family.numbers) < MANY_MEETINGS)
            plan = self._planner.plan([gate], family.start, np.zeros(len(family.start.omega)))
            plans.append(first_fit(plan))
            if "gate_frequency_mhz" in choice:
                self._check_clear(plans[-1])
            for cause, cost in self._costs(plans[-1]).items():
                causes[cause] = causes.get(cause, 0.0) + count * cost
        # At worst, the amplitudes that stray in each of the steps all add up.
        causes["crosstalk"] *= len(family.numbers)
        return Forecast(tuple(plans), causes)

    def check(self, forecast: Forecast) -> None:
        """Raise `UnreachableError` unless the DACs can play the plans of `forecast`."""
        for plan in map(_hurried, forecast.plans):
            self._check_followed(plan)
            closings = [plan.closing]
            if self.layers > 1:
                # Later in a program, a gate meets other phases. The widest are the hardest.
                apart = pi * plan.folded * (-1.0) ** np.arange(len(plan.closing)) * plan.closable
                closings += [apart, -apart] if apart.any() else []
            for closing in closings:
                self._renderer.check(replace(plan, closing=closing).layer)

    def _first_plan(self, gates: tuple[Gate, ...], start: Configuration) -> LayerPlan:
        return self._planner.plan(gates, start, np.zeros(len(start.omega)))

    def _costs(self, plan: LayerPlan) -> dict[str, float]:
        layer, (recipe,) = plan.layer, plan.recipes
        passage = Passage.through(layer, self._renderer.coupling(plan.start), self._spread)
        times, changing = passage.times, np.zeros(len(passage.times))
        for start, end, _ in layer.busy_spans():
            changing[(times > start) & (times < end)] = 1
        progress = smooth_step(times / layer.duration)
        if isinstance(recipe, PaperExchange):
            outside = np.maximum(recipe.hold_start - times, times - recipe.acted)
            progress = smooth_step(1 - outside / recipe.shape.duration)
        rows = zip(self._response(plan.start), self._response(_acting(plan)), strict=True)
        exposure = PlannedExposure(
            passage,
            Holds(*map(np.array, rows)),
            progress,
            changing,
            self._renderer.wiring,
            self._noise,
            list(plan.start.mode_ions),
            self.layers,
        )
        costs = exposure.costs(self._kerr_spread)
        costs["crosstalk"] = passage.crosstalk(recipe.gate.modes)
        if recipe.knobs(True):
            error = plan.target.inverse() @ plan.estimate
            error = AffineMap.rotation(-rotation_angles(error)) @ error
            costs["tuning"] = self._spread.variance(generator(error))
        return costs

    def _hold_response(self, configuration: Configuration) -> tuple[Floats, ...]:
        """One row of each field of `Holds`."""
        sampler, start = self._renderer.sampler, self._start
        volts, crystal = sampler.hold(configuration), sampler.crystal(configuration)
        kerr = find_anharmonicity(crystal).kerr[list(configuration.mode_ions)]
        return volts, *per_volt(crystal, start), per_rf(crystal, volts, start), kerr

    def _check_followed(self, plan: LayerPlan) -> None:
        """Refuse wells that would leave their ions behind, as fast filters would let them."""
        (recipe,) = plan.recipes
        if isinstance(recipe, PaperExchange) and recipe.z != recipe.z_gate:
            way, softest = abs(recipe.z[0] - recipe.z_gate[0]), self._renderer.softest(plan.start)
            alone = replace(plan.timing, ramp=0.0).default_journey(way, softest)
            if recipe.shape.duration < _APPROACH_SLOWNESS * alone:
                raise UnreachableError("the ions cannot follow so fast.")

    def _check_clear(self, plan: LayerPlan) -> None:
        """Refuse a gate that takes a computing mode near or past another mode of its ions."""
        ions = [plan.start.mode_ions[mode] for mode in plan.recipes[0].gate.modes]
        gaps = []
        for held in (plan.start, _acting(plan)):
            omega = np.sqrt(self._renderer.sampler.crystal(held).modes(held.groups).omega_squared)
            gaps.append(omega[ions, 1:] - omega[ions, :1])
        if (gaps[1] * np.sign(gaps[0]) < np.minimum(_CLEARANCE, np.abs(gaps[0]))).any():
            raise UnreachableError("the gate frequency lies too near a mode that has no state.")


def forecast_infidelity(program: Program, setup: Setup) -> float:
    """About what `program` reaches as it stands in the lab of `setup`, without compiling it."""
    forecaster = Forecaster(program, setup)
    families = forecaster.families
    return -expm1(-sum(len(one.numbers) * forecaster.forecast(one, {}).cost for one in families))


def _with_keys(family: Family, choice: Choice) -> list[Gate]:
    """The gates of `family`, as routing would make them of its step with the keys of `choice`."""
    gates, main = [], len(family.gates) // 2
    for place, gate in enumerate(family.gates):
        keys = dict(choice)
        if place != main:
            keys.pop("gate_frequency_mhz", None)
        if isinstance(family.step, Interferometer) and isinstance(gate.step, Phase):
            keys = {key: value for key, value in keys.items() if key == "settle_us"}
        gates.append(replace(gate, step=gate.step.model_copy(update=keys)))
    return gates


def _hurried(plan: LayerPlan) -> LayerPlan:
    """`plan` with quicker ramps if its wells travel. If that can be played, `plan` has room."""
    (recipe,) = plan.recipes
    if not isinstance(recipe, PaperExchange) or recipe.z == recipe.z_gate:
        return plan
    shape = replace(recipe.shape, duration=_HURRY * recipe.shape.duration)
    return replace(plan, recipes=(replace(recipe, shape=shape),))


def _acting(plan: LayerPlan) -> Configuration:
    """The hold of the one gate of `plan`, or else where the plan ends."""
    (recipe,) = plan.recipes
    if not isinstance(recipe, PaperExchange):
        return plan.end
    modes, start = recipe.gate.modes, plan.start
    wells = [replace(start.mode_wells[m], z=z) for m, z in zip(modes, recipe.z_gate, strict=True)]
    return start.with_omega(modes, [recipe.omega_gate] * 2).with_wells(wells)


def _kerr_spread(amplitudes: np.ndarray) -> float:
    """Var(n² + n) in a state with these Fock `amplitudes`."""
    chances, n = np.abs(amplitudes) ** 2, np.arange(len(amplitudes))
    energy = n * (n + 1.0)
    return float(chances @ (energy - chances @ energy) ** 2)
