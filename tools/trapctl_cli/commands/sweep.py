"""`trapctl sweep`: dry-runs over a grid of values."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli import readout as measuring
from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    ProgramArgument,
    SetupOption,
    SolverOption,
    load_setup,
)
from trapctl_cli.output import print_result, progress_bar, tell


def command(
    program: ProgramArgument,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="Such as step.1.ramp_us=2,4,8 or rf.amplitude_v=30:34:9 (first:last:count). "
            "With device. before it, a key of the setup changes unknown to the compiler. "
            "Repeat for a grid.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The results (HDF5). If it exists, resume.")
    ] = Path("sweep.h5"),
    setup: SetupOption = None,
    ideal: Annotated[bool, typer.Option("--ideal", help="Skip the trap and the DAC.")] = False,
    solver: SolverOption = "harmonic",
    workers: Annotated[
        int | None, typer.Option(help="The number of processes. By default one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Run the points that failed before again.")
    ] = False,
    show: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="An entry of the dry-run's JSON to list and plot in place of the infidelities.",
        ),
    ] = None,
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
    plot: PlotOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Vary keys of a program or a setup over a grid, and dry-run each point."""
    from trapctl import Program, UnreachableError
    from trapctl.files.atomic import explained
    from trapctl.files.kinds import Kind, kind_of
    from trapctl.files.outputs import check_outputs
    from trapctl_plots import plot_sweep, save_figure
    from trapctl_sim import sweep
    from trapctl_sim.sweeps.results import INFIDELITIES, lowest

    source, lab, values = Program.load(program), load_setup(setup), _by_key(vary)
    probe = signal, ion, lamb_dicke, rabi_khz, times_us, beta_re, beta_im, readout_error
    readout = measuring.readout_of(source, shots, seed, *probe)
    names = show or list(INFIDELITIES)
    if measured:
        _check_sheet(measured, values, names, plot)
    check_outputs((output, Kind.SWEEP), (plot, Kind.PICTURE), inputs=[measured], force=force)
    if output.exists() and kind_of(output) is not Kind.SWEEP:  # there is nothing to resume from
        with explained(output):
            output.unlink()
    counts: list[int] = []
    try:
        with progress_bar("Sweeping") as bar:

            def progress(done: int, total: int) -> None:
                counts.append(done)
                bar(done, total)

            result = sweep(
                source,
                values,
                lab,
                output=output,
                ideal=ideal,
                solver=solver,
                readout=readout,
                workers=workers,
                scheduler=scheduler,
                retry_failed=retry_failed,
                progress=progress,
            )
    except KeyboardInterrupt:
        tell(f"Interrupted. Repeat the command to resume from {output}.")
        raise
    if len(result.errors) == len(result.outcomes):
        raise UnreachableError(f"every point failed. The first: {result.failures[0]}")
    display = result.display(names)
    if plot:
        save_figure(plot_sweep(result, names, measured), plot)
    files = {"resumed": counts[0], "output": str(output)}
    rows = result.rows(names)
    facts = {"points": len(rows), "failed": len(result.errors), **files}
    listed = {"lowest": lowest(rows, names[0]), "results": rows}
    print_result(display.with_facts(files), facts | listed, as_json)


def _check_sheet(sheet: Path, values: dict[str, str], names: list[str], plot: Path | None) -> None:
    """Refuse now a measured sheet that could not be drawn against the key with the most values."""
    from trapctl import InputError
    from trapctl_sim.outcomes.measured import read_sweep
    from trapctl_sim.sweeps.axes import Axis

    if plot is None:
        raise InputError("--measured draws a sheet over the sweep. Give --plot too.")
    axes = [Axis.of(key, text) for key, text in values.items()]
    read_sweep(sheet, max(axes, key=lambda axis: len(axis.values)).label, names)


def _by_key(vary: list[str]) -> dict[str, str]:
    from trapctl import InputError

    found = {}
    for option in vary:
        key, equals, values = (part.strip() for part in option.partition("="))
        if not (key and equals):
            raise InputError(f"--vary {option}: write KEY=VALUES, as in step.1.ramp_us=2,4,8.")
        if key in found:
            raise InputError(f"--vary {key} is given twice. List its values together.")
        found[key] = values
    return found
