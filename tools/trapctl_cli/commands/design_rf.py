"""`trapctl design-rf`: the strongest RF electrode for a set of wells."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import ForceOption, JsonOption, PlotOption
from trapctl_cli.output import print_facts, print_json, print_table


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
    from trapctl.design.chip import RF, design_chip, layout_beside
    from trapctl.design.spec import RfSpec
    from trapctl.errors import located
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl.trap.sources.outlines import area
    from trapctl.units import UM
    from trapctl_cli.trap_report import null_report, position_text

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

    wells = {
        "sites": [null_report(well) for well in design.wells],
        "spurious_wells": [null_report(well) for well in design.spurious],
    }
    rf_area = area(design.layout.regions[RF]) / UM**2
    names = list(design.electrodes.names)
    if as_json:
        facts = {"kappa": design.kappa, "rf_area_um2": rf_area, "electrodes": names}
        print_json({**facts, **wells, "files": files})
        return
    print_facts(
        {
            "κ": f"{design.kappa:.4f}",
            "RF area": f"{rf_area:.0f} µm²",
            "DC electrodes": len(names),
            "spurious wells": len(design.spurious),
            "written": ", ".join(files) or "nothing; -o CHIP.toml writes a setup and a GDS file",
        }
    )
    print_table(
        ("well", "x, y, z (µm)", "κ"),
        (
            (f"{label} {number}", position_text(well), f"{well['kappa']:.4f}")
            for label, group in zip(("site", "spurious"), wells.values(), strict=True)
            for number, well in enumerate(group, 1)
        ),
    )
