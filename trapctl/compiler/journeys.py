"""What a user should know of a program's journeys: the states that mix, and the way back."""

from collections.abc import Iterator

import numpy as np

from trapctl.compiler.render import Renderer
from trapctl.model.modes import mode_name
from trapctl.program.program import Program
from trapctl.program.states import VACUUM
from trapctl.schedule.layers import Schedule
from trapctl.schedule.wells import input_states

_NOTABLE_SHARE = 1e-3


def review_journeys(
    program: Program, schedule: Schedule, renderer: Renderer, has_way_back: bool
) -> Iterator[str]:
    """Warnings about the `schedule` of `program`, as `renderer` plays it.

    `has_way_back` says whether a slow way was found from its end to its start.
    """
    if any(layer.start.groups != layer.end.groups for layer in schedule.layers):
        yield from _mixed_states(program, schedule, renderer)
    if schedule.ends_elsewhere and not has_way_back:
        yield (
            "The ions end at other places than they start at, and no slow way back was found that "
            "keeps them in their wells. No device will play the waveform twice. To repeat it, end "
            "the program with steps that bring them back."
        )


def _mixed_states(program: Program, schedule: Schedule, renderer: Renderer) -> Iterator[str]:
    axes = renderer.apparatus.ion_axes
    filled = np.array([state != VACUUM for state in input_states(program)])
    for layer in schedule.layers:
        for operation in layer.operations:
            (u, v, alpha), modes = operation.map.ladder(), list(operation.modes)
            shares = np.abs(u) ** 2
            divided = filled[modes] & (shares.max(axis=0) < 1 - _NOTABLE_SHARE)
            if operation.gate in ("merge", "split") and divided.any():
                source = int(divided.argmax())
                parts = ", ".join(
                    f"{share:.1%} to {mode_name(layer.end, axes, mode)}"
                    for mode, share in zip(modes, shares[:, source], strict=True)
                    if share > _NOTABLE_SHARE
                )
                yield (
                    f"Step {operation.step}: the {operation.gate} shares out the state of "
                    f"{mode_name(layer.start, axes, modes[source])}: {parts}. That mixing is "
                    "recorded as the gate, and the infidelity does not count it."
                )
            filled[modes] = shares @ filled[modes] + np.abs(v).sum(axis=1) + abs(alpha) > 1e-6
