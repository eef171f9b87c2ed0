"""The pictures that the commands draw, as Matplotlib figures.

No window opens, and pyplot is not used. A figure shows itself as the last value of a notebook's
cell, and `savefig` writes it.
"""

from trapctl_plots.advice import plot_advice
from trapctl_plots.budget import plot_budget
from trapctl_plots.calibration import plot_table
from trapctl_plots.drift import plot_drift
from trapctl_plots.figures import save_figure
from trapctl_plots.filters import plot_filters
from trapctl_plots.outcomes import plot_outcomes
from trapctl_plots.paper import paper_figures
from trapctl_plots.run import plot_run, plot_waveform
from trapctl_plots.sweep import plot_sweep
from trapctl_plots.transport import plot_transport
from trapctl_plots.trap import plot_design, plot_layout, plot_survey

__all__ = [
    "paper_figures",
    "plot_advice",
    "plot_budget",
    "plot_design",
    "plot_drift",
    "plot_filters",
    "plot_layout",
    "plot_outcomes",
    "plot_run",
    "plot_survey",
    "plot_sweep",
    "plot_table",
    "plot_transport",
    "plot_waveform",
    "save_figure",
]
