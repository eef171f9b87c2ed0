"""A table from frequencies alone: each ion's f² as a straight line in every voltage and in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from trapctl.arrays import Floats
from trapctl.setup.table import Entry, Mode, Reading
from trapctl_calibration.regression import TRUST, Regression, solve, solve_robustly
from trapctl_calibration.results import Fit, hours_before_last, is_swamped, stated_errors

SIGNIFICANT = 1e-3
"""A bend in voltage or in time is fitted only if chance would mimic it this seldom."""
_SPARE = 4
_ENTANGLED = 1 / 3
"""A drift that would triple the error of a slope is fitted only if the data show one."""


@dataclass(frozen=True, eq=False)
class _Line:
    """One ion's fit. The unknowns are f²/2f̄ at the operating point, its slopes, and its drift."""

    regression: Regression
    sizes: Floats
    """What each unknown was multiplied by, to make them alike."""
    errors: Floats
    stated: bool
    typical: float

    def value(self, index: int) -> float | None:
        known = self.regression.determined[index]
        return float(self.regression.mean[index] / self.sizes[index]) if known else None

    def sigma(self, index: int) -> float | None:
        scale = self.regression.error_scale(self.stated)
        if scale is None or not self.regression.determined[index]:
            return None
        return float(scale * np.sqrt(self.regression.covariance[index, index]) / self.sizes[index])

    @property
    def frequency(self) -> float | None:
        level = self.value(0)
        squared = 0.0 if level is None else self.typical * (self.typical + 2 * level)
        return float(np.sqrt(squared)) if squared > 0 else None


def fit_directly(readings: Sequence[Reading]) -> Fit:
    """Fit frequencies that were all measured about one operating point."""
    electrodes = _electrodes(readings)
    hours, judged = hours_before_last(readings), list(readings)
    modes, entries, warnings = [], [], []
    for ion in sorted({reading.ion for reading in readings}):
        rows = [row for row, reading in enumerate(readings) if reading.ion == ion]
        own = [readings[row] for row in rows]
        line, places = (
            _fit_line(own, hours[rows]),
            {e: i for i, e in enumerate(_electrodes(own), 1)},
        )
        frequency, regression = line.frequency, line.regression
        per_hz = line.typical / (frequency or line.typical)
        for electrode in electrodes:
            index = places.get(electrode, 0)
            slope = _times(line.value(index), per_hz) if frequency and index else None
            error = None if slope is None else _times(line.sigma(index), per_hz)
            entries.append(
                Entry(
                    ion=ion,
                    electrode=electrode,
                    hz_per_v=slope,
                    sigma_hz_per_v=error,
                    determined=slope is not None and not is_swamped(slope, error),
                )
            )
        drift, sigma = _times(line.value(len(places) + 1), per_hz), line.sigma(0)
        modes.append(Mode(ion=ion, frequency_hz=frequency, sigma_hz=sigma, drift_hz_per_h=drift))
        for row, residual, outlier in zip(
            rows, regression.residuals * line.errors, regression.outliers, strict=True
        ):
            verdict = {"residual": float(residual), "outlier": bool(outlier)}
            judged[row] = readings[row].model_copy(update=verdict)
        warnings += [f"ion {ion}: {doubt}" for doubt in _doubts(line, drift, hours[rows])]
    return Fit(tuple(modes), tuple(entries), tuple(judged), tuple(warnings))


def scatter(readings: Sequence[Reading]) -> float | None:
    """The error of one frequency, as their scatter shows it. None if there are too few."""
    squares = freedom = 0.0
    for ion in {reading.ion for reading in readings}:
        own = [reading for reading in readings if reading.ion == ion]
        regression = _fit_line(own, hours_before_last(own)).regression
        squares, freedom = squares + regression.chi_squared, freedom + regression.freedom
    return float(np.sqrt(squares / freedom)) if freedom >= _SPARE else None


def _electrodes(readings: Sequence[Reading]) -> list[str]:
    return list(dict.fromkeys(name for reading in readings for name in reading.offsets_v))


def _fit_line(readings: Sequence[Reading], hours: Floats) -> _Line:
    frequencies, electrodes = np.array([r.value for r in readings]), _electrodes(readings)
    volts = np.array([[r.offsets_v.get(name, 0.0) for name in electrodes] for r in readings])
    stated = stated_errors(readings)
    errors = np.ones(len(readings)) if stated is None else stated
    typical = float(np.median(frequencies))
    weights = typical / frequencies / errors
    values = (frequencies**2 - typical**2) / (2 * typical) * weights

    def weighted(columns: Floats) -> tuple[Floats, Floats]:
        design = columns * weights[:, None]
        sizes = np.where(design.any(axis=0), np.linalg.norm(design, axis=0), 1.0)
        return design / sizes, sizes

    def separable(columns: Floats, terms: Floats) -> Floats:
        """Those of `terms` that the data can tell from `columns`."""
        known, new = weighted(columns)[0], weighted(terms)[0]
        unexplained = new - known @ np.linalg.lstsq(known, new, rcond=1e-9)[0]
        return terms[:, np.linalg.norm(unexplained, axis=0) > 1e-7]

    columns = np.column_stack([np.ones(len(readings)), volts])
    drifts = separable(columns, hours[:, None]).size > 0
    if drifts and _is_entangled(hours, columns):
        timed = weighted(np.column_stack([columns, hours]))[0]
        trial = solve_robustly(timed, values, stated=stated is not None)
        scale = trial.error_scale(stated is not None) or np.inf
        drifts = not is_swamped(trial.mean[-1], scale * np.sqrt(trial.covariance[-1, -1]))
    columns = np.column_stack([columns, hours * drifts])
    best = solve_robustly(weighted(columns)[0], values, stated=stated is not None)
    for bends in (volts**2, np.column_stack([hours**2, hours**3]) * drifts):
        bent = np.column_stack([columns, separable(columns, bends)])
        fit = solve_robustly(weighted(bent)[0], values, stated=stated is not None)
        # Both are judged without the rows that either rejects, unless bending explains those.
        left_out = fit.outliers | (best.outliers & (best.outliers.sum() < _SPARE))
        plain, curved = (solve(weighted(c)[0], values, left_out) for c in (columns, bent))
        if _is_better(curved, plain, TRUST * (stated is not None)):
            columns, best = bent, fit
    return _Line(best, weighted(columns)[1], errors, stated is not None, typical)


def _is_entangled(hours: Floats, columns: Floats) -> bool:
    """Whether the voltages rose with time, so that fitting a drift would blur the slopes."""
    unexplained = hours - columns @ np.linalg.lstsq(columns, hours, rcond=1e-9)[0]
    return bool(np.std(unexplained) < _ENTANGLED * np.std(hours))


def _is_better(curved: Regression, plain: Regression, trust: int) -> bool:
    """The F test, for a fit that leaves nothing more undetermined."""
    spent, gain = plain.freedom - curved.freedom, plain.chi_squared - curved.chi_squared
    lost = plain.determined & ~curved.determined[: len(plain.mean)]
    freedom = curved.freedom + trust
    if spent < 0.5 or freedom < _SPARE or lost.any():
        return False
    ratio = gain / spent / max((curved.chi_squared + trust) / freedom, 1e-12)
    return bool(fdtrc(spent, freedom, ratio) < SIGNIFICANT)


def _doubts(line: _Line, drift: float | None, hours: Floats) -> list[str]:
    scale = line.regression.error_scale(line.stated)
    doubts = []
    if scale is None:
        doubts.append("no reading is to spare, so there are no errors. Add an error column.")
    elif line.stated and scale > 2:
        doubts.append(
            f"the scatter is {scale:.1f} times the stated errors, and the errors of the table "
            "have been widened to match."
        )
    if drift is None and np.ptp(hours) > 0:
        doubts.append("drift cannot be told from the voltages. Repeat a reading at the end.")
    return doubts


def _times(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor
