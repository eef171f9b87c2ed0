"""The stages of a calibration, from coarse to fine, and the share of the shots that each gets."""

from collections.abc import Sequence

import numpy as np

from trapctl.arrays import Ints
from trapctl.setup.table import Trim
from trapctl.units import MS, UM
from trapctl_calibration.design import stiff_point
from trapctl_calibration.gates import Gate, Rest, Visits
from trapctl_calibration.holds import choose_holds, measure_holds
from trapctl_calibration.places import Station
from trapctl_calibration.survey import Survey
from trapctl_calibration.trim import trim_gate, trim_timing

_CHOOSING, _TIMING = 0.2, 0.42
"""On uneven DACs, the share of the gates' shots for choosing the holds, and then for timing."""
_SAFE_DOUBT, _SOFTENINGS = 2 * UM, 3
"""While an ion's place in its soft well is less certain than this, the wells soften in stages."""
_JOURNEYS = 0.3
"""The share of the shots for travel that trims moves, merges and splits."""
_OUTWARDS = 0.25
"""The share of the stations' shots that is taken at the first visit."""


def travel_shots(visits: Visits, budget: int, places: int) -> tuple[int, int]:
    """The parts of a `budget` for the stations and the journeys, beside so many other `places`."""
    shots = budget * visits.travel / (visits.travel + max(places, 0.5))
    journeys = int(_JOURNEYS * shots) if visits.routes else 0
    return int(shots) - journeys, journeys


def survey_trap(survey: Survey, visits: Visits, shots: int, for_stations: int) -> None:
    """Find the ions, and measure the electrodes wherever the program takes them.

    Args:
        survey: Gains the readings.
        visits: Those of the program.
        shots: For this and the gates' trims together. About 42 % are left for those.
        for_stations: More shots, for the stray field along the way.
    """
    gates, ions, memory = visits.gates, survey.ions, survey.bench.program.omega
    # Each place that is visited, the frequencies to measure about, and the ions that matter there.
    places = [(gate.place, [gate.split(1), gate.split(-1)], list(gate.ions)) for gate in gates]
    for place, omega in visits.rests:
        changed = (omega != memory) | np.not_equal(place, survey.home)
        places.append((place, [np.array(omega)], np.compress(changed, ions).tolist()))
    # Without gates to trim, the shots that they would get go to the electrodes.
    unit = shots / (100 if gates else 62 if places else 32)
    if survey.belief.parameters.uneven and not gates:
        unit *= 0.7

    _find_ions(survey, unit)
    for percent in (5, 13):  # the first slopes say where to look for the rest
        survey.slopes([memory], ions, int(percent * unit))
        survey.refit()
    survey_stations(survey, visits.stations, for_stations)
    # Away from home, the electrodes are as unknown as they were at first.
    for share in (0.3, 0.7) if visits.stations else (1.0,) * bool(places):
        for place, omegas, who in places:
            survey.go(place)
            survey.locate(survey.row_for(omegas[0]), who, int(3 * share * unit / len(places)), MS)
        survey.refit()
        for place, omegas, who in places:
            survey.go(place)
            survey.slopes(omegas, who, int(26 * share * unit / len(places)))
        survey.refit()
    rests = [*visits.rests, Rest(survey.home, tuple(memory))]
    for place, omega in rests:
        survey.go(place)
        survey.locate(survey.row_for(np.array(omega)), ions, int(6 * unit / len(rests)), None)
    if survey.belief.parameters.uneven:
        survey.detours(int(2 * unit))
    survey.refit()


def _find_ions(survey: Survey, unit: float) -> None:
    """Locate them in stiff wells first, and then in their own, with a few `unit`s of shots each."""
    memory = survey.bench.program.omega

    def locate(row: Ints, units: float, wait: float) -> None:
        survey.locate(row, survey.ions, int(units * unit), wait)
        survey.refit()

    locate(row := stiff_point(survey.belief.apparatus, memory), 2, 0.1 * MS)
    if not survey.belief.settled:
        # An ion was barely held. Such readings say how to hold it better, but would bar later fits.
        survey.readings.clear()
        locate(row := stiff_point(survey.belief.apparatus, memory), 2, 0.1 * MS)
    for _ in range(_SOFTENINGS):
        if survey.doubt_of_places(goal := survey.row_for(memory)) < _SAFE_DOUBT:
            break
        locate(row := row + (goal - row) * 2 // 3, 1, 0.1 * MS)
    locate(survey.row_for(memory), 3, 0.3 * MS)


def survey_stations(survey: Survey, stations: Sequence[Station], shots: int) -> None:
    """Spend `shots` on the `stations`: roughly on the way out, and finely on the way back.

    Each rough reading tells the voltages for the next station, so that no ion is tipped out.
    """
    if not stations:
        return
    each = shots / sum(len(station.moved) for station in stations)
    for station in stations:
        survey.visit(station, int(_OUTWARDS * each * len(station.moved)))
        survey.refit()
    for station in reversed(stations):
        survey.visit(station, int((1 - _OUTWARDS) * each * len(station.moved)))
    survey.refit()


def trim_gates(
    survey: Survey, holds: Sequence[Rest], gates: Sequence[tuple[Gate, Trim | None]], shots: int
) -> list[Trim]:
    """Spend `shots` on `gates`, each with the trim whose phases it keeps, and on the `holds`."""
    bench, limit = survey.bench, survey.bench.spent + shots
    if not survey.belief.parameters.uneven:
        return [
            trim_gate(survey, gate, (limit - bench.spent) // (len(gates) - done), earlier)
            for done, (gate, earlier) in enumerate(gates)
        ]
    # On uneven DACs, a resonance belongs to one row of codes, and so goes into the model.
    choose_holds(survey, holds, int(_CHOOSING * shots))
    each = int(_TIMING * (limit - bench.spent)) // max(len(gates), 1)
    trims = [trim_timing(survey, gate, each, earlier) for gate, earlier in gates]
    measure_holds(survey, limit - bench.spent)
    return trims
