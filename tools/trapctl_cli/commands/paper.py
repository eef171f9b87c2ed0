"""`trapctl paper`: the paper's five figures, and its infidelities beside ours."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import ForceOption, JsonOption
from trapctl_cli.output import print_json, print_table, progress_bar


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the figures.")
    ] = Path("paper-figures"),
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Redraw the figures of Nishi's on-demand beamsplitter, and repeat its simulations."""
    from trapctl import InputError
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl_plots import save_figure
    from trapctl_plots.paper import FIGURES
    from trapctl_sim import reproduce_paper

    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{output}: cannot make the folder: {error.strerror}.") from None

    paths = [output / f"{name}.png" for name in FIGURES]
    check_outputs(*((path, Kind.PICTURE) for path in paths), force=force)
    with progress_bar("Simulating") as progress:
        cases = reproduce_paper(progress)
    for path, draw in zip(paths, FIGURES.values(), strict=True):
        save_figure(draw(), path)

    if as_json:
        print_json({"cases": cases, "figures": list(map(str, paths))})
        return
    print(f"Drew {len(paths)} figures into {output}. Infidelities with ideal control:")
    print_table(
        ["case", "published", 'method = "paper"', 'method = "tuned"'],
        [
            (name, f"{theirs:.2e}", f"{bare:.3e}", f"{tuned:.1e}")
            for name, theirs, bare, tuned in map(dict.values, cases)
        ],
    )
