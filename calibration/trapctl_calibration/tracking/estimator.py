"""What the readings so far say of the drift since a table was made.

The drift starts at zero, at the end of the table's run. Probe i, at the time t and with the offset
d on its codes, then reads

    f_i = b_i + H_i · x(t) + G_i · (d + the change of the DACs' level errors) + noise.

The state of the Kalman filter holds the drift x, its rate, the unknown errors of the DACs' elements
and the b_i. The table gives each b_i, up to the drift between its reading and the end of the run.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.setup.history import ProbeReadings
from trapctl.units import HOUR
from trapctl_calibration.tracking.aims import Aims
from trapctl_calibration.tracking.drift import DriftSlopes
from trapctl_calibration.tracking.kalman import DriftFilter, wander
from trapctl_calibration.tracking.levels import UnknownLevels
from trapctl_calibration.tracking.probes import Probe, are_positions, rows_of

_IMPLAUSIBLE = 1e-6
"""Readings are not believed if they are less likely than this. With a step every few minutes, that
is a false alarm in several years."""
SMALL_STEP, JUMP = 0.5, 20.0
"""The rms sizes of the sudden changes that are allowed for, in hours of the usual drift. The first
covers a few V/m or some 50 ppm, and the second the whole range of tracking."""
_NONLINEARITY = 0.03
"""The slopes H may be off by this share, over the distance from a probe's first value."""
_LEAP_ERROR = 0.1
"""A leap of the estimate, as after a night without steps, is only trusted to this share. The
readings behind it were taken far from where the slopes hold."""
_SLOPE_ERROR = 0.003
"""The slopes G are known to about this share after a calibration."""
_OWN_WANDER = 0.01
"""In an hour, each b_i wanders by this share of its probe's remoteness from the gate's knots. That
stands for the slow growth of the errors of H and G, as the drift and its correction grow."""


@dataclass(frozen=True, eq=False)
class Estimator:
    """The Kalman filter over the drift, with the K probes that feed it."""

    probes: Sequence[Probe]
    slopes: DriftSlopes
    """Those of the probes' values, in Hz or nm."""
    remoteness: Floats
    """(K,): how far each drifts from the nearest of the gate's knots in a usual hour."""
    levels: UnknownLevels
    filter: DriftFilter
    """Its state is the drift (D,), its rate (D,), the levels' unknowns (E,) and the b_i (K,)."""
    offsets: Ints
    """(C,): the offset of the codes at the last readings."""
    leap: float = 0.0
    """How far those readings have moved the estimate, in hours of the usual drift."""

    @classmethod
    def at_start(
        cls, probes: Sequence[Probe], slopes: DriftSlopes, levels: UnknownLevels, aims: Aims
    ) -> Self:
        """What is known when the table has just been made."""
        kinds = aims.potentials.kinds
        size, count = len(kinds), len(probes)
        values, sigmas, hours = np.transpose([(p.value, p.sigma, p.hours) for p in probes])
        values = values + np.vecdot(slopes.by_code, [probe.rounding for probe in probes])
        # Each column of `roots` is an independent source of error, with a variance of one.
        roots = np.diag(np.r_[np.zeros(size), np.ones(size + levels.size), sigmas])
        roots[-count:, size : 2 * size] = -hours[:, None] * slopes.by_drift
        covariance = roots @ roots.T
        wandered = wander(hours) * np.square(slopes.by_drift).sum(axis=1)
        covariance[-count:, -count:] += np.diag(wandered)
        mean = np.r_[np.zeros(len(roots) - count), values]
        start = DriftFilter(kinds, mean, covariance, np.ones(kinds.max() + 1))
        offsets = np.zeros(slopes.by_code.shape[1], int)
        return cls(
            probes, slopes, aims.remoteness(slopes, are_positions(probes)), levels, start, offsets
        )

    def drift(self, hours: float) -> tuple[Floats, Floats]:
        """The mean (D + E,) and covariance of the drift and the levels' unknowns, at some time."""
        forecast, size = self.filter.at(hours), len(self.filter.kinds)
        kept = np.r_[:size, 2 * size : 2 * size + self.levels.size]
        return forecast.mean[kept], forecast.covariance[np.ix_(kept, kept)]

    def expected(self, hours: float, offsets: Ints) -> tuple[Floats, Floats]:
        """The probes' values (K,) at some time and `offsets` (C,), and their errors (K,)."""
        forecast = self.filter.at(hours)
        known, design = self._model(np.arange(len(self.probes)), offsets, np.zeros(1))
        return known + design @ forecast.mean, forecast.sigmas(design)

    def given_any(self, batch: ProbeReadings) -> tuple[Self, float] | None:
        """Take in a `batch` with the least sudden change that explains it, and give that too."""
        for sudden in (0.0, SMALL_STEP, JUMP):
            if estimator := self.given(batch, sudden):
                return estimator, sudden
        return None

    def given(self, batch: ProbeReadings, sudden: float = 0.0) -> Self | None:
        """Take in a `batch` of readings, or give None if no drift explains them.

        Args:
            batch: The readings. Those of probes that are not among `probes` are passed over.
            sudden: The rms size of a sudden change to allow for, in everything that can drift.
        """
        places = {probe.index: place for place, probe in enumerate(self.probes)}
        used = np.isin(batch.probes, list(places))
        if not used.any():
            return self
        which = np.array([places[index] for index in np.compress(used, batch.probes)])
        ages, values, sigmas = np.array([batch.ages_s, batch.values, batch.sigmas])[:, used]
        hours, offsets = ages.max() / HOUR, np.array(batch.offset_codes)
        known, design = self._model(which, offsets, ages / HOUR - hours)

        slopes, restlessness = self.slopes.of(which), self.filter.restlessness[self.filter.kinds]
        first_values = np.array([self.probes[place].value for place in which])
        variances = (
            sigmas**2
            + wander(ages / HOUR - hours) * (np.square(slopes.by_drift) @ restlessness)
            + np.square(_NONLINEARITY * (values - first_values))
            + np.square(_SLOPE_ERROR * slopes.by_code) @ np.square(offsets - self.offsets)
        )
        steps = np.zeros(len(self.filter.mean))
        steps[: len(restlessness)] = sudden**2
        steps[-len(self.probes) :] = np.square(_OWN_WANDER * self.remoteness)
        steps[-len(self.probes) :] *= max(hours - self.filter.hours, 0.0)
        updated, chance = self.filter.widened(steps).given(hours, design, values - known, variances)
        if chance < _IMPLAUSIBLE:
            return None
        size = len(restlessness)
        leap = np.abs(updated.mean - self.filter.at(hours).mean)[:size].max()
        doubts = np.pad(np.full(size, (_LEAP_ERROR * leap) ** 2), (0, len(steps) - size))
        updated = (updated.unsettled() if sudden else updated).widened(doubts)
        return replace(self, filter=updated, offsets=offsets, leap=float(leap))

    def _model(self, which: Ints, offsets: Ints, delays: Floats) -> tuple[Floats, Floats]:
        """The known part (M,) of some probes' values, and their derivatives by the state.

        Args:
            which: (M,): the places of the probes.
            offsets: (C,): what is added to their codes.
            delays: (M,): the hours from the time of the state to each reading.
        """
        slopes, rows = self.slopes.of(which), rows_of(self.probes)[which]
        known, by_levels = self.levels.effects(rows, slopes.by_code, offsets)
        own = np.eye(len(self.probes))[which]
        return known, np.c_[slopes.by_drift, delays[:, None] * slopes.by_drift, by_levels, own]
