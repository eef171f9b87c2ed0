"""What an experiment would measure: joint phonon numbers, and the signals of a probing qubit."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from trapctl import InputError
from trapctl.arrays import Floats
from trapctl.units import US
from trapctl_plots.figures import new_figure
from trapctl_sim import Report
from trapctl_sim.outcomes.measured import MeasuredCurve, read_signals
from trapctl_sim.outcomes.signals import Signals

_MOST_BARS = 24
"""The labels of more outcomes than this would overlap."""
_FEWEST_SLOTS = 6
"""The axis has room for at least this many bars, so that two do not fill the page."""
_FAINTEST = 1e-3
"""A bar below this share of the highest would not show."""
_COLOURS = {"red": "C3", "blue": "C0", "real": "C0", "imaginary": "C1"}
_LABELS = {"red": "red sideband", "blue": "blue sideband", "real": "Re χ", "imaginary": "Im χ"}


def plot_outcomes(report: Report, measured: str | Path | None = None) -> Figure:
    """Draw the likeliest joint phonon numbers, and any counts and signals of a report.

    Args:
        report: From `trapctl_sim.dry_run` or `trapctl_sim.measure`.
        measured: A sheet of the lab's own signals, which is drawn over the prediction.

    Raises:
        InputError: The ions were lost, or there is a sheet but no signal.
    """
    if report.state is None:
        raise InputError("there are no outcomes to draw, since the ions are lost.")
    if measured and not report.signals:
        raise InputError("a measured sheet is drawn over a signal. Say which signal it holds.")
    figure = new_figure(9, 7 if report.signals else 3.6)
    figure.suptitle(f"Simulated: {report}")
    if not report.signals:
        draw_populations(figure.subplots(), report)
        return figure
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[4, 3]).flat
    sheet = read_signals(measured, report.signals.readout) if measured else {}
    _draw_signals(above, report.signals, sheet)
    draw_populations(below.subplots(), report)
    return figure


def ket(phonons: Sequence[int]) -> str:
    """The label of a joint Fock state."""
    return rf"$|{','.join(map(str, phonons))}\rangle$"


def draw_populations(axes: Axes, report: Report) -> None:
    """Draw a bar for each likely outcome, and on it the share of the shots that found it."""
    highest = max(report.populations.values(), default=0.0)
    shown = [n for n, p in report.populations.items() if p > _FAINTEST * highest][:_MOST_BARS]
    places, chances = np.arange(len(shown)), [report.populations[n] for n in shown]
    axes.bar(places, chances, color="C0", alpha=0.6, label=report.populations_method)
    if report.counts:
        shots = sum(report.counts.values())
        found = np.array([report.counts.get(n, 0) for n in shown]) / shots
        errors = np.sqrt(found * (1 - found) / shots)
        axes.errorbar(places, found, errors, fmt="k.", label=f"{shots:,} shots")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    axes.set_xlim(-1, max(len(shown), _FEWEST_SLOTS))
    width = len(shown) * (2 + max(map(len, shown), default=0))
    axes.set_xticks(places, [ket(n) for n in shown], rotation=90 * (width > 50), fontsize="small")
    axes.set_ylabel("population", fontsize="small")
    axes.set_title(f"The likeliest outcomes, {sum(chances):.1%} in all", fontsize="medium")


def draw_measured(axes: Axes, x: Floats, curve: MeasuredCurve, colour: str, label: str) -> None:
    """Draw the lab's own points, as open circles that leave the prediction visible."""
    axes.errorbar(x, curve.values, curve.errors, fmt="o", color=colour, mfc="none", label=label)


def _draw_signals(figure: FigureBase, signals: Signals, sheet: Mapping[str, MeasuredCurve]) -> None:
    beta, title = signals.beta, f"Ion {signals.readout.ion}"
    if not beta.size:
        x, labels = signals.times / US, ("pulse length (µs)", "chance of |↑⟩")
        theirs = {name: curve.points[:, 0] / US for name, curve in sheet.items()}
    else:
        farthest = beta[np.abs(beta - beta[0]).argmax()]
        direction = np.exp(1j * (np.angle(farthest - beta[0]) % np.pi))
        if np.ptp((beta / direction).imag) > 1e-6:
            _draw_maps(figure, signals, sheet)
            return
        along = {0: "Re β", 90: "Im β"}.get(degrees := round(np.degrees(np.angle(direction))))
        x, labels = (beta / direction).real, (along or f"β along {degrees}°", "χ(β)")
        theirs = {n: curve.points @ [direction.real, direction.imag] for n, curve in sheet.items()}
    axes, order = figure.subplots(), np.argsort(x)
    for name, values in signals.expected.items():
        colour, label = _COLOURS[name], _LABELS[name]
        axes.plot(x[order], values[order], "-" if len(x) > 1 else "_", color=colour, label=label)
        if signals.sampled:
            shots = f"{signals.readout.shots:,} shots"
            axes.plot(x, signals.sampled[name], ".", color=colour, markersize=4, label=shots)
        if name in sheet:
            draw_measured(axes, theirs[name], sheet[name], colour, "measured")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.set_title(title, fontsize="medium")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")


def _draw_maps(figure: FigureBase, signals: Signals, sheet: Mapping[str, MeasuredCurve]) -> None:
    """Draw χ over the plane of β. Measured points are ringed, in the same colours."""
    beta, curves = signals.beta, signals.sampled or signals.expected
    x, y = np.unique(beta.real), np.unique(beta.imag)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, values) in zip(panels, curves.items(), strict=True):
        if len(x) * len(y) == len(beta):
            grid = values[np.lexsort((beta.real, beta.imag))].reshape(len(y), len(x))
            axes.pcolormesh(x, y, grid, cmap="RdBu_r", vmin=-1, vmax=1)
        else:
            axes.scatter(beta.real, beta.imag, c=values, cmap="RdBu_r", vmin=-1, vmax=1)
        if curve := sheet.get(name):
            re, im = curve.points.T
            axes.scatter(re, im, c=curve.values, cmap="RdBu_r", vmin=-1, vmax=1, edgecolors="k")
        axes.set(xlabel="Re β", ylabel="Im β", aspect="equal")
        axes.set_title(f"{_LABELS[name]} of ion {signals.readout.ion}", fontsize="medium")
    figure.colorbar(panels[0].collections[0], ax=panels)
