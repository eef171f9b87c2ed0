"""On DACs with uneven steps: choosing one row of codes for each long hold, and measuring that row.

Any other row would bring a fresh error of tens of hertz. So a row is corrected only at first, by
its weak channels. Then it stays, and the compiler makes up by timing for what it misses.
"""

from collections.abc import Iterator, Sequence
from math import sqrt

import numpy as np

from trapctl.arrays import Ints
from trapctl.model.apparatus import Apparatus
from trapctl.setup.table import MeasuredHold
from trapctl.units import ANGULAR_HZ
from trapctl_calibration.compiling import (
    MEASURED_ROW_RANGE,
    corrected_row,
    omega_per_code,
    operating_point,
    well_omega,
)
from trapctl_calibration.inference.design import safe_offsets
from trapctl_calibration.itinerary.itinerary import WellSetting
from trapctl_calibration.itinerary.placements import Placement, at_z, x_and_heading, z_of
from trapctl_calibration.measuring import measure
from trapctl_calibration.measuring.session import CalibrationSession

_ROUNDS = 4
"""A row is measured at most this many times while it is chosen, and corrected in between."""
_FEWEST_SHOTS = 150
"""The shots for a frequency that is already known to 100 Hz, which takes two or three fringes."""
_TOLERANCE = 5 * ANGULAR_HZ
"""A row that misses its frequencies by less than this stays. The timing makes up for the rest."""
_KEPT_ROW_RANGE = MEASURED_ROW_RANGE / 8
"""An earlier row is kept if it is within this many codes of the model's, which leaves later fits
room to move before the compiler would no longer play it."""
_RESOLVED, _BARELY_RESOLVED = 6.0, 3.0
"""Two ions are measured apart when their frequencies differ by the first number of hopping rates,
or if no channel can do that, by the second. Their modes then mix by 0.7 % and 3 %."""
_SLOW_HOPPING = 10 * ANGULAR_HZ
"""Hopping that is slower than this does not show within a fringe."""
_IDLE_WEIGHT = 0.3
"""The ions idle for little of a gate's time, so the idle row gets this share of another's shots."""


def choose_holds(session: CalibrationSession, settings: Sequence[WellSetting], shots: int) -> None:
    """Give the `session` a roughly measured row for each of `settings`, with about `shots`."""
    connection = session.connection
    limit = connection.spent + shots
    rows = [_first_row(session, setting) for setting in settings]
    changed = list(range(len(rows)))
    for rounds_left in reversed(range(_ROUNDS)):
        each = (limit - connection.spent) // (rounds_left + 2) // len(changed)
        for index in changed:
            _measure_row(session, settings[index].placement, rows[index], each)
        session.refit()
        session.holds = [_record(session, *pair) for pair in zip(settings, rows, strict=True)]
        if not rounds_left:
            return
        better = [_corrected(session, *pair) for pair in zip(settings, rows, strict=True)]
        changed = np.flatnonzero(np.not_equal(better, rows).any(axis=1)).tolist()
        if not changed:
            return
        rows = better


def measure_holds(session: CalibrationSession, shots: int) -> None:
    """Spend `shots` on the frequencies of the `session`'s holds, and change no code."""
    weights = [_IDLE_WEIGHT] + [1.0] * (len(session.holds) - 1)
    for weight, hold in zip(weights, session.holds, strict=False):
        share = int(weight / sum(weights) * shots)
        _measure_row(session, setting_of(hold, session.home).placement, np.array(hold.codes), share)
    session.refit()


def setting_of(hold: MeasuredHold, home: Placement) -> WellSetting:
    """The setting that a table's `hold` was chosen for, in a lab whose wells start at `home`."""
    placement = at_z(home, hold.z_m, hold.x_and_heading) if hold.z_m else home
    return WellSetting(placement, tuple(hz * ANGULAR_HZ for hz in hold.frequencies_hz))


def _record(session: CalibrationSession, setting: WellSetting, row: Ints) -> MeasuredHold:
    sideways = x_and_heading(setting.placement)
    return MeasuredHold(
        frequencies_hz=[omega / ANGULAR_HZ for omega in setting.omega],
        codes=row.tolist(),
        z_m=None if setting.placement == session.home else z_of(setting.placement),
        x_and_heading=None if sideways == x_and_heading(session.home) else sideways,
    )


def _first_row(session: CalibrationSession, setting: WellSetting) -> Ints:
    """The row that an earlier table has for `setting` if it still suits, and else a new one."""
    session.go(setting.placement)
    omega = np.array(setting.omega)
    fresh = operating_point(session.posterior.apparatus, session.memory, omega)
    earlier = session.row_for(omega)
    return earlier if np.abs(earlier - fresh).max() <= _KEPT_ROW_RANGE else fresh


def _corrected(session: CalibrationSession, setting: WellSetting, row: Ints) -> Ints:
    """A `row` that was just measured, with a few codes changed to bring it nearer `setting`."""
    session.go(setting.placement)
    apparatus = session.posterior.apparatus
    # A change gives up the error of one level, which was measured, and takes on that of another.
    level_error = sqrt(2) * apparatus.wiring.level_scatter
    return corrected_row(apparatus, row, np.array(setting.omega), _TOLERANCE, level_error)


def _measure_row(session: CalibrationSession, placement: Placement, row: Ints, shots: int) -> None:
    """Order every well's frequency under the codes `row` (C,), which hold them at `placement`."""
    site = session.go(placement)
    measurements = list(_separating_steps(session.posterior.apparatus, row))
    if not measurements:
        return
    wiring, point = session.connection.nominal.wiring, session.add_point(row)
    ions, steps = zip(*measurements, strict=True)
    weights = 1 / np.bincount(ions)[list(ions)]  # every ion gets the same number of shots
    guesses = session.expect([row + step for step in steps], ions)
    for ion, step, guess, weight in zip(ions, steps, guesses, weights, strict=True):
        share = max(int(shots * weight / weights.sum()), _FEWEST_SHOTS)
        fringes = measure.frequency(site, row + step, ion, guess, share)
        volts = step * wiring.volts_per_code
        offsets = {wiring.names[channel]: float(volts[channel]) for channel in np.flatnonzero(step)}
        session.order(point, ion, "frequency", fringes, offsets)


def _separating_steps(apparatus: Apparatus, row: Ints) -> Iterator[tuple[int, Ints]]:
    """Each ion, with the changes (C,) to `row` at which it is to be measured.

    An ion in resonance cannot be told from its partner. So the partner is moved up and then down,
    by the one channel whose step errors reach the ion itself the least. Ions that no channel can
    part are left out: they hop so fast that the errors of a few steps hardly matter.
    """
    volts = apparatus.wiring.levels(row)
    ions = [group[0] for group in apparatus.start.groups]
    omega = well_omega(apparatus, volts)
    kappas = np.abs(apparatus.settled(volts).coupling[np.ix_(ions, ions)]) / omega
    tuning = omega_per_code(apparatus, row)
    room = safe_offsets(apparatus, row) * ~apparatus.wiring.static

    def step_for(well: int) -> Ints | None:
        step, kappa = np.zeros_like(row), kappas[well]
        is_resonant = (kappa > _SLOW_HOPPING) & (np.abs(omega - omega[well]) < _RESOLVED * kappa)
        for partner in np.flatnonzero(is_resonant):
            splittings = np.abs(tuning[partner] - tuning[well]) * room
            enough = np.flatnonzero(splittings >= min(_RESOLVED * kappa[partner], splittings.max()))
            channel = enough[np.abs(tuning[well, enough]).argmin()]
            if splittings[channel] < _BARELY_RESOLVED * kappa[partner]:
                return None
            step[channel] = room[channel]
        return step

    for well, ion in enumerate(ions):
        if (step := step_for(well)) is not None:
            yield ion, step
            if step.any():
                yield ion, -step
