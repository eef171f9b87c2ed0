"""The stages of a calibration, from coarse to fine, and the share of the shots that each gets."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.setup.signal_paths import SignalPathErrors
from trapctl.setup.table import GateTrimRecord
from trapctl.units import MS, UM
from trapctl_calibration.inference.design import stiff_point
from trapctl_calibration.itinerary.itinerary import GateToTrim, Itinerary, WellSetting
from trapctl_calibration.itinerary.placements import Placement
from trapctl_calibration.measuring.gate_trims import trim_gate, trim_timing
from trapctl_calibration.measuring.holds import choose_holds, measure_holds
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_calibration.measuring.signal_paths import Stop, measure_signal_paths
from trapctl_calibration.measuring.waypoint_visits import measure_waypoints

# The stages of `measure_trap` take these parts of the shots. With gates to trim, a part is 1 %.
_STIFF_WELL_PARTS = 2
_SOFTENING_PARTS = 1
_OWN_WELL_PARTS = 3
_HOME_SLOPE_PARTS = 5, 13
"""The slopes at home take two rounds, since the first says where to look for the rest."""
_AWAY_LOCATING_PARTS = 3
_AWAY_SLOPE_PARTS = 26
_DRIFT_PARTS = 6
_PHASE_GATE_PARTS = 2

_ROUGH_WAIT, _MEDIUM_WAIT = 0.1 * MS, 0.3 * MS
"""The longest fringes while the ions are being found. They give a frequency to some 100 Hz, and a
model that is still far off could make no use of more."""
_SAFE_POSITION_ERROR = 2 * UM
"""While an ion's position in its soft well is less certain than this, the wells soften by stages.
A push of a few times this can tip it over the barrier towards the next site."""
_MOST_SOFTENINGS = 3
_HOLDS_SHARE_WITHOUT_GATES = 0.3
"""On uneven DACs, the holds of a program without gates get this share of the shots."""
_CHOOSING_SHARE = 0.2
"""On uneven DACs, the share of the gates' shots that goes to choosing the rows of the holds."""
_TIMING_SHARE = 0.42
"""The share of what is then left that goes to the gates' hopping rates and phases."""
_DRIFT_SHARES = 0.1, 0.25, 0.85
"""In a trim, the share of the shots for finding the ions roughly. Then that for finding them finely
if gates or holds are measured next, and if nothing is."""


class _Region(NamedTuple):
    """Voltages away from the first idle ones, about which the electrodes are measured again."""

    placement: Placement
    omegas: list[Floats]
    ions: list[int]
    """The ions whose wells differ from their first."""


def measure_trap(
    session: CalibrationSession, itinerary: Itinerary, shots: int, for_waypoints: int
) -> None:
    """Find the ions, and measure the electrodes wherever the program takes them.

    Args:
        session: Gains the readings.
        itinerary: What the program asks of the trap.
        shots: For this and the gates' trims together. About 42 % are left for those.
        for_waypoints: More shots, for the stray field along the way.
    """
    regions, is_uneven = _regions(session, itinerary), session.posterior.unknowns.uneven_dacs
    # The parts of the stages that do not run are shared among those that do.
    part = shots / (100 if itinerary.held_gates else 62 if regions else 32)
    if is_uneven and not itinerary.held_gates:
        part *= 1 - _HOLDS_SHARE_WITHOUT_GATES

    session.stage("ions", partial(_find_ions, session, part))
    for parts in _HOME_SLOPE_PARTS:
        session.stage(f"slopes {parts}", partial(_measure_home_slopes, session, int(parts * part)))
    measure_waypoints(session, itinerary.waypoints, for_waypoints)
    if regions:
        # Away from home the electrodes are as unknown as they were at first, and need two rounds.
        for share in (0.3, 0.7) if itinerary.waypoints else (1.0,):
            each = share * part / len(regions)
            session.stage(f"regions {share}", partial(_measure_regions, session, regions, each))
    session.stage("drift", partial(_find_ions_again, session, itinerary, part))


def _measure_home_slopes(session: CalibrationSession, shots: int) -> None:
    session.measure_slopes([session.memory], session.ions, shots)
    session.refit()


def _find_ions_again(session: CalibrationSession, itinerary: Itinerary, part: float) -> None:
    """Find the ions once more, which shows how the trap has drifted meanwhile."""
    settings = [*itinerary.idle_settings, WellSetting(session.home, tuple(session.memory))]
    for placement, omega in settings:
        session.go(placement)
        row = session.row_for(np.array(omega))
        session.locate(row, session.ions, int(_DRIFT_PARTS * part / len(settings)), None)
    if session.posterior.unknowns.uneven_dacs:
        session.measure_phase_gate_detunings(int(_PHASE_GATE_PARTS * part))
    session.refit()


def measure_drift(session: CalibrationSession, shots: int, has_gates: bool) -> None:
    """Find the ions of a calibrated trap again, roughly and then finely.

    Args:
        session: Gains the readings.
        shots: For this and any trims of gates and holds together.
        has_gates: Whether gates are to be trimmed next.
    """
    rough, fine, fine_alone = _DRIFT_SHARES
    more_follows = has_gates or session.posterior.unknowns.uneven_dacs
    for share, wait in ((rough, _MEDIUM_WAIT), (fine if more_follows else fine_alone, None)):
        session.locate(session.row_for(session.memory), session.ions, int(share * shots), wait)
        session.refit()


def measure_filters(session: CalibrationSession, shots: int) -> list[str]:
    """Spend `shots` on the filters and delays, and give warnings about what stays unknown.

    If the ions show no error, the session keeps those that it has from an earlier table.
    """

    def work() -> tuple[SignalPathErrors, list[str]]:
        site = session.go(session.home)
        stop = Stop(site, session.posterior.apparatus, session.row_for(session.memory))
        return session.connection.run(measure_signal_paths([stop], shots))

    errors, warnings = session.stage("filters", work, tuple[SignalPathErrors, list[str]])
    session.signal_paths = errors or session.signal_paths
    return warnings


def trim_held_gates(
    session: CalibrationSession,
    holds: Sequence[WellSetting],
    gates: Sequence[tuple[GateToTrim, GateTrimRecord | None]],
    shots: int,
) -> list[GateTrimRecord]:
    """Trim gates, and on DACs with uneven steps also choose and measure the rows of long holds.

    Args:
        session: Gives the model, and gains the holds.
        holds: The settings that are held for long.
        gates: Each gate, with any earlier trim whose phases it is to keep.
        shots: How many to take in all.
    """
    connection = session.connection
    limit = connection.spent + shots
    if not session.posterior.unknowns.uneven_dacs:
        trims = []
        for done, (gate, earlier) in enumerate(gates):
            each = (limit - connection.spent) // (len(gates) - done)
            work = partial(trim_gate, session, gate, each, earlier)
            trims.append(session.stage(f"gate {done + 1}", work, GateTrimRecord))
        return trims
    # On uneven DACs, a resonance belongs to one row of codes, and so goes into the model.
    session.stage("rows", partial(choose_holds, session, holds, int(_CHOOSING_SHARE * shots)))
    each = int(_TIMING_SHARE * (limit - connection.spent)) // max(len(gates), 1)
    trims = [
        session.stage(
            f"gate {n}", partial(trim_timing, session, gate, each, earlier), GateTrimRecord
        )
        for n, (gate, earlier) in enumerate(gates, start=1)
    ]
    session.stage("holds", partial(measure_holds, session, limit - connection.spent))
    return trims


def _regions(session: CalibrationSession, itinerary: Itinerary) -> list[_Region]:
    """The holds of the gates, and the idle settings after each lasting change."""
    regions = [
        _Region(gate.placement, [gate.split(1), gate.split(-1)], list(gate.ions))
        for gate in itinerary.held_gates
    ]
    for placement, omega in itinerary.idle_settings:
        changed = (omega != session.memory) | np.not_equal(placement, session.home).any(axis=1)
        ions = np.compress(changed, session.ions).tolist()
        regions.append(_Region(placement, [np.array(omega)], ions))
    return regions


def _measure_regions(session: CalibrationSession, regions: Sequence[_Region], part: float) -> None:
    """Locate the ions in every region, and then measure the slopes there."""
    for placement, omegas, ions in regions:
        session.go(placement)
        session.locate(session.row_for(omegas[0]), ions, int(_AWAY_LOCATING_PARTS * part), MS)
    session.refit()
    for placement, omegas, ions in regions:
        session.go(placement)
        session.measure_slopes(omegas, ions, int(_AWAY_SLOPE_PARTS * part))
    session.refit()


def _find_ions(session: CalibrationSession, part: float) -> None:
    """Locate the ions in stiff wells first, and then in their own. A `part` is so many shots."""

    def locate(row: Ints, parts: float, wait: float) -> None:
        session.locate(row, session.ions, int(parts * part), wait)
        session.refit()

    row = stiff_point(session.posterior.apparatus, session.memory)
    locate(row, _STIFF_WELL_PARTS, _ROUGH_WAIT)
    if not session.posterior.converged:
        # An ion was barely held. Such readings say how to hold it better, but would bar later fits.
        session.readings.clear()
        row = stiff_point(session.posterior.apparatus, session.memory)
        locate(row, _STIFF_WELL_PARTS, _ROUGH_WAIT)
    for _ in range(_MOST_SOFTENINGS):
        goal = session.row_for(session.memory)
        if session.position_uncertainty(goal) < _SAFE_POSITION_ERROR:
            break
        row = row + (goal - row) * 2 // 3
        locate(row, _SOFTENING_PARTS, _ROUGH_WAIT)
    locate(session.row_for(session.memory), _OWN_WELL_PARTS, _MEDIUM_WAIT)
