"""The part of `trapctl trap` that deals in voltages of the user's own: wells, and shim sets."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trapctl_cli.output import print_result

if TYPE_CHECKING:
    from trapctl import Program, Setup, Trap
    from trapctl.display import Display

_PANEL = "Your own voltages"
VoltagesOption = Annotated[
    Path | None,
    typer.Option(
        "--voltages",
        help="Find the wells that the voltages in this sheet make.",
        rich_help_panel=_PANEL,
    ),
]
RowOption = Annotated[
    int | None,
    typer.Option("--row", help="The row of --voltages, counted from 1.", rich_help_panel=_PANEL),
]
AtOption = Annotated[
    str | None,
    typer.Option(
        "--at-um",
        metavar="Z|X,Z|X,Y,Z",
        help="The place of the well or the shims. By default the origin, or the nearest well.",
        rich_help_panel=_PANEL,
    ),
]
WellOption = Annotated[
    str | None,
    typer.Option(
        "--well-mhz",
        metavar="AXIAL[,RADIAL]",
        help="Find the voltages of a well with these frequencies.",
        rich_help_panel=_PANEL,
    ),
]
TiltOption = Annotated[
    float,
    typer.Option(
        "--tilt-deg", help="Turn the well's radial modes by this angle.", rich_help_panel=_PANEL
    ),
]
OutputOption = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", help="Write the voltages of --well-mhz (CSV).", rich_help_panel=_PANEL
    ),
]
ShimsOption = Annotated[
    Path | None,
    typer.Option("--shims", help="Write the shim sets (CSV).", rich_help_panel=_PANEL),
]


def report_voltages(
    setup: "Setup",
    program: "Program | None",
    species: str,
    *,
    sheet: Path | None,
    row: int | None,
    at_um: str | None,
    well_mhz: str | None,
    tilt_deg: float,
    output: Path | None,
    shims: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Do what the options of the same names ask for, and print the result."""
    from math import radians

    from trapctl import InputError, Trap
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl.statics.sheets import read_voltages, write_voltages
    from trapctl.statics.wells import intended
    from trapctl.units import MHZ, UM

    if (sheet and well_mhz) or not (sheet or well_mhz or shims):
        raise InputError("give either --voltages or --well-mhz, or --shims alone.")
    if ((output or tilt_deg) and not well_mhz) or (row is not None and not sheet):
        raise InputError("--output and --tilt-deg go with --well-mhz, and --row with --voltages.")
    check_outputs(
        (output, Kind.OPERATING_POINT), (shims, Kind.SHIM_SETS), inputs=[sheet], force=force
    )
    trap, place = Trap(setup, program), [UM * x for x in _numbers(at_um or "0", "--at-um", 3)]
    z, x = place[-1], place[0] if len(place) > 1 else None

    result: dict[str, Any] = {}
    if well_mhz:
        axial, *others = (MHZ * value for value in _numbers(well_mhz, "--well-mhz", 2))
        radial, tilt = others[0] if others else None, radians(tilt_deg)
        result["voltages_v"] = trap.voltages(
            z, x, axial=axial, radial=radial, tilt=tilt, species=species
        )
    elif sheet:
        result["voltages_v"] = read_voltages(sheet, trap.names, row)
    wells = trap.wells(result["voltages_v"], species) if result else []
    if result:
        result["wells"] = [well.to_dict() for well in wells]
    if shims:
        if sheet and wells and at_um is None:
            point = min(intended(wells), key=lambda well: abs(well.position[2])).position.tolist()
        else:
            point = place if len(place) == 3 else trap.null(z, x).tolist()
        result |= _shim_sets(trap, point, shims)
    if output:
        write_voltages(output, {"voltage_v": result["voltages_v"]})
    display = _display(result, lists_voltages=bool(well_mhz and not output))
    if written := ", ".join(str(path) for path in (output, shims) if path):
        display = display.with_facts({"wrote": written})
    print_result(display, result, as_json)


def _numbers(option: str, name: str, most: int) -> list[float]:
    from math import isfinite

    from trapctl import InputError

    try:
        numbers = [float(part) for part in option.split(",")]
    except ValueError:
        numbers = []
    if not (1 <= len(numbers) <= most and all(map(isfinite, numbers))):
        raise InputError(f"{name} takes up to {most} numbers with commas between, not {option!r}.")
    return numbers


def _shim_sets(trap: "Trap", point: list[float], path: Path) -> dict[str, Any]:
    """Write the shim sets at `point` to the sheet at `path`, and say which there are."""
    from trapctl import UnreachableError
    from trapctl.statics.sheets import write_voltages
    from trapctl.statics.shims import SETS
    from trapctl.units import MM, UM

    sets, columns = trap.shims(point), {}
    if not sets:
        raise UnreachableError("the setup's channels can make no shim at this place.")
    for name, volts in sets.items():
        unit, scale = ("V/m", 1.0) if name.startswith("E") else ("V/mm^2", 1 / MM**2)
        columns[f"{name} (V per {unit})"] = {key: scale * value for key, value in volts.items()}
    write_voltages(path, columns)
    return {
        "shims_at_um": [value / UM for value in point],
        "shims": columns,
        "shims_out_of_reach": [name for name in SETS if name not in sets],
    }


def _display(result: dict[str, Any], lists_voltages: bool) -> "Display":
    from math import hypot

    from trapctl.display import Display, Listing

    facts: dict[str, object] = {}
    wells, modes = [], []
    if "wells" in result:
        facts["wells"] = len(result["wells"]) or "none: these voltages hold no ion"
        facts["peak voltage"] = f"{max(map(abs, result['voltages_v'].values())):.3f} V"
    for number, well in enumerate(result.get("wells", ())):
        depth = "unknown" if well["depth_mev"] is None else f"{well['depth_mev']:.3g}"
        saddle = _listed(well["saddle_um"], ".1f") if well["saddle_um"] else "no pass"
        micromotion = f"{hypot(*well['micromotion_nm']):.1f}"
        bound = "over " * well["depth_is_lower_bound"]
        wells.append(
            (number, _listed(well["position_um"], ".2f"), micromotion, bound + depth, saddle)
        )
        for frequency, axis in zip(well["frequencies_mhz"], well["axes"], strict=True):
            modes.append((number, f"{frequency:.4f}", _listed(axis, ".3f")))
    if "shims" in result:
        facts["shims at"] = f"({_listed(result['shims_at_um'], '.2f')}) µm"
        facts["shim sets"] = ", ".join(heading.split()[0] for heading in result["shims"])
        if result["shims_out_of_reach"]:
            facts["out of reach"] = ", ".join(result["shims_out_of_reach"])
    volts = result["voltages_v"].items() if lists_voltages else ()
    listings = [
        Listing(["well", "x, y, z (µm)", "micromotion (nm)", "depth (meV)", "way out (µm)"], wells),
        Listing(["well", "frequency (MHz)", "axis"], modes),
        Listing(["electrode", "voltage (V)"], [(name, f"{value:z.4f}") for name, value in volts]),
    ]
    return Display(facts, listings)


def _listed(values: list[float], form: str) -> str:
    return ", ".join(format(value, f"z{form}") for value in values)
