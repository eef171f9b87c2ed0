"""The part of a calibrated chip's errors that is worth correcting.

Electrodes are larger than the distance between close ions, and their potentials are smooth. A stray
curvature that tilts the modes, or that differs from ion to ion, can then be undone only by many
volts, or not at all. Such errors are harmless: they turn a mode by a few degrees, and the tuner
allows for that. The volts are not harmless, since they use up the DACs' range and bring the errors
of the gains and filters with them.

So the voltages are solved in a trap that has only the errors which modest voltages undo. With the
constraints R V + b on the chip as drawn, and R′ V + b′ on the calibrated one, that trap has

    R V + b + F [(R′ − R) V + b′ − b],

where F = R G keeps the combinations of constraints that the electrodes reach well, and drops the
others. G is the damped inverse of R that `modest_inverse` gives.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from trapctl.arrays import Bools, Floats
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

_TOLERATED = {"field": 1e-4, "xx": 1e-4, "zz": 2e-4, "xy": 3e-3, "xz": 0.04, "yz": 0.04}
"""An error of this size is worth one volt. The unit is what a volt does to a well's own frequency.
The tilt xy counts for more than the other two, since it mixes modes of like frequencies."""
_TOLERATED_ALONG_NULL = 5e-6
"""The tolerated field along the RF null, which moves an ion the most and decides a merge."""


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
    strays = (real.background - drawn.background)[..., None]
    felt = constraint_weights(real) @ np.concatenate([real.dc - drawn.dc, strays], axis=-1)
    errors = _flat(felt)
    corrected = _flat(constraint_rows(drawn)) @ modest_inverse(drawn) @ errors
    left = unit_potentials(real) @ (errors - corrected).reshape(felt.shape)
    return replace(real, dc=real.dc - left[..., :-1], background=real.background - left[..., -1])


def leaves_errors(apparatus: Apparatus) -> bool:
    """Whether the voltages of `apparatus` may leave some of its chip's errors as they are."""
    return apparatus.chip_errors is not None and not apparatus.corrects_every_error


def modest_inverse(trap: LocalTrap, free: Bools | bool = True) -> Floats:
    """G (..., C, 8W): the voltages V = G e that change the constraints by e, as far as that pays.

    They minimise |(R V − e)/t|² + |V|² with the tolerated errors t, and so change smoothly as the
    wells of `trap` travel. Only the `free` channels (C,) are used.
    """
    by_well = constraint_rows(trap)
    scale = np.linalg.norm(by_well[..., COMPUTING, :], axis=-1).mean(axis=-1)[..., None]
    rows, tolerated = _flat(by_well) * free, scale * _tolerated(trap).ravel()
    gram = rows @ rows.mT + tolerated[..., None] ** 2 * np.eye(rows.shape[-2])
    return np.linalg.solve(gram, rows).mT


def _flat(by_well: Floats) -> Floats:
    """Put the constraints (..., W, 8, K) of all wells in one list (..., 8W, K)."""
    return by_well.reshape(*by_well.shape[:-3], -1, by_well.shape[-1])


def _tolerated(trap: LocalTrap) -> Floats:
    """(W, 8): the error of each constraint that is worth a volt, in the units of `_TOLERATED`."""
    driven = np.linalg.norm(trap.axes @ jets.tensor(trap.rf, 2), axis=-1)
    along_null = driven.reshape(-1, *driven.shape[-2:])[0].argmin(axis=-1)
    of_one_well = [_TOLERATED.get(name, _TOLERATED["field"]) for name in NAMES]
    tolerated = np.tile(of_one_well, (len(along_null), 1))
    tolerated[np.arange(len(along_null)), along_null] = _TOLERATED_ALONG_NULL
    return tolerated
