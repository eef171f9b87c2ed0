"""The times at which voltages are solved while wells travel, and where the wells are then.

Solving every sample would be too slow, so the voltages are solved at waypoints and interpolated.
The number of waypoints follows from the length of the path, whatever its duration.
"""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from trapctl.arrays import Floats
from trapctl.errors import InputError, UnreachableError
from trapctl.model.apparatus import Apparatus
from trapctl.ramps.motion import Path
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Well, mode_axes, turned
from trapctl.units import UM

SPLINE_DEGREE = 5
"""Pre-distortion differentiates the voltages up to the filter's order, so they must be smooth."""
_WAYPOINTS_PER_TRACK = 48
"""With this many, the spline follows a smooth step to less than a code."""
_MEAN_DISTANCE = 1 * UM
"""From one waypoint to the next. It is small against the electrodes, whose fields change over
the ions' height."""
_GRADING = 0.15
"""Away from a quick track, each gap between waypoints is longer than the last by this share. The
spline would ring after a sudden change of spacing."""
_NULL_DISTANCE = 4 * UM
"""The RF null is found at points this far apart. It is much smoother than the static fields."""
_MAX_NULL_SLOPE = 0.3
"""A null that leaves the path more steeply than this has turned into another channel."""


@dataclass(frozen=True, eq=False)
class Waypoints:
    """P groups of ions at K times."""

    times: Floats
    """(K,): in seconds into the block."""
    parts: list[Well]
    """The groups of ions that stay together. A well that merges or splits counts by its pieces."""
    sites: Floats
    """(K, P, 3): the centre of each group, on the RF null."""
    acceleration: Floats
    """(K, P, 3): that of each centre."""
    headings: Floats
    """(K, P): the angle about y from the chip's z axis to the line of each group."""

    @property
    def frames(self) -> Floats:
        """(K, P, 3, 3): the axes along which each group's modes are to lie, as rows."""
        return np.asarray(
            [mode_axes(part.direction) for part in self.parts] @ turned(self.headings)
        )

    @property
    def lines(self) -> Floats:
        """(K, P, 3): unit vectors along the line in which each group's ions lie."""
        return np.stack([np.sin(self.headings), 0 * self.headings, np.cos(self.headings)], axis=-1)


def find_waypoints(apparatus: Apparatus, block: Layer) -> Waypoints:
    """Lay waypoints along the paths of `block`, from its first track's start to its last's end."""
    times, parts = _times(block), parts_of(block)
    step = np.gradient(times) / 8
    beside = np.concatenate([times - step, times, times + step])
    centres = np.stack([centres_at(apparatus, block, part, beside) for part in parts], axis=1)
    before, sites, after = np.split(centres, 3)
    acceleration = (before - 2 * sites + after) / step[:, None, None] ** 2
    acceleration[[0, -1]] = 0
    headings = block.poses(times)[:, [part.modes[0] for part in parts], 2]
    return Waypoints(times, parts, sites, acceleration, headings)


def null_line(apparatus: Apparatus, well: Well, path: Path) -> BSpline:
    """The RF null above the `path` of a `well`, as a function of the share of the way."""
    count = ceil(path.length / _NULL_DISTANCE) + SPLINE_DEGREE + 1
    shares, corners = np.linspace(0, 1, count), len(path.waypoints)
    degree = min(corners - 1, SPLINE_DEGREE)
    poses = make_interp_spline(np.linspace(0, 1, corners), path.waypoints, degree)(shares)
    feet, ion = np.insert(poses[:, :2], 1, 0.0, axis=1), well.ions[0]
    try:
        nulls = apparatus.nulls_above(feet, [ion] * count)
    except InputError as error:
        raise UnreachableError(f"ion {ion} cannot travel that way: {error}") from None
    broken = np.abs(np.diff(nulls - feet, axis=0)).max(axis=1) > _MAX_NULL_SLOPE * _NULL_DISTANCE
    if broken.any():
        raise UnreachableError(
            f"the RF null under ion {ion} breaks off or turns away near "
            f"{place_in_words(feet[broken.argmax()], path)}. Wells merge, split and approach "
            "each other only along a straight null."
        )
    return make_interp_spline(shares, nulls, k=SPLINE_DEGREE)


def place_in_words(point: Floats, *paths: Path) -> str:
    """A `point` (3,) for a message. Its x is left out unless one of the `paths` changes x."""
    across = any(pose.x != path.start.x for path in paths for pose in path.waypoints)
    along = f"z = {point[2] / UM:z.1f} µm"
    return f"x = {point[0] / UM:z.1f} µm, {along}" if across else along


def centres_at(apparatus: Apparatus, block: Layer, part: Well, times: Floats) -> Floats:
    """The points (T, 3) at which the ions of `part` are at `times` into `block`."""
    paths = [(track.start, path) for track, path in block.paths() if track.mode == part.modes[0]]
    if not paths:
        resting = block.start.mode_wells[part.modes[0]]
        return np.repeat(apparatus.centres([replace(resting, ions=part.ions)]), len(times), axis=0)
    centres = np.empty((len(times), 3))
    for number, (start, path) in enumerate(paths):
        since = (times >= start) | (number == 0)
        if path.heights:
            centres[since] = path.points(times[since] - start)
        else:
            centres[since] = null_line(apparatus, part, path)(path.progress(times[since] - start))
    return centres


def _times(block: Layer) -> Floats:
    """Times (K,) that lie as close together as the quickest track nearby needs."""
    starts, ends = np.array([(track.start, track.end) for track in block.tracks]).T
    lengths = [t.profile.length if isinstance(t.profile, Path) else 0.0 for t in block.tracks]
    gaps = (ends - starts) / np.maximum(_WAYPOINTS_PER_TRACK, np.divide(lengths, _MEAN_DISTANCE))
    times, last = [starts.min()], ends.max()
    while times[-1] < last:
        away = np.maximum(starts - times[-1], times[-1] - ends).clip(0)
        times.append(times[-1] + (gaps + _GRADING * away).min())

    # All gaps shrink a little, so that the last waypoint falls on the end.
    numbers = np.arange(len(times))
    count = float(np.interp(last, times, numbers))
    return np.asarray(np.interp(np.linspace(0, count, ceil(count - 1e-6) + 1), numbers, times))


def parts_of(block: Layer) -> list[Well]:
    """The smallest wells, before or after `block`, that between them hold each ion once."""
    wells = sorted([*block.start.wells, *block.end.wells], key=lambda well: len(well.ions))
    parts: list[Well] = []
    for well in wells:
        if all(set(part.ions).isdisjoint(well.ions) for part in parts):
            parts.append(well)
    return parts
