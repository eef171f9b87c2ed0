"""The probes of tracking: a few of the table's own readings, to be measured again.

Such a reading is known to hold the ions, and says what was found there when the table was made.
So the change since then needs no model of the trap, beyond the slopes that share it out among the
causes. The readings with an electrode moved are the most telling, since a stray field carries the
ion into another curvature there. Frequencies alone thus give the field in all three directions.
Where ions come so close that a calibration reads only their positions, those are the probes.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from trapctl import InputError
from trapctl.arrays import Bools, Floats, Ints
from trapctl.caching import cached_method
from trapctl.model.apparatus import Apparatus
from trapctl.model.slews import followed
from trapctl.setup.table import FittedModel, Reading, Table
from trapctl.trap.crystal import IonsLostError
from trapctl.units import HOUR, NM, UM
from trapctl_calibration.inference.readings import volts_of
from trapctl_calibration.itinerary.placements import (
    Placement,
    configuration_at,
    home_of,
    placements_in,
)
from trapctl_calibration.tracking.aims import Aims
from trapctl_calibration.tracking.drift import DriftingPotentials, DriftSlopes, reading_slopes
from trapctl_calibration.tracking.kalman import wander
from trapctl_calibration.tracking.levels import UnknownLevels

_PROBES_A_WELL = 5
"""Three fields and a curvature can drift at a well. One probe more shows if anything else does.
Ions that travel get a further probe for each anchor on their way, up to as many again."""
_AT_HOME_A_WELL = 3
"""So many of them are read where the ions start, since a search after a surprise begins there."""
_CANDIDATES_AN_ION = 200
"""The probes are chosen among this many of each ion's latest readings."""
_ROWS_AT_ONCE = 64
"""The equilibria of so many rows are sought together, which bounds the memory of a long chain."""
_UNSTATED_ERROR = 100.0
"""The error in Hz or nm of a reading that states none, as in a sheet that was filled in by hand."""
_FREQUENCY_ERROR, _POSITION_ERROR = 3.0, 60.0
"""About how well a step measures a frequency in Hz, and a position in nm."""
_CALM = 0.01
"""In judging how well an older reading still tells the frequency at the end of its run, the trap is
taken to be this restless. The first steps of tracking make up for any more."""
_SLOPE_ERROR = 0.03
"""The difference between a probe's slopes and those of the gate's knots is trusted to this share.
So a probe on the gate is preferred, and a very sensitive one is no better for that."""
_STEP_UNITS = UM, UM, 0.1
"""In the length of a step, a turn by 0.1 rad counts as a micrometre along x or z. That is about how
far it carries the ions of a small crystal."""
_TRIAL_OFFSET = 5
"""Probes are judged with every channel offset by so many codes, which switches the low elements."""


@dataclass(frozen=True, eq=False)
class Probe:
    """One of a table's readings, with all that is needed to repeat it."""

    index: int
    """Its place among the table's readings."""
    ion: int
    is_position: bool
    """Whether it reads the ion's place along z in nm, and not its frequency in Hz."""
    row: Ints
    """(C,): its codes."""
    rounding: Floats
    """(C,): how many codes those lie above the voltages at which it was first read."""
    positions: Floats
    """(N, 3): where the ions rest."""
    placement: Placement
    approach: tuple[Ints, ...]
    """Rows of codes (C,) that lead there from home. A probe at home has none."""
    value: float
    """What was read."""
    sigma: float
    hours: float
    """When it was read, counted from the end of the table's run. It is not positive."""


class TableProbes:
    """The readings of a `table` as probes.

    Args:
        table: The calibration.
        apparatus: The lab with the table's model, and without any offset of its codes.
        end_time: When the table's run ended, on the clock of its readings.
        travels: Whether the lab can measure away from where the ions start.
    """

    def __init__(
        self, table: Table, apparatus: Apparatus, end_time: float | None, travels: bool
    ) -> None:
        assert table.model is not None
        self._readings, self._apparatus, self._end_time = table.readings, apparatus, end_time
        self._points = list(np.array(table.model.points_v))
        self._ways = _Ways(table.model, apparatus, travels)

    def at(self, indices: Sequence[int]) -> list[Probe]:
        """The probes of some readings, without those that this lab cannot repeat safely."""
        by_way: dict[_Way | None, list[int]] = {}
        for index in indices:
            by_way.setdefault(self._ways.to(self._readings[index].point), []).append(index)
        return [probe for way, own in by_way.items() if way for probe in self._along(way, own)]

    def best(self, aims: Aims) -> list[Probe]:
        """Choose the probes that leave the least doubt about the `aims`, one after the other."""
        candidates = self.at(self._latest())
        wells = len(self._apparatus.sites)
        wanted = _PROBES_A_WELL * wells
        wanted += min(len(aims.potentials.anchors) - wells, wanted)
        if missing := set(self._apparatus.homes) - {
            self._apparatus.homes[probe.ion] for probe in candidates if not probe.approach
        }:
            raise InputError(
                f"the table has no frequency of well {min(missing)} to compare with, so its drift "
                "cannot be tracked. Run `trapctl calibrate run`."
            )
        slopes, rows = slopes_of(candidates, self._apparatus, aims.potentials), rows_of(candidates)
        levels = UnknownLevels(self._apparatus.wiring, aims.held_rows)
        trial = np.full(rows.shape[1], _TRIAL_OFFSET)
        design = np.c_[slopes.by_drift, levels.effects(rows, slopes.by_code, trial)[1]]
        held = np.c_[
            aims.held.by_drift, levels.effects(aims.held_rows, aims.held.by_code, trial)[1]
        ]
        others = np.vstack([aims.ramped.by_drift, aims.fields.by_drift])
        others = np.pad(np.linalg.qr(others, mode="r"), ((0, 0), (0, levels.size)))
        sigmas, hours = np.transpose([(probe.sigma, probe.hours) for probe in candidates])
        is_position = are_positions(candidates)
        noise = sigmas**2 + np.where(is_position, _POSITION_ERROR, _FREQUENCY_ERROR) ** 2
        noise += _CALM * wander(hours) * np.square(slopes.by_drift).sum(axis=1)
        noise += np.square(_SLOPE_ERROR * aims.remoteness(slopes, is_position))
        allowed = np.ones((min(wanted, len(candidates)), len(candidates)), bool)
        at_home = np.array([not probe.approach for probe in candidates])
        allowed[: min(_AT_HOME_A_WELL * wells, at_home.sum())] = at_home
        chosen = _most_telling(design, noise, np.vstack([held, others]), allowed)
        return [candidates[index] for index in chosen]

    def _latest(self) -> list[int]:
        """The indices of each ion's latest frequencies, and of its positions where it has none."""
        usable = [(index, one) for index, one in enumerate(self._readings) if not one.outlier]
        places = self._ways.places
        has_frequency = {places[one.point] for _, one in usable if one.observable == "frequency"}
        by_ion: dict[int, list[int]] = {}
        for index, reading in usable:
            wanted = "frequency" if places[reading.point] in has_frequency else "position"
            if reading.observable == wanted:
                by_ion.setdefault(reading.ion, []).append(index)
        return [index for own in by_ion.values() for index in own[-_CANDIDATES_AN_ION:]]

    def _along(self, way: "_Way", indices: Sequence[int]) -> Iterator[Probe]:
        """The probes of readings at the end of one `way`, if the model holds the ions there."""
        readings, wiring = [self._readings[index] for index in indices], self._apparatus.wiring
        exact = wiring.codes(np.array([volts_of(r, self._points, wiring.names) for r in readings]))
        rows, (low, high) = np.rint(exact).astype(int), wiring.code_range
        for some in np.array_split(np.arange(len(rows)), 1 + len(rows) // _ROWS_AT_ONCE):
            crystal, held = self._apparatus.try_settling(wiring.levels(rows[some]), way.positions)
            held &= ((low <= rows[some]) & (rows[some] <= high)).all(axis=1)
            for place, positions in zip(some[held], crystal.positions[held], strict=True):
                reading = readings[place]
                is_position = reading.observable == "position"
                unit = NM if is_position else 1.0
                yield Probe(
                    index=indices[place],
                    ion=reading.ion,
                    is_position=is_position,
                    row=rows[place],
                    rounding=rows[place] - exact[place],
                    positions=positions,
                    placement=way.placement,
                    approach=way.approach,
                    value=reading.value / unit,
                    sigma=reading.sigma / unit if reading.sigma else _UNSTATED_ERROR,
                    hours=self._hours(reading),
                )

    def _hours(self, reading: Reading) -> float:
        """When a `reading` was taken, counted from the end of the run. Without times it is zero."""
        if reading.time_s is None or self._end_time is None:
            return 0.0
        return -abs(self._end_time - reading.time_s) / HOUR


def are_positions(probes: Sequence[Probe]) -> Bools:
    """Which (K,) of K `probes` read a position."""
    return np.array([probe.is_position for probe in probes])


def rows_of(probes: Sequence[Probe]) -> Ints:
    """The codes (K, C) of K `probes`."""
    return np.array([probe.row for probe in probes])


def slopes_of(
    probes: Sequence[Probe], apparatus: Apparatus, potentials: DriftingPotentials
) -> DriftSlopes:
    """The slopes in Hz or nm of the `probes`, in the calibrated lab `apparatus`."""
    volts = apparatus.wiring.volts(rows_of(probes))
    positions, ions = np.array([p.positions for p in probes]), np.array([p.ion for p in probes])
    frames = np.array([configuration_at(apparatus, p.placement).ion_frames for p in probes])
    return reading_slopes(
        apparatus, potentials, volts, positions, frames, ions, are_positions(probes), local=False
    )


def _most_telling(design: Floats, noise: Floats, aims: Floats, allowed: Bools) -> list[int]:
    """Pick readings one by one, each of which lowers the summed variance of the aims the most.

    Args:
        design: (M, S): the derivatives of M readings by S unknowns, whose prior is the identity.
        noise: (M,): the variance of each reading.
        aims: (A, S): the derivatives of the aims.
        allowed: (K, M): the readings among which each of the K picks is made.
    """
    among, with_aims = design @ design.T + np.diag(noise), aims @ design.T
    chosen: list[int] = []
    for candidates in allowed:
        gains = np.square(with_aims).sum(axis=0) / np.maximum(among.diagonal(), noise)
        gains[chosen] = gains[~candidates] = -1
        best = int(gains.argmax())
        chosen.append(best)
        explained = among[best] / among[best, best]
        with_aims = with_aims - np.outer(with_aims[:, best], explained)
        among = among - np.outer(among[best], explained)
    return chosen


@dataclass(frozen=True, eq=False)
class _Way:
    """How the ions get to one place."""

    placement: Placement
    approach: tuple[Ints, ...]
    """The rows of codes (C,) that lead there from home."""
    positions: Floats
    """(N, 3): about where the ions rest there."""


class _Ways:
    """The ways to a table's operating points, in short steps over the places that it has visited.

    Each place is passed under the last codes that held the ions there. Every step is tried on the
    model, and a place to which the ions would not follow has no way.
    """

    def __init__(self, model: FittedModel, apparatus: Apparatus, travels: bool) -> None:
        self._apparatus, self._travels = apparatus, travels
        self._rows = np.rint(apparatus.wiring.codes(np.array(model.points_v))).astype(int)
        self.places = placements_in(model, home_of(apparatus))
        # The first point is where the ions idle at home, and stands for that place.
        self._last_at = {place: point for point, place in enumerate(self.places)}
        self._last_at[self.places[0]] = 0
        self._way_to = cached_method(self._find_way)

    def to(self, point: int) -> _Way | None:
        """The way to the place of an operating `point`, if there is a safe one."""
        return self._way_to(self._last_at[self.places[point]])

    def _find_way(self, point: int) -> _Way | None:
        if point == 0:
            return _Way(self.places[0], (), self._apparatus.places(self._apparatus.start))
        previous = self._previous[point]
        if self._travels and (way := self._way_to(previous)):
            row = self._rows[point]
            with suppress(IonsLostError):
                positions = followed(self._apparatus, self._rows[previous], row, way.positions)
                return _Way(self.places[point], (*way.approach, row), positions)
        return None

    @cached_property
    def _previous(self) -> dict[int, int]:
        """For each place the one before it, on the way with the least sum of squared steps."""
        points = list(self._last_at.values())
        poses = np.reshape(np.array(list(self._last_at)) / _STEP_UNITS, (len(points), -1))
        steps = cdist(poses, poses, "sqeuclidean")
        _, before = shortest_path(steps, indices=0, return_predecessors=True)
        previous: list[int] = np.take(points, before.clip(min=0)).tolist()
        return dict(zip(points, previous, strict=True))
