"""`trapctl inspect`: what a waveform file holds."""

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    WaveformArgument,
    check_plot,
    load_waveform,
)
from trapctl_cli.output import print_json, print_warnings, show


def command(
    path: WaveformArgument,
    plot: PlotOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Check a waveform file, and show its gates, segments and voltages."""
    from trapctl.waveform.summary import waveform_display

    waveform = load_waveform(path)
    check_plot(plot, force)
    if plot:
        from trapctl_plots import plot_waveform, save_figure

        save_figure(plot_waveform(waveform), plot)
    if as_json:
        print_warnings(waveform.warnings)
        print_json(waveform.to_dict())
    else:
        show(waveform_display(waveform, ("gates", "journeys", "ramps", "timeline", "outputs")))
