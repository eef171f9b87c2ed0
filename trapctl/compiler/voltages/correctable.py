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

from trapctl.arrays import Bools, Floats
from trapctl.compiler.voltages.constraints import (
    COMPUTING,
    CROSS,
    NAMES,
    SECOND,
    constraint_rows,
    constraint_weights,
    unit_potentials,
)
from trapctl.model.apparatus import Apparatus
from trapctl.ramps.profiles import smooth_step
from trapctl.trap import jets
from trapctl.trap.local import LocalTrap

_WEAKEST = {"confining": 0.008, "across": 0.06, "tilting": 0.1}
"""For each kind of constraint, in order of importance: a combination is corrected in full if a volt
does this much to it, as a share of what a volt does to a well's own frequency. Below a third of
that it is left alone. On a chip with 80 µm segments and 50 V/m of stray field, each kind then takes
up to about a volt."""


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

    Each kind of constraint gets the voltages that those before it leave free. Among them it has the
    damped inverse Σ f(s) v uᵀ/s, with a smooth step f from 0 to 1 in the singular value s. The step
    keeps the voltages smooth in time as wells travel.
    """
    by_well = constraint_rows(drawn)
    scale = np.linalg.norm(by_well[..., COMPUTING, :], axis=-1).mean(axis=-1)[..., None]
    rows = by_well.reshape(*by_well.shape[:-3], -1, by_well.shape[-1])
    errors = np.eye(rows.shape[-2])
    volts = np.zeros(rows.mT.shape)
    for kind, members in _kinds(drawn).items():
        own = rows[..., members, :]
        free = own - own @ volts @ rows
        left, values, right = np.linalg.svd(free, full_matrices=False)
        share = smooth_step(1.5 * values / (_WEAKEST[kind] * scale) - 0.5)
        inverse = right.mT * (share / np.where(share > 0, values, 1.0))[..., None, :] @ left.mT
        volts = volts + (inverse - volts @ (rows @ inverse)) @ (errors[members] - own @ volts)
    return np.asarray(rows @ volts)


def _kinds(trap: LocalTrap) -> dict[str, Bools]:
    """Which of the 8W constraints are of each kind in `_WEAKEST`."""
    driven = np.linalg.norm(trap.axes @ jets.tensor(trap.rf, 2), axis=-1)
    along_null = driven.reshape(-1, *driven.shape[-2:])[0].argmin(axis=-1)
    confining, tilting = np.zeros((2, len(along_null), len(NAMES)), bool)
    confining[np.arange(len(along_null)), along_null] = True
    confining[:, [COMPUTING, SECOND]] = True
    tilting[:, CROSS] = True
    across = ~(confining | tilting)
    return {"confining": confining.ravel(), "across": across.ravel(), "tilting": tilting.ravel()}
