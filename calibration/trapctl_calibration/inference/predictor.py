"""What a lab would read if its trap had given errors, and how that changes with each error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.caching import cached_method
from trapctl.model.apparatus import Apparatus
from trapctl.model.deviation import deviated
from trapctl.setup.table import Observable
from trapctl.trap import jets
from trapctl_calibration.inference.observation import OBSERVABLES, Observation
from trapctl_calibration.inference.unknowns import Unknowns
from trapctl_calibration.itinerary.placements import Placement, configuration_at, home_of, ions_at

_VALUES_AT_ONCE = 2**22
"""Readings are predicted in batches whose potentials per volt hold this many floats, or 32 MB."""


@dataclass(frozen=True, eq=False)
class Queries:
    """M readings to predict. Each is one observable of one ion, at given voltages."""

    volts: Floats
    """(M, C)."""
    ions: Ints
    observables: Ints
    """(M,): indices into `OBSERVABLES`."""
    local: bool = False
    """Frequencies are those of each well's own mode, and not of the normal mode that a lab sees."""
    smooth: bool = False
    """The voltages are taken as they are, and not as the uneven levels of the DACs' codes."""
    placements: Sequence[Placement] = ()
    """Where the wells are for each reading. By default they are where they start."""

    @classmethod
    def of(
        cls,
        queries: Sequence[tuple[Floats, int, Observable]],
        *,
        local: bool = False,
        smooth: bool = False,
    ) -> "Queries":
        """Collect `queries`, each of which gives the voltages (C,), the ion and the observable."""
        volts, ions, observables = zip(*queries, strict=True)
        indices = [OBSERVABLES.index(observable) for observable in observables]
        return cls(np.array(volts), np.array(ions), np.array(indices), local, smooth)


class Predictor:
    """Predicts readings with the forward model of the lab `nominal`, with any errors added."""

    def __init__(self, nominal: Apparatus) -> None:
        self._nominal = nominal
        self._geometry = cached_method(self._centres_and_ions)

    def linearise(
        self, unknowns: Unknowns, vector: Floats, queries: Queries, hours: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """The readings (M,) in Hz or metres, and their derivatives (M, P) by the unknowns.

        Args:
            unknowns: The errors that the trap may have.
            vector: (P,): their values.
            queries: What is read.
            hours: (M,): when it is read, from the time at which the drifts are zero.
        """
        count = len(queries.ions)
        apparatus = deviated(self._nominal, unknowns.deviation(vector))
        placements = queries.placements or [home_of(self._nominal)] * count
        centres, positions = map(np.array, zip(*map(self._geometry, placements), strict=True))
        predicted, jacobian = np.empty(count), np.empty((count, unknowns.size))
        for ion, rows in self._batches(queries, placements):
            volts = queries.volts[rows]
            seen = Observation(
                apparatus,
                volts,
                apparatus.settled(volts, positions[rows]),
                ion,
                queries.observables[rows],
                centres[rows],
                np.broadcast_to(hours, count)[rows],
                queries.local,
                queries.smooth,
                self._frames(placements[rows[0]]),
            )
            predicted[rows] = seen.values + self._level_terms(unknowns, vector, seen)
            jacobian[rows] = unknowns.jacobian(seen)
        return predicted + unknowns.drifted(vector, jacobian), jacobian

    def _level_terms(self, unknowns: Unknowns, vector: Floats, seen: Observation) -> Floats:
        """What the DACs' uneven steps add (R,) to the readings `seen`.

        A DAC puts out the level of the nearest code. Its error is known in part from measured
        levels, and the rest is among the unknowns.
        """
        wiring = self._nominal.wiring
        known_errors = wiring.level_errors(np.rint(wiring.codes(seen.volts)).astype(int))
        return np.asarray(
            np.vecdot(seen.by_level, known_errors)
            + unknowns.by_steps(seen) @ unknowns.values(vector)["steps"]
        )

    def _centres_and_ions(self, placement: Placement) -> tuple[Floats, Floats]:
        """The centres (W, 3) of the wells in `placement`, and about where (N, 3) the ions rest."""
        configuration = configuration_at(self._nominal, placement)
        return self._nominal.carried_sites(configuration.wells), ions_at(self._nominal, placement)

    def _frames(self, placement: Placement) -> Floats | None:
        """The axes (N, 3, 3) of each ion's well in `placement`, or None if no well has turned."""
        if not any(pose.heading for pose in placement):
            return None
        return configuration_at(self._nominal, placement).ion_frames

    def _batches(
        self, queries: Queries, placements: Sequence[Placement]
    ) -> Iterator[tuple[int, Ints]]:
        """Each ion, with as many of its queries as fit in memory and share their headings."""
        each = len(self._nominal.isotopes) * len(jets.EXPONENTS) * queries.volts.shape[1]
        keys = np.column_stack([queries.ions, np.array(placements)[..., 2]])
        kinds, kind_of_query = np.unique(keys, axis=0, return_inverse=True)
        for kind, (ion, *_) in enumerate(kinds):
            rows = np.flatnonzero(kind_of_query == kind)
            for batch in np.array_split(rows, 1 + len(rows) * each // _VALUES_AT_ONCE):
                yield int(ion), batch
