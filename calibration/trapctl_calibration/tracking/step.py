"""One step of tracking: measuring the probes, judging the readings, and choosing new offsets.

Nearly always one batch does. If the trap is not where it was expected, the step first looks for
the ions at home, corrects what it finds there, and only then leads them to the other probes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, takewhile

import numpy as np

from trapctl.arrays import Bools, Floats, Ints
from trapctl.setup.history import Due, HistoryEntry, ProbeReadings, Tracking
from trapctl.units import HOUR, KHZ, MINUTE, NM
from trapctl_calibration.fitting.estimates import Estimate
from trapctl_calibration.measuring import measure
from trapctl_calibration.measuring.batches import Measurement, timed, together
from trapctl_calibration.measuring.connection import LabConnection, Site
from trapctl_calibration.tables.history import seconds_since
from trapctl_calibration.tracking.correction import Corrector
from trapctl_calibration.tracking.drift import HOURLY_RF
from trapctl_calibration.tracking.estimator import JUMP, Estimator
from trapctl_calibration.tracking.probes import are_positions
from trapctl_drivers.lab import Ramsey

LARGEST_RF_DRIFT = 1e-3
"""A static curvature brings the computing mode back, and moves the other radial mode twice as far.
At this drift that is 7 kHz, and the trims of a transport's kicks begin to miss their phase."""
LARGEST_FIELD_DRIFT = 30.0
"""In V/m. Slopes that are off by 1 % then leave a field that a close gate notices."""
_LARGEST_PHASE = 0.05
"""The best constant offset may leave a phase of so many radians, which costs about 3e-3."""
_LARGEST_FIELD_LEFT = 3.0
"""It may leave a field of so many V/m along the ions' path. A fast transport then gains phonons."""
_FRINGE_SEARCH = 1 * KHZ
"""A ladder of fringes is laid out for at least this uncertainty. It cannot tell a frequency beyond
five times that from one within, but so far from the forecast no such alias is believed."""
_LINE_SEARCH = 2.0
"""A resonance scan is laid out for this many times the forecast's error. It has no aliases, and
widens by itself if the line is not there."""
_POSITION_SEARCH = 200 * NM
"""A knife-edge scan is laid out for this uncertainty, which is well within the blur of an image."""
_WIDE_SEARCH, _WIDEST_SEARCH = 8 * KHZ, 30 * KHZ
"""The least and the largest uncertainty for which a search after a surprise is laid out."""
_MOST_REPEATS, _SETTLED = 2, 0.1
"""A large correction is off by the errors of the slopes. So it is measured and mended up to twice,
until the estimate moves by less than the usual drift of a tenth of an hour."""
_USUAL_INTERVAL = 5 * MINUTE
"""The time from one step to the next, until a few have shown it. Shots of 2 ms give about this."""


@dataclass
class TrackingStep:
    """A step in progress. Its fields change as it goes, and hold its results in the end."""

    connection: LabConnection
    estimator: Estimator
    corrector: Corrector
    before: Tracking
    """How the step before has left things."""
    history: Sequence[HistoryEntry]
    probe_shots: int
    offsets: Ints = field(init=False)
    """(C,): what is added to the codes."""
    age: float = field(init=False)
    """The seconds since the table was made. Until the lab has answered, this is a guess."""
    batches: list[ProbeReadings] = field(default_factory=list)
    """The readings that the estimator has taken in."""

    def __post_init__(self) -> None:
        self.offsets = np.array(self.before.offset_codes)
        self.age = max(self._age_at(None), self.before.age_s + self._interval)

    def run(self) -> Due | None:
        """Take the step, and say why a full calibration is due, if it is."""
        at_home = np.array([not probe.approach for probe in self.estimator.probes])
        everywhere = np.ones_like(at_home)
        if self._take_expected(everywhere, at_home):
            return self._correct()
        due: Due | None = None
        for which in (at_home, *[everywhere] * _MOST_REPEATS):
            values, sigmas = self._forecast()
            # Once a batch has found every probe, the next need not search widely.
            found_all = any(len(batch.probes) == len(which) for batch in self.batches)
            least = _FRINGE_SEARCH if found_all else _WIDE_SEARCH
            batch = self._measure(which, values, np.clip(sigmas, least, _WIDEST_SEARCH))
            if (explained := self.estimator.given_any(batch)) is None:
                return "unexplained"
            self.estimator, sudden = explained
            self.batches.append(batch)
            if sudden == JUMP:
                due = "jump"
            if beyond := self._correct():
                return beyond
            if which.all() and self.estimator.leap < _SETTLED:
                break
        return due

    def _take_expected(self, everywhere: Bools, at_home: Bools) -> bool:
        """Measure all probes about their forecast, and tell whether they were found there."""
        values, sigmas = self._forecast()
        if sigmas[at_home].max() > _FRINGE_SEARCH:
            return False
        has_fringes = self.connection.offers(Ramsey)
        widths = np.maximum(_LINE_SEARCH * sigmas, _FRINGE_SEARCH * has_fringes)
        batch = self._measure(everywhere, values, widths)
        # Only now does the lab's clock show how much time has really passed.
        in_time, sigmas = self._forecast()
        may_alias = has_fringes & ~are_positions(self.estimator.probes)
        if (may_alias & (np.hypot(in_time - values, 3 * sigmas) > 4 * widths)).any():
            return False
        if estimator := self.estimator.given(batch):
            self.estimator = estimator
            self.batches.append(batch)
        return estimator is not None

    def _forecast(self) -> tuple[Floats, Floats]:
        """The values (K,) that the probes should have now, and their errors."""
        return self.estimator.expected(self.age / HOUR, self.offsets)

    def _measure(self, which: Bools, values: Floats, widths: Floats) -> ProbeReadings:
        """Measure some (K,) of the probes side by side, searching about `values` (K,)."""
        chosen: list[int] = np.flatnonzero(which).tolist()
        probes, measurements = [self.estimator.probes[place] for place in chosen], []
        for probe, value, width in zip(probes, values[chosen], widths[chosen], strict=True):
            approach = tuple(row + self.offsets for row in probe.approach)
            site, guess = Site(self.connection, probe.placement, approach), Estimate(value, width)
            row = probe.row + self.offsets
            read = _position if probe.is_position else measure.frequency
            measurements.append(read(site, row, probe.ion, guess, self.probe_shots))
        found = self.connection.run(together(map(timed, measurements)))
        now = self.connection.time
        self.age = self._age_at(now)
        return ProbeReadings(
            offset_codes=self.offsets.tolist(),
            probes=[probe.index for probe in probes],
            ages_s=[round(self.age + time - now, 2) for _, time in found],
            values=[round(estimate.value, 3) for estimate, _ in found],
            sigmas=[float(f"{estimate.sigma:.3g}") for estimate, _ in found],
        )

    def _correct(self) -> Due | None:
        """Choose the offsets for the middle of the lab's own shots, unless none can serve."""
        ages = self.batches[-1].ages_s
        pause = max(self._interval - (max(ages) - min(ages)), 0.0)
        mean, covariance = self.estimator.drift((self.age + pause / 2) / HOUR)
        potentials = self.corrector.aims.potentials
        drift = mean[: len(potentials.kinds)]
        fields = np.linalg.norm(potentials.fields(potentials.anchors) @ drift, axis=-1)
        phase, field_left = self.corrector.aims.left_over(drift, self.corrector.fractional(drift))
        if (
            abs(drift[0]) * HOURLY_RF > LARGEST_RF_DRIFT
            or fields.max() > LARGEST_FIELD_DRIFT
            or phase > _LARGEST_PHASE
            or field_left > _LARGEST_FIELD_LEFT
        ):
            return "out_of_range"
        self.offsets = self.corrector.whole(mean, covariance, self.offsets)
        return None

    def _age_at(self, time: float | None) -> float:
        """The seconds since the table was made, when the lab's clock shows `time`."""
        simulated = self.connection.lab.simulated
        return self.before.age_s + seconds_since(self.history[-1], time, simulated=simulated)

    @property
    def _interval(self) -> float:
        """The seconds from one step to the next. The median passes over a night without steps."""
        steps = takewhile(lambda entry: entry.kind == "track", reversed(self.history))
        gaps = np.abs(np.diff([entry.time_s or 0.0 for entry in islice(steps, 4)]))
        return float(np.median(gaps)) if len(gaps) > 1 else _USUAL_INTERVAL


def _position(
    site: Site, row: Ints, ion: int, guess: Estimate, shots: int
) -> Measurement[Estimate]:
    """Measure an ion's position in nm. The scan widens by itself if it is far from the `guess`."""
    about = Estimate(guess.value * NM, _POSITION_SEARCH)
    found = yield from measure.position(site, row, ion, shots, about)
    return Estimate(found.value / NM, found.sigma / NM)
