"""Oscilloscope traces of a step, with the filters that were fitted to them."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from trapctl.units import NS, US
from trapctl_plots.figures import new_figure

if TYPE_CHECKING:
    from trapctl_calibration.traces.fit import FilterFit


def plot_filters(fit: "FilterFit") -> Figure:
    """Draw the traces with their fits, what the fits leave, and each channel's cut-off and delay.

    Args:
        fit: The result of `fit_filters`.
    """
    figure = new_figure(10, 6)
    (steps, cutoffs), (residuals, delays) = figure.subplots(2, 2, sharex="col")
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(fit.channels)))
    for place, (channel, colour) in enumerate(zip(fit.channels, colours, strict=True)):
        step = channel.step
        times = (step.times - step.start + channel.delay) / US
        steps.plot(times, step.measured, ".", color=colour, markersize=1)
        steps.plot(times, step.fitted, color=colour, linewidth=0.6)
        residuals.plot(times, 100 * (step.measured - step.fitted), ".", color=colour, markersize=1)
        if ratio := channel.cutoff_ratio:
            sigma = ratio * step.sigma_log_cutoff
            cutoffs.errorbar(place, 100 * (ratio - 1), 100 * sigma, fmt="o", color=colour, ms=4)
        delays.errorbar(
            place, channel.delay / NS, step.sigma_start / NS, fmt="o", color=colour, ms=4
        )
    steps.set(ylabel="share of the step", title="traces (dots) and fits (lines)")
    residuals.set(xlabel="time after the DAC's step (µs)", ylabel="trace − fit (% of the step)")
    cutoffs.axhline(0, color="grey", linewidth=0.6)
    cutoffs.set(ylabel="cut-off, from the setup's (%)", title="what the fits give")
    delays.set(xlabel="electrode", ylabel="delay (ns)")
    names = [channel.electrode for channel in fit.channels]
    delays.set_xticks(range(len(names)), names, rotation=90, fontsize=7, parse_math=False)
    return figure
