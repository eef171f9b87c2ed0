"""Voltages for ions that travel.

At each time, the eight constraints of a well are set where its ions are meant to be, with the force
m q̈ added to the field. The voltages depart as little as that needs from a plain blend of the holds
on either side. Where the limits do not allow every constraint, the lesser curvatures give way
first, and the fields last: the ions keep to their path as long as they are held at all.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.interpolate import make_interp_spline

from trapctl.arrays import Floats
from trapctl.compiler.voltages.constraints import (
    COMPUTING,
    CROSS,
    FIELD_UNIT,
    FIELDS,
    NAMES,
    SECOND,
    Reach,
    constraint_rows,
    exact_targets,
)
from trapctl.compiler.voltages.envelope import Envelope
from trapctl.errors import InputError, TooFastError, UnreachableError
from trapctl.model.apparatus import Apparatus
from trapctl.ramps.motion import Transport
from trapctl.ramps.profiles import smooth_step
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Well
from trapctl.trap.crystal import crystal_at
from trapctl.trap.local import LocalTrap
from trapctl.trap.null import find_sites
from trapctl.units import ANGULAR_MHZ, NM, UM

_NODES_PER_TRACK = 48
_NODE_DISTANCE = 1 * UM
"""On average. The voltages are solved at such nodes, and interpolated."""
_NULL_DISTANCE = 4 * UM
_MAX_NULL_SLOPE = 0.3
_DAMPINGS = np.geomspace(1e-3, 100, 21)
_HEADROOM_SHARE = 0.85
"""The rest of the limits is left for pre-distortion."""
_SOFTEST = 0.05 * ANGULAR_MHZ
_ON_THE_PATH = 300 * NM
_WEIGHTS = {"field": 3000.0, "computing": 100.0, "second": 10.0, "cross": 1.0, "in a range": 0.1}


@dataclass(frozen=True, eq=False)
class _Path:
    """The constraints at K nodes in time, on P groups of ions."""

    parts: list[Well]
    trap: LocalTrap
    acceleration: Floats
    """(K, P, 3)."""
    blend: Floats
    """(K, C): the voltages that would be played if no constraint mattered."""
    rows: Floats
    """(K, P, 8, C)."""
    misses: Floats
    """(K, P, 8): what `blend` lacks, for ions that do not accelerate."""
    weights: Floats
    """(P, 8)."""


def travelling_volts(
    apparatus: Apparatus, envelope: Envelope, block: Layer, times: Floats, ends: Floats
) -> Floats:
    """The voltages (T, C) at `times` (T,) into `block`, between the holds at `ends` (2, C).

    They keep within `envelope` in the lab of `apparatus`.
    """
    first = min(track.start for track in block.tracks)
    last = max(track.end for track in block.tracks)
    nodes = np.linspace(first, last, _node_count(block, last - first))
    path = _path(apparatus, block, nodes, ends)
    volts, trouble = _solved(path, envelope, path.acceleration)
    if trouble:
        if slowly := _solved(path, envelope, 0 * path.acceleration)[1]:
            raise UnreachableError(slowly)
        raise TooFastError(trouble)
    return np.asarray(make_interp_spline(nodes, volts, k=5)(np.clip(times, first, last)))


def null_line(apparatus: Apparatus, well: Well, z: Floats) -> Floats:
    """The points (T, 3) of the RF null above `z` (T,), on the line that `well` follows."""
    count = ceil(np.ptp(z) / _NULL_DISTANCE) + 6 if np.ptp(z) else 1
    feet = np.zeros((count, 3)) + np.array([well.x, 0, 0])
    feet[:, 2] = np.linspace(z.min(), z.max(), count)
    free = np.full(count, apparatus.free_x[apparatus.homes[well.ions[0]]])
    try:
        nulls = find_sites(apparatus.electrodes, feet, free, [well.ions[0]] * count)
    except InputError as error:
        raise UnreachableError(f"ion {well.ions[0]} cannot travel that way: {error}") from None
    if count == 1:
        return np.repeat(nulls, len(z), axis=0)
    broken = np.abs(np.diff(nulls - feet, axis=0)).max(axis=1) > _MAX_NULL_SLOPE * _NULL_DISTANCE
    if broken.any():
        raise UnreachableError(
            f"the RF null under ion {well.ions[0]} breaks off or turns away near z = "
            f"{feet[broken.argmax(), 2] / UM:.0f} µm. Ions travel only along a null that runs "
            "along z: junctions are out of scope."
        )
    return np.asarray(make_interp_spline(feet[:, 2], nulls, k=5)(z))


def _node_count(block: Layer, length: float) -> int:
    rates = [_NODES_PER_TRACK / track.profile.duration for track in block.tracks]
    rates += [
        abs(profile.z_end - profile.z_start) / _NODE_DISTANCE / profile.duration
        for profile in (track.profile for track in block.tracks)
        if isinstance(profile, Transport)
    ]
    return ceil(max(rates) * length) + 1


def _parts(block: Layer) -> list[Well]:
    """The groups of ions that stay together: each merged or split well counts by its pieces."""
    wells = sorted([*block.start.wells, *block.end.wells], key=lambda well: len(well.ions))
    parts: list[Well] = []
    for well in wells:
        if all(set(part.ions).isdisjoint(well.ions) for part in parts):
            parts.append(well)
    return parts


def _path(apparatus: Apparatus, block: Layer, nodes: Floats, ends: Floats) -> _Path:
    parts = _parts(block)
    modes, groups = [part.modes[0] for part in parts], [part.ions for part in parts]
    step = (nodes[1] - nodes[0]) / 8
    z = block.z(np.concatenate([nodes - step, nodes, nodes + step]))[:, modes]
    lines = [null_line(apparatus, part, own) for part, own in zip(parts, z.T, strict=True)]
    before, sites, after = np.split(np.stack(lines, axis=1), 3)
    trap = apparatus.lumped_trap(groups, sites)

    reach = Reach.of(apparatus.lumped_trap(groups, sites[0]), parts, apparatus.confinement)
    squares = block.omega_squared(nodes)[:, modes]
    targets = exact_targets(trap, squares, reach.second_squared(squares))
    weights = _weights(apparatus, reach)
    # While wells merge or split, their curvatures just go over from the one hold's to the other's.
    whole = set(block.start.groups) & set(block.end.groups)
    regrouping = np.array([group not in whole for group in groups])
    targets[:, regrouping, COMPUTING:] = 0
    weights[regrouping, COMPUTING] = weights[regrouping, SECOND] = _WEIGHTS["second"]

    # The holds are exact for the whole crystal, and rounded. What they add is blended too.
    rows = constraint_rows(trap)
    shares = np.stack([_progress(block, nodes, {mode}) for mode in modes], axis=1)[..., None]
    added = rows[0] @ ends[0] - targets[0], rows[-1] @ ends[1] - targets[-1]
    targets += (1 - shares) * added[0] + shares * added[1]
    blend = ends[0] + _progress(block, nodes, set(modes))[:, None] * (ends[1] - ends[0])
    misses = targets - (rows @ blend[:, None, :, None])[..., 0]
    acceleration = (before - 2 * sites + after) / step**2
    acceleration[[0, -1]] = 0
    return _Path(parts, trap, acceleration, blend, rows, misses, weights)


def _progress(block: Layer, times: Floats, modes: set[int]) -> Floats:
    """From 0 to 1 while these `modes` travel, or else while any do."""
    travels = [track for track in block.tracks if isinstance(track.profile, Transport)]
    own = [track for track in travels if track.mode in modes] or travels
    start, end = min(track.start for track in own), max(track.end for track in own)
    return smooth_step((times - start) / (end - start))


def _weights(apparatus: Apparatus, reach: Reach) -> Floats:
    confinement, weights = apparatus.confinement, np.empty((len(reach.total), len(NAMES)))
    ranges = np.array([confinement.xy_mhz2, confinement.xz_mhz2, confinement.yz_mhz2]) > 0
    weights[:, FIELDS] = _WEIGHTS["field"]
    weights[:, COMPUTING] = _WEIGHTS["computing"]
    weights[:, SECOND] = _WEIGHTS["second"]
    weights[:, CROSS] = np.where(ranges, _WEIGHTS["in a range"], _WEIGHTS["cross"])
    return weights


def _solved(path: _Path, envelope: Envelope, acceleration: Floats) -> tuple[Floats, str]:
    """The least damped solution (K, C) that keeps within the limits, and what is wrong with it."""
    misses = path.misses.copy()
    misses[..., FIELDS] -= (path.trap.axes @ acceleration[..., None])[..., 0] / FIELD_UNIT
    rows = (path.rows * path.weights[..., None] * envelope.free).reshape(
        len(misses), -1, len(envelope.free)
    )
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    wanted = np.vecdot(left.mT, (misses * path.weights).reshape(len(misses), 1, -1))
    middle, room = (envelope.low + envelope.high) / 2, (envelope.high - envelope.low) / 2
    room = np.maximum(_HEADROOM_SHARE * room, np.abs(path.blend - middle).max(axis=0) + 1e-3)
    for damping in _DAMPINGS:
        volts = path.blend + np.vecdot(
            right.mT, (wanted * values / (values**2 + damping**2))[:, None]
        )
        if (np.abs(volts - middle) <= room).all():
            break
    left_over = misses - (path.rows @ (volts - path.blend)[:, None, :, None])[..., 0]
    return volts, _trouble(path, volts, left_over[..., FIELDS]) or envelope.too_high(volts) or ""


def _trouble(path: _Path, volts: Floats, fields: Floats) -> str:
    """Where `volts`, which miss by `fields` (K, P, 3), first fail to hold some ions."""
    trap = path.trap
    stiffness = crystal_at(trap, trap.potential(volts), np.zeros(trap.sites.shape)).stiffness
    softest = np.linalg.eigvalsh(stiffness)[..., 0]
    pushed = np.linalg.norm(fields, axis=-1) * FIELD_UNIT > _ON_THE_PATH * softest
    lost = (softest < _SOFTEST**2) | pushed
    if not lost.any():
        return ""
    node, part = np.argwhere(lost)[0]
    return (
        f"the well of ion {path.parts[part].ions[0]} is lost near z = "
        f"{trap.sites[node, part, 2] / UM:.1f} µm: no voltages within the limits hold it there."
    )
