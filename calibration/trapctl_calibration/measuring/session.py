"""A run's readings so far, the posterior that they give, and the measurements that add to them.

Readings are ordered first and measured later. `refit` sends all that were ordered to the lab side
by side, so a stage takes a round trip or two however many readings it has.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from math import pi
from typing import NamedTuple

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.errors import UnreachableError, located
from trapctl.model.apparatus import Apparatus
from trapctl.model.calibration import with_measured_holds
from trapctl.model.deviation import with_signal_paths
from trapctl.setup.signal_paths import SignalPathErrors
from trapctl.setup.table import MeasuredHold, Observable, Reading
from trapctl.units import ANGULAR_KHZ
from trapctl_calibration.compiling import operating_point
from trapctl_calibration.fitting.estimates import Estimate
from trapctl_calibration.inference.design import choose_slopes
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.inference.predictor import Queries
from trapctl_calibration.itinerary.placements import Placement, distance_between, home_of
from trapctl_calibration.measuring import measure
from trapctl_calibration.measuring.batches import Measurement, timed, together
from trapctl_calibration.measuring.checkpoints import FitStart, T, run_stage
from trapctl_calibration.measuring.connection import LabConnection, Site
from trapctl_drivers.lab import Micromotion, Position

_SEARCH_MARGIN = 2.0
"""The search for a frequency starts this many times wider than the posterior says that it must."""
_SLOPE_MARGIN = 0.15
"""The search for a frequency allows for an electrode whose slope is off by this share."""
_JUMP_MARGIN = 100.0
"""The search for a frequency allows for a jump of this many Hz since the last reading."""
_FEWEST_SHOTS = 280
"""The shots for one frequency: five fringes, each at four phases, narrow it from 1 kHz to 5 Hz."""
_PHASE_GATE_DETUNINGS = np.array([-60, -40, -20, 20, 40, 60]) * ANGULAR_KHZ
"""These span the detunings through which a phase gate leads an ion."""
_CLEARANCE = 15 * ANGULAR_KHZ
"""A detuning that ends this near another well's frequency is left out, since the two would mix."""
_PLACE_OBSERVABLES: tuple[Observable, ...] = "position", "micromotion_x", "micromotion_y"
_WIDEST_GUESS = 1 / 3
"""An optical fringe gives the micromotion only up to its period, half a wavelength. It is read
only if the model knows it to this share of that."""


class _Order(NamedTuple):
    """A reading that is yet to be measured."""

    point: int
    ion: int
    observable: Observable
    measurement: Measurement[Estimate]
    offsets: dict[str, float]


@dataclass
class CalibrationSession:
    """The state of a calibration while it measures."""

    connection: LabConnection
    posterior: Posterior
    """As of the last call of `refit`."""
    readings: list[Reading] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    """The voltages (C,) from which the offsets of the readings count."""
    placements: list[Placement] = field(default_factory=list)
    """Where the wells were at each of `points`."""
    holds: list[MeasuredHold] = field(default_factory=list)
    """On DACs with uneven steps, the rows of codes that have been chosen for the long holds."""
    approaches: dict[Placement, list[Ints]] = field(default_factory=dict)
    """For each waypoint that was visited, the rows of codes that lead there from home."""
    signal_paths: SignalPathErrors = field(default_factory=dict)
    """How the filters and delays differ from the setup's."""
    fit_start: FitStart | None = None
    """Where the last fit set out from."""
    _orders: list[_Order] = field(default_factory=list)

    @property
    def home(self) -> Placement:
        """Where the wells start."""
        return home_of(self.connection.nominal)

    @property
    def ions(self) -> list[int]:
        """The first ion of each well, which is the one that is measured."""
        return [group[0] for group in self.connection.nominal.start.groups]

    @property
    def memory(self) -> Floats:
        """The ω (W,) at which the wells idle when the program starts."""
        return self.connection.program.omega

    @property
    def apparatus(self) -> Apparatus:
        """The lab as a table would now describe it."""
        fitted = self.posterior.apparatus
        if not (self.holds or self.signal_paths):
            return fitted
        wiring = with_signal_paths(fitted.wiring, self.signal_paths)
        return with_measured_holds(replace(fitted, wiring=wiring), self.holds)

    def stage(self, name: str, work: Callable[[], T], kind: object = None) -> T:
        """Do some `work`, which a resumed run skips if it was finished before the interruption.

        The session is then put in the state that the work had left. Only the last fit is repeated,
        so between two stages that both refit, nothing may depend on the posterior's values.

        Args:
            name: Tells the stage from all others of the run. Stages may contain stages.
            work: Measures, and may return a result.
            kind: The type of that result, which pydantic must be able to write as JSON.
        """
        return run_stage(self, name, work, kind)

    def refit(self) -> None:
        """Measure the readings that were ordered, and bring the posterior up to date."""
        self.collect()
        mean, widths = self.posterior.mean.tolist(), dict(self.posterior.unknowns.widths)
        self.fit_start = FitStart(mean, widths, len(self.readings))
        self.posterior = self.posterior.given(self.readings, self.points, self.placements)

    def row_for(self, omega: Floats) -> Ints:
        """The codes (C,) that are now expected to give the frequencies `omega` (W,)."""
        with located("with the errors that were measured"):
            return operating_point(self.apparatus, self.memory, omega)

    def go(self, placement: Placement) -> Site:
        """From now on, measure with the wells at `placement`, which is at or near a waypoint."""
        approaches: dict[Placement, list[Ints]] = {self.home: []} | self.approaches
        nearest = min(approaches, key=lambda waypoint: distance_between(waypoint, placement))
        self.connection.approach = approaches[nearest]
        self.connection.placement = placement
        self.posterior = self.posterior.at(placement)
        return self.connection.here

    def locate(
        self, row: Ints, ions: Sequence[int], shots: int, longest_wait: float | None
    ) -> None:
        """Order readings of the position, the micromotion and the frequency of some ions.

        Args:
            row: (C,): the codes that hold the ions.
            ions: The ions to read.
            shots: How many to take in all. Each of the three kinds gets a third.
            longest_wait: The longest fringe in seconds, if not as long as the lab allows.
        """
        self.order_places(row, ions, shots // 3, shots // 6)
        self.order_frequencies(row, ions, shots // 3, longest_wait)

    def order_places(self, row: Ints, ions: Sequence[int], along: int, across: int) -> None:
        """Order readings of where the codes `row` (C,) hold some `ions`.

        Their positions along z share the shots `along`. Their micromotion, which tells how far they
        lie off the RF null, gets the shots `across` in x and as many in y.
        """
        connection, site, point = self.connection, self.connection.here, self.add_point(row)
        along = max(along // len(ions), _FEWEST_SHOTS // 2)
        across = max(across // len(ions), _FEWEST_SHOTS // 4)
        period = pi / connection.lab.wavenumber
        for ion in ions:
            # A displacement that no channel can undo is not in the model, and so is not read.
            x, y, z = self.posterior.unknowns.is_correctable[connection.nominal.homes[ion], :3]
            place, in_x, in_y = self._expected(row, [(ion, kind) for kind in _PLACE_OBSERVABLES])
            if z and connection.offers(Position):
                self.order(point, ion, "position", measure.position(site, row, ion, along, place))
            if x and connection.offers(Micromotion) and in_x.sigma < _WIDEST_GUESS * period:
                fringe = measure.micromotion(site, row, ion, "x", across)
                self.order(point, ion, "micromotion_x", _unwrapped(fringe, in_x.value, period))
            if y and connection.offers(Micromotion) and in_y.sigma < _WIDEST_GUESS * period:
                fringe = measure.micromotion(site, row, ion, "y", across)
                self.order(point, ion, "micromotion_y", _unwrapped(fringe, in_y.value, period))

    def order_frequencies(
        self, row: Ints, ions: Sequence[int], shots: int, longest_wait: float | None
    ) -> None:
        """Order the frequencies of some ions, with arguments like those of `locate`."""
        site, point = self.connection.here, self.add_point(row)
        each = max(shots // len(ions), _FEWEST_SHOTS // 2)
        for ion, guess in zip(ions, self.expect([row] * len(ions), ions), strict=True):
            fringes = measure.frequency(site, row, ion, guess, each, longest_wait)
            self.order(point, ion, "frequency", fringes)

    def measure_slopes(self, omegas: Sequence[Floats], ions: Sequence[int], shots: int) -> None:
        """Move the electrodes that teach the most up and down, and order their frequencies.

        Args:
            omegas: The sets of frequencies (W,) about which to measure.
            ions: The ions that may be read.
            shots: How many to take in all.
        """
        connection, wiring = self.connection, self.connection.nominal.wiring
        rows = [self.row_for(omega) for omega in omegas]
        points = [self.add_point(row) for row in rows]
        precision = measure.frequency_precision(connection.lab, _FEWEST_SHOTS)
        chosen = choose_slopes(self.posterior, rows, precision, shots // (2 * _FEWEST_SHOTS), ions)
        settings = [(slope, sign) for slope in chosen for sign in (1, -1)]
        if not settings:
            return
        moved_rows = [slope.row(rows, sign) for slope, sign in settings]
        expected = self.expect(moved_rows, [slope.ion for slope, _ in settings])
        site, share = connection.here, shots // len(settings)
        for done, (slope, sign) in enumerate(settings):
            value, sigma = expected[done]
            shift = (value - expected[done + sign].value) / 2  # that is the opposite offset
            guess = Estimate(value, np.hypot(sigma, _SLOPE_MARGIN * shift))
            fringes = measure.frequency(site, moved_rows[done], slope.ion, guess, share)
            volts = sign * slope.codes * wiring.volts_per_code[slope.channel]
            offsets = {wiring.names[slope.channel]: float(volts)}
            self.order(points[slope.point], slope.ion, "frequency", fringes, offsets)

    def measure_phase_gate_detunings(self, shots: int) -> None:
        """Spend `shots` on the frequencies through which each ion's phase gates lead it.

        One electrode's slope is no surer than its DAC's steps are even. A phase gate moves many
        electrodes by many codes, so a few readings along its way say more than all those slopes.
        """
        rows, ions = [], []
        for (well, ion), detuning in product(enumerate(self.ions), _PHASE_GATE_DETUNINGS):
            omega = self.memory
            omega[well] += detuning
            if np.abs(np.delete(omega, well) - omega[well]).min(initial=np.inf) > _CLEARANCE:
                with suppress(UnreachableError):
                    rows.append(self.row_for(omega))
                    ions.append(ion)
        if not rows:
            return
        for row, ion, guess in zip(rows, ions, self.expect(rows, ions), strict=True):
            fringes = measure.frequency(self.connection.here, row, ion, guess, shots // len(rows))
            self.order(self.add_point(row), ion, "frequency", fringes)

    def expect(self, rows: Sequence[Ints], ions: Sequence[int]) -> list[Estimate]:
        """Where to look for the frequency in Hz of each of `ions`, under its row of codes."""
        volts = self.connection.nominal.wiring.volts(np.array(rows))
        queries = Queries.of([(v, ion, "frequency") for v, ion in zip(volts, ions, strict=True)])
        values, jacobian = self.posterior.linearise(queries)
        sigmas = np.hypot(_SEARCH_MARGIN * self.posterior.sigmas(jacobian), _JUMP_MARGIN)
        return list(map(Estimate, values.tolist(), sigmas.tolist()))

    def position_uncertainty(self, row: Ints) -> float:
        """The largest standard error in metres of where along z the codes `row` hold an ion."""
        places = self._expected(row, [(ion, "position") for ion in self.ions])
        return max(place.sigma for place in places)

    def _expected(self, row: Ints, readings: Sequence[tuple[int, Observable]]) -> list[Estimate]:
        """What each pair of an ion and an observable should read under the codes `row` (C,)."""
        volts = self.connection.nominal.wiring.volts(row)
        values, jacobian = self.posterior.linearise(Queries.of([(volts, *one) for one in readings]))
        return list(map(Estimate, values.tolist(), self.posterior.sigmas(jacobian).tolist()))

    def add_point(self, row: Ints) -> int:
        """Note that something is measured at or about the codes `row`, and give its index."""
        volts, placement = self.connection.nominal.wiring.volts(row), self.connection.placement
        if not (
            self.points and (self.points[-1] == volts).all() and self.placements[-1] == placement
        ):
            self.points.append(volts)
            self.placements.append(placement)
        return len(self.points) - 1

    def order(
        self,
        point: int,
        ion: int,
        observable: Observable,
        measurement: Measurement[Estimate],
        offsets: dict[str, float] | None = None,
    ) -> None:
        """Order the `measurement` of an `observable` of `ion`, at `offsets` from a `point`."""
        self._orders.append(_Order(point, ion, observable, measurement, offsets or {}))

    def collect(self) -> None:
        """Measure all readings that were ordered, side by side."""
        orders, self._orders = self._orders, []
        results = self.connection.run(together(timed(order.measurement) for order in orders))
        for order, (found, time) in zip(orders, results, strict=True):
            self.readings.append(
                Reading(
                    ion=order.ion,
                    observable=order.observable,
                    point=order.point,
                    offsets_v=order.offsets,
                    value=found.value,
                    sigma=found.sigma,
                    time_s=time,
                    source=f"reading {len(self.readings) + 1}",
                )
            )


def _unwrapped(fringe: Measurement[Estimate], near: float, period: float) -> Measurement[Estimate]:
    """Add as many of its `period` to the result of a `fringe` as bring it nearest to `near`."""
    value, sigma = yield from fringe
    return Estimate(value + period * round((near - value) / period), sigma)
