"""`trapctl trap`: describe and draw a trap."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trapctl_cli import own_voltages
from trapctl_cli.options import ForceOption, JsonOption, PlotOption, VerboseOption, check_plot
from trapctl_cli.output import print_json, print_result, print_warnings, progress_bar, show

if TYPE_CHECKING:
    from trapctl import Setup

_READ_BY = {
    **dict.fromkeys((".fld", ".vtk", ".npz"), '"potentials"'),
    **dict.fromkeys((".txt", ".csv", ".dat"), '"potentials" or "multipoles"'),
    ".xlsx": '"multipoles"',
}
"""The kinds of trap that read a file with this suffix."""


def command(
    source: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SETUP|CHIP.gds|TRAP.stl]",
            help="A setup or a drawing. By default the reference trap.",
        ),
    ] = None,
    rf: Annotated[
        str | None,
        typer.Option(
            metavar="NAME,NAME",
            help="The RF electrodes, by name or number. NAME=-1 is in antiphase.",
        ),
    ] = None,
    program: Annotated[
        Path | None, typer.Option(help="Hold this program's ions. By default one trial ion.")
    ] = None,
    species: Annotated[str, typer.Option(help="The isotope of the trial ion.")] = "40Ca+",
    rf_volts: Annotated[float | None, typer.Option(help="The RF amplitude.")] = None,
    rf_mhz: Annotated[float | None, typer.Option(help="The RF frequency.")] = None,
    layer: Annotated[
        str | None,
        typer.Option(metavar="N,N", help="The layout's layers of electrodes, as in 3,4 or 3/1."),
    ] = None,
    gap_layer: Annotated[
        str | None, typer.Option(metavar="N,N", help="The layers to cut out of the electrodes.")
    ] = None,
    touching: Annotated[
        str | None,
        typer.Option(metavar="joined|apart", help="Whether shapes that share an edge are one."),
    ] = None,
    cell: Annotated[str | None, typer.Option(help="The layout's top cell.")] = None,
    cover_um: Annotated[float | None, typer.Option(help="The height of a cover plane.")] = None,
    split_gaps_um: Annotated[
        float | None,
        typer.Option(help="The widest gap that its neighbours share. By default half the height."),
    ] = None,
    unit_um: Annotated[
        float | None, typer.Option(help="An STL file's length unit: 1000 for millimetres.")
    ] = None,
    voltages: own_voltages.VoltagesOption = None,
    row: own_voltages.RowOption = None,
    at_um: own_voltages.AtOption = None,
    well_mhz: own_voltages.WellOption = None,
    tilt_deg: own_voltages.TiltOption = 0.0,
    output: own_voltages.OutputOption = None,
    shims: own_voltages.ShimsOption = None,
    plot: PlotOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Describe and draw a trap: RF nulls, depth, modes, and how far each ion can be tuned."""
    from trapctl import Program
    from trapctl.errors import located
    from trapctl.model.calibration import as_fitted
    from trapctl.setup.chips import GdsTrap
    from trapctl.survey.summary import shape_report, shapes_display
    from trapctl.survey.survey import survey_trap
    from trapctl.trap.sources.names import called_rf

    if plot is not None:  # Matplotlib is slow to import
        from trapctl_plots import plot_layout, plot_survey, save_figure

    names = None if rf is None else _rf_electrodes(rf)
    keys = {
        "layer": layer and layer.split(","),
        "gap_layer": gap_layer and gap_layer.split(","),
        "touching": touching,
        "cell": cell,
        "unit_um": unit_um,
        "cover_um": cover_um,
        "split_gaps_um": split_gaps_um,
    }
    drive = {"amplitude_v": rf_volts, "frequency_mhz": rf_mhz}
    setup = _setup(source, {"trap": {"rf": names, **keys}, "rf": drive})
    held = None if program is None else Program.load(program)
    check_plot(plot, force)
    if any((voltages, row, at_um, well_mhz, tilt_deg, output, shims)):
        own_voltages.report_voltages(
            setup,
            held,
            species,
            sheet=voltages,
            row=row,
            at_um=at_um,
            well_mhz=well_mhz,
            tilt_deg=tilt_deg,
            output=output,
            shims=shims,
            force=force,
            as_json=as_json,
        )
        if plot is not None:
            save_figure(plot_survey(survey_trap(setup, held, species)), plot)
        return

    chip = as_fitted(setup).trap
    if isinstance(chip, GdsTrap) and not chip.rf:
        layout = chip.layout()
        if not called_rf(layout.regions):
            if plot is not None:
                save_figure(plot_layout(setup), plot)
            shapes = shape_report(layout)
            if as_json:
                print_json(shapes)
            else:
                print(f"{len(shapes['shapes'])} shapes\n")
                show(shapes_display(shapes))
            print_warnings(["no RF electrode is named. Look at them with --plot, then give --rf."])
            return

    # The errors of a drawing already start with its full path.
    place = (
        source.absolute() if source and _kind_of_trap(source) else source or "the reference trap"
    )
    with located(place), progress_bar("tuning each ion") as progress:
        survey = survey_trap(setup, held, species, progress)
    if plot is not None:
        save_figure(plot_survey(survey), plot)
    print_result(survey.display(), survey.to_dict(), as_json, verbose)


def _rf_electrodes(option: str) -> list[str] | dict[str, str]:
    """`A,B` as a list of names, and `A,B=-1` as names with their weights."""
    entries = [entry.partition("=") for entry in option.split(",") if entry.strip()]
    weights = {name.strip(): weight.strip() or "1" for name, _, weight in entries}
    return weights if "=" in option else list(weights)


def _kind_of_trap(path: Path) -> str | None:
    """The kind of `[trap]` table that reads the drawing at `path`, if it is one."""
    from trapctl.files.kinds import Kind, kind_of

    kind, suffix = kind_of(path), path.suffix.lower()
    if kind in (Kind.GDS, Kind.DESIGNED_GDS):
        return "gds"
    if kind is Kind.STL or suffix == ".stl":
        return "mesh"
    return "gds" if suffix in (".gds", ".gds2", ".gdsii") else None


def _setup(source: Path | None, options: dict[str, dict[str, Any]]) -> "Setup":
    """The setup in `source`, or one around a drawing, with the options in place of its keys."""
    from trapctl import InputError, Setup
    from trapctl.files.kinds import Kind, kind_of
    from trapctl.trap.sources.drawings import DRAWINGS, unread_drawing
    from trapctl.trap.sources.multipoles import control_file_error
    from trapctl_cli.options import load_setup

    if source is not None and (kind := _kind_of_trap(source)):
        tables: dict[str, Any] = {"trap": {"kind": kind, "file": str(source)}}
    elif source is not None and kind_of(source) in DRAWINGS:
        raise InputError(f"{source}: {unread_drawing(kind_of(source))}")
    elif source is not None and kind_of(source) is Kind.CONTROL_FILE:
        raise control_file_error(source)
    elif source is not None and source.suffix.lower() in _READ_BY:
        what = f" {kind_of(source)}, and so" if source.is_file() else ""
        raise InputError(
            f"{source}: this is{what} neither a setup nor a layout. Write a "
            f"setup that names it under [trap], with kind = {_READ_BY[source.suffix.lower()]}: "
            "see docs/reference/traps.md."
        )
    else:
        tables = load_setup(source).to_dict()
    for table, keys in options.items():
        given = {key: value for key, value in keys.items() if value is not None}
        tables[table] = {**tables.get(table, {}), **given}
    try:
        return Setup.from_dict(tables)
    except InputError as error:
        kind = tables["trap"]["kind"]
        raise InputError(f"an option does not suit this {kind!r} trap: {error}") from None
