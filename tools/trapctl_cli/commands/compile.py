"""`trapctl compile`: a program to a waveform file."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    ProgramArgument,
    SetupOption,
    VerboseOption,
    load_setup,
)
from trapctl_cli.output import print_result, progress_bar


def command(
    path: ProgramArgument,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The waveform (HDF5). By default PROGRAM with .h5."),
    ] = None,
    setup: SetupOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Turn a program into DAC codes."""
    from trapctl import InputError, Program, compile_program
    from trapctl.errors import located
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl.waveform.summary import summary, waveform_display

    program, lab = Program.load(path), load_setup(setup)
    output = output or path.with_suffix(".h5")
    if output.suffix.lower() in (".csv", ".npz", ".itf"):
        raise InputError(
            f"{output}: a waveform is an HDF5 file. End its name in .h5, and then make this file "
            "from it with `trapctl export`."
        )
    check_outputs((output, Kind.WAVEFORM), force=force)
    with located(path), progress_bar("Compiling") as progress:
        waveform = compile_program(program, lab, progress=progress)
    waveform = waveform.with_notes(program_file=path.name)
    waveform.save(output)
    display = waveform_display(waveform).with_facts({"wrote": output})
    print_result(display, {"output": str(output), **summary(waveform)}, as_json, verbose)
