"""`trapctl optimise`: the best gates that a lab can really play, written as a program."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    ProgramArgument,
    SetupOption,
    VerboseOption,
    load_setup,
)
from trapctl_cli.output import print_result, progress_bar, tell

OTHER_SPELLINGS = ("optimize",)
_FREE = (
    "Choose this key too, although the program sets it: such as ramp_us, or gates, idling or all."
)

_KNOWN_EXACTLY = "Take the lab to be just as its setup says, with no errors left by a calibration."


def command(
    path: ProgramArgument,
    setup: SetupOption = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the better program into this file.")
    ] = None,
    free: Annotated[list[str] | None, typer.Option(metavar="KEY", help=_FREE)] = None,
    known_exactly: Annotated[bool, typer.Option("--known-exactly", help=_KNOWN_EXACTLY)] = False,
    advice: Annotated[
        bool, typer.Option("--advise", help="Rank changes of the hardware. --plot does so too.")
    ] = False,
    plot: PlotOption = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, help="The number of processes. By default up to one a core."),
    ] = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Choose a program's distances, frequencies and times for the noise of a lab."""
    from trapctl import Program
    from trapctl.errors import located
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl_sim import Advice, advise, optimise
    from trapctl_sim.optimiser.keys import freed_keys

    program, lab, keys = Program.load(path), load_setup(setup), freed_keys(free or ())
    check_outputs((output, Kind.PROGRAM), (plot, Kind.PICTURE), force=force)
    with located(path), progress_bar("Optimising") as progress:
        work = advise if advice or plot else optimise
        result = work(
            program, lab, free=keys, known_exactly=known_exactly, workers=workers, progress=progress
        )
    if output:
        optimum = result.optimum if isinstance(result, Advice) else result
        optimum.save(output, like=path)
    if plot and isinstance(result, Advice):
        from trapctl_plots import plot_advice, save_figure

        save_figure(plot_advice(result), plot)
    written = output or "nothing; -o BETTER.toml writes the program"
    display = result.display().with_facts({"wrote": written})
    print_result(display, {**result.to_dict(), "output": output and str(output)}, as_json, verbose)
    if result.interrupted:
        tell("Interrupted. This is the best program so far.")
        raise KeyboardInterrupt
