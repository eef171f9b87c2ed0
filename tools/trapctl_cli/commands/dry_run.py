"""`trapctl dry-run`: a program or a waveform on the simulated device."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trapctl_cli import readout as measuring
from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    SetupOption,
    SolverOption,
    SourceArgument,
    VerboseOption,
    load_setup,
    load_source,
)
from trapctl_cli.output import print_result, print_warnings, progress_bar

if TYPE_CHECKING:
    from trapctl_sim import Readout, Report


def command(
    path: SourceArgument,
    setup: SetupOption = None,
    ideal: Annotated[
        bool, typer.Option("--ideal", help="Skip the trap and the DAC, and follow ω(t) exactly.")
    ] = False,
    solver: SolverOption = "harmonic",
    shots: measuring.ShotsOption = None,
    seed: measuring.SeedOption = None,
    signal: measuring.SignalOption = None,
    ion: measuring.IonOption = 0,
    lamb_dicke: measuring.LambDickeOption = None,
    rabi_khz: measuring.RabiOption = None,
    times_us: measuring.TimesOption = None,
    beta_re: measuring.BetaOption = None,
    beta_im: measuring.BetaImOption = None,
    readout_error: measuring.ReadoutErrorOption = None,
    measured: measuring.MeasuredOption = None,
    csv: Annotated[
        Path | None,
        typer.Option(help="Write the signal, or else the populations and counts, to this sheet."),
    ] = None,
    plot: PlotOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Play a program or a waveform on simulated ions, and report what an experiment would find."""
    from trapctl import Program, compile_program
    from trapctl.errors import located
    from trapctl_sim import dry_run, measure

    source, lab = load_source(path), load_setup(setup)
    program = source if isinstance(source, Program) else source.program
    probe = signal, ion, lamb_dicke, rabi_khz, times_us, beta_re, beta_im, readout_error
    readout = measuring.readout_of(program, shots, seed, *probe)
    _check_files(readout, measured, csv, plot, force)
    if isinstance(source, Program) and not ideal:
        with located(path), progress_bar("Compiling") as progress:
            source = compile_program(source, lab, progress=progress)
    with located(path), progress_bar("Simulating"):
        report = measure(dry_run(source, lab, ideal=ideal, solver=solver), readout)
    if report.ions_lost:
        if plot:
            print_warnings([f"{plot} was not drawn, since the ions are lost."])
        if csv:
            print_warnings([f"{csv} was not written, since the ions are lost."])
    else:
        _write_files(report, measured, csv, plot)
    print_result(report.display(), report.to_dict(), as_json, verbose)


def _check_files(
    readout: "Readout", measured: Path | None, csv: Path | None, plot: Path | None, force: bool
) -> None:
    """Refuse now a sheet that could not be drawn, or an output that could not be written."""
    from trapctl import InputError
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl_sim.outcomes.measured import read_signals

    if measured and not (readout.signal and plot):
        raise InputError("--measured draws a sheet over a signal. Give --signal and --plot too.")
    if measured:
        read_signals(measured, readout)
    check_outputs((plot, Kind.PICTURE), (csv, Kind.PREDICTION), inputs=[measured], force=force)


def _write_files(
    report: "Report", measured: Path | None, csv: Path | None, plot: Path | None
) -> None:
    if csv and report.signals:
        report.signals.save(csv)
    elif csv:
        report.save_populations(csv)
    if plot:
        from trapctl_plots import plot_outcomes, plot_run, save_figure

        save_figure(plot_outcomes(report, measured) if report.signals else plot_run(report), plot)
