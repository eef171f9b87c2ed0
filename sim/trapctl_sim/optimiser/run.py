"""The optimiser: search on forecasts, and keep only what a compile and a dry-run confirm."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from functools import lru_cache, partial
from math import inf
from typing import Any

from trapctl import Program, Setup, TrapctlError
from trapctl.compiler.drafts import MOST_PHONONS, Drafter, StepFamily
from trapctl.evaluation.evaluate import CONTROL, LEAK
from trapctl.progress import Progress
from trapctl.threads import one_thread
from trapctl_sim.optimiser.forecast import Forecaster, as_infidelity
from trapctl_sim.optimiser.idling import directions, frequency_plans, shifted_plans, spacings
from trapctl_sim.optimiser.keys import (
    IDLING_KEYS,
    freed_keys,
    is_open,
    kept_keys,
    with_step_keys,
    without_keys,
)
from trapctl_sim.optimiser.optimum import Optimum
from trapctl_sim.optimiser.search import Candidate, gentler, search
from trapctl_sim.optimiser.tasks import Tasks
from trapctl_sim.optimiser.trial import Trial, trial
from trapctl_sim.sweeps.workers import open_workers

MOST_WORKERS = 64
"""No stage of an optimisation has more tasks than this that could run side by side."""
_FALLBACKS = (1.0, 1.0), (1.0, 1.2), (1.08, 1.2), (1.3, 1.5), (1.6, 1.2), (2.0, 1.2), (4.0, 1.0)
"""Near the hardware's limits, tuning can fail where no forecast tells. So ever gentler keys are
tried in turn: those whose forecast costs the first factor more, with ramps longer by the second."""
_STIRRING_HANDICAP = 1.3
"""Keys that leave many phonons in a mode with no state must be better by this factor. Ramps that
are a fifth longer cost less than that, and mostly leave few."""
_WORTH_A_TRIAL = 0.1
"""A remedy is worth a compile if its cause is at least this share of the infidelity."""
_NEGLIGIBLE = 1e-6
"""An error below this is near the accuracy of the forward model, and not worth a remedy."""
_ADDED_UP = 1e-3
"""More than this is seldom left without noise, unless it has added up from gate to gate."""
_LEAST_GAIN_OF_IDLING = 1.03
"""Another way to idle must promise to be better by this factor, which a short search resolves."""
_RIVAL = 2.0
"""The given way to idle is optimised too, if a short search puts it within this factor of the best.
A thorough search can gain that much."""
_ECHO_THRESHOLDS = 1e-5, 1e-3
"""The values of `echo_above` that are tried. Each is a hundred times the one before."""
_RECALIBRATE = (
    "The setup's calibration holds for the gates with which it was measured. "
    "Calibrate again with the new program."
)

_UNSAFE = (
    "A few times the errors that a calibration leaves in the filters and fields would swing the "
    "ions out of their wells. Use longer ramps, or let `--free gates` choose them."
)


@one_thread()
def optimise(
    program: Program,
    setup: Setup | None = None,
    *,
    free: Collection[str] | str = (),
    known_exactly: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Optimum:
    """Choose the keys that `program` leaves open, for the least infidelity in one lab.

    The infidelity counts what a calibration leaves uncertain, and keys are passed over if a few
    times those errors would lose an ion. By that measure the result is never worse than `program`.
    Ctrl-C ends the search, and the best program so far is returned with `interrupted` set.

    Args:
        program: Its states are those for which the infidelity counts.
        setup: The lab and its noise, by default the reference trap without noise.
        free: Keys to choose although `program` sets them, or the groups "gates", "idling", "all".
        known_exactly: Take the lab to be exactly as `setup` describes it. The gates are then a
            little quicker, but may not work after a real calibration.
        workers: The number of processes. By default it is one for each core, unless the program
            has only one step and its idling is not free.
        progress: Called with the tasks done and those known so far.
    """
    program, setup = Program.checked(program), Setup.checked(setup or Setup())
    keys = freed_keys(free)
    check_limits(program, setup, keys, known_exactly)
    # A single step has so little to do side by side that more processes would only slow it down.
    if workers is None and len(program.steps) == 1 and keys.isdisjoint(IDLING_KEYS):
        workers = 1
    with closing(open_workers(workers, None, MOST_WORKERS)) as pool:
        tasks = Tasks(pool, progress)
        optimum = Optimiser(program, setup, keys, tasks, known_exactly).optimum()
    tasks.finish()
    return optimum


def check_limits(
    program: Program, setup: Setup, free: Collection[str], known_exactly: bool = False
) -> None:
    """Refuse at once a program that is too large to compile, whatever the keys `free` become."""
    _forecaster(without_keys(program, free), setup, known_exactly).drafter.check_size()


class Optimiser:
    """One optimisation of `given` in `setup`, with the keys `free`, whose work goes to `tasks`.

    Unless the lab is `known_exactly`, what a calibration leaves uncertain counts too.
    """

    def __init__(
        self,
        given: Program,
        setup: Setup,
        free: frozenset[str],
        tasks: Tasks,
        known_exactly: bool = False,
    ) -> None:
        self._given, self._setup, self._free, self._tasks = given, setup, free, tasks
        self._trial = partial(trial, setup=setup, known_exactly=known_exactly)
        self._lab = setup, known_exactly
        self._open = without_keys(given, free)
        self._trials: dict[Program, Trial | TrapctlError] = {}

    def optimum(self, from_given: bool = True) -> Optimum:
        """Do the work. Unless `from_given`, the given program is tried only if all else fails."""
        interrupted = False
        try:
            given = [self._given] * from_given
            if self._free.isdisjoint(IDLING_KEYS):
                self._optimise_gates(self._open, given)
            else:
                self._confirm(given)
                for program in self._idlings():
                    self._optimise_gates(program)
            if self._best is None:
                self._confirm([self._given])
            self._confirm(list(self._remedies()))
            best = self._best
            if best and _matters(best, _coherent(best)) and _coherent(best) > _ADDED_UP:
                self._confirm(list(shifted_plans(best.program, self._free)))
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
        if after and not after.keeps_ions:
            notes += (_UNSAFE,)
        return Optimum(self._given, before, after, kept_keys(self._open), interrupted, notes)

    @property
    def _best(self) -> Trial | None:
        """The best trial so far of those that keep their ions, if any do. Of equals, the first."""
        trials = (one for one in self._trials.values() if isinstance(one, Trial))
        return min(trials, key=lambda one: (not one.keeps_ions, self._cost(one)), default=None)

    def _cost(self, outcome: Trial) -> float:
        """The cost of `outcome`, with a handicap if the chosen keys leave the ions swinging."""
        stirs = outcome.stray_phonons > MOST_PHONONS and outcome.program != self._given
        return outcome.cost * (_STIRRING_HANDICAP if stirs else 1.0)

    def _optimise_gates(self, program: Program, beside: Sequence[Program] = ()) -> None:
        """Search the steps of `program` and try the outcome. Try the programs `beside` as well."""
        try:
            families = _forecaster(program, *self._lab).drafter.families
        except TrapctlError:
            self._confirm([*beside, program])
            return
        jobs: list[Callable[[], Any]] = [partial(self._trial, one) for one in beside]
        jobs += [partial(_searched, program, *self._lab, family) for family in families]
        found: dict[StepFamily, list[Candidate]] = {}
        for place, result in self._tasks.each(jobs):
            if place < len(beside):
                self._trials[beside[place]] = result
            elif isinstance(result, list) and result:
                found[families[place - len(beside)]] = result
        self._try_best_first(program, found)

    def _try_best_first(self, program: Program, found: dict[StepFamily, list[Candidate]]) -> None:
        """Try the best keys that were `found`, and then gentler ones while those may do better."""
        attempts: dict[Program, float] = {}
        for costlier, slower in _FALLBACKS:
            chosen = {family: gentler(own, costlier, slower) for family, own in found.items()}
            keys = {number: one.keys for family, one in chosen.items() for number in family.numbers}
            cost = sum(one.cost * len(family.numbers) for family, one in chosen.items())
            attempts.setdefault(with_step_keys(program, keys), as_infidelity(cost))
        reached = inf
        for attempt, expected in attempts.items():
            if expected > (1 - _WORTH_A_TRIAL) * reached:
                return
            self._confirm([attempt])
            # A forecast knows the noise, but not what tuning and rounding will leave.
            if isinstance(outcome := self._trials[attempt], Trial) and outcome.keeps_ions:
                is_clean = outcome.stray_phonons <= MOST_PHONONS
                if is_clean and not _matters(outcome, _coherent(outcome)):
                    return
                reached = min(reached, self._cost(outcome))

    def _idlings(self) -> list[Program]:
        """The best way to idle, by changing one thing at a time, and the given way if close."""
        costs: dict[Program, float] = {}
        best = self._open
        for kind in (frequency_plans, spacings, directions, frequency_plans):
            others = dict.fromkeys([best, *kind(best, self._setup, self._free)])
            new = [one for one in others if one not in costs]
            for first in range(0, len(new), self._tasks.slots):
                batch = new[first : first + self._tasks.slots]
                bound = min(costs.values(), default=inf)
                found = dict(
                    self._tasks.each([partial(_screened, p, *self._lab, bound) for p in batch])
                )
                for place, one in enumerate(batch):
                    cost = result if isinstance(result := found[place], float) else inf
                    costs[one] = cost if one == self._open else _LEAST_GAIN_OF_IDLING * cost
            best = min(costs, key=costs.__getitem__)
        close = costs[self._open] < _RIVAL * costs[best]
        return list(dict.fromkeys([best, self._open] if close else [best]))

    def _remedies(self) -> Iterator[Program]:
        """The best program so far, with each other setting that might pay for the whole of it."""
        if (best := self._best) is None:
            return
        program = best.program
        nonlinear = best.infidelity - best.harmonic_infidelity
        # The voltages that cancel the Kerr term bring noise too, which the compiler does not know.
        if is_open(self._open, "cancel_kerr") and (best.cancels_kerr or _matters(best, nonlinear)):
            yield program.model_copy(update={"cancel_kerr": not best.cancels_kerr})
        if is_open(self._open, "c3po") and is_open(self._open, "echo_above"):
            counts = {_echoes(program, self._setup)}
            settings: list[dict[str, Any]] = [{"echo_above": chance} for chance in _ECHO_THRESHOLDS]
            for keys in [*settings, {"c3po": False}] if any(counts) else ():
                fewer = program.model_copy(update=keys)
                if (count := _echoes(fewer, self._setup)) not in counts:
                    counts.add(count)
                    yield fewer

    def _confirm(self, programs: Sequence[Program]) -> None:
        """Give a trial to each of `programs` that has not had one."""
        new = [one for one in dict.fromkeys(programs) if one not in self._trials]
        for place, outcome in self._tasks.each([partial(self._trial, one) for one in new]):
            self._trials[new[place]] = outcome


@lru_cache(maxsize=2)
def _forecaster(program: Program, setup: Setup, known_exactly: bool) -> Forecaster:
    """Each process keeps its forecaster, with the voltages that it has solved for."""
    return Forecaster(program, setup, known_exactly)


def _searched(
    program: Program, setup: Setup, known_exactly: bool, family: StepFamily
) -> list[Candidate]:
    return search(_forecaster(program, setup, known_exactly), family)


def _screened(program: Program, setup: Setup, known_exactly: bool, bound: float) -> float:
    """About the least cost of `program`, by a short search. Infinity if that is above `bound`."""
    forecaster, total = Forecaster(program, setup, known_exactly), 0.0
    for family in forecaster.drafter.families:
        candidates = search(forecaster, family, thorough=False)
        total += len(family.numbers) * (candidates[-1].cost if candidates else inf)
        if total > bound:
            return inf
    return float(total)


def _coherent(outcome: Trial) -> float:
    """The harmonic error that `outcome` has without noise, which no forecast foresees."""
    return outcome.causes[CONTROL] + outcome.causes[LEAK]


def _matters(outcome: Trial, part: float) -> bool:
    """Whether a `part` of the infidelity of `outcome` is worth a remedy."""
    return part > max(_WORTH_A_TRIAL * outcome.infidelity, _NEGLIGIBLE)


def _echoes(program: Program, setup: Setup) -> int:
    """The number of echo pulses in `program`, or none if it cannot be planned as it stands."""
    try:
        return Drafter(program, setup).echo_count
    except TrapctlError:
        return 0
