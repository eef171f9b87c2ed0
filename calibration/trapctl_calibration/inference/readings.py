"""The voltages, errors and times of a list of M readings, as arrays for a fit."""

from collections.abc import Sequence

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.setup.table import Reading
from trapctl.units import HOUR


def volts_of(reading: Reading, points: Sequence[Floats], names: Sequence[str]) -> Floats:
    """The voltages (C,) of a reading: its operating point among `points`, plus its offsets."""
    offsets = [reading.offsets_v.get(name, 0.0) for name in names]
    return np.asarray(points[reading.point] + offsets)


def stated_errors(readings: Sequence[Reading]) -> Floats | None:
    """The errors (M,), if any are stated. A reading without one gets the largest."""
    largest = max((reading.sigma or 0.0 for reading in readings), default=0.0)
    return np.array([reading.sigma or largest for reading in readings]) if largest else None


def hours_before_last(readings: Sequence[Reading]) -> Floats:
    """The times (M,) in hours, with the last at zero.

    A reading without a time is placed between its neighbours.
    """
    timed = {row: r.time_s for row, r in enumerate(readings) if r.time_s is not None}
    if not timed:
        return np.zeros(len(readings))
    times = np.interp(np.arange(len(readings)), list(timed), list(timed.values()))
    return np.asarray((times - times.max()) / HOUR)


def with_residuals(
    readings: Sequence[Reading], residuals: Floats, outliers: Bools
) -> tuple[Reading, ...]:
    """Copies of the `readings` that record their residuals (M,), and which are outliers."""
    return tuple(
        reading.model_copy(update={"residual": float(residual), "outlier": bool(outlier)})
        for reading, residual, outlier in zip(readings, residuals, outliers, strict=True)
    )
