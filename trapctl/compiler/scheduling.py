"""A program's schedule, layer by layer. A layer that recurs is worked out once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.long_chains import leniency
from trapctl.compiler.models import IdealTrap, ideal_map
from trapctl.compiler.patience import Gates, patiently
from trapctl.compiler.planning.beats import minding_beats
from trapctl.compiler.planning.planner import Planner
from trapctl.compiler.routing import Gate, lay_out
from trapctl.compiler.tuner import Outcome, first_fit, tune
from trapctl.errors import located
from trapctl.program.program import Program
from trapctl.program.steps import Displace, Squeeze, Table
from trapctl.progress import Progress
from trapctl.ramps.invariant import check_confining
from trapctl.schedule.layers import Layer, Schedule
from trapctl.schedule.wells import Configuration, starting_configuration

_Extra = TypeVar("_Extra")

_MISS_PER_MODE = 2.5e-6
"""In rad. Two GKP states with Δ = 0.3 lose 1e-9 to the miss that this allows."""


def ideal_schedule(program: Program) -> Schedule:
    """The schedule of `program` for perfect control: no trap, no DAC, and no micromotion."""
    trap = IdealTrap(program)
    model = partial(ideal_map, trap=trap, mass=program.isotopes[0].mass)

    def tuned(planner: Planner, gates: Gates, start: Configuration, frames: Floats) -> Layer:
        plan = first_fit(planner.plan(gates, start, frames))
        check(plan.layer)
        if plan.paper:
            return plan.layer
        return finished(tune(plan, model, tolerance(start), holds_are_free=True), program)

    def check(layer: Layer) -> None:
        for _, profile in layer.ramps():
            check_confining(profile)

    def make_layer(gates: Gates, start: Configuration, frames: Floats) -> tuple[Layer, None]:
        return patiently(
            Planner(program, trap, trap.timing), gates, start, frames, tuned, check
        ), None

    made = layers(program, starting_configuration(program), make_layer)
    return Schedule(tuple(layer for layer, _ in made))


def untuned_layers(planner: Planner, start: Configuration) -> list[Layer]:
    """The first plans of `planner` from `start`, with nearly the right times."""
    made = layers(planner.program, start, lambda *given: (planner.plan(*given).layer, None))
    return [layer for layer, _ in made]


def layers(
    program: Program,
    start: Configuration,
    make_layer: Callable[[Gates, Configuration, Floats], tuple[Layer, _Extra]],
    progress: Progress | None = None,
) -> Iterator[tuple[Layer, _Extra]]:
    """Each layer of `program` from `start` on, with whatever else `make_layer` found out.

    `make_layer` takes a layer's gates, and the configuration and the frames (M,) at its start.
    `progress` is called with the number of steps that are done, and the number in all.
    """
    frames = np.zeros(len(start.omega))
    known: dict[object, tuple[Layer, _Extra]] = {}
    for gates in minding_beats(lay_out(program)):
        key = gates, start, _phases_that_matter(gates, frames)
        if key not in known:
            if progress:
                progress(gates[0].number - 1, len(program.steps))
            with located(naming(gates)):
                known[key] = make_layer(gates, start, frames)
        layer, extra = known[key]
        operations = zip(
            layer.operations, [gate.number for gate in gates if gate.modes], strict=True
        )
        yield replace(layer, operations=tuple(replace(op, step=n) for op, n in operations)), extra
        frames, start = (frames + layer.turns) % (2 * np.pi), layer.end


def tolerance(configuration: Configuration) -> float:
    """The miss at which tuning stops. Like crosstalk, it grows with `configuration`."""
    modes = len(configuration.omega)
    return _MISS_PER_MODE * modes * leniency(modes)


def finished(outcome: Outcome, program: Program) -> Layer:
    """The layer of `outcome`, with the phases that `program` leaves to the lab.

    Those always include the phases of a crystal's further modes, on which no gate can be played.
    """
    plan = outcome.plan.played(outcome.computing)
    tracked = np.full(len(plan.frames), program.phases == "tracked" and not plan.paper)
    tracked[[mode for well in plan.end.wells for mode in well.modes[1:]]] = True
    phases = plan.leftover_phases(outcome.computing) * tracked + 0.0
    return replace(plan.layer, tracked=tuple(phases.tolist()))


def naming(gates: Sequence[Gate]) -> str:
    """Such as "step 2", for the steps from which `gates` come."""
    first, last = min(gate.number for gate in gates), max(gate.number for gate in gates)
    return f"step {first}" if first == last else f"steps {first} to {last}"


def _phases_that_matter(gates: Gates, frames: Floats) -> tuple[complex, ...]:
    """What a layer depends on: the relative phases within a gate, and the axis of a drive."""
    angles = [frames[mode] - frames[gate.modes[0]] for gate in gates for mode in gate.modes[1:]]
    angles += [2 * frames[g.modes[0]] for g in gates if isinstance(g.step, Squeeze | Table)]
    angles += [frames[g.modes[0]] for g in gates if isinstance(g.step, Displace)]
    return tuple(np.round(np.exp(1j * np.array(angles)), 6).tolist())
