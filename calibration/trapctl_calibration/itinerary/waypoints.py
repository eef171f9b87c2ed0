"""The waypoints along a program's transports, at which a calibration measures the stray field.

The ions rest at each waypoint under the voltages with which a very slow transport would pass it.
They can therefore be measured wherever the compiler can take them: in the soft wells of a merge, in
a crystal that has turned, or in the middle of a junction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import pi

import numpy as np
from scipy.spatial.distance import pdist

from trapctl.arrays import Floats
from trapctl.compiler.voltages.waypoints import parts_of
from trapctl.model.apparatus import Apparatus
from trapctl.model.calibration import waypoint_spacing
from trapctl.ramps.motion import Pose
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Configuration
from trapctl_calibration.compiling import SlowTransports
from trapctl_calibration.itinerary.placements import Placement, home_of, placement_of

_LARGEST_APPROACH = 0.25
"""From one waypoint to the next, no distance between two wells changes by more than this share.
Close wells are shallow, so they are approached in shorter steps."""
_LARGEST_TURN = pi / 8
"""From one waypoint to the next, no crystal turns by more than this many radians."""
_STRIDE = 0.2
"""In steps from one waypoint to the next. The voltages glide straight for only so far, since a
shallow well can vanish midway between two that lie farther apart."""
_SAMPLES_A_STEP = 16
"""A path is searched for its strides at least so finely."""
_NEAR_ENOUGH, _SAME_PLACE = 0.6, 0.02
"""In steps. A path that comes this near to an earlier waypoint needs no new one. Where it ends the
ions may stay for long, and so it has to come as near as the second number."""


@dataclass(frozen=True, eq=False)
class Moment:
    """The wells at one time of a transport."""

    time: float
    """In seconds into the transport's block."""
    placement: Placement
    """Where the ions of each starting well then are."""
    wells: Configuration
    """The groups of ions that then stay together, each at its place."""
    volts: Floats
    """(C,): the voltages that hold them there on the chip as it is drawn."""


@dataclass(frozen=True, eq=False)
class Waypoint:
    """A place on a transport at which the ions are stopped and measured."""

    previous: Placement
    """The waypoint from which they come, a short way off."""
    block: Layer
    """The transport."""
    moments: tuple[Moment, ...]
    """The strides by which they come. The last one ends at the waypoint."""

    @property
    def placement(self) -> Placement:
        """Where the ions of each starting well are."""
        return self.moments[-1].placement

    @property
    def moved(self) -> list[int]:
        """The starting wells that are not where they were at the previous waypoint."""
        return [well for well, pose in enumerate(self.placement) if pose != self.previous[well]]


def waypoints_on(layers: Sequence[Layer], transports: SlowTransports) -> tuple[Waypoint, ...]:
    """Waypoints along the transports of `layers`, in the order of their first visit.

    The placement in which the wells start is not among them. They end before any step that divides
    a starting well, since a placement has only one pose for all of its ions.
    """
    nominal = transports.apparatus
    spacing, here = waypoint_spacing(nominal), home_of(nominal)
    known, waypoints = [here], list[Waypoint]()
    for block in dict.fromkeys(transports.blocks(layers)):
        if not _keeps_wells_whole(block, nominal):
            break
        ends = {track.end for track, _ in block.paths()}
        times, strides = _times(block, spacing, ends), list[Moment]()
        for time, volts in zip(times, transports.volts(block, np.array(times)), strict=True):
            wells = _wells_at(block, time)
            placement = _placement(nominal, wells)
            last = strides[-1].placement if strides else here
            if time not in ends and _steps(last, placement, spacing) < _STRIDE:
                continue
            strides.append(Moment(time, placement, wells, volts))
            if time not in ends and _steps(here, placement, spacing) < 1 - _STRIDE / 2:
                continue
            nearest = min(known, key=lambda other: _steps(other, placement, spacing))
            reach = _SAME_PLACE if time in ends else _NEAR_ENOUGH
            if _steps(nearest, placement, spacing) < reach:
                here = nearest
            else:
                waypoints.append(Waypoint(here, block, tuple(strides)))
                known.append(here := placement)
            strides = []
    return tuple(waypoints)


def _keeps_wells_whole(block: Layer, nominal: Apparatus) -> bool:
    """Whether the ions of each starting well stay together throughout `block`."""
    parts = [set(part.ions) for part in parts_of(block)]
    return all(any(part >= set(group) for part in parts) for group in nominal.start.groups)


def _times(block: Layer, spacing: float, ends: set[float]) -> list[float]:
    """Times into `block` that lie much closer than its waypoints will, with its paths' `ends`."""
    times = set(ends)
    for track, path in block.paths():
        steps = path.length / spacing + abs(path.end.heading - path.start.heading) / _LARGEST_TURN
        # A well is 2.5 times as fast in the middle of its path as on average.
        count = int(_SAMPLES_A_STEP * (2.5 * steps + 10))
        times.update(np.linspace(track.start, track.end, count, endpoint=False).tolist())
    return sorted(times)


def _wells_at(block: Layer, time: float) -> Configuration:
    """The groups of ions that stay together in `block`, where they are at a `time` into it."""
    poses = block.poses(np.array([time]))[0]
    parts = [part.at(Pose(*poses[part.modes[0]].tolist())) for part in parts_of(block)]
    return block.start.with_wells(parts)


def _placement(nominal: Apparatus, wells: Configuration) -> Placement:
    """The pose of each starting well's ions among `wells`, in which they may have joined others."""
    poses = []
    for group in nominal.start.groups:
        well = next(well for well in wells.wells if group[0] in well.ions)
        if len(well.ions) == len(group):
            poses.append(well.pose)
        else:
            x, _, z = nominal.places(wells)[list(group)].mean(axis=0)
            centre_x = nominal.centres([well])[0, 0]
            poses.append(Pose(well.x + x - centre_x, z, well.heading))
    return placement_of(poses)


def _steps(first: Placement, second: Placement, spacing: float) -> float:
    """How far two placements lie apart, in the longest steps from one waypoint to the next."""
    one, other = np.array(first), np.array(second)
    moves = np.linalg.norm((other - one)[:, :2], axis=1) / spacing
    turns = np.abs(other - one)[:, 2] / _LARGEST_TURN
    approaches = np.abs(np.log(pdist(other[:, :2]) / pdist(one[:, :2]))) / _LARGEST_APPROACH
    return float(np.concatenate([moves, turns, approaches]).max())
