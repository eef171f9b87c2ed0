"""The ways in which a trap differs from its setup, as corrections to the potentials."""

from dataclasses import replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.setup.table import Deviation
from trapctl.trap import jets
from trapctl.trap.chip_errors import ChipErrors

_CURVATURES = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 0, 0], [0, -1, 0], [0, 0, 1]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
)


def stray_jets(axes: Floats) -> Floats:
    """Jets (N, 8, 35) of a unit field along each ion's `axes`, and of its five unit curvatures."""
    fields = jets.from_tensors(-axes, np.zeros((3, 3)))
    curvatures = jets.from_tensors(np.zeros(3), axes.mT[:, None] @ _CURVATURES @ axes[:, None])
    return np.concatenate([fields, curvatures], axis=1)


def misplaced_jets(nominal: Apparatus, shifts: Floats) -> Floats:
    """Jets per volt (N, C, 35), with the electrodes under the ions moved by `shifts` (N, 3)."""
    return jets.shifted(nominal.local_trap().dc.mT, -shifts[:, None] @ nominal.axes)


def deviated(nominal: Apparatus, deviation: Deviation) -> Apparatus:
    """The apparatus with these errors. Its gains stay, so volts still mean commanded volts."""
    errors = _chip_errors(deviation)
    return replace(
        nominal,
        wiring=nominal.wiring.with_steps(deviation.steps_lsb or {}),
        rf_amplitude=nominal.rf_amplitude * (1 + deviation.rf),
        corrections=None if errors else _at_sites(nominal, deviation),
        chip_errors=errors,
    )


def _at_sites(nominal: Apparatus, deviation: Deviation) -> Floats:
    moved, strays = misplaced_jets(nominal, np.array(deviation.shift_m)), stray_jets(nominal.axes)
    per_volt = moved * (1 + np.array(deviation.gain))[:, None] - nominal.local_trap().dc.mT
    column = {name: index for index, name in enumerate(nominal.wiring.names)}
    for ion, shapes in enumerate(deviation.shapes):
        for name, shape in shapes.items():
            per_volt[ion, column[name]] += np.array(shape) @ strays[ion, : len(shape)]
    sizes = np.hstack([deviation.field_v_per_m, deviation.curvature_v_per_m2])
    background = np.array(deviation.offset_v) @ moved + (sizes[:, None] @ strays)[:, 0]
    return np.concatenate([per_volt, background[:, None]], axis=1)


def _chip_errors(deviation: Deviation) -> ChipErrors | None:
    if (along := deviation.along_axis) is None:
        return None
    gains, offsets, shifts = map(np.array, (deviation.gain, deviation.offset_v, along.shifts_m))
    sources = np.reshape(along.charges_at_m, (-1, 3))
    return ChipErrors(gains, offsets, shifts, sources, np.array(along.charges_v_m))
