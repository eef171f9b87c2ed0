"""`trapctl calibrate`: plan, run, trim, track, fit and show."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trapctl_cli.commands.filters import filters, step
from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    ProgramArgument,
    SetupOption,
    VerboseOption,
    load_setup,
)
from trapctl_cli.output import print_facts, print_json, print_result, print_warnings

if TYPE_CHECKING:
    from trapctl.setup.table_summary import Rows
    from trapctl_calibration import Table

app = typer.Typer(help="Measure a trap, trim its gates and follow its drift.", no_args_is_help=True)

RUN_IS_DUE = 4
"""The exit status of `track` when it can no longer undo the drift, so that a full run is due."""

_OUTPUT = typer.Option("--output", "-o", help="The table to write (JSON).")
_Voltages = Annotated[
    Path | None,
    typer.Option(help="The operating point, as a sheet with the columns electrode and voltage_v."),
]
_Lab = Annotated[
    str | None,
    typer.Option(
        metavar="artiq|FILE.py:NAME",
        help="A real lab: artiq (or artiq:PORT, artiq://HOST:PORT), or FILE.py:NAME, where "
        "NAME(setup, program) gives its Lab. By default the practice lab.",
    ),
]
_Seed = Annotated[int | None, typer.Option(min=0, help="Practise on the errors of this seed.")]
_Shots = Annotated[int | None, typer.Option(help="The most shots to take.")]
_Columns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=MEANING",
        help="What a column or dataset holds: '1=frequency (MHz)', pmt=signal. Repeat it.",
    ),
]
_Band = Annotated[
    tuple[float, float] | None,
    typer.Option(metavar="LOW HIGH", help="Use only these frequencies: one mode of several."),
]
_SaveSetup = Annotated[
    Path | None, typer.Option(help="Also write a copy of the setup that uses the table.")
]


@app.command()
def plan(
    program: ProgramArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The sheet.")] = Path("plan.csv"),
    setup: SetupOption = None,
    slopes: Annotated[int | None, typer.Option(min=1, help="The most pairs of rows.")] = None,
    precision_hz: Annotated[
        float, typer.Option(min=0.01, max=1e6, help="How well you can measure a frequency.")
    ] = 100.0,
    voltages: _Voltages = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write the measurements that are worth making, as a sheet to fill in."""
    from trapctl import Program
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl_calibration import plan_measurements
    from trapctl_calibration.files.voltages import voltages_beside

    ions, lab = Program.load(program), load_setup(setup)
    # Any sheet that exists may have been filled in.
    sheets = (output, None), (voltages_beside(output), Kind.OPERATING_POINT)
    check_outputs(*sheets, inputs=[voltages], force=force)
    made = plan_measurements(
        ions,
        lab,
        slopes=slopes,
        precision=precision_hz,
        voltages=voltages,
    )
    made.save(output, replace=True)
    facts = {"sheet": str(output), "voltages": str(voltages_beside(output))}
    report = print_json if as_json else print_facts
    report(facts | {"measurements": len(made.readings)})
    print_warnings(made.warnings)


@app.command()
def run(
    program: ProgramArgument,
    output: Annotated[Path, _OUTPUT] = Path("table.json"),
    setup: SetupOption = None,
    lab: _Lab = None,
    seed: _Seed = None,
    shots: _Shots = None,
    save_setup: _SaveSetup = None,
    plot: PlotOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Measure the trap and trim the program's gates. Repeat the command to resume it."""
    from trapctl_calibration import calibrate
    from trapctl_cli.calibrating import CalibrationOutputs, measure

    outputs = CalibrationOutputs(output, save_setup, plot, force)
    _report(measure(calibrate, program, setup, lab, seed, shots, outputs), as_json, verbose)


@app.command()
def trim(
    program: ProgramArgument,
    setup: Annotated[Path, typer.Option(help="The lab (TOML), which names its table.")],
    output: Annotated[Path, _OUTPUT] = Path("trimmed.json"),
    quick: Annotated[bool, typer.Option("--quick", help="Keep the phases: follow drift.")] = False,
    lab: _Lab = None,
    shots: _Shots = None,
    save_setup: _SaveSetup = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Trim the resonance, hopping rate and phases of the program's gates, after any drift."""
    from functools import partial

    from trapctl_calibration import retrim
    from trapctl_cli.calibrating import CalibrationOutputs, measure

    outputs = CalibrationOutputs(output, save_setup, force=force)
    job = partial(retrim, quick=quick)
    _report(measure(job, program, setup, lab, None, shots, outputs), as_json, verbose)


@app.command()
def track(
    program: ProgramArgument,
    setup: Annotated[Path, typer.Option(help="The lab (TOML), which names its table.")],
    lab: _Lab = None,
    hours: Annotated[
        float | None, typer.Option(help="Go on for so long. By default take one step.")
    ] = None,
    share: Annotated[float, typer.Option(help="The share of all shots that it may take.")] = 0.05,
    shots: Annotated[int | None, typer.Option(help="The shots of one step.")] = None,
    waveform: Annotated[
        Path | None, typer.Option(help="Write the corrected waveform (HDF5) after each step.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write the table here, and not over the setup's own."),
    ] = None,
    save_setup: _SaveSetup = None,
    plot: PlotOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Undo the drift since a table was made. The exit status is 4 if a full run is due."""
    from trapctl_cli.tracking import TrackingJob

    job = TrackingJob(program, setup, output, save_setup, waveform, plot)
    tracker = job.run(lab, hours, share, shots, force)
    print_result(job.display(tracker), job.summary(tracker), as_json, verbose)
    if job.steps[-1].due:
        raise typer.Exit(RUN_IS_DUE)


@app.command()
def fit(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="CSV, xlsx or ARTIQ.")],
    output: Annotated[Path | None, _OUTPUT] = None,
    setup: Annotated[Path | None, typer.Option(help="The lab (TOML), as the prior.")] = None,
    program: Annotated[Path | None, typer.Option(help="The ions that were measured.")] = None,
    voltages: _Voltages = None,
    ion: Annotated[int | None, typer.Option(min=0, help="For a file with no ion column.")] = None,
    electrode: Annotated[str | None, typer.Option(help="For a file that names none.")] = None,
    column: _Columns = None,
    band_mhz: _Band = None,
    save_setup: _SaveSetup = None,
    plot: PlotOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fit Hz per volt to measured frequencies or to raw scans."""
    from trapctl import InputError, Program
    from trapctl_calibration import fit_measurements, table_rows
    from trapctl_calibration.files.voltages import voltages_beside
    from trapctl_cli.calibrating import CalibrationOutputs

    if save_setup and not (output and (setup or program)):
        raise InputError(
            "--save-setup needs a table that fits one: give -o, and --setup or --program."
        )
    ions, lab = Program.load(program) if program else None, load_setup(setup)
    outputs = CalibrationOutputs(output, save_setup, plot, force)
    outputs.check(inputs=[*files, *map(voltages_beside, files), voltages])
    table = fit_measurements(
        files,
        ions,
        lab if setup else None,
        voltages=voltages,
        ion=ion,
        electrode=electrode,
        columns=dict(map(_column, column or ())),
        band_mhz=band_mhz,
    )
    outputs.write(table, lab, setup)
    # Most entries of a fit to a few measurements are the model's, and so are only details.
    rows = [row for row in table_rows(table) if verbose or row["determined"]]
    _report(table, as_json, verbose, rows)


@app.command()
def show(
    path: Annotated[Path, typer.Argument(metavar="TABLE", help="A table (JSON).")],
    compare: Annotated[Path | None, typer.Option(help="Another table to subtract.")] = None,
    csv: Annotated[Path | None, typer.Option(help="Write the rows into this CSV file.")] = None,
    residuals: Annotated[bool, typer.Option("--residuals", help="List the readings.")] = False,
    history: Annotated[
        bool, typer.Option("--history", help="List or plot the drift: runs, trims and tracking.")
    ] = False,
    plot: PlotOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Print, plot or export a table, its residuals, its drift, or its change from another."""
    from trapctl import InputError
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl_calibration import Table, export_rows, table_rows

    if history and (compare or residuals):
        raise InputError("--history goes with neither --compare nor --residuals. Give one of them.")
    table, other = Table.load(path), Table.load(compare) if compare else None
    check_outputs((csv, Kind.TABLE_ROWS), (plot, Kind.PICTURE), force=force)
    rows = table_rows(table, other, residuals=residuals, history=history)
    if plot:
        from trapctl_plots import plot_drift, plot_table, save_figure

        save_figure(plot_drift(table) if history else plot_table(table, other), plot)
    if csv:
        export_rows(rows, csv)
    more = {"changes": rows} if other else {"history": rows} if history else {}
    _report(table, as_json, verbose, rows, **more)


app.command()(step)
app.command()(filters)


def _column(text: str) -> tuple[str, str]:
    """Split the value of a `--column NAME=MEANING` option."""
    from trapctl import InputError

    source, _, meaning = map(str.strip, text.rpartition("="))
    if not source or not meaning:
        raise InputError(f"--column {text!r}: write NAME=MEANING, as in '1=frequency (MHz)'.")
    return source, meaning


def _report(
    table: "Table", as_json: bool, verbose: bool, rows: "Rows | None" = None, **more: object
) -> None:
    """Print a table. As text it ends with `rows`, and as JSON with the keys `more`."""
    from trapctl.setup.table_summary import summary, table_display

    print_result(table_display(table, rows or []), summary(table) | more, as_json, verbose)
