"""The part of a calibrated chip's errors that is worth correcting.

Electrodes are larger than the distance between close ions, and their potentials are smooth. A stray
field that differs from ion to ion, or a stray curvature that tilts the modes, can then be undone
only by many volts, or not at all. Such errors are harmless: they shift an ion by a fraction of a
micrometre or turn its modes by a degree, and the tuner allows for both. The volts are not harmless,
since they use up the DACs' range and bring the errors of the gains and filters with them.

So the voltages are solved in a trap that has only the errors which modest voltages undo. With the
constraints R V + b on the chip as drawn, and R′ V + b′ on the calibrated one, that trap has

    R V + b + F [(R′ − R) V + b′ − b],

where F keeps the combinations of constraints that the electrodes reach well, and drops the others.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.voltages.constraints import (
    COMPUTING,
    NAMES,
    constraint_rows,
    constraint_weights,
    unit_potentials,
)
from trapctl.model.apparatus import Apparatus
from trapctl.trap import jets
from trapctl.trap.local import LocalTrap

_TOLERATED = {"field": 2e-3, "xx": 1e-4, "zz": 2e-3, "xy": 0.003, "xz": 0.04, "yz": 0.04}
"""An error of this size is worth one volt. The unit is what a volt does to a well's own frequency.
The tilt xy counts for more than the other two, since it mixes modes of like frequencies."""
_TOLERATED_ALONG_NULL = 5e-6
"""That of the field along the RF null, which moves an ion the most and decides a merge."""


def correctable_trap(
    apparatus: Apparatus, groups: Sequence[Sequence[int]], centres: Floats, frames: Floats
) -> LocalTrap:
    """The trap in which voltages are solved for wells at `centres`.

    Args:
        apparatus: The lab.
        groups: The ions of each of W wells, which count as one particle.
        centres: (..., W, 3): points on the RF null.
        frames: (..., W, 3, 3): the wells' own axes, as rows.
    """
    real = apparatus.lumped_trap(groups, centres, frames)
    if not leaves_errors(apparatus):
        return real
    drawn = apparatus.as_drawn.lumped_trap(groups, centres, frames)
    errors = np.concatenate([real.dc - drawn.dc, (real.background - drawn.background)[..., None]], -1)
    felt = constraint_weights(real) @ errors
    flat = felt.reshape(*felt.shape[:-3], -1, felt.shape[-1])
    left = (flat - _worth_correcting(drawn) @ flat).reshape(felt.shape)
    ignored = unit_potentials(real) @ left
    return replace(real, dc=real.dc - ignored[..., :-1], background=real.background - ignored[..., -1])


def leaves_errors(apparatus: Apparatus) -> bool:
    """Whether the voltages of `apparatus` may leave some of its chip's errors as they are."""
    return apparatus.chip_errors is not None and not apparatus.corrects_every_error


def _worth_correcting(drawn: LocalTrap) -> Floats:
    """F (..., 8W, 8W): what is corrected of any errors of the constraints on the `drawn` trap.

    The correction V of errors e is the damped least-squares one. It minimises |(R V − e)/t|² + |V|²
    with the tolerated errors t, and changes smoothly as the wells travel.
    """
    by_well = constraint_rows(drawn)
    scale = np.linalg.norm(by_well[..., COMPUTING, :], axis=-1).mean(axis=-1)[..., None]
    rows = by_well.reshape(*by_well.shape[:-3], -1, by_well.shape[-1])
    gram, tolerated = rows @ rows.mT, scale * _tolerated(drawn).ravel()
    return np.linalg.solve(gram + tolerated[..., None] ** 2 * np.eye(rows.shape[-2]), gram).mT


def _tolerated(trap: LocalTrap) -> Floats:
    """(W, 8): the error of each constraint that is worth a volt, in the units of `_TOLERATED`."""
    driven = np.linalg.norm(trap.axes @ jets.tensor(trap.rf, 2), axis=-1)
    along_null = driven.reshape(-1, *driven.shape[-2:])[0].argmin(axis=-1)
    of_one_well = [_TOLERATED.get(name, _TOLERATED["field"]) for name in NAMES]
    tolerated = np.tile(of_one_well, (len(along_null), 1))
    tolerated[np.arange(len(along_null)), along_null] = _TOLERATED_ALONG_NULL
    return tolerated
