"""What the voltages must do at each waypoint of wells that travel.

The eight constraints of a well (three fields and five curvatures) are set where its ions are meant
to be. Each has a weight, which says how late it gives way when the limits do not allow them all.

A crystal counts as one particle. Unless it merges or splits, the curvatures are also kept even
along it where that costs little, or else passing electrodes would mix its modes.
"""

from dataclasses import dataclass, replace

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.compiler.voltages.constraints import (
    COMPUTING,
    CROSS,
    CURVATURE_UNIT,
    FIELDS,
    NAMES,
    SECOND,
    Reach,
    constraint_rows,
    curvature_changes,
    exact_targets,
)
from trapctl.compiler.voltages.correctable import correctable_trap, leaves_errors
from trapctl.compiler.voltages.waypoints import Waypoints, find_waypoints
from trapctl.model.apparatus import Apparatus
from trapctl.ramps.profiles import smooth_step
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Well
from trapctl.trap.local import LocalTrap

_WEIGHTS = {"field": 3000.0, "computing": 100.0, "second": 10.0, "cross": 1.0, "in a range": 0.1}
"""Only their order matters much. A wrong field throws the ions off their path, a wrong computing
curvature spoils their state, and the other curvatures only stir modes that carry none."""
_REGROUPING_WEIGHTS = {"own": 10.0, "cross": 3.0}
"""A cross curvature c lowers a soft mode's ω² by c²/ω_radial², so in a merge it counts for more."""
_FAINT = 1e-12
"""Particles with this share of the ions' mass and charge feel the same trap, but not each other."""
_EVENNESS = 0.02
"""What a curvature's change along a crystal counts for, beside the curvature itself. It is small,
since few chips have the electrodes to set these changes too."""


@dataclass(frozen=True, eq=False)
class PathConstraints:
    """R constraints rows @ (volts − blend) = residuals, on P groups of ions at K waypoints."""

    waypoints: Waypoints
    trap: LocalTrap
    """The trap at the waypoints, with each group as one particle and with all of its errors."""
    blend: Floats
    """(K, C): a smooth step from the voltages of one hold to those of the other."""
    rows: Floats
    """(K, P, R, C): the eight of `NAMES`, and for crystals then the `curvature_changes`."""
    residuals: Floats
    """(K, P, R): what `blend` lacks, for ions that do not accelerate."""
    weights: Floats
    """(P, R)."""


def path_constraints(apparatus: Apparatus, block: Layer, ends: Floats) -> PathConstraints:
    """Set up the constraints of `block`, between holds with the voltages `ends` (2, C)."""
    waypoints = find_waypoints(apparatus, block)
    times, parts, sites = waypoints.times, waypoints.parts, waypoints.sites
    modes, groups = [part.modes[0] for part in parts], [part.ions for part in parts]
    frames = waypoints.frames
    trap = correctable_trap(apparatus, groups, sites, frames)

    at_start = apparatus.lumped_trap(groups, sites[0], frames[0])
    reach = Reach.of(at_start, parts, apparatus.confinement)
    squares = block.omega_squared(times)[:, modes]
    targets = exact_targets(trap, squares, reach.second_squared(squares))
    weights = _weights(apparatus, reach)
    # While wells merge or split, their curvatures just go over from the one hold's to the other's.
    whole = set(block.start.groups) & set(block.end.groups)
    regrouping = np.array([group not in whole for group in groups])
    shared_forms = [_shared_form(block, part) for part in parts]
    if regrouping.any() or any(shared_forms):
        # These are the targets without the other ions' push. Beside the curvatures that are asked
        # for, they have only what undoes the stray ones.
        faint = replace(trap, masses=_FAINT * trap.masses, charges=_FAINT * trap.charges)
        alone = exact_targets(faint, squares, reach.second_squared(squares))
        repulsions = alone[..., SECOND] - targets[..., SECOND]
        alone[..., SECOND] -= reach.second_squared(squares) / CURVATURE_UNIT
        targets[:, regrouping, COMPUTING:] = alone[:, regrouping, COMPUTING:]
    weights[regrouping, COMPUTING] = weights[regrouping, SECOND] = _REGROUPING_WEIGHTS["own"]
    weights[regrouping, CROSS] = _REGROUPING_WEIGHTS["cross"]
    # Ions that come to share a well keep their own computing curvatures, and merge in the others.
    for place, shared in enumerate(shared_forms):
        if shared:
            change = _axial_change(apparatus, shared, repulsions[:, place])
            targets[:, place, SECOND] = alone[:, place, SECOND] + change
            weights[place, SECOND] = _REGROUPING_WEIGHTS["own"]
            weights[place, CROSS] = _REGROUPING_WEIGHTS["cross"]
            regrouping[place] = True

    # The holds are exact for the whole crystal, and rounded. What that adds is blended too.
    rows = constraint_rows(trap)
    shares = np.stack([_progress(block, times, {mode}) for mode in modes], axis=1)[..., None]
    added = rows[0] @ ends[0] - targets[0], rows[-1] @ ends[1] - targets[-1]
    targets += (1 - shares) * added[0] + shares * added[1]
    # Within its range, a hold may be soft or tilted. A merge or a split needs all its firmness.
    ranged = _ranged(apparatus, reach) & regrouping[:, None]
    firm = np.zeros(ranged.shape)
    firm[:, SECOND] = np.nan_to_num(reach.second.mean(axis=1)) / CURVATURE_UNIT
    targets += ranged * np.sin(np.pi * shares) ** 2 * (firm - targets)

    if any(len(group) > 1 for group in whole):
        lengths, gaps = _lengths_and_gaps(apparatus, block, ends[0], parts)
        changes = curvature_changes(trap, waypoints.lines * (lengths * ~regrouping)[:, None])
        even = _even_targets(changes, ends, times, shares, gaps)
        rows, targets = np.concatenate([rows, changes], -2), np.concatenate([targets, even], -1)
        weights = np.hstack([weights, np.tile(_EVENNESS * weights[:, COMPUTING:], 2)])
    blend = ends[0] + _progress(block, times, set(modes))[:, None] * (ends[1] - ends[0])
    residuals = targets - (rows @ blend[:, None, :, None])[..., 0]
    real = apparatus.lumped_trap(groups, sites, frames) if leaves_errors(apparatus) else trap
    return PathConstraints(waypoints, real, blend, rows, residuals, weights)


def _shared_form(block: Layer, part: Well) -> Well | None:
    """The shared well that `part` is before `block`, or becomes during it, if there is one."""
    arrivals = (track.arrives_as for track in block.tracks if track.mode == part.modes[0])
    return next((well for well in (part, *arrivals) if well and well.is_shared), None)


def _axial_change(apparatus: Apparatus, shared: Well, repulsion: Floats) -> Floats:
    """How (K,) the electrodes' axial curvature at an ion changes on its way into a `shared` well.

    `repulsion` (K,) is the other ion's part of its axial curvature, which goes as 1/d³. Two ions in
    one harmonic well get just as much from the electrodes. The change is linear in the distance d.
    """
    distance = np.abs(repulsion) ** (-1 / 3)
    nearness = (distance.max() - distance) / np.ptp(distance)
    together = max(repulsion.max(), (shared.axial or 0.0) ** 2 / CURVATURE_UNIT)
    apart = np.mean(np.square(apparatus.confinement.axial_range)) / CURVATURE_UNIT
    return np.asarray(nearness * (together - apart))


def _lengths_and_gaps(
    apparatus: Apparatus, block: Layer, volts: Floats, parts: list[Well]
) -> tuple[Floats, Floats]:
    """Each part's rms length (P,) before `block`, and the Δω (P,) between its first two modes."""
    places = apparatus.places(block.start)
    modes = apparatus.settled(volts, places).modes(block.start.groups, block.start.ion_frames)
    omega = np.sqrt(modes.omega_squared[:, 0])
    lengths = [np.linalg.norm(places[list(part.ions)].std(axis=0)) for part in parts]
    gaps = [np.ptp(omega[list(part.ions[:2])]) or np.inf for part in parts]
    return np.array(lengths), np.array(gaps)


def _even_targets(
    changes: Floats, ends: Floats, times: Floats, shares: Floats, gaps: Floats
) -> Floats:
    """What the curvatures' `changes` (K, P, 10, C) should be, on the way between the holds `ends`.

    The first is the slope of the computing curvature. It mixes a crystal's first two modes, which
    lie `gaps` Δω apart, by an angle θ that differs from hold to hold. A state follows θ(t) if it is
    given θ + θ̈/Δω², just as an ion follows q(t) in a well at q + q̈/ω².
    """
    first, last = changes[0] @ ends[0], changes[-1] @ ends[1]
    bend = np.gradient(np.gradient(shares[..., 0], times, axis=0), times, axis=0)
    bend[[0, -1]] = 0
    targets = first + shares * (last - first)
    targets[..., 0] += bend / gaps**2 * (last - first)[:, 0]
    return np.asarray(targets)


def _progress(block: Layer, times: Floats, modes: set[int]) -> Floats:
    """A smooth step from 0 to 1 while these `modes` travel, or else while any do."""
    travels = [track for track, _ in block.paths()]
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
    """(P, 8): the weight of each constraint on a well that stays whole."""
    weights = np.where(_ranged(apparatus, reach), _WEIGHTS["in a range"], _WEIGHTS["cross"])
    weights[:, FIELDS] = _WEIGHTS["field"]
    weights[:, COMPUTING] = _WEIGHTS["computing"]
    weights[:, SECOND] = _WEIGHTS["second"]
    return weights
