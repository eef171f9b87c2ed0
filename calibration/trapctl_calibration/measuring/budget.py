"""How many shots a calibration takes, and how they are shared among its parts."""

from dataclasses import dataclass
from typing import Self

from trapctl import InputError
from trapctl_calibration.itinerary.itinerary import Itinerary

RUN_SHOTS = 100_000
"""A run's shots for one ion. They give a gate's frequencies to about half a hertz, in a lab with
20 ms of coherence."""
TRIM_SHOTS, QUICK_TRIM_SHOTS = 50_000, 15_000
"""A trim leaves out the electrodes, which take half of a run. A quick one leaves out the phases."""
FEWEST_RUN_SHOTS, FEWEST_TRIM_SHOTS = 25_000, 5_000
"""With fewer than these for an ion, the stages' least numbers of shots would overrun the budget."""

# Each of these is the work of one part, in ions' worth of shots.
_HELD_GATE = 2.0
_BRIEF_GATE = 1.2
"""This gives the phases of a brief gate to 6 mrad."""
_WAYPOINTS, _TRANSPORTS = 1.4, 0.6
"""For each unit of an itinerary's `travel_effort`."""
_FILTERS = 0.2
"""For each ion. This gives the filters to 0.1 %."""
_LAGS_FOR_TRAVEL = 0.8
"""For each ion, if the ions travel and only slow loops can show the filters. With a quarter of
this, the lag of the electrode beneath a merge can be 15 ns off, which may throw the ions out."""
_LEAST_AT_HOME = 0.5
"""For each ion. This is what is left for the trap at home if the other parts are large."""


@dataclass(frozen=True)
class ShotBudget:
    """The shots of each part of a calibration."""

    total: int
    waypoints: int
    transports: int
    filters: int
    brief_gates: int

    @property
    def trap(self) -> int:
        """The shots for the places where the ions rest, and for the gates with a steady hold."""
        return self.total - self.waypoints - self.transports - self.filters - self.brief_gates

    @classmethod
    def for_run(cls, itinerary: Itinerary, ions: int, shots: int | None, slow_dacs: bool) -> Self:
        """Share the `shots` of a whole run, or by default as many as `itinerary` needs.

        The filters behind `slow_dacs` cannot be measured by bursts, and take more shots.
        """
        holds = len(itinerary.held_gates) + len(itinerary.retunings)
        # Ions that travel cannot do without the filters. The phases of any other gate gain by them.
        has_shots_to_spare = shots is None or shots >= RUN_SHOTS * ions
        are_wanted = bool(itinerary.waypoints or (itinerary.gates and has_shots_to_spare))
        each = _LAGS_FOR_TRAVEL if slow_dacs and itinerary.waypoints else _FILTERS
        filters = each * ions * are_wanted
        return cls._shared(itinerary, ions, holds, 1, filters, shots, RUN_SHOTS, FEWEST_RUN_SHOTS)

    @classmethod
    def for_trim(
        cls, itinerary: Itinerary, ions: int, holds: int, shots: int | None, quick: bool
    ) -> Self:
        """Share the `shots` of a trim, whose table has so many measured `holds`.

        Travel is measured in full again, though a trim has only half the shots of a run.
        """
        holds, usual = (
            max(len(itinerary.held_gates), holds - 1),
            QUICK_TRIM_SHOTS if quick else TRIM_SHOTS,
        )
        return cls._shared(itinerary, ions, holds, 2, 0.0, shots, usual, FEWEST_TRIM_SHOTS)

    @classmethod
    def _shared(
        cls,
        itinerary: Itinerary,
        ions: int,
        holds: int,
        travel_factor: int,
        filters: float,
        shots: int | None,
        usual: int,
        fewest: int,
    ) -> Self:
        travel = travel_factor * itinerary.travel_effort
        least = fewest * max(ions, 2 * (holds + len(itinerary.brief_gates) + travel))
        if shots is not None and shots < least:
            raise InputError(f"{shots} shots are too few for this program. Allow {least}.")
        parts = [
            _WAYPOINTS * travel,
            _TRANSPORTS * travel * bool(itinerary.transports),
            filters,
            _BRIEF_GATE * travel_factor * len(itinerary.brief_gates),
        ]
        trap = max(_HELD_GATE * holds, _LEAST_AT_HOME * ions, ions - sum(parts))
        work = trap + sum(parts)
        total = shots or max(round(usual * work), least)
        return cls(total, *(int(total * part / work) for part in parts))
