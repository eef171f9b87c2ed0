"""Placements: where the wells with which a program starts are at one time."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from trapctl import Program
from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.ramps.motion import Pose
from trapctl.schedule.wells import Configuration, turned
from trapctl.setup.table import FittedModel, Matrix
from trapctl.units import UM

Placement: TypeAlias = tuple[Pose, ...]
"""The pose of each of the W wells, rounded so that two visits to one place compare as equal."""
_CRYSTAL_RADIUS = 5 * UM


def placement_of(poses: Iterable[Pose] | Floats) -> Placement:
    """Round the x, z and heading (W, 3) of the wells to a nanometre and a microradian."""
    return tuple(
        Pose(_in_um(x) * UM, _in_um(z) * UM, round(float(heading), 6)) for x, z, heading in poses
    )


def home_of(apparatus: Apparatus) -> Placement:
    """The placement in which the wells of `apparatus` start."""
    return placement_of(well.pose for well in apparatus.start.wells)


def z_of(placement: Placement) -> tuple[float, ...]:
    """The z of each well in metres, which is how a table records a placement."""
    return tuple(pose.z for pose in placement)


def x_and_heading(placement: Placement) -> Matrix:
    """The x and the heading of each well, which a table records if they ever change."""
    return tuple((pose.x, pose.heading) for pose in placement)


def at_z(home: Placement, z: Sequence[float], sideways: Matrix | None = None) -> Placement:
    """The placement that a table records, for wells that start at `home`.

    Args:
        home: Where the wells start.
        z: (W,): the z of each.
        sideways: (W, 2): the x and the heading of each. By default they are those at home.
    """
    rest = sideways or x_and_heading(home)
    return placement_of(Pose(x, one, heading) for one, (x, heading) in zip(z, rest, strict=True))


def placements_in(model: FittedModel, home: Placement) -> list[Placement]:
    """Where the wells that start at `home` were at each operating point of a table's `model`."""
    count = len(model.points_v)
    along, sideways = model.points_z_m or [z_of(home)] * count, model.points_x_and_heading
    return [at_z(home, z, sideways[point] if sideways else None) for point, z in enumerate(along)]


def recorded(placements: Sequence[Placement]) -> dict[str, object]:
    """The keys with which a table's model records `placements`, of which the first is home."""
    sideways = tuple(map(x_and_heading, placements))
    return {
        "points_z_m": tuple(map(z_of, placements)),
        "points_x_and_heading": sideways if len(set(sideways)) > 1 else None,
    }


def distance_between(first: Placement, second: Placement) -> float:
    """The farthest that any well travels from one placement to the other, in metres.

    A turn counts as the way that it takes the end of a short crystal.
    """
    change = np.subtract(first, second) * (1, 1, _CRYSTAL_RADIUS)
    return float(np.linalg.norm(change, axis=1).max())


def configuration_at(apparatus: Apparatus, placement: Placement) -> Configuration:
    """The starting wells of `apparatus` with their frequencies, carried to `placement`."""
    wells = zip(apparatus.start.wells, home_of(apparatus), placement, strict=True)
    carried = (well if pose == home else well.at(pose) for well, home, pose in wells)
    return replace(apparatus.start, wells=tuple(carried))


def ions_at(apparatus: Apparatus, placement: Placement) -> Floats:
    """About where (N, 3) the ions rest, once their starting wells are carried to `placement`."""
    wells = configuration_at(apparatus, placement).wells
    homes, at_start = apparatus.homes, apparatus.places(apparatus.start)
    turns = turned(np.subtract(placement, home_of(apparatus))[homes, 2])
    within_wells = ((at_start - apparatus.sites[homes])[:, None] @ turns)[:, 0]
    return np.asarray(apparatus.carried_sites(wells)[homes] + within_wells)


def starting_at(
    program: Program, placement: Placement, frequencies_mhz: Sequence[float] = ()
) -> Program:
    """A program with no steps whose wells start at `placement`, and at any `frequencies_mhz`."""
    ions, crystals = list(program.ions), {well.ions: well for well in program.wells}
    for number, (well, pose) in enumerate(zip(program.all_wells, placement, strict=True)):
        keys = {}
        if round(well.z_um, 3) != _in_um(pose.z):
            keys["z_um"] = _in_um(pose.z)
        if round(well.x_um or 0.0, 3) != _in_um(pose.x):
            keys["x_um"] = _in_um(pose.x)
        if frequencies_mhz:
            keys["frequency_mhz"] = frequencies_mhz[number]
        if well.ions in crystals:
            crystals[well.ions] = crystals[well.ions].model_copy(update=keys)
        else:
            ions[well.ions[0]] = ions[well.ions[0]].model_copy(update=keys)
    changes = {"ions": tuple(ions), "wells": tuple(crystals.values()), "steps": ()}
    return program.model_copy(update=changes)


def _in_um(metres: float) -> float:
    """A length in µm, rounded to the nanometre."""
    return round(float(metres) / UM, 3)
