"""A program's schedule, layer by layer. A layer that recurs is worked out once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.planning.beats import minding_beats
from trapctl.compiler.planning.plan import Draft
from trapctl.compiler.planning.planner import Choreographer
from trapctl.compiler.routing import Gate, lay_out
from trapctl.compiler.timing import Timing
from trapctl.compiler.tuner import Outcome, tune
from trapctl.errors import located
from trapctl.model.ideal import following, ideal_coupling
from trapctl.program.program import Program
from trapctl.program.steps import Squeeze, Table
from trapctl.progress import Progress
from trapctl.schedule.layers import Layer, Schedule

Gates = tuple[Gate, ...]
MakeLayer = Callable[[Gates, Floats, Floats], Layer]
"""Takes a layer's gates, and the memory frequencies and frames (N,) at its start."""

_MISS_PER_ION = 2.5e-6
"""In rad. Two GKP states with Δ = 0.3 lose 1e-9 to the miss that this allows."""


def ideal_schedule(program: Program) -> Schedule:
    """The schedule for perfect control: no trap, no DAC, and no micromotion."""
    choreographer = Choreographer(program, ideal_coupling(program), Timing())

    def make_layer(gates: Gates, omega: Floats, frames: Floats) -> Layer:
        draft = choreographer.draft(gates, omega, frames)
        if choreographer.paper:
            return draft.layer
        return finished(tune_ideally(draft, choreographer), program)

    return Schedule(tuple(layers(program, make_layer)))


def untuned_schedule(choreographer: Choreographer) -> Schedule:
    """The first drafts, which already have every frequency and nearly every time."""
    return Schedule(
        tuple(layers(choreographer.program, lambda *start: choreographer.draft(*start).layer))
    )


def layers(
    program: Program, make_layer: MakeLayer, progress: Progress | None = None
) -> Iterator[Layer]:
    omega, frames = program.omega, np.zeros(len(program.ions))
    known: dict[object, Layer] = {}
    for gates in minding_beats(lay_out(program)):
        key = gates, omega.tobytes(), _phases_that_matter(gates, frames)
        if key not in known:
            if progress:
                progress(gates[0].number - 1, len(program.steps))
            with blamed_on(gates):
                known[key] = make_layer(gates, omega, frames)
        numbers = [gate.number for gate in gates if gate.ions]
        operations = zip(known[key].operations, numbers, strict=True)
        layer = replace(known[key], operations=tuple(replace(op, step=n) for op, n in operations))
        yield layer
        frames = (frames + layer.turns) % (2 * np.pi)
        omega = np.array(layer.omega_end)


def tolerance(program: Program) -> float:
    """The miss at which tuning stops. Crosstalk grows with the ions, so this may too."""
    return _MISS_PER_ION * len(program.ions)


def tune_ideally(draft: Draft, choreographer: Choreographer) -> Outcome:
    """Tune on ions that follow their ω(t) exactly."""
    program, coupling = choreographer.program, choreographer.coupling
    return tune(
        draft,
        lambda layer: following([layer], coupling, program.isotope.mass),
        tolerance(program),
        choreographer.trims,
    )


def finished(outcome: Outcome, program: Program) -> Layer:
    """The tuned layer, with the phases that are left to the lab if the program tracks them."""
    draft = outcome.draft
    if program.phases == "played":
        return draft.layer
    return replace(draft.layer, tracked=tuple(draft.leftover_phases(outcome.achieved).tolist()))


def naming(gates: Sequence[Gate]) -> str:
    first, last = min(gate.number for gate in gates), max(gate.number for gate in gates)
    return f"step {first}" if first == last else f"steps {first} to {last}"


def blamed_on(gates: Sequence[Gate]) -> AbstractContextManager[None]:
    return located(naming(gates))


def _phases_that_matter(gates: Gates, frames: Floats) -> tuple[complex, ...]:
    """What a layer's moves depend on: the relative phase of a pair, and the axis of a squeeze."""
    angles = [frames[gate.ions[0]] - frames[gate.ions[1]] for gate in gates if len(gate.ions) == 2]
    angles += [2 * frames[g.ions[0]] for g in gates if isinstance(g.step, Squeeze | Table)]
    return tuple(np.round(np.exp(1j * np.array(angles)), 6).tolist())
