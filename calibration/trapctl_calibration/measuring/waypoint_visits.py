"""Measuring the ions at the waypoints of a program: roughly on the way out, and finely going back.

On the way out, each reading corrects the voltages of the next waypoint, so that no ion is tipped
out of its well. On the way back the ions rest under the voltages that the compiler now finds, which
are nearly those that the program will play.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, groupby

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.model.apparatus import Apparatus
from trapctl.trap.crystal import Crystal
from trapctl.units import ANGULAR_HZ, ANGULAR_KHZ, MS, UM
from trapctl_calibration.compiling import SlowTransports, corrected_volts, detuning_volts
from trapctl_calibration.itinerary.placements import configuration_at
from trapctl_calibration.itinerary.waypoints import Waypoint
from trapctl_calibration.measuring.session import CalibrationSession

_OUTWARD_SHARE = 0.25
"""The share of the waypoints' shots that is taken at the first visit."""
_AXIAL_WEIGHT = 12
"""At a waypoint, the position along the path gets this many parts of the shots and the rest four.
It is the field along the path that shakes a travelling ion."""
_SLOW_HOPPING = 10 * ANGULAR_HZ
"""Hopping that is slower than this does not show within a fringe of a millisecond."""
_LEAST_DETUNING, _DETUNING_IN_KAPPAS = 60 * ANGULAR_KHZ, 12
"""Two ions are read apart if their frequencies differ by this much and by so many hopping rates.
The first is several times what a stray curvature does, and the second mixes them by 0.2 %."""
_MOST_DETUNING_VOLTS = 1.2
"""Ions that more volts would have to tune apart keep their frequencies, which are then not read."""
_SAFE_SHIFT = 1.5 * UM
"""Tuning the ions apart may not move one by more than this, with two standard errors added."""
_PURE_MODE = 0.98
"""A frequency is read only if one normal mode has this share of the ion's computing mode."""


def measure_waypoints(
    session: CalibrationSession, waypoints: Sequence[Waypoint], shots: int
) -> None:
    """Spend `shots` on the `waypoints`."""
    if not waypoints:
        return
    each = shots / sum(len(waypoint.moved) for waypoint in waypoints)
    for number, waypoint in enumerate(waypoints, start=1):
        session.stage(f"waypoint {number}", partial(_go_out, session, waypoint, each))
    session.stage("way back", partial(_come_back, session, waypoints, each))


def _go_out(session: CalibrationSession, waypoint: Waypoint, each: float) -> None:
    """Visit a `waypoint` for the first time. Each well that has moved has `each` shots in all."""
    session.go(session.home)
    volts = waypoint.volts.copy()
    if (static := session.apparatus.wiring.static).any():
        volts[static] = session.apparatus.wiring.volts(session.row_for(session.memory))[static]
    volts = corrected_volts(session.apparatus, waypoint.wells, waypoint.volts, volts)
    _visit(session, waypoint, volts, _OUTWARD_SHARE * each, 1)
    session.refit()


def _come_back(session: CalibrationSession, waypoints: Sequence[Waypoint], each: float) -> None:
    """Visit all `waypoints` again from the last to the first, in the same round trips."""
    session.go(session.home)
    transports = SlowTransports(session.apparatus)
    for block, group in groupby(waypoints[::-1], lambda waypoint: waypoint.block):
        own = list(group)
        all_volts = transports.volts(block, np.array([waypoint.time for waypoint in own]))
        for waypoint, volts in zip(own, all_volts, strict=True):
            _visit(session, waypoint, volts, (1 - _OUTWARD_SHARE) * each, -1)
    session.refit()


def _visit(
    session: CalibrationSession, waypoint: Waypoint, volts: Floats, shots: float, sign: int
) -> None:
    """Order the readings at one waypoint.

    Args:
        session: Gains the readings.
        waypoint: Where to measure.
        volts: (C,): the voltages that hold the ions there.
        shots: How many to take for each well that has moved.
        sign: Which way ions of equal frequencies are tuned apart. The two visits use opposite
            signs, so that the errors of the electrodes which do that cancel.
    """
    row = _row(session, volts)
    session.approaches.setdefault(
        waypoint.placement, [*session.approaches.get(waypoint.previous, ()), row]
    )
    session.go(waypoint.placement)
    groups = [session.connection.nominal.start.groups[well] for well in waypoint.moved]
    # The two ends of a crystal show how it is turned.
    ends = list(dict.fromkeys(ion for group in groups for ion in (group[0], group[-1])))
    part = shots * len(groups) / (_AXIAL_WEIGHT + 4)
    session.order_places(row, ends, int(_AXIAL_WEIGHT * part), int(part))
    apart, readable = _tuned_apart(session, waypoint, row, sign)
    if ions := [group[0] for group in groups if group[0] in readable]:
        session.order_frequencies(apart, ions, int(2 * part), MS)


def _row(session: CalibrationSession, volts: Floats) -> Ints:
    """The codes (C,) within the limits that are nearest `volts`."""
    wiring = session.connection.nominal.wiring
    return np.asarray(np.rint(wiring.codes(volts)).clip(*wiring.code_range), int)


def _tuned_apart(
    session: CalibrationSession, waypoint: Waypoint, row: Ints, sign: int
) -> tuple[Ints, list[int]]:
    """Codes (C,) near `row` under which the most frequencies can be read, and whose those are."""
    lab = session.connection.nominal
    model, wells = session.apparatus, configuration_at(lab, waypoint.placement)
    crystal = model.settled(lab.wiring.volts(row), lab.places(wells))
    detunings = _detunings(model, crystal, sign)
    if detunings.any():
        change = detuning_volts(model, wells, crystal, detunings)
        apart = _row(session, lab.wiring.volts(row) + change)
        moved, is_held = model.try_settling(lab.wiring.volts(apart), crystal.positions)
        if is_held and np.abs(change).max() < _MOST_DETUNING_VOLTS:
            shift = np.abs(moved.positions - crystal.positions).max()
            if shift + 2 * session.position_uncertainty(apart) < _SAFE_SHIFT:
                row, crystal = apart, moved
    vectors = crystal.modes(wells.groups, wells.ion_frames).vectors
    purities = np.square(vectors.T @ np.linalg.eigh(crystal.joint_stiffness)[1]).max(axis=1)
    # A stray curvature that is still unknown could bring ions into resonance that are near it.
    clear = np.abs(_detunings(model, crystal, sign)) < _LEAST_DETUNING / 4
    ions = session.ions
    return row, [
        ion for ion, ok in zip(ions, clear, strict=True) if ok and purities[3 * ion] > _PURE_MODE
    ]


def _detunings(model: Apparatus, crystal: Crystal, sign: int) -> Floats:
    """The changes (W,) of the wells' ω after which no two ions of `crystal` hop noticeably."""
    ions = [group[0] for group in model.start.groups]
    squares = crystal.modes(model.start.groups, model.start.ion_frames).omega_squared
    omega, changes = np.sqrt(squares[ions, 0]), np.zeros(len(ions))
    kappas = np.abs(crystal.coupling[np.ix_(ions, ions)]) / omega
    for one, other in combinations(range(len(ions)), 2):
        gap = omega[one] + changes[one] - omega[other] - changes[other]
        wanted = max(_LEAST_DETUNING, _DETUNING_IN_KAPPAS * kappas[one, other])
        if kappas[one, other] > _SLOW_HOPPING and abs(gap) < wanted:
            direction = np.sign(gap) if abs(gap) > _LEAST_DETUNING / 2 else sign
            changes[[one, other]] += np.array([0.5, -0.5]) * (direction * wanted - gap)
    return changes
