"""Layers that are too fast. Default ramps give way, and those that the user set are refused."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import pi
from typing import TypeVar

from trapctl.arrays import Floats
from trapctl.compiler.planning.planner import Planner
from trapctl.compiler.routing import Gate
from trapctl.errors import TooFastError, UnreachableError
from trapctl.program.steps import Displace, Squeeze, Table
from trapctl.ramps.invariant import shortest_duration
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Configuration
from trapctl.units import US

Gates = tuple[Gate, ...]
_Result = TypeVar("_Result")

_PATIENT_SAMPLES = 2**14
"""No longer ramp than this is tried in search of one that works, so that a refusal comes soon."""
_TUNING_ROOM = 1.01
_GROWTH = 1.5
_WHOLE_ATTEMPTS = 8


def patiently(
    planner: Planner,
    gates: Gates,
    start: Configuration,
    frames: Floats,
    tuned: Callable[[Planner, Gates, Configuration, Floats], _Result],
    check: Callable[[Layer], None],
) -> _Result:
    """What `tuned` makes of `gates` from `start` and `frames`, with `planner` slowed if need be.

    `check` quickly refuses most layers that are too fast. A time that a refusal advises has been
    put through `tuned` itself.
    """
    try:
        return tuned(planner, gates, start, frames)
    except TooFastError as caught:
        error = caught

    def attempt(gates: Gates, ramp: float) -> _Result | None:
        try:
            return tuned(_slowed(planner, gates, ramp), gates, start, frames)
        except UnreachableError:
            return None

    times = [planner.timing.ramp, *(gate.ramp for gate in gates if gate.ramp)]
    longest = max(_PATIENT_SAMPLES * planner.timing.grid, 4 * max(times), 100 * US)
    ramp = shortest_duration(
        partial(_passes, planner, gates, start, frames, check), min(times), longest
    )
    for _ in range(_WHOLE_ATTEMPTS):
        if ramp is None or ramp > longest:
            break
        if (result := attempt(gates, ramp)) is not None:
            return result
        slower = tuple(gate.slowed(ramp) for gate in gates)
        if slower != gates and attempt(slower, ramp) is not None:
            what = "A duration" if any(gate.wells for gate in gates) else "A ramp"
            raise UnreachableError(f"{error} {what} of {ramp / US:g} µs would work.")
        ramp = float(f"{ramp * _GROWTH:.2g}")
    raise UnreachableError(_hopeless(gates, error, min(ramp or longest, longest)))


def _slowed(planner: Planner, gates: Gates, time: float) -> Planner:
    """With no default ramp or journey shorter than `time`.

    The two ramps of a phase gate are played during a journey, and need not outlast it.
    """
    ramp = time / 2 if all(gate.wells for gate in gates) else time
    timing = replace(planner.timing, ramp=max(ramp, planner.timing.ramp), journey=time)
    return replace(planner, timing=timing)


def _passes(
    planner: Planner,
    gates: Gates,
    start: Configuration,
    frames: Floats,
    check: Callable[[Layer], None],
    ramp: float,
) -> bool:
    """Whether ramps of this length would do, whichever way the phase gates come to dip."""
    ramp /= _TUNING_ROOM
    try:
        plan = _slowed(planner, gates, ramp).plan(
            [gate.slowed(ramp) for gate in gates], start, frames
        )
        for phi in (-1.1 * pi, 1.1 * pi):
            check(replace(plan, closing=phi * plan.closable).layer)
    except UnreachableError:
        return False
    return True


def _hopeless(gates: Gates, error: TooFastError, longest: float) -> str:
    if any(isinstance(gate.step, Table) for gate in gates):
        return f"{error} Make the table gentler."
    tried = f"Ramps of up to {longest / US:.0f} µs do no better"
    if any(isinstance(gate.step, Squeeze) for gate in gates):
        return (
            "squeezing drives the electrodes at twice the ion's frequency, and the filters and "
            f"limits let too little of that through. {tried}: set a longer ramp_us or a smaller r."
        )
    if any(isinstance(gate.step, Displace) for gate in gates):
        return f"{error} {tried}: set a longer ramp_us or a smaller alpha."
    return f"{error} {tried}."
