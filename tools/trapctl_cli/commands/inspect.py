"""`trapctl inspect`: what a waveform file holds."""

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    VerboseOption,
    WaveformArgument,
    check_plot,
    load_waveform,
)
from trapctl_cli.output import print_result


def command(
    path: WaveformArgument,
    plot: PlotOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Check a waveform file, and show its gates and transports, or all that it holds."""
    waveform = load_waveform(path)
    check_plot(plot, force)
    if plot:
        from trapctl_plots import plot_waveform, save_figure

        save_figure(plot_waveform(waveform), plot)
    print_result(waveform.display(), waveform.to_dict(), as_json, verbose)
