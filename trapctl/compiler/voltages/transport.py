"""Voltages for ions that travel.

At each time, the eight constraints of a well are set where its ions are meant to be, with the force
m q̈ added to the field. The voltages depart as little as that needs from a plain blend of the holds
on either side. Where the limits do not allow every constraint, the lesser curvatures give way
first, and the fields last: the ions keep to their path as long as they are held at all.

A crystal counts as one particle. Unless it merges or splits, the curvatures are also kept even
along it where that costs little, or else passing electrodes would mix its modes.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.interpolate import make_interp_spline

from trapctl.arrays import Bools, Floats
from trapctl.compiler.timing import Timing
from trapctl.compiler.voltages.compromise import compromises
from trapctl.compiler.voltages.constraints import (
    COMPUTING,
    CROSS,
    CURVATURE_UNIT,
    FIELD_UNIT,
    FIELDS,
    NAMES,
    SECOND,
    Reach,
    constraint_rows,
    curvature_changes,
    exact_targets,
)
from trapctl.compiler.voltages.envelope import Envelope
from trapctl.compiler.voltages.pace import adiabatic_time, slewing_time
from trapctl.errors import InputError, TooFastError, UnreachableError
from trapctl.model.apparatus import Apparatus
from trapctl.ramps.motion import Transport
from trapctl.ramps.profiles import smooth_step
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Well
from trapctl.trap.crystal import crystal_at
from trapctl.trap.local import LocalTrap
from trapctl.trap.null import find_on_line
from trapctl.units import ANGULAR_MHZ, NM, UM

_NODES_PER_TRACK = 48
_NODE_DISTANCE = 1 * UM
"""On average. The voltages are solved at such nodes, and interpolated."""
_NULL_DISTANCE = 4 * UM
_MAX_NULL_SLOPE = 0.3
_HEADROOM_SHARE = 0.85
"""The rest of the limits is left for pre-distortion."""
_GRAZING = 2e-3
"""A hold may lie at a limit. Beside it, this share of the range may be cut off a sample."""
_SOFTEST = 0.05 * ANGULAR_MHZ
_FIRM = 0.5
"""Wells that keep this share of their lowest frequency on the way need no higher voltages."""
_WORTHWHILE = 1.1
"""Nor are those worth it for less than this gain in that frequency."""
_ON_THE_PATH = 300 * NM
_WEIGHTS = {"field": 3000.0, "computing": 100.0, "second": 10.0, "cross": 1.0, "in a range": 0.1}
_REGROUPING_WEIGHTS = {"own": 10.0, "cross": 3.0}
"""A cross curvature c lowers a soft mode's ω² by c²/ω_radial², so there it counts for more."""
_EVENNESS = 0.02
"""What a curvature's change along a crystal counts for, beside the curvature itself."""


@dataclass(frozen=True, eq=False)
class _Path:
    """The constraints at K nodes in time, on P groups of ions."""

    nodes: Floats
    parts: list[Well]
    trap: LocalTrap
    acceleration: Floats
    """(K, P, 3)."""
    blend: Floats
    """(K, C): the voltages that would be played if no constraint mattered."""
    rows: Floats
    """(K, P, R, C): the eight of `NAMES`, and for crystals then the `curvature_changes`."""
    misses: Floats
    """(K, P, R): what `blend` lacks, for ions that do not accelerate."""
    weights: Floats
    """(P, R)."""


@dataclass(frozen=True, eq=False)
class _Solution:
    volts: Floats
    """(K, C)."""
    omega: Floats
    """(K, 3P): the normal modes of the groups, rising. One that is not confined counts as zero."""
    trouble: str


def travelling_volts(
    apparatus: Apparatus, envelope: Envelope, block: Layer, times: Floats, ends: Floats
) -> Floats:
    """The voltages (T, C) at `times` (T,) into `block`, between the holds at `ends` (2, C).

    They keep within `envelope` in the lab of `apparatus`.
    """
    path = _path(apparatus, block, ends)
    solution = _solved(path, envelope, path.acceleration)
    if solution.trouble:
        _at_leisure(path, envelope)
        raise TooFastError(solution.trouble)
    spline = make_interp_spline(path.nodes, solution.volts, k=5)
    return np.asarray(spline(np.clip(times, path.nodes[0], path.nodes[-1])))


def travelling_time(
    apparatus: Apparatus, envelope: Envelope, block: Layer, ends: Floats, timing: Timing
) -> float:
    """The least time that is good for the tracks of `block`, which all last equally long.

    The other arguments are those of `travelling_volts`, and the hardware's `timing`.
    """
    path = _path(apparatus, block, ends)
    solution, farthest = _at_leisure(path, envelope), np.ptp(path.trap.sites[..., 2], axis=0).max()
    least = timing.default_journey(float(farthest), float(solution.omega.min()))
    return adiabatic_time(solution.omega, max(least, slewing_time(solution.volts, envelope)))


def within_limits(envelope: Envelope, volts: Floats, ends: Floats) -> Floats:
    """The samples `volts` (T, C) between the holds at `ends` (2, C), kept within `envelope`.

    What little is cut off beside a hold at a limit is cancelled with the journey's other kicks.
    """
    kept = volts.clip(
        np.minimum(envelope.low, ends.min(axis=0)), np.maximum(envelope.high, ends.max(axis=0))
    )
    grazing = np.abs(kept - volts) <= _GRAZING * (envelope.high - envelope.low) + 1e-7
    if not grazing.all():
        raise TooFastError(f"on the way, {envelope.too_high(volts)}.")
    if breach := envelope.too_fast(np.vstack([ends[0], kept, ends[1]])):
        raise TooFastError(f"on the way, {breach}.")
    return kept


def null_line(apparatus: Apparatus, well: Well, z: Floats) -> Floats:
    """The points (T, 3) of the RF null above `z` (T,), on the line that `well` follows."""
    if not np.ptp(z):
        return np.repeat(apparatus.centres([replace(well, z=z[0])]), len(z), axis=0)
    count = ceil(np.ptp(z) / _NULL_DISTANCE) + 6
    feet = np.zeros((count, 3)) + np.array([well.x, 0, 0])
    feet[:, 2] = np.linspace(z.min(), z.max(), count)[:: -1 if z[0] > z[-1] else 1]
    free = np.full(count, apparatus.free_x[apparatus.homes[well.ions[0]]])
    try:
        nulls = find_on_line(apparatus.electrodes, feet, free, [well.ions[0]] * count)
    except InputError as error:
        raise UnreachableError(f"ion {well.ions[0]} cannot travel that way: {error}") from None
    broken = np.abs(np.diff(nulls - feet, axis=0)).max(axis=1) > _MAX_NULL_SLOPE * _NULL_DISTANCE
    if broken.any():
        raise UnreachableError(
            f"the RF null under ion {well.ions[0]} breaks off or turns away near z = "
            f"{feet[broken.argmax(), 2] / UM:.0f} µm. Ions travel only along a null that runs "
            "along z: junctions are out of scope."
        )
    rising = np.argsort(feet[:, 2])
    return np.asarray(make_interp_spline(feet[rising, 2], nulls[rising], k=5)(z))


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


def _path(apparatus: Apparatus, block: Layer, ends: Floats) -> _Path:
    first = min(track.start for track in block.tracks)
    last = max(track.end for track in block.tracks)
    nodes = np.linspace(first, last, _node_count(block, last - first))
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
    weights[regrouping, COMPUTING] = weights[regrouping, SECOND] = _REGROUPING_WEIGHTS["own"]
    weights[regrouping, CROSS] = _REGROUPING_WEIGHTS["cross"]

    # The holds are exact for the whole crystal, and rounded. What they add is blended too.
    rows = constraint_rows(trap)
    shares = np.stack([_progress(block, nodes, {mode}) for mode in modes], axis=1)[..., None]
    added = rows[0] @ ends[0] - targets[0], rows[-1] @ ends[1] - targets[-1]
    targets += (1 - shares) * added[0] + shares * added[1]
    # Within its range, a hold may be soft or tilted. A merge or a split needs all its firmness.
    ranged = _ranged(apparatus, reach) & regrouping[:, None]
    firm = np.zeros(ranged.shape)
    firm[:, SECOND] = np.nan_to_num(reach.second.mean(axis=1)) / CURVATURE_UNIT
    targets += ranged * np.sin(np.pi * shares) ** 2 * (firm - targets)

    if any(len(group) > 1 for group in whole):
        lengths, gaps = _lengths_and_gaps(apparatus, block, ends[0], parts)
        changes = curvature_changes(trap, lengths * ~regrouping)
        even = _even_targets(changes, ends, nodes, shares, gaps)
        rows, targets = np.concatenate([rows, changes], -2), np.concatenate([targets, even], -1)
        weights = np.hstack([weights, np.tile(_EVENNESS * weights[:, COMPUTING:], 2)])
    blend = ends[0] + _progress(block, nodes, set(modes))[:, None] * (ends[1] - ends[0])
    misses = targets - (rows @ blend[:, None, :, None])[..., 0]
    acceleration = (before - 2 * sites + after) / step**2
    acceleration[[0, -1]] = 0
    return _Path(nodes, parts, trap, acceleration, blend, rows, misses, weights)


def _lengths_and_gaps(
    apparatus: Apparatus, block: Layer, volts: Floats, parts: list[Well]
) -> tuple[Floats, Floats]:
    """The rms length (P,) of `parts` at the first `volts`, and the Δω of their first two modes."""
    places = apparatus.places(block.start)
    modes = apparatus.settled(volts, places).modes(block.start.groups)
    omega = np.sqrt(modes.omega_squared[:, 0])
    lengths = [places[list(part.ions), 2].std() for part in parts]
    gaps = [np.ptp(omega[list(part.ions[:2])]) or np.inf for part in parts]
    return np.array(lengths), np.array(gaps)


def _even_targets(
    changes: Floats, ends: Floats, nodes: Floats, shares: Floats, gaps: Floats
) -> Floats:
    """What the curvatures' `changes` (K, P, 10, C) should be, on the way between the holds `ends`.

    The first is the slope of the computing curvature. It mixes a crystal's first two modes, which
    lie `gaps` Δω apart, by an angle θ that differs from hold to hold. A state follows θ(t) if it is
    given θ + θ̈/Δω², just as an ion follows q(t) in a well at q + q̈/ω².
    """
    first, last = changes[0] @ ends[0], changes[-1] @ ends[1]
    bend = np.gradient(np.gradient(shares[..., 0], nodes, axis=0), nodes, axis=0)
    bend[[0, -1]] = 0
    targets = first + shares * (last - first)
    targets[..., 0] += bend / gaps**2 * (last - first)[:, 0]
    return np.asarray(targets)


def _progress(block: Layer, times: Floats, modes: set[int]) -> Floats:
    """From 0 to 1 while these `modes` travel, or else while any do."""
    travels = [track for track in block.tracks if isinstance(track.profile, Transport)]
    own = [track for track in travels if track.mode in modes] or travels
    start, end = min(track.start for track in own), max(track.end for track in own)
    return smooth_step((times - start) / (end - start))


def _ranged(apparatus: Apparatus, reach: Reach) -> Bools:
    """(P, 8): the cross and axial curvatures that the setup gives a range."""
    limits, ranged = apparatus.confinement, np.zeros((len(reach.total), len(NAMES)), bool)
    ranged[:, CROSS] = limits.xy_mhz2, limits.xz_mhz2, limits.yz_mhz2
    ranged[:, SECOND] = ~reach.axial & (reach.second[:, 0] < reach.second[:, 1])
    return ranged


def _weights(apparatus: Apparatus, reach: Reach) -> Floats:
    weights = np.where(_ranged(apparatus, reach), _WEIGHTS["in a range"], _WEIGHTS["cross"])
    weights[:, FIELDS] = _WEIGHTS["field"]
    weights[:, COMPUTING] = _WEIGHTS["computing"]
    weights[:, SECOND] = _WEIGHTS["second"]
    return weights


def _at_leisure(path: _Path, envelope: Envelope) -> _Solution:
    """The solution for ions that travel very slowly. If that fails, no duration will help."""
    solution = _solved(path, envelope, 0 * path.acceleration)
    if solution.trouble:
        raise UnreachableError(
            f"{solution.trouble} No duration helps. It takes wider [limits], more electrodes that "
            "can change, or another place: `trapctl trap` shows where a well can be held."
        )
    return solution


def _solved(path: _Path, envelope: Envelope, acceleration: Floats) -> _Solution:
    """The gentlest voltages within the limits that hold the ions firmly, or else the firmest."""
    misses, free = path.misses.copy(), envelope.free
    misses[..., FIELDS] -= (path.trap.axes @ acceleration[..., None])[..., 0] / FIELD_UNIT
    rows = (path.rows * path.weights[..., None])[..., free].reshape(len(misses), -1, free.sum())
    wanted = (misses * path.weights).reshape(len(misses), -1)
    middle, room = (envelope.low + envelope.high) / 2, (envelope.high - envelope.low) / 2
    needed = np.abs(path.blend - middle).max(axis=0)
    room = np.maximum(_HEADROOM_SHARE * room, needed + _GRAZING * room / 2)
    low, high = ((middle + side * room - path.blend)[:, free] for side in (-1, 1))

    best = None
    for change in compromises(rows, wanted, low, high):
        volts = path.blend.copy()
        volts[:, free] += change
        left_over = misses - (path.rows @ (volts - path.blend)[:, None, :, None])[..., 0]
        found = _judged(path, volts, left_over[..., FIELDS])
        if best is None or best.trouble or found.omega.min() > _WORTHWHILE * best.omega.min():
            best = found
        if not best.trouble and best.omega.min() > _FIRM * best.omega[[0, -1]].min():
            break
    assert best is not None
    return best


def _judged(path: _Path, volts: Floats, fields: Floats) -> _Solution:
    """How `volts`, which miss by `fields` (K, P, 3), hold the ions, and where they first fail."""
    trap = path.trap
    crystal = crystal_at(trap, trap.potential(volts), np.zeros(trap.sites.shape))
    weights = np.repeat(trap.mass_weights, 3)
    stiffness = crystal.hessian * weights[:, None] / weights
    squares = np.linalg.eigvalsh(stiffness)
    own = np.linalg.eigvalsh(crystal.stiffness)[..., 0]
    lost = np.linalg.norm(fields, axis=-1) * FIELD_UNIT > _ON_THE_PATH * own
    if (soft := squares[:, 0] < _SOFTEST**2).any():
        node = soft.argmax()
        lost[node, np.abs(np.linalg.eigh(stiffness[node])[1][:, 0]).argmax() // 3] = True

    trouble = ""
    if lost.any():
        node, part = np.argwhere(lost)[0]
        trouble = (
            f"the well of ion {path.parts[part].ions[0]} is lost near z = "
            f"{trap.sites[node, part, 2] / UM:.1f} µm: no voltages within the limits hold it there."
        )
    return _Solution(volts, np.sqrt(squares.clip(0)), trouble)
