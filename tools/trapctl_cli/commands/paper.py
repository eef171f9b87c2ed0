"""`trapctl paper`: the paper's five figures, and its infidelities beside ours."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import ForceOption, JsonOption
from trapctl_cli.output import print_result, progress_bar


def command(
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the figures.")
    ] = Path("paper-figures"),
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Redraw the figures of Nishi's on-demand beamsplitter, and repeat its simulations."""
    from trapctl.display import Display, Listing
    from trapctl.files.atomic import make_folder
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl_plots import save_figure
    from trapctl_plots.paper import FIGURES
    from trapctl_sim import reproduce_paper

    make_folder(output)

    paths = [output / f"{name}.png" for name in FIGURES]
    check_outputs(*((path, Kind.PICTURE) for path in paths), force=force)
    with progress_bar("Simulating") as progress:
        cases = reproduce_paper(progress)
    for path, draw in zip(paths, FIGURES.values(), strict=True):
        save_figure(draw(), path)

    rows = [
        (name, f"{published:.2e}", f"{bare:.3e}", f"{tuned:.1e}")
        for name, published, bare, tuned in map(dict.values, cases)
    ]
    header = ["infidelity with ideal control", "published", 'method = "paper"', 'method = "tuned"']
    display = Display({"wrote": f"{len(paths)} figures into {output}"}, [Listing(header, rows)])
    print_result(display, {"cases": cases, "figures": list(map(str, paths))}, as_json)
