"""What a step is expected to cost with given keys, from its draft alone and without any codes.

The noise has the same sources as in a dry-run, on the timeline of the plan and to leading order.
To that come the nonlinear terms of each hold, the crosstalk, what tuning cannot remove, and what a
calibration leaves uncertain. What rounding will leave is not foreseen.

A cost is an infidelity to leading order, so that independent costs add. Steps that are alike count
as the first of them does, and slow noise is taken to add up over all layers.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from math import inf, sqrt
from operator import matmul
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from trapctl import Program, Setup, UnreachableError
from trapctl.arrays import Floats
from trapctl.compiler.drafts import Draft, Drafter, StepFamily, StepKeys
from trapctl.compiler.voltages.kerr import worth_cancelling
from trapctl.evaluation.run import Run
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import generator
from trapctl.nonlinear.estimate import ANHARMONICITY, RESONANCE
from trapctl.nonlinear.holds import HoldCouplings
from trapctl.schedule.crosstalk import RESONANT
from trapctl.schedule.layers import Schedule
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal
from trapctl.units import ANGULAR_KHZ
from trapctl_sim.noise.keys import NAMES
from trapctl_sim.noise.leading_order import leading_order
from trapctl_sim.noise.planned import PlannedRest, PlannedTimeline
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.optimiser.uncertainty import StaticCosts, Tolerance

_CROSSTALK, _TUNING = "crosstalk", "tuning"
_CLEARANCE = 40 * ANGULAR_KHZ
"""A chosen gate frequency keeps this far from the other modes of its ions. A tilt of the axes by a
milliradian then passes about 1e-4 of a phonon to them."""
_REMEMBERED_HOLDS = 16
"""Keys that differ only in their times have the same holds, and all have the same idle wells."""
_FILTER_DELAYS_PER_PATH = 5.1
"""Pre-distortion gives up a part of a quicker path, and a shim must cancel the swing that is left.
That works in the lab as drawn. With a calibration's corrections the swing may be too wide for it:
|α| = 38 was found at 4.3 delays, and 4.5 at 5.1."""
_TELLING_SHARE = 0.2
"""Gates that make up this share of a step's cost show whether new keys are better for all."""


@dataclass(frozen=True, eq=False)
class GateForecast:
    """The draft of one gate, and what it is expected to cost, however often its step plays it."""

    draft: Draft
    causes: dict[str, float]

    @property
    def cost(self) -> float:
        return sum(self.causes.values())


@dataclass(frozen=True, eq=False)
class Forecast:
    """What one step of a `family` is expected to cost, for each of its distinct `gates`."""

    family: StepFamily
    gates: tuple[GateForecast, ...]
    static: StaticCosts | None = None
    """What a calibration's errors add to all steps of the family, once that has been asked for."""

    @property
    def drafts(self) -> list[Draft]:
        return [gate.draft for gate in self.gates]

    @property
    def values(self) -> dict[str, float]:
        """The values of the step's keys that give its longest gate, whether set or by default."""
        return max(self.drafts, key=lambda draft: draft.layer.duration).values

    @property
    def hardest_drafts(self) -> dict[Draft, int]:
        """For each set of modes, the gate with the least margin, and the number of their gates.

        Gates on the same modes have the same paths, and differ only in their holds and phases. So
        one of them shows for all what the hardware can play and what its errors will do.
        """
        alike = defaultdict[tuple[int, ...], list[Draft]](list)
        for draft in self.drafts:
            alike[draft.modes].append(draft)
        return {
            min(drafts, key=lambda draft: draft.plan.margin): sum(draft.count for draft in drafts)
            for drafts in alike.values()
        }

    @cached_property
    def causes(self) -> dict[str, float]:
        """The parts of `known_cost`."""
        total = defaultdict[str, float](float)
        for gate in self.gates:
            for cause, cost in gate.causes.items():
                total[cause] += cost
        return dict(total)

    @property
    def known_cost(self) -> float:
        """The cost in a lab that is known exactly."""
        return sum(self.causes.values())

    @property
    def uncertain_cost(self) -> float:
        """What the errors that a calibration leaves add to the cost of one step."""
        return sum(self.static.causes.values()) / len(self.family.numbers) if self.static else 0.0

    @property
    def cost(self) -> float:
        return self.known_cost + self.uncertain_cost

    @property
    def cost_of_time(self) -> float:
        """The part of `cost` that a shorter gate would lessen, which is that of the noise."""
        return self.known_cost - self.causes[_CROSSTALK] - self.causes[_TUNING]

    @property
    def swing(self) -> float:
        """The `StaticCosts.swing` over all steps of the family. The ions are safe below one."""
        return self.static.swing if self.static else 0.0


class Comparison(NamedTuple):
    """How some keys fare beside others, in a lab that is known exactly."""

    forecast: Forecast | None
    """Their forecast, if they are good enough."""
    known_cost: float
    """Their cost. Without a `forecast`, it is scaled up from the gates that were looked at."""
    values: dict[str, float]
    """The `Forecast.values` of those gates."""


class Forecaster:
    """Forecasts the steps of `program` in the lab of `setup`.

    The Kerr term counts as cancelled only if the program asks for that. Unless the lab is
    `known_exactly`, what a calibration leaves uncertain counts too.
    """

    def __init__(self, program: Program, setup: Setup, known_exactly: bool = True) -> None:
        self.drafter, self._noise = Drafter(program, setup), setup.total_noise
        self._tolerance = (
            None if known_exactly else Tolerance.of(self.drafter.sampler, setup, program)
        )

    @property
    def briefest_path(self) -> float:
        """The least time, in seconds, for which a well may travel if a calibration is to follow."""
        return _FILTER_DELAYS_PER_PATH * self.drafter.filter_delay if self._tolerance else 0.0

    def forecast(self, family: StepFamily, keys: StepKeys) -> Forecast:
        """Forecast one step of `family` with these `keys`, in a lab that is known exactly.

        Keys that cannot be planned raise a `TrapctlError`.
        """
        places = range(len(family.counts))
        return Forecast(family, tuple(self._gate(family, keys, place) for place in places))

    def compare(self, rival: Forecast, keys: StepKeys, bound: float) -> Comparison:
        """Forecast `keys`, unless their known cost turns out unlikely to lie below `bound`.

        Most keys that a search tries are worse than its best so far, the `rival`. So the gates are
        forecast one by one, the costliest first, and that ends as soon as they fall behind.
        """
        family, gates = rival.family, dict[int, GateForecast]()
        own = share = 0.0
        for place in sorted(range(len(rival.gates)), key=lambda place: -rival.gates[place].cost):
            gates[place] = self._gate(family, keys, place)
            own += gates[place].cost
            share += rival.gates[place].cost / rival.known_cost if rival.known_cost else 1.0
            if own >= bound * max(share, _TELLING_SHARE):
                return Comparison(None, own / share, Forecast(family, (*gates.values(),)).values)
        forecast = Forecast(family, tuple(gates[place] for place in sorted(gates)))
        return Comparison(forecast, own, forecast.values)

    def with_uncertainty(self, known: Forecast) -> Forecast:
        """Add what a calibration leaves uncertain to a forecast for a lab that is `known`."""
        if self._tolerance is None:
            return known
        steps = len(known.family.numbers)
        layers = {draft.layer: count * steps for draft, count in known.hardest_drafts.items()}
        return replace(known, static=self._tolerance.costs(layers))

    def check(self, forecast: Forecast) -> None:
        """Raise `UnreachableError` unless the gates of `forecast` can be played."""
        for draft in forecast.hardest_drafts:
            briefest = min((path.duration for _, path in draft.layer.paths()), default=inf)
            if briefest < self.briefest_path:
                raise UnreachableError("the filters pass too little of so quick a path.")
            self.drafter.check(draft)

    def causes(self) -> dict[str, float]:
        """The costs of the whole program as it stands, by cause."""
        total: dict[str, float] = {}
        for family in self.drafter.families:
            for cause, cost in self.forecast(family, {}).causes.items():
                total[cause] = total.get(cause, 0.0) + len(family.numbers) * cost
        return total

    @cached_property
    def _outline(self) -> tuple[float, dict[int, AffineMap]]:
        """How long the program lasts as it is, and its gates before each family's first step."""
        families, steps = self.drafter.families, dict[int, tuple[float, AffineMap]]()
        for family in families:
            drafts = self.drafter.drafts(family, {})
            gates = reduce(matmul, [draft.layer.gates() for draft in reversed(drafts)])
            time = sum(draft.count * draft.layer.duration for draft in drafts)
            steps |= dict.fromkeys(family.numbers, (time, gates))
        firsts, before = {family.numbers[0] for family in families}, {}
        so_far = AffineMap.identity(len(self.drafter.start.omega))
        for number in range(1, max(firsts) + 1):
            if number in firsts:
                before[number] = so_far
            so_far = steps[number][1] @ so_far
        return sum(time for time, _ in steps.values()), before

    def _repeats(self, draft: Draft) -> float:
        """For how many layers like that of `draft` the program lasts.

        If its other steps are about to be shortened too, that is no more than it has layers.
        """
        return min(max(self._outline[0] / draft.layer.duration, 1), self.drafter.layer_count)

    def _gate(self, family: StepFamily, keys: StepKeys, place: int) -> GateForecast:
        """The gate at one `place` of `family` with these `keys`, in a lab that is known exactly."""
        draft = self.drafter.draft(family, keys, place)
        rests = self._rests(family, draft)
        if "gate_frequency_mhz" in keys:
            _check_clearance(draft, rests)
        costs = self._costs(family, draft, rests)
        # At worst, the amplitudes that stray in each of the family's steps all add up.
        costs[_CROSSTALK] *= len(family.numbers)
        return GateForecast(draft, {cause: draft.count * cost for cause, cost in costs.items()})

    def _rests(self, family: StepFamily, draft: Draft) -> list[PlannedRest]:
        """The wells idle alike in all layers, but meet alike only in the steps of `family`."""
        rests, idle = [], (draft.layer.start, draft.layer.end)
        for start, end, wells in draft.holds:
            repeats = self._repeats(draft) if wells in idle else draft.count * len(family.numbers)
            rests.append(PlannedRest(start, end, wells, *self.drafter.hold(wells), repeats))
        return rests

    def _costs(
        self, family: StepFamily, draft: Draft, rests: list[PlannedRest]
    ) -> dict[str, float]:
        drafter, layer = self.drafter, draft.layer
        run = Run(drafter.hamiltonian(layer), Schedule((layer,)), drafter.program)
        before = self._outline[1][family.numbers[0]]
        timeline = PlannedTimeline(run, drafter.apparatus, rests, self._repeats(draft), before)
        noise = leading_order(Exposure(timeline), self._noise)
        return {
            **{NAMES[key]: cost.value for key, cost in noise.items()},
            **_nonlinear_costs(timeline),
            _CROSSTALK: _crosstalk_cost(timeline),
            _TUNING: run.spread.variance(generator(draft.residual)),
        }


def forecast_infidelity(program: Program, setup: Setup) -> float:
    """About the infidelity of `program` in the lab of `setup`, without compiling it."""
    forecaster = Forecaster(program, setup)
    causes = forecaster.causes()
    noiseless = sum(causes[cause] for cause in (ANHARMONICITY, RESONANCE, _CROSSTALK, _TUNING))
    lab = forecaster.drafter.apparatus
    if program.cancel_kerr is None and worth_cancelling(causes[ANHARMONICITY], noiseless, lab):
        return forecast_infidelity(program.model_copy(update={"cancel_kerr": True}), setup)
    return as_infidelity(sum(causes.values()))


def as_infidelity(cost: float) -> float:
    """A large cost L gives about L/(1 + L), which is exact for the heating of a vacuum."""
    return cost / (1 + cost)


def _nonlinear_costs(timeline: PlannedTimeline) -> dict[str, float]:
    """The cost of the Kerr terms and of the resonances, in the rests of `timeline`.

    A ramp counts half for the rest before it, and half for that after it.
    """
    states, times = timeline.run.states, timeline.durations @ timeline.shares
    kerr_phase = resonant = 0.0
    for rest, time in zip(timeline.rests, times, strict=True):
        couplings = _hold_couplings(rest.crystal, rest.configuration)
        kerr_phase += sqrt(couplings.kerr_variance(states, time))
        resonant += couplings.resonant_loss(states, time * rest.repeats) / rest.repeats
    return {ANHARMONICITY: timeline.repeats * kerr_phase**2, RESONANCE: resonant}


@lru_cache(maxsize=_REMEMBERED_HOLDS)
def _hold_couplings(crystal: Crystal, wells: Configuration) -> HoldCouplings:
    return HoldCouplings.of(crystal, wells)


def _crosstalk_cost(timeline: PlannedTimeline) -> float:
    """The cost of the phonons that hop between modes which share no gate.

    Idle modes are always mixed a little, but that never adds up. So the hopping is counted between
    the normal modes of the idle ions.
    """
    run, (layer,) = timeline.run, timeline.run.schedule.layers
    first, last = run.hamiltonian.intervals[0], run.hamiltonian.intervals[-1]
    hops = (timeline.whole @ timeline.before.inverse()).ladder()[0]
    passed = _idle_modes(last, -1).T @ hops @ _idle_modes(first, 0)
    strayed = np.abs(passed) ** 2
    np.fill_diagonal(strayed, 0)
    wells = [well.modes for well in (*layer.start.wells, *layer.end.wells)]
    for together in [*wells, *(operation.modes for operation in layer.operations)]:
        strayed[np.ix_(together, together)] = 0
    # Earlier gates may have carried any of the states here, so each mode gets the mean number.
    squares = np.diag(run.spread.covariance) + run.spread.mean**2
    phonons = squares.mean() - 1 / 2
    return float(strayed.sum() * phonons * (phonons + 1))


def _idle_modes(interval: Interval, group: int) -> Floats:
    """(M, M): each mode in one `group` of `interval`, with what distant modes mix into it."""
    omega = np.sqrt(interval.omega_squared[group].mean(axis=0))
    hopping, gaps = (
        interval.coupling[group] / np.sqrt(np.outer(omega, omega)),
        omega - omega[:, None],
    )
    return np.asarray(expm(hopping / 2 / np.where(np.abs(gaps) > RESONANT, gaps, np.inf)))


def _check_clearance(draft: Draft, rests: list[PlannedRest]) -> None:
    """Refuse a gate that takes a computing mode near or past another mode of its ions."""
    layer, gaps = draft.layer, []
    ions = [ion for operation in layer.operations for ion in layer.ions_of(operation)]
    for rest in rests:
        omega = np.sqrt(rest.crystal.modes(rest.configuration.groups).omega_squared)
        gaps.append(omega[ions, 1:] - omega[ions, :1])
    if (gaps * np.sign(gaps[0]) < np.minimum(_CLEARANCE, np.abs(gaps[0]))).any():
        raise UnreachableError("the gate frequency lies too near a mode that has no state.")
