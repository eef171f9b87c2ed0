"""What every fit takes from its readings, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from trapctl.arrays import Floats
from trapctl.setup.table import Entry, Mode, Model, Reading, Table

HOUR = 3600.0


@dataclass(frozen=True)
class Fit:
    """A table that has no date yet."""

    modes: tuple[Mode, ...]
    entries: tuple[Entry, ...]
    readings: tuple[Reading, ...]
    warnings: tuple[str, ...]
    model: Model | None = None

    def table(self, source: str, warnings: Sequence[str] = ()) -> Table:
        return Table(
            version=self.model.version if self.model else 1,
            date=datetime.now(UTC).replace(microsecond=0),
            source=source,
            warnings=(*warnings, *self.warnings),
            modes=self.modes,
            entries=self.entries,
            model=self.model,
            readings=self.readings,
        )


def is_swamped(value: float, sigma: float | None) -> bool:
    """Whether zero lies within two sigma of a value, so that not even its sign is known."""
    return sigma is not None and 2 * sigma > abs(value)


def stated_errors(readings: Sequence[Reading]) -> Floats | None:
    """The errors (M,), if any are stated. A reading without one gets the largest."""
    largest = max((reading.sigma or 0.0 for reading in readings), default=0.0)
    return np.array([reading.sigma or largest for reading in readings]) if largest else None


def hours_before_last(readings: Sequence[Reading]) -> Floats:
    """Times (M,) up to zero. A reading without one is placed between its neighbours."""
    timed = {row: r.time_s for row, r in enumerate(readings) if r.time_s is not None}
    if not timed:
        return np.zeros(len(readings))
    times = np.interp(np.arange(len(readings)), list(timed), list(timed.values()))
    return np.asarray((times - times.max()) / HOUR)
