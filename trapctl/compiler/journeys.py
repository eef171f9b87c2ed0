"""What a user should know of a program's journeys: the states that mix, and the way back."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from trapctl.compiler.render import Renderer
from trapctl.errors import InputError
from trapctl.model.modes import mode_name
from trapctl.program.program import Program
from trapctl.program.states import VACUUM
from trapctl.schedule.layers import Schedule
from trapctl.schedule.wells import input_states
from trapctl.units import UM

_NOTABLE_SHARE = 1e-3
_STRIDE = 0.5 * UM
"""On average, in following the ions back."""
_LEAST_STRIDES = 16
_FALL = 3 * UM
"""An ion that goes this far in one stride has fallen out of a well that vanished."""


def review_journeys(program: Program, schedule: Schedule, renderer: Renderer) -> Iterator[str]:
    """Warnings about the `schedule` of `program`, as `renderer` plays it."""
    if any(layer.start.groups != layer.end.groups for layer in schedule.layers):
        yield from _mixed_states(program, schedule, renderer)
    if schedule.start.wells != schedule.end.wells and not _glides_back(schedule, renderer):
        yield (
            "The ions end at other places than they start at. Before a second shot a device slews "
            "straight back to the first voltages, and the ions would fall out of their wells on "
            "that way. To repeat it, end the program with steps that bring them back."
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


def _glides_back(schedule: Schedule, renderer: Renderer) -> bool:
    """Whether the ions follow a slow, straight slew from the last voltages to the first."""
    lab, sides = renderer.apparatus, (schedule.end, schedule.start)
    last, first = (lab.wiring.levels(renderer.row(side)) for side in sides)
    places, home = (renderer.sampler.crystal(side).positions for side in sides)
    strides = _LEAST_STRIDES + ceil(np.abs(places - home).max() / _STRIDE)
    for volts in np.linspace(last, first, strides + 1):
        try:
            crystal, held = lab.try_settling(volts, places)
        except InputError:  # They have left the volume that the trap's source covers.
            return False
        if not held or np.abs(crystal.positions - places).max() > _FALL:
            return False
        places = crystal.positions
    return bool(np.abs(places - home).max() < _FALL)
