"""What a calibration table remembers: its runs and trims, and the drift that was tracked since.

In the shapes below, W counts the wells, C the channels and K the probes. A probe is one of the
table's own readings, which tracking measures again and again.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import AwareDatetime

from trapctl.files.spec import Count, Positive, Real, Spec, Vector

Due = Literal["out_of_range", "unexplained", "jump"]
"""Why a full calibration is due."""
DUE_REASONS: dict[Due, str] = {
    "out_of_range": "the drift is larger than a constant offset of the voltages can undo",
    "unexplained": "no drift of the RF amplitude and the stray field explains the readings",
    "jump": "the trap has changed at a stroke, so more may have changed than tracking can see",
}
MOST_ENTRIES = 300
"""A longer history is thinned. So many entries take about 100 kB, and still draw a smooth curve."""
_LATEST_ENTRIES = 50
"""These are never thinned, so the last few hours are there in full however old the table is."""


class HistoryEntry(Spec):
    """One run, trim or tracking step. Its drift counts from the last run or trim before it."""

    date: AwareDatetime
    kind: Literal["run", "trim", "fit", "track"]
    time_s: Real | None = None
    """When it ended, on the lab's own clock."""
    shots: Count | None = None
    """The shots that it took."""
    drift_hz: tuple[Real, ...] | None = None
    """(W,): how far each well's idle frequency would have moved under unchanged voltages."""
    missed_hz: Real | None = None
    """How far a tracking step found the gate's frequencies from their aim, as an rms over time."""
    rf_ppm: Real | None = None
    """The drift of the RF amplitude, as a tracking step estimates it."""
    field_v_per_m: Vector | None = None
    """The drift of the stray field along the chip's x, y and z, as the mean over the wells."""
    stray_v_per_m: Vector | None = None
    """For a run or a trim: the setup's `[stray]` field less its shim, as it was then."""
    due: Due | None = None
    """Why a full calibration was due after this step, if it was."""


class ProbeReadings(Spec):
    """What one batch of a tracking step has measured."""

    offset_codes: tuple[int, ...]
    """(C,): what was added to the codes of every probe."""
    probes: tuple[Count, ...]
    """The probes that were measured, as indices into the table's readings."""
    ages_s: tuple[Real, ...]
    """When each was measured, counted from the end of the run or trim that made the table."""
    values: tuple[Real, ...]
    """What was found at each: a frequency in Hz, or a position in nm."""
    sigmas: tuple[Positive, ...]
    """The standard error of each value."""


class Tracking(Spec):
    """The correction that undoes the drift since a table was made, and the readings behind it."""

    offset_codes: tuple[int, ...]
    """(C,): the compiler adds these codes to every row of every waveform."""
    age_s: Real = 0.0
    """When the last step ended, counted from the end of the run or trim that made the table."""
    batches: tuple[ProbeReadings, ...] = ()
    """The first and the latest readings, from which tracking takes up its estimate again."""

    def check_sizes(self, channels: int, readings: int) -> None:
        """Raise `ValueError` unless this fits a table with so many `channels` and `readings`."""
        if len(self.offset_codes) != channels or not all(
            len(batch.offset_codes) == channels
            and 0 <= max(batch.probes, default=-1) < readings
            and len({*map(len, (batch.probes, batch.ages_s, batch.values, batch.sigmas))}) == 1
            for batch in self.batches
        ):
            raise ValueError(
                f"its tracking does not fit its {channels} electrodes and its readings"
            )


def thinned(history: Sequence[HistoryEntry]) -> tuple[HistoryEntry, ...]:
    """Drop entries until `MOST_ENTRIES` are left, so that the past gets coarser with its age.

    Each time, the entry goes whose neighbours lie closest together for their age. Runs, trims and
    the steps at which a run fell due go only when no ordinary step is left to drop.
    """
    kept = list(history)
    while len(kept) > MOST_ENTRIES:
        ages = np.array([(kept[-1].date - entry.date).total_seconds() for entry in kept])
        gaps = (ages[:-2] - ages[2:]) / np.sqrt(np.abs(ages[1:-1]) + 1)
        is_event = [
            entry.kind != "track" or after.kind != "track" or entry.due != before.due
            for before, entry, after in zip(kept, kept[1:], kept[2:], strict=False)
        ]
        del kept[1 + np.lexsort((gaps[:-_LATEST_ENTRIES], is_event[:-_LATEST_ENTRIES]))[0]]
    return tuple(kept)
