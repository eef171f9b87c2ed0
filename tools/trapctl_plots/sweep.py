"""A sweep's picture: curves over one or two keys, or a map if both have many values."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trapctl.arrays import Bools, Floats
from trapctl_plots.figures import new_figure
from trapctl_plots.outcomes import draw_measured
from trapctl_sim.outcomes.measured import read_sweep
from trapctl_sim.sweeps.axes import Axis
from trapctl_sim.sweeps.results import INFIDELITIES, Sweep

_MOST_CURVES = 6
"""If the second key has more values than this, the sweep is drawn as a map."""
_MOST_TICKS = 9
"""The most labels that fit along one side of a map."""
_ROUNDING = 1e-16
"""An infidelity below this is the rounding of double precision."""


def plot_sweep(
    sweep: Sweep, names: Sequence[str] = INFIDELITIES, measured: str | Path | None = None
) -> Figure:
    """Draw a sweep over the two keys that have the most values, as curves or as a map.

    Over any further key, the lowest value is drawn.

    Args:
        sweep: From `trapctl_sim.sweep`.
        names: Entries of the dry-run's JSON, each of which gets a panel.
        measured: A sheet of the lab's own values against the first of those keys, which is drawn
            over the curves.
    """
    names = [names] if isinstance(names, str) else names
    longest = sorted(range(len(sweep.axes)), key=lambda number: -sweep.shape[number])
    shown = longest[:1] + [number for number in longest[1:2] if sweep.shape[number] > 1]
    hidden = tuple(number for number in longest if number not in shown)
    axes = [sweep.axes[number] for number in shown]
    sheet = read_sweep(measured, axes[0].label, names) if measured else {}
    figure = new_figure(0.6 + 5.0 * len(names), 4.0)
    for panel, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        values = np.fmin.reduce(sweep.figure(name), hidden)
        values = values.T if shown != sorted(shown) else values
        # A figure that is zero but for rounding has no place on a logarithmic scale.
        values = np.maximum(values, _ROUNDING) if _is_error(name) else values
        if len(axes) == 2 and len(axes[1].values) > _MOST_CURVES and not sheet:
            _draw_map(panel, axes, values, name)
        else:
            _draw_curves(panel, axes, values.reshape(len(values), -1), name)
        if name in sheet:
            draw_measured(panel, sheet[name].points[:, 0], sheet[name], "k", "measured")
            panel.legend(title=axes[1].label if axes[1:] else None, fontsize="small")
    if reduced := [sweep.axes[number].label for number in hidden if sweep.shape[number] > 1]:
        figure.suptitle(f"The lowest over {', '.join(reduced)}", fontsize="medium")
    return figure


def _is_error(name: str) -> bool:
    return "infidelity" in name


def _draw_curves(panel: Axes, axes: list[Axis], values: Floats, name: str) -> None:
    across = axes[0]
    x = np.array(across.values, float) if across.is_numeric else np.arange(len(values), dtype=float)
    order = np.argsort(x)
    labels = _texts(axes[1]) if axes[1:] else [""]
    for number, (column, label) in enumerate(zip(values.T, labels, strict=True)):
        style = ".-" if across.is_numeric else "o"
        panel.plot(x[order], column[order], style, color=f"C{number}", label=label)
        _mark_gaps(panel, x, np.isnan(column), f"C{number}")
    if np.isnan(values).any():
        panel.plot([], [], "kx", label="failed")
    if axes[1:] or np.isnan(values).any():
        panel.legend(title=axes[1].label if axes[1:] else None, fontsize="small")
    if not across.is_numeric:
        panel.set_xticks(x, _texts(across))
        panel.margins(x=0.2)
    elif x.min() > 0 and x.max() > 20 * x.min() and np.median(x) < x.max() / 4:
        panel.set_xscale("log")
    else:
        panel.ticklabel_format(axis="x", useOffset=False)
        panel.locator_params(axis="x", nbins=5)
    panel.set(xlabel=across.label, ylabel=name, yscale="log" if _is_error(name) else "linear")
    panel.grid(alpha=0.3)


def _mark_gaps(panel: Axes, x: Floats, failed: Bools, colour: str) -> None:
    top = np.ones(failed.sum())
    along_top = panel.get_xaxis_transform()
    panel.plot(
        x[failed], top, "x", color=colour, transform=along_top, clip_on=False, in_layout=False
    )


def _draw_map(panel: Axes, axes: list[Axis], values: Floats, name: str) -> None:
    """Draw a cell for each point, in the order given, so that any spacing and any text will do."""
    scale = "log" if _is_error(name) else "linear"
    image = panel.imshow(values.T, origin="lower", aspect="auto", norm=scale)
    panel.figure.colorbar(image, ax=panel, label=name)
    panel.plot(*np.nonzero(np.isnan(values)), "kx")
    for side, axis in zip((panel.xaxis, panel.yaxis), axes, strict=True):
        stride = ceil(len(axis.values) / _MOST_TICKS)
        side.set_ticks(range(0, len(axis.values), stride), _texts(axis)[::stride])
        side.set_label_text(axis.label)
    panel.tick_params("x", labelrotation=45)


def _texts(axis: Axis) -> list[str]:
    """Labels for the values, with no more digits than it takes to tell them apart."""
    for digits in range(4, 17) if axis.is_numeric else ():
        texts = [f"{value:.{digits}g}" for value in axis.values]
        if len(set(texts)) == len(texts):
            return texts
    return [str(value).replace("$", r"\$") for value in axis.values]
