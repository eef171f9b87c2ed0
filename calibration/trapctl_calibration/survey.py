"""Learning a trap from a lab: first where its ions are, then what each electrode does to them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.errors import UnreachableError, located
from trapctl.model.apparatus import Apparatus
from trapctl.model.calibration import holding
from trapctl.setup.table import Hold, Observable, Reading
from trapctl.units import ANGULAR_KHZ, MS
from trapctl_calibration import measure
from trapctl_calibration.belief import Belief
from trapctl_calibration.bench import Bench
from trapctl_calibration.design import choose_slopes, moved, operating_point
from trapctl_calibration.peaks import Estimate
from trapctl_calibration.places import Place, Station, home_of
from trapctl_calibration.predictor import Probes

_CAUTION = 2.0
"""A search starts this many times wider than the belief says that it must."""
_SURPRISE = 0.15
"""It also allows for an electrode that is this much stronger or weaker than believed."""
_UNFORESEEN = 100.0
"""And for a jump of this many Hz since the last reading."""
_FEWEST_SHOTS = 280
_APART = 150 * ANGULAR_KHZ
"""At a station, neighbouring wells are tuned at least this far apart."""
_DETOURS = np.array([-60, -40, -20, 20, 40, 60]) * ANGULAR_KHZ
_CLEAR = 15 * ANGULAR_KHZ
"""A detour that ends this near another well's frequency is left out."""
_AXIAL_PARTS = 12
"""It is the field along the way that shakes a travelling ion."""


@dataclass
class Survey:
    """The readings so far, and the belief that they have led to."""

    bench: Bench
    belief: Belief
    points: list[Floats] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    holds: list[Hold] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    """Where the wells were at each of `points`."""
    _ways: dict[Place, list[Ints]] = field(default_factory=dict)

    @property
    def home(self) -> Place:
        return home_of(self.bench.nominal)

    @property
    def ions(self) -> list[int]:
        """The first ion of each well, which is the one that is measured."""
        return [group[0] for group in self.bench.nominal.start.groups]

    def go(self, place: Place) -> None:
        """From now on, measure with the wells at `place`, which is at or near a station."""
        ways: dict[Place, list[Ints]] = {self.home: []} | self._ways
        nearest = min(ways, key=lambda station: np.abs(np.subtract(station, place)).max())
        self.bench.way = ways[nearest]
        self.bench.place = () if place == self.home else place
        if self.bench.place != self.belief.place:
            self.belief = replace(self.belief, place=self.bench.place)

    def visit(self, station: Station, shots: int) -> None:
        """Go to a `station`, and locate the ions that have come there."""
        self.go(station.place)
        omega = self.bench.program.omega
        for before, well in pairwise(np.argsort(station.place)):
            if abs(omega[well] - omega[before]) < _APART:
                omega[well] = omega[before] + np.copysign(_APART, omega.mean() - omega[before])
        row = self.row_for(omega)
        way = self._ways.setdefault(station.place, [*self._ways.get(station.before, ()), row])
        self.bench.way = way
        self.locate(row, [self.ions[well] for well in station.moved], shots, MS, _AXIAL_PARTS)

    @property
    def apparatus(self) -> Apparatus:
        """The lab as a table would now describe it."""
        return holding(self.belief.apparatus, self.holds)

    def row_for(self, omega: Floats) -> Ints:
        """The codes (C,) that are now believed to give the frequencies `omega` (N,)."""
        with located("with the errors that were measured"):
            return operating_point(self.apparatus, self.bench.program.omega, omega)

    def locate(
        self, row: Ints, ions: Sequence[int], shots: int, wait: float | None, axial: int = 2
    ) -> None:
        """Read the place and the frequency of some ions.

        Args:
            row: (C,): the codes at which to.
            ions: Which.
            shots: How many to take in all.
            wait: The longest fringe in seconds, if not as long as the lab allows.
            axial: The parts of the shots for the position along z. The rest gets four.
        """
        bench, point = self.bench, self.add_point(row)
        each = max(shots // ((4 + axial) * len(ions)), _FEWEST_SHOTS // 4)
        for ion in ions:
            along_x, along_y, along_z = self.belief.parameters.steerable[
                bench.nominal.homes[ion], :3
            ]
            if along_z:
                self.keep(point, ion, "position", measure.position(bench, row, ion, axial * each))
            if along_x:
                found = measure.micromotion(bench, row, ion, "x", each)
                self.keep(point, ion, "micromotion_x", found)
            if along_y:
                found = measure.micromotion(bench, row, ion, "y", each)
                self.keep(point, ion, "micromotion_y", found)
        for ion, (value, sigma) in zip(ions, self.expect([row] * len(ions), ions), strict=True):
            found = measure.frequency(bench, row, ion, Estimate(value, sigma), 2 * each, wait)
            self.keep(point, ion, "frequency", found)

    def slopes(self, omegas: Sequence[Floats], ions: Sequence[int], shots: int) -> None:
        """Move the electrodes that are most worth it up and down, about each of `omegas`."""
        bench, limit = self.bench, self.bench.spent + shots
        rows, wiring = [self.row_for(omega) for omega in omegas], bench.nominal.wiring
        points = [self.add_point(row) for row in rows]
        precision = measure.precision(bench.lab, _FEWEST_SHOTS)
        chosen = choose_slopes(self.belief, rows, precision, shots // (2 * _FEWEST_SHOTS), ions)
        settings = [(slope, sign) for slope in chosen for sign in (1, -1)]
        if not settings:
            return
        who = [slope.ion for slope, _ in settings]
        guesses = self.expect([moved(rows, slope, sign) for slope, sign in settings], who)
        for done, (slope, sign) in enumerate(settings):
            (value, sigma), other = guesses[done], guesses[done ^ 1]
            guess = Estimate(value, np.hypot(sigma, _SURPRISE * (value - other.value) / 2))
            share = (limit - bench.spent) // (len(settings) - done)
            found = measure.frequency(bench, moved(rows, slope, sign), slope.ion, guess, share)
            volts = sign * slope.codes * wiring.volts_per_code[slope.channel]
            offsets = {wiring.names[slope.channel]: float(volts)}
            self.keep(points[slope.point], slope.ion, "frequency", found, offsets)

    def detours(self, shots: int) -> None:
        """Spend `shots` on the frequencies through which each ion's phase gates lead it.

        One electrode's slope is no surer than its DAC's steps are even. A phase gate moves many
        electrodes by many codes, so a few readings along its way say more than all those slopes.
        """
        memory, rows, ions = self.bench.program.omega, [], []
        for (well, ion), detour in product(enumerate(self.ions), _DETOURS):
            omega = memory + detour * (np.arange(len(memory)) == well)
            if np.abs(np.delete(omega, well) - omega[well]).min(initial=np.inf) > _CLEAR:
                with suppress(UnreachableError):
                    rows.append(self.row_for(omega))
                    ions.append(ion)
        if not rows:
            return
        for row, ion, guess in zip(rows, ions, self.expect(rows, ions), strict=True):
            found = measure.frequency(self.bench, row, ion, guess, shots // len(rows))
            self.keep(self.add_point(row), ion, "frequency", found)

    def refit(self) -> None:
        self.belief = self.belief.given(self.readings, self.points, self.places)

    def expect(self, rows: Sequence[Ints], ions: Sequence[int]) -> list[Estimate]:
        """Where to look for the frequency of each ion at its row of codes."""
        volts = self.bench.nominal.wiring.volts(np.array(rows))
        probes = Probes.of([(row, ion, "frequency") for row, ion in zip(volts, ions, strict=True)])
        values, jacobian = self.belief.linearise(probes)
        sigmas = np.hypot(_CAUTION * self.belief.sigmas(jacobian), _UNFORESEEN)
        return list(map(Estimate, values.tolist(), sigmas.tolist()))

    def doubt_of_places(self, row: Ints) -> float:
        """The largest standard error in metres of where along z the codes `row` hold an ion."""
        volts = self.bench.nominal.wiring.volts(row)
        probes = Probes.of([(volts, ion, "position") for ion in self.ions])
        return float(self.belief.sigmas(self.belief.linearise(probes)[1]).max())

    def add_point(self, row: Ints) -> int:
        """Note that something is measured at or about these codes."""
        self.points.append(self.bench.nominal.wiring.volts(row))
        self.places.append(self.bench.place or self.home)
        return len(self.points) - 1

    def keep(
        self,
        point: int,
        ion: int,
        observable: Observable,
        found: Estimate,
        offsets: dict[str, float] | None = None,
    ) -> None:
        """Note what was `found` for an `observable` of `ion`, at `offsets` from a `point`."""
        self.readings.append(
            Reading(
                ion=ion,
                observable=observable,
                point=point,
                offsets_v=offsets or {},
                value=found.value,
                sigma=found.sigma,
                time_s=self.bench.time,
                source=f"reading {len(self.readings) + 1}",
            )
        )
