"""`trapctl budget`: where the error comes from, and how stable the hardware has to be."""

from typing import Annotated

import typer

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    SetupOption,
    SourceArgument,
    VerboseOption,
    check_plot,
    load_setup,
    load_source,
)
from trapctl_cli.output import print_result, progress_bar


def command(
    path: SourceArgument,
    setup: SetupOption = None,
    target: Annotated[float, typer.Option(help="The infidelity to reach.")] = 1e-3,
    plot: PlotOption = None,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Rank a program's errors, and give the stability that a target infidelity needs."""
    from trapctl.errors import located
    from trapctl_sim import error_budget

    source, lab = load_source(path), load_setup(setup)
    check_plot(plot, force)
    with located(path), progress_bar("Budgeting"):
        budget = error_budget(source, lab, target)
    if plot:
        from trapctl_plots import plot_budget, save_figure

        save_figure(plot_budget(budget), plot)
    print_result(budget.display(), budget.to_dict(), as_json, verbose)
