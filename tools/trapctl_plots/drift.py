"""The history of a calibration table: how the trap has drifted, and how well that was undone."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trapctl import InputError
from trapctl.arrays import Floats
from trapctl.setup.history import HistoryEntry
from trapctl.setup.table import Table
from trapctl.units import HOUR
from trapctl_plots.figures import new_figure

_MOST_HOURS = 72
"""A longer history is drawn in days."""
_MOST_NAMED_WELLS = 8
"""A legend of more wells would hide the curves."""


def plot_drift(table: Table) -> Figure:
    """Draw the drift in a table's history, which starts from zero again at each run or trim.

    Args:
        table: A calibration that has been tracked or trimmed.
    """
    history = table.history or ()
    if not any(entry.drift_hz for entry in history):
        raise InputError(
            "this table has no drift to draw yet. `trapctl calibrate track` and `trim` record it."
        )
    hours = np.array([(entry.date - history[0].date).total_seconds() / HOUR for entry in history])
    unit, times = ("days", hours / 24) if hours.max() > _MOST_HOURS else ("hours", hours)
    is_tracked = any(entry.kind == "track" for entry in history)
    figure = new_figure(9, 8 if is_tracked else 3.5)
    panels = figure.subplots(4 if is_tracked else 1, sharex=True, squeeze=False)[:, 0]
    wells = max(len(entry.drift_hz or ()) for entry in history)
    _draw(panels[0], times, history, "drift_hz", [f"well {well}" for well in range(wells)])
    panels[0].set(title="Idle frequencies, had the voltages stayed", ylabel="Hz")
    if is_tracked:
        _draw(panels[1], times, history, "field_v_per_m", list("xyz"))
        panels[1].set(title="Stray field, as the mean over the wells", ylabel="V/m")
        _draw(panels[2], times, history, "rf_ppm", [""])
        panels[2].set(title="RF amplitude", ylabel="ppm")
        missed = [np.nan if entry.missed_hz is None else entry.missed_hz for entry in history]
        panels[3].plot(times, missed, ".", color="k", ms=4)
        panels[3].set(title="What each step found left over in the gate", ylabel="Hz rms")
        panels[3].set_ylim(bottom=0)
    _mark_events(list(panels), times, history)
    simulated = " (simulated)" if table.simulated else ""
    panels[-1].set_xlabel(f"{unit} since {history[0].date:%Y-%m-%d %H:%M %Z}{simulated}")
    return figure


def _draw(
    axes: Axes, times: Floats, history: tuple[HistoryEntry, ...], key: str, names: list[str]
) -> None:
    """Draw a curve for each of the `names` from one `key` of the entries, broken at every run."""
    points = []
    for time, entry in zip(times, history, strict=True):
        if (value := getattr(entry, key)) is not None:
            points.append(np.r_[time, value])
        if entry.kind != "track":
            points += [np.full(1 + len(names), np.nan), np.r_[time, np.zeros(len(names))]]
    when, *curves = np.transpose(points)
    for curve, name in zip(curves, names, strict=True):
        axes.plot(when, curve, ".-", ms=3, lw=1, label=name)
    axes.axhline(0, color="0.7", lw=0.8, zorder=0)
    if 1 < len(names) <= _MOST_NAMED_WELLS:
        axes.legend(fontsize="small", ncols=4)


def _mark_events(panels: list[Axes], times: Floats, history: tuple[HistoryEntry, ...]) -> None:
    """Draw a line at each later run and trim, and wherever a run fell due."""
    for time, (before, entry) in zip(times[1:], pairwise(history), strict=True):
        fell_due = entry.due is not None and entry.due != before.due
        if entry.kind == "track" and not fell_due:
            continue
        colour, label = ("red", f"run due: {entry.due}") if fell_due else ("0.4", entry.kind)
        for axes in panels:
            axes.axvline(time, color=colour, lw=0.8, ls="--")
        where = panels[0].get_xaxis_transform()
        style = {"rotation": 90, "ha": "right", "va": "top", "fontsize": "small", "color": colour}
        panels[0].text(time, 0.97, label.replace("_", " "), style, transform=where)
