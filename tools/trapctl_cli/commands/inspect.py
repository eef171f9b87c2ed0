"""`trapctl inspect`: what a waveform file holds."""

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    WaveformArgument,
    check_plot,
    load_waveform,
)
from trapctl_cli.output import print_json, print_warnings


def command(
    path: WaveformArgument,
    plot: PlotOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Check a waveform file, and show its gates, segments and voltages."""
    from trapctl_cli.waveforms import details, print_details, print_summary, summary

    waveform = load_waveform(path)
    check_plot(plot, force)
    if plot:
        from trapctl_plots import plot_waveform, save_figure

        save_figure(plot_waveform(waveform), plot)
    print_warnings(waveform.warnings)
    if as_json:
        print_json(
            {**summary(waveform), **details(waveform), "program": waveform.program.to_dict()}
        )
    else:
        print_summary(summary(waveform))
        print_details(details(waveform))
