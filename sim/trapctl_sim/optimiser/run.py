"""The optimiser: search on forecasts, and keep only what a compile and a dry-run confirm."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from functools import lru_cache, partial
from math import inf
from typing import Any

from trapctl import Program, Setup, TrapctlError
from trapctl.progress import Progress
from trapctl.threads import one_thread
from trapctl_sim.optimiser.forecast import Family, Forecaster
from trapctl_sim.optimiser.idling import directions, frequency_plans, nudged_plans, spacings
from trapctl_sim.optimiser.keys import (
    IDLING_KEYS,
    freed_keys,
    is_open,
    kept_keys,
    released,
    with_choices,
)
from trapctl_sim.optimiser.optimum import Optimum
from trapctl_sim.optimiser.search import Point, search
from trapctl_sim.optimiser.tasks import Tasks
from trapctl_sim.optimiser.trial import ANHARMONICITY, WITHOUT_NOISE, Trial, trial
from trapctl_sim.sweeps.workers import open_workers

MOST_WORKERS = 64
_RETREATS = 1.0, 1.08, 1.3, 2.0, 4.0
"""If the best keys fail their trial, those are tried whose forecasts cost so many times more."""
_WORTH_A_TRIAL = 0.1
"""The share of the infidelity that a cause must have, for its remedy to be tried."""
_NEGLIGIBLE = 1e-6
_ADDED_UP = 1e-3
"""More than this is seldom left without noise, unless it has added up from gate to gate."""
_RELUCTANCE = 1.03
"""Another way to idle must promise to be so much better than the given one."""
_RIVAL = 2.0
"""The given way is optimised too, if it is within this factor of the best."""
_ECHO_THRESHOLDS = 1e-5, 1e-3
_RECALIBRATE = (
    "The setup's calibration holds for the gates with which it was measured. "
    "Calibrate again with the new program."
)


@one_thread()
def optimise(
    program: Program,
    setup: Setup | None = None,
    *,
    free: Collection[str] | str = (),
    workers: int | None = None,
    progress: Progress | None = None,
) -> Optimum:
    """Choose the keys that `program` leaves open, for the least infidelity in one lab.

    The result is never worse than `program`. Ctrl-C ends the search, and the best program so far
    is returned with `interrupted` set.

    Args:
        program: Its states are those for which the infidelity counts.
        setup: The lab and its noise, by default the reference trap without noise.
        free: Keys to choose although `program` sets them, or the groups "gates", "idling", "all".
        workers: The number of processes, by default one for each core.
        progress: Called with the tasks done and those known so far.
    """
    program, setup = Program.checked(program), Setup.checked(setup or Setup())
    keys = freed_keys(free)
    with closing(open_workers(workers, None, MOST_WORKERS)) as pool:
        tasks = Tasks(pool, progress)
        optimum = Optimiser(program, setup, keys, tasks).optimum()
    tasks.finish()
    return optimum


class Optimiser:
    """One optimisation of `given` in `setup`, with the keys `free`, whose work goes to `tasks`."""

    def __init__(self, given: Program, setup: Setup, free: frozenset[str], tasks: Tasks) -> None:
        self._given, self._setup, self._free, self._tasks = given, setup, free, tasks
        self._open = released(given, free)
        self._trials: dict[Program, Trial | TrapctlError] = {}

    def optimum(self, from_given: bool = True) -> Optimum:
        """Do the work. Unless `from_given`, the given program is tried only if all else fails."""
        interrupted = False
        try:
            given = [self._given] * from_given
            if self._free.isdisjoint(IDLING_KEYS):
                self._gates(self._open, given)
            else:
                self._confirm(given)
                for program in self._idlings():
                    self._gates(program)
            if self._best is None:
                self._confirm([self._given])
            self._confirm(list(self._remedies()))
            best = self._best
            if best and _matters(best, WITHOUT_NOISE) and best.causes[WITHOUT_NOISE] > _ADDED_UP:
                self._confirm(list(nudged_plans(best.program, self._free)))
        except KeyboardInterrupt:
            interrupted = True
        before, notes = self._trials.get(self._given), tuple[str, ...]()
        if isinstance(before, TrapctlError):
            if self._best is None:
                raise before
            before, notes = None, (f"The program cannot be played as it was given: {before}",)
        # Until the given program has been tried, nothing is known to be better than it.
        after = self._best if self._given in self._trials or not from_given else None
        if self._setup.calibration and after and after.program != self._given:
            notes += (_RECALIBRATE,)
        return Optimum(self._given, before, after, kept_keys(self._open), interrupted, notes)

    @property
    def _best(self) -> Trial | None:
        """Among equals, the first that was tried."""
        trials = (one for one in self._trials.values() if isinstance(one, Trial))
        return min(trials, key=lambda one: one.infidelity, default=None)

    def _gates(self, program: Program, beside: Sequence[Program] = ()) -> None:
        """Search the steps of `program` and try the outcome. Try the programs `beside` as well."""
        try:
            families = _forecaster(program, self._setup).families
        except TrapctlError:
            self._confirm([*beside, program])
            return
        jobs: list[Callable[[], Any]] = [partial(trial, one, self._setup) for one in beside]
        jobs += [partial(_searched, program, self._setup, family) for family in families]
        found: dict[Family, list[Point]] = {}
        for place, result in self._tasks.each(jobs):
            if place < len(beside):
                self._trials[beside[place]] = result
            elif isinstance(result, list) and result:
                found[families[place - len(beside)]] = result
        self._retreat(program, found)

    def _retreat(self, program: Program, found: dict[Family, list[Point]]) -> None:
        """Try the best keys that were `found`, and then gentler ones while those may do better."""
        ladder: dict[Program, float] = {}
        for factor in _RETREATS:
            points = {family: _gentler(own, factor) for family, own in found.items()}
            choices = {n: point.choice for family, point in points.items() for n in family.numbers}
            cost = sum(point.cost * len(family.numbers) for family, point in points.items())
            ladder.setdefault(with_choices(program, choices), cost)
        reached = inf
        for candidate, cost in ladder.items():
            if cost > (1 - _WORTH_A_TRIAL) * reached:
                return
            self._confirm([candidate])
            # A forecast knows the noise, but not what tuning and rounding will leave.
            if isinstance(outcome := self._trials[candidate], Trial):
                if outcome.infidelity > reached or not _matters(outcome, WITHOUT_NOISE):
                    return
                reached = outcome.infidelity

    def _idlings(self) -> list[Program]:
        """The best way to idle, by changing one thing at a time, and the given one if close."""
        costs: dict[Program, float] = {}
        best = self._open
        for kind in (frequency_plans, spacings, directions, frequency_plans):
            others = dict.fromkeys([best, *kind(best, self._setup, self._free)])
            new = [one for one in others if one not in costs]
            for first in range(0, len(new), self._tasks.slots):
                batch = new[first : first + self._tasks.slots]
                bound = min(costs.values(), default=inf)
                found = dict(
                    self._tasks.each([partial(_screened, p, self._setup, bound) for p in batch])
                )
                for place, one in enumerate(batch):
                    cost = result if isinstance(result := found[place], float) else inf
                    costs[one] = cost if one == self._open else _RELUCTANCE * cost
            best = min(costs, key=costs.__getitem__)
        close = costs[self._open] < _RIVAL * costs[best]
        return list(dict.fromkeys([best, self._open] if close else [best]))

    def _remedies(self) -> Iterator[Program]:
        """The best program so far, with each other setting that might pay for the whole of it."""
        if (best := self._best) is None:
            return
        program = best.program
        if is_open(self._open, "cancel_kerr") and _matters(best, ANHARMONICITY):
            yield program.model_copy(update={"cancel_kerr": not program.cancel_kerr})
        if is_open(self._open, "c3po") and is_open(self._open, "echo_above"):
            counts = {_echoes(program, self._setup)}
            settings: list[dict[str, Any]] = [{"echo_above": chance} for chance in _ECHO_THRESHOLDS]
            for keys in [*settings, {"c3po": False}] if any(counts) else ():
                fewer = program.model_copy(update=keys)
                if (count := _echoes(fewer, self._setup)) not in counts:
                    counts.add(count)
                    yield fewer

    def _confirm(self, programs: Sequence[Program]) -> None:
        new = [one for one in dict.fromkeys(programs) if one not in self._trials]
        for place, outcome in self._tasks.each([partial(trial, one, self._setup) for one in new]):
            self._trials[new[place]] = outcome


@lru_cache(maxsize=2)
def _forecaster(program: Program, setup: Setup) -> Forecaster:
    """Each process keeps its own, with the voltages that it has solved for."""
    return Forecaster(program, setup)


def _searched(program: Program, setup: Setup, family: Family) -> list[Point]:
    return search(_forecaster(program, setup), family)


def _screened(program: Program, setup: Setup, bound: float) -> float:
    """About the least cost of `program`, by a short search. Infinity if that is above `bound`."""
    forecaster, total = Forecaster(program, setup), 0.0
    for family in forecaster.families:
        points = search(forecaster, family, thorough=False)
        total += len(family.numbers) * (points[-1].cost if points else inf)
        if total > bound:
            return inf
    return float(total)


def _gentler(points: Sequence[Point], factor: float) -> Point:
    """The best of `points` that costs at least `factor` times the very best, or else the first."""
    return next((p for p in reversed(points) if p.cost >= factor * points[-1].cost), points[0])


def _matters(outcome: Trial, cause: str) -> bool:
    return outcome.causes[cause] > max(_WORTH_A_TRIAL * outcome.infidelity, _NEGLIGIBLE)


def _echoes(program: Program, setup: Setup) -> int:
    """The number of echo pulses in `program`, or none if it cannot be planned as it stands."""
    try:
        return sum(len(plan.echoes) for plan in Forecaster(program, setup).first_plans)
    except TrapctlError:
        return 0
