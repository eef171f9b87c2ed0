"""Measuring the ions at the waypoints of a program: roughly on the way out, and finely going back.

On the way out, each reading corrects the voltages of the next waypoint, so that no ion is tipped
out of its well. On the way back the ions rest under the voltages that the compiler now finds, which
are nearly those that the program will play.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations, groupby
from math import ceil, tau

import numpy as np
from scipy.spatial.distance import cdist, pdist

from trapctl.arrays import Floats, Ints
from trapctl.model.apparatus import Apparatus
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal
from trapctl.units import ANGULAR_HZ, MS, UM
from trapctl_calibration.compiling import SlowTransports, corrected_volts, detuning_volts
from trapctl_calibration.itinerary.placements import Placement, configuration_at, ions_at
from trapctl_calibration.itinerary.waypoints import Moment, Waypoint
from trapctl_calibration.measuring.batches import RepeatedLossError
from trapctl_calibration.measuring.session import CalibrationSession

_OUTWARD_SHARE = 0.25
"""The share of the waypoints' shots that is taken at the first visit."""
_SAFE_STEP = 1 * UM
"""The ions go on to a waypoint once their places there are known this well. A push of three times
this can tip an ion out of the shallow well in a junction."""
_SAFE_SHARE_OF_DISTANCE = 0.007
"""Close wells are shallow, so their places must also be known to this share of their distance.
Near a merge a well vanishes within a tenth of it, and softens as its ion is pushed."""
_HALFWAY_SHARE = 0.05
"""The share of a waypoint's shots for each stop that is made on the way until then."""
_AXIAL_WEIGHT = 12
"""At a waypoint, the position along the path gets this many parts of the shots and the rest four.
It is the field along the path that shakes a travelling ion."""
_SLOW_HOPPING = 10 * ANGULAR_HZ
"""Hopping that is slower than this does not show within a fringe of a millisecond."""
_DETUNING_IN_KAPPAS, _DETUNING_IN_SIGMAS = 12, 2.5
"""Two ions are tuned apart by so many hopping rates, which mixes them by 0.2 %. So many widths of
the search for their frequencies are added, since an unknown curvature could bring them closer."""
_ENOUGH_APART = 0.75
"""They are read if they reach this share of that detuning."""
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
    """Visit a `waypoint` for the first time. Each well that has moved has `each` shots in all.

    While the model is unsure where the waypoint's voltages would put the ions, they go only half
    of the strides that are left, and are measured there first. If they are lost all the same, they
    go on stride by stride.
    """
    here, ahead, most = waypoint.previous, waypoint.moments, len(waypoint.moments)
    while ahead:
        rows = [_row(session, _expected_volts(session, moment)) for moment in ahead]
        session.go(waypoint.placement)
        is_safe = session.position_uncertainty(rows[-1]) < _safe_error(waypoint.placement)
        taken = min(len(ahead) if is_safe else ceil(len(ahead) / 2), most)
        there = ahead[taken - 1].placement
        session.approaches[there] = [*session.approaches.get(here, ()), *rows[:taken]]
        share = _HALFWAY_SHARE if taken < len(ahead) else _OUTWARD_SHARE
        _visit(session, there, waypoint.moved, rows[taken - 1], share * each, 1)
        try:
            session.refit()
        except RepeatedLossError:
            if taken == 1:
                raise
            del session.approaches[there]
            most = 1
        else:
            here, ahead = there, ahead[taken:]


def _safe_error(placement: Placement) -> float:
    """How well, in metres, the ions' places must be known before they are led to `placement`."""
    nearest = pdist(np.array(placement)[:, :2]).min(initial=np.inf)
    return float(min(_SAFE_STEP, _SAFE_SHARE_OF_DISTANCE * nearest))


def _expected_volts(session: CalibrationSession, moment: Moment) -> Floats:
    """The voltages (C,) that should hold the ions as at a `moment`, by the readings so far."""
    model, volts = _model(session), moment.volts.copy()
    if (static := model.wiring.static).any():
        session.go(session.home)
        volts[static] = model.wiring.volts(session.row_for(session.memory))[static]
    near = ions_at(model, moment.placement)
    return corrected_volts(model, moment.wells, near, moment.volts, volts)


def _model(session: CalibrationSession) -> Apparatus:
    """The lab by the readings so far, with its wells starting at home."""
    return session.posterior.at(session.home).apparatus


def _come_back(session: CalibrationSession, waypoints: Sequence[Waypoint], each: float) -> None:
    """Visit all `waypoints` again from the last to the first, in the same round trips."""
    transports = SlowTransports(_model(session))
    for block, group in groupby(waypoints[::-1], lambda waypoint: waypoint.block):
        own = list(group)
        all_volts = transports.volts(block, np.array([one.moments[-1].time for one in own]))
        for one, volts in zip(own, all_volts, strict=True):
            row = _row(session, volts)
            session.go(one.placement)
            if session.position_uncertainty(row) > _safe_error(one.placement):
                row = session.approaches[one.placement][-1]  # These codes have held the ions.
            _visit(session, one.placement, one.moved, row, (1 - _OUTWARD_SHARE) * each, -1)
    session.refit()


def _visit(
    session: CalibrationSession,
    placement: Placement,
    moved: Sequence[int],
    row: Ints,
    shots: float,
    sign: int,
) -> None:
    """Order the readings at one place, to which the session knows the approach.

    Args:
        session: Gains the readings.
        placement: Where the wells are.
        moved: The wells whose ions are read.
        row: (C,): the codes that hold the ions there.
        shots: How many to take for each of those wells.
        sign: Which way ions of equal frequencies are tuned apart. The two visits use opposite
            signs, so that the errors of the electrodes which do that cancel.
    """
    session.go(placement)
    groups = [session.connection.nominal.start.groups[well] for well in moved]
    # The two ends of a crystal show how it is turned.
    ends = list(dict.fromkeys(ion for group in groups for ion in (group[0], group[-1])))
    part = shots * len(groups) / (_AXIAL_WEIGHT + 4)
    session.order_places(row, ends, int(_AXIAL_WEIGHT * part), int(part))
    apart, readable = _tuned_apart(session, placement, row, sign)
    read = [session.ions[well] for well in (*moved, *_bystanders(placement, moved))]
    if ions := [ion for ion in read if ion in readable]:
        session.order_frequencies(apart, ions, int(2 * part), MS)


def _bystanders(placement: Placement, moved: Sequence[int]) -> list[int]:
    """For each well that has `moved`, the nearest that has not.

    The volts that carry a well detune its neighbour by kilohertz more than the model expects, and
    no trim takes up the phase that this gives.
    """
    places, others = np.array(placement)[:, :2], np.setdiff1d(range(len(placement)), moved)
    if not others.size:
        return []
    nearest = others[cdist(places[list(moved)], places[others]).argmin(axis=1)]
    return sorted(set(nearest.tolist()))


def _row(session: CalibrationSession, volts: Floats) -> Ints:
    """The codes (C,) within the limits that are nearest `volts`."""
    wiring = session.connection.nominal.wiring
    return np.asarray(np.rint(wiring.codes(volts)).clip(*wiring.code_range), int)


def _tuned_apart(
    session: CalibrationSession, placement: Placement, row: Ints, sign: int
) -> tuple[Ints, list[int]]:
    """Codes (C,) near `row` under which the most frequencies can be read, and whose those are."""
    lab, model = session.connection.nominal, _model(session)
    wells = configuration_at(lab, placement)
    crystal = model.settled(lab.wiring.volts(row), ions_at(lab, placement))
    ions = session.ions
    sigma = tau * max(guess.sigma for guess in session.expect([row] * len(ions), ions))
    omega, wanted = _gaps(wells, crystal, sigma)
    if (detunings := _detunings(omega, wanted, sign)).any():
        change = detuning_volts(model, wells, crystal, detunings)
        if np.abs(change).max() < _MOST_DETUNING_VOLTS:
            apart = _row(session, lab.wiring.volts(row) + change)
            moved, is_held = model.try_settling(lab.wiring.volts(apart), crystal.positions)
            shift = np.abs(moved.positions - crystal.positions).max()
            if is_held and shift + 2 * session.position_uncertainty(apart) < _SAFE_SHIFT:
                row, crystal = apart, moved
                omega, wanted = _gaps(wells, crystal, sigma)
    is_clear = (np.abs(np.subtract.outer(omega, omega)) >= _ENOUGH_APART * wanted).all(axis=1)
    vectors = crystal.modes(wells.groups, wells.ion_frames).vectors[:, 3 * np.array(ions)]
    purities = np.square(vectors.T @ np.linalg.eigh(crystal.joint_stiffness)[1]).max(axis=1)
    return row, np.compress(is_clear & (purities > _PURE_MODE), ions).tolist()


def _gaps(wells: Configuration, crystal: Crystal, sigma: float) -> tuple[Floats, Floats]:
    """The ω (W,) of the `wells` of `crystal`, and by how much (W, W) they must differ to be read.

    `sigma` is the width in rad/s within which a frequency has to be sought.
    """
    ions = [group[0] for group in wells.groups]
    squares = crystal.modes(wells.groups, wells.ion_frames).omega_squared
    omega = np.sqrt(squares[ions, 0])
    kappas = np.abs(crystal.coupling[np.ix_(ions, ions)]) / omega * (1 - np.eye(len(ions)))
    wanted = _DETUNING_IN_KAPPAS * kappas + _DETUNING_IN_SIGMAS * sigma
    return omega, wanted * (kappas > _SLOW_HOPPING)


def _detunings(omega: Floats, wanted: Floats, sign: int) -> Floats:
    """Changes (W,) after which the wells' `omega` (W,) lie at least the `wanted` (W, W) apart."""
    changes = np.zeros(len(omega))
    for one, other in combinations(range(len(omega)), 2):
        gap = omega[one] + changes[one] - omega[other] - changes[other]
        if abs(gap) < wanted[one, other]:
            direction = np.sign(gap) if abs(gap) > wanted[one, other] / 2 else sign
            changes[[one, other]] += np.array([0.5, -0.5]) * (direction * wanted[one, other] - gap)
    return changes
