"""`trapctl plan`: assign frequencies to a chain, or list the crosstalk of a program."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import ForceOption, JsonOption, SetupOption, load_setup
from trapctl_cli.output import print_result


def command(
    program: Annotated[
        Path | None, typer.Argument(help="List this program's crossings and resonant pairs.")
    ] = None,
    ions: Annotated[int | None, typer.Option(help="Plan a sawtooth for this many ions.")] = None,
    band_mhz: Annotated[
        tuple[float, float], typer.Option(help="The lowest and highest frequency.")
    ] = (1.6, 2.8),
    period: Annotated[int, typer.Option(help="The number of memory frequencies.")] = 4,
    shifted: Annotated[
        bool, typer.Option("--shifted", help="Raise every other period by a quarter of a step.")
    ] = False,
    species: Annotated[str, typer.Option(help="The isotope.")] = "40Ca+",
    setup: SetupOption = None,
    pitch_um: Annotated[
        float, typer.Option(min=1, max=200, help="The ions' spacing in --output.")
    ] = 43.8,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the ions as a new program.")
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Assign a sawtooth of frequencies, or list the crosstalk expected in a program."""
    from trapctl import InputError, Program, crosstalk_report, sawtooth
    from trapctl.display import Display, Listing
    from trapctl.errors import located
    from trapctl.files.outputs import check_outputs

    if program is not None and output is not None:
        raise InputError("--output writes a new plan. Give --ions with it, and no program.")
    if program is not None and ions is None:
        with located(program):
            report = crosstalk_report(Program.load(program))
        print_result(report.display(), report.to_dict(), as_json)
        return
    if ions is None or program is not None:
        raise InputError("give either a program, or --ions for a new plan.")
    plan = sawtooth(ions, band_mhz, period, shifted, load_setup(setup), species)
    if output is not None:
        check_outputs((output, None), force=force)
        plan.program(species, pitch_um).save(output)
    gates = [*(f"{frequency:g}" for frequency in plan.gate_mhz), ""]
    rows = list(zip(range(ions), (f"{f:g}" for f in plan.memory_mhz), gates, strict=True))
    table = Listing(("ion", "memory (MHz)", "gate with the next ion (MHz)"), rows)
    display = Display({"wrote": output} if output else {}, [table])
    print_result(display, {"memory_mhz": plan.memory_mhz, "gate_mhz": plan.gate_mhz}, as_json)
