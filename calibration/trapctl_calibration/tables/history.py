"""Adding a run, a trim or a tracking step to the history of a table."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Literal

import numpy as np

from trapctl.model.apparatus import Apparatus
from trapctl.model.deviation import deviated
from trapctl.setup.history import HistoryEntry, thinned
from trapctl.setup.table import FittedModel, Table
from trapctl.trap.crystal import IonsLostError
from trapctl.units import ANGULAR_HZ
from trapctl_calibration.compiling import well_omega


def history_of(table: Table) -> tuple[HistoryEntry, ...]:
    """The history of a `table`. One that records none starts with the making of the table."""
    if table.history:
        return table.history
    times = [reading.time_s for reading in table.readings if reading.time_s is not None]
    # The times in a sheet are on no clock that a lab's counts would share.
    end = times[-1] if times and table.shots else None
    kind = "run" if table.shots else "fit"
    return (HistoryEntry(date=table.date, kind=kind, time_s=end, shots=table.shots),)


def seconds_since(entry: HistoryEntry, time: float | None, *, simulated: bool) -> float:
    """How long ago `entry` was made, if the lab's clock now shows `time` or is not known.

    A real lab's clock may have started afresh meanwhile, so the calendar counts too. A simulated
    lab ages only by its own clock.
    """
    by_lab = 0.0 if time is None or entry.time_s is None else time - entry.time_s
    by_date = 0.0 if simulated else (datetime.now(UTC) - entry.date).total_seconds()
    return max(by_lab, by_date, 0.0)


def date_after(entry: HistoryEntry, time: float, *, simulated: bool) -> datetime:
    """The present date. In a simulated lab it follows from the `time` since an earlier `entry`."""
    if not simulated:
        return datetime.now(UTC)
    return entry.date + timedelta(seconds=round(seconds_since(entry, time, simulated=True)))


def with_history(
    table: Table,
    kind: Literal["run", "trim"],
    earlier: Table | None,
    nominal: Apparatus,
    time: float,
) -> Table:
    """Give a new `table` the history of the one that it follows, and an entry for itself.

    Args:
        table: What a run or a trim has made.
        kind: Which of the two that was.
        earlier: The table that its setup named, if that fits the same lab.
        nominal: The lab as its setup describes it.
        time: When the last experiment ended, on the lab's clock.
    """
    past = history_of(earlier) if earlier and earlier.simulated == table.simulated else ()
    drift = None
    if past and earlier and earlier.model and table.model:
        with suppress(IonsLostError):
            drift = _drift_hz(nominal, earlier.model, table.model)
    entry = HistoryEntry(
        date=date_after(past[-1], time, simulated=table.simulated) if past else table.date,
        kind=kind,
        time_s=time,
        shots=table.shots,
        drift_hz=drift,
        stray_v_per_m=nominal.stray_field.tolist(),
    )
    return table.model_copy(update={"history": thinned([*past, entry])})


def _drift_hz(nominal: Apparatus, earlier: FittedModel, later: FittedModel) -> list[float]:
    """How far each well's frequency has moved between two models, at the earlier idle codes."""
    row = np.rint(nominal.wiring.codes(np.array(earlier.points_v[0])))
    labs = (deviated(nominal, model.deviation) for model in (earlier, later))
    before, after = (well_omega(lab, lab.wiring.levels(row)) for lab in labs)
    return [round(omega / ANGULAR_HZ, 1) for omega in (after - before).tolist()]
