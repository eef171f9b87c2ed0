"""What one change of the hardware would gain, with the program optimised afresh for it."""

from collections.abc import Collection
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from trapctl import Program, Setup, TrapctlError
from trapctl.display import Display, Displayed, Listing
from trapctl.progress import Progress
from trapctl.threads import one_thread
from trapctl.units import US
from trapctl_sim.optimiser.keys import freed_keys
from trapctl_sim.optimiser.optimum import Optimum
from trapctl_sim.optimiser.run import MOST_WORKERS, Optimiser, check_limits
from trapctl_sim.optimiser.tasks import Tasks
from trapctl_sim.optimiser.upgrades import upgrades
from trapctl_sim.sweeps.workers import open_workers


@dataclass(frozen=True)
class Upgrade:
    """One change of the hardware, and what the program then reaches."""

    change: str
    optimum: Optimum | None
    gain: float | None
    """The infidelity now, divided by that with the change."""
    refusal: str | None = None
    """Why the changed lab cannot play the program, if it cannot."""

    def to_dict(self) -> dict[str, Any]:
        """JSON values."""
        found = self.optimum.to_dict() if self.optimum else {}
        shown = {key: found.get(key) for key in ("infidelity", "duration_us", "changes", "causes")}
        return {"change": self.change, "gain": self.gain, **shown, "refusal": self.refusal}


@dataclass(frozen=True)
class Advice(Displayed):
    """The optimum in the lab as it is, and the `upgrades`, best first. All is simulated."""

    optimum: Optimum
    upgrades: tuple[Upgrade, ...]
    interrupted: bool = False

    def display(self) -> Display:
        now = self.optimum.display()
        header = ("one change", "infidelity", "gain", "duration (µs)", "then limited by")
        ranking = Listing(header, [*map(_row, self.upgrades)])
        refusals = [f"With {one.change}: {one.refusal}" for one in self.upgrades if one.refusal]
        return replace(now, listings=[*now.listings, ranking], warnings=[*now.warnings, *refusals])

    def to_dict(self) -> dict[str, Any]:
        """JSON values, as `trapctl optimise --advise --json` prints them."""
        advice = [one.to_dict() for one in self.upgrades]
        return self.optimum.to_dict() | {"advice": advice, "interrupted": self.interrupted}


@one_thread()
def advise(
    program: Program,
    setup: Setup | None = None,
    *,
    free: Collection[str] | str = (),
    known_exactly: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Advice:
    """Optimise `program` for a lab, and again for each single change of its hardware.

    Ctrl-C returns what is known so far, with `interrupted` set.

    Args:
        program: Its states are those for which the infidelity counts.
        setup: The lab as it is, by default the reference trap without noise.
        free: As for `optimise`.
        known_exactly: As for `optimise`.
        workers: The number of processes, by default one for each core.
        progress: Called with the tasks done and those known so far.
    """
    program, setup = Program.checked(program), Setup.checked(setup or Setup())
    keys, labs, found = freed_keys(free), upgrades(setup), list[Upgrade]()
    check_limits(program, setup, keys, known_exactly)
    with closing(open_workers(workers, None, MOST_WORKERS)) as pool:
        tasks = Tasks(pool, progress)
        now = Optimiser(program, setup, keys, tasks, known_exactly).optimum()
        jobs = [partial(_afresh, program, lab, keys, known_exactly) for lab in labs.values()]
        with suppress(KeyboardInterrupt):
            for place, result in () if now.interrupted else tasks.each(jobs):
                found.append(_upgrade(list(labs)[place], result, now))
            tasks.finish()
    found.sort(key=lambda one: (-(one.gain or 0.0), one.change))
    return Advice(now, tuple(found), now.interrupted or len(found) < len(labs))


def _afresh(program: Program, setup: Setup, free: frozenset[str], known_exactly: bool) -> Optimum:
    """Optimise `program` for a changed lab, within one worker process."""
    tasks = Tasks(open_workers(1, None, 1), None)
    optimum = Optimiser(program, setup, free, tasks, known_exactly).optimum(from_given=False)
    if optimum.interrupted:
        raise KeyboardInterrupt
    return optimum


def _upgrade(change: str, result: Optimum | TrapctlError, now: Optimum) -> Upgrade:
    if isinstance(result, TrapctlError):
        return Upgrade(change, None, None, str(result))
    gain = now.infidelity / result.infidelity if now.infidelity and result.infidelity else None
    return Upgrade(change, result, gain)


def _row(upgrade: Upgrade) -> tuple[str, ...]:
    if not (upgrade.optimum and (best := upgrade.optimum.after)):
        return upgrade.change, "refused", "", "", ""
    gain = f"{upgrade.gain:.2f}" if upgrade.gain else ""
    figures = f"{best.infidelity:.2e}", gain, f"{best.duration / US:.1f}"
    return upgrade.change, *figures, next(iter(best.causes))
