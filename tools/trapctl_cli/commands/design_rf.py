"""`trapctl design-rf`: the strongest RF electrode for a set of wells."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import ForceOption, JsonOption, PlotOption
from trapctl_cli.output import print_result


def command(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="The sites (TOML).")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Write this setup (TOML), and a GDS file beside it."),
    ] = None,
    plot: PlotOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Design the RF electrode that makes the strongest wells at given sites."""
    from trapctl.design.chip import design_chip, layout_beside
    from trapctl.design.spec import RfSpec
    from trapctl.errors import located
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs

    wanted = RfSpec.load(spec)
    check_outputs(
        (output, Kind.DESIGNED_SETUP),
        (output and layout_beside(output), Kind.DESIGNED_GDS),
        (plot, Kind.PICTURE),
        force=force,
    )
    with located(spec):
        design = design_chip(wanted)
    files = [] if output is None else [str(output), str(design.save(output))]
    if plot is not None:
        from trapctl_plots import plot_design, save_figure

        save_figure(plot_design(design), plot)

    written = ", ".join(files) or "nothing; -o CHIP.toml writes a setup and a GDS file"
    display = design.display().with_facts({"wrote": written})
    print_result(display, {**design.to_dict(), "files": files}, as_json)
