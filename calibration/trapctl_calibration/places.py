"""Where a program's wells go, and the stations on the way at which a calibration stops."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil
from typing import TypeAlias

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import pdist

from trapctl import Program
from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.model.journeys import station_spacing
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Configuration
from trapctl.units import UM

Place: TypeAlias = tuple[float, ...]
"""The z in µm of each of the wells with which a program starts."""

_NEAREST = 1.5
"""In spacings of the stations. Wells that merge are measured no closer together than this."""
_CLOSING = 0.25
"""From one station to the next, no distance between wells changes by more than this share."""


@dataclass(frozen=True)
class Station:
    """A place at which the stray field is measured."""

    place: Place
    before: Place
    """The station from which the ions come, a short way off."""

    @property
    def moved(self) -> list[int]:
        """The wells that are not where they were before."""
        return np.flatnonzero(np.not_equal(self.place, self.before)).tolist()


def place_of(z: Floats) -> Place:
    """From metres, to the nanometre."""
    return tuple(np.round(z / UM, 3).tolist())


def home_of(apparatus: Apparatus) -> Place:
    """Where the wells of `apparatus` start."""
    return place_of(np.array([well.z for well in apparatus.start.wells]))


def carried(apparatus: Apparatus, place: Place) -> Configuration:
    """The wells with which `apparatus` starts, at `place`."""
    wells = zip(apparatus.start.wells, home_of(apparatus), place, strict=True)
    moved = (well if z == home else replace(well, z=z * UM) for well, home, z in wells)
    return replace(apparatus.start, wells=tuple(moved))


def restarted(program: Program, place: Place, omega_mhz: Sequence[float] = ()) -> Program:
    """`program` with no steps, and with its wells at `place` and, if given, at `omega_mhz`."""
    ions, wells = list(program.ions), {well.ions: well for well in program.wells}
    for number, (well, z) in enumerate(zip(program.all_wells, place, strict=True)):
        update = {} if round(well.z_um, 3) == z else {"z_um": z}
        update |= {"frequency_mhz": omega_mhz[number]} if omega_mhz else {}
        if well.ions in wells:
            wells[well.ions] = wells[well.ions].model_copy(update=update)
        else:
            ions[well.ions[0]] = ions[well.ions[0]].model_copy(update=update)
    changes = {"ions": tuple(ions), "wells": tuple(wells.values()), "steps": ()}
    return program.model_copy(update=changes)


def stations_on(layers: Sequence[Layer], nominal: Apparatus) -> tuple[Station, ...]:
    """Stations along all that `layers` visit, in the order of their first visit."""
    spacing, last = station_spacing(nominal), home_of(nominal)
    x = np.array([well.x for well in nominal.start.wells])
    stations = {last: Station(last, last)}
    turns = [np.array(last) * UM, *_turning_points(layers, nominal, _NEAREST * spacing)]
    for start, end in pairwise(turns):
        steps = ceil(np.abs(end - start).max() / spacing - 1e-6)
        for one, other in pairwise(np.linspace(start, end, steps + 1)):
            for place in map(place_of, _short_steps(one, other, x)):
                last = stations.setdefault(place, Station(place, last)).place
    return tuple(stations.values())[1:]


def _short_steps(start: Floats, end: Floats, x: Floats) -> list[Floats]:
    """The z (W,) of wells at `x` from after `start` up to `end`. Close wells are shallow."""
    before, after = (pdist(np.column_stack([x, z])) for z in (start, end))
    if np.abs(np.log(after / before)).max(initial=0) < _CLOSING:
        return [end]
    middle = (start + end) / 2
    return _short_steps(start, middle, x) + _short_steps(middle, end, x)


def _turning_points(layers: Sequence[Layer], nominal: Apparatus, gap: float) -> Iterator[Floats]:
    """The z (W,) of the first wells whenever a journey ends. Merged ones are held `gap` apart."""
    wells = nominal.start.wells
    x, home = np.transpose([(well.x, well.z) for well in wells])
    for layer in (layer for layer in layers if layer.transports):
        ends = sorted({track.end for track in layer.tracks})
        for by_mode in layer.z(np.array(ends)):
            z = np.array([by_mode[list(well.modes)].mean() for well in wells])
            for row in np.unique(x):
                order = np.flatnonzero(x == row)[np.argsort(home[x == row])]
                least = np.append(0, np.minimum(np.diff(home[order]), gap).cumsum())
                z[order] = isotonic_regression(z[order] - least).x + least
            yield z
