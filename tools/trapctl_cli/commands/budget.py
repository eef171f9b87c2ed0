"""`trapctl budget`: where the error comes from, and how stable the hardware has to be."""

from typing import TYPE_CHECKING, Annotated

import typer

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    SetupOption,
    SourceArgument,
    check_plot,
    load_setup,
    load_source,
)
from trapctl_cli.output import print_facts, print_json, print_table, print_warnings, progress_bar

if TYPE_CHECKING:
    from trapctl_sim.budget import Budget


def command(
    path: SourceArgument,
    setup: SetupOption = None,
    target: Annotated[float, typer.Option(help="The infidelity to reach.")] = 1e-3,
    plot: PlotOption = None,
    force: ForceOption = False,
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
    if as_json:
        print_json(budget.to_dict())
    else:
        _print(budget)
    print_warnings(budget.warnings)


def _print(budget: "Budget") -> None:
    facts = {"infidelity": f"{budget.infidelity:.2e} (simulated)"}
    if any(cause.stage == "preparation" for cause in budget.causes):
        facts["of the gates"] = f"{budget.gate_infidelity:.2e}"
        facts["of state preparation"] = f"{budget.preparation_infidelity:.2e}"
    print_facts(facts | {"target": f"{budget.target:g}"})
    for stage, heading in (("gate", "cause"), ("preparation", "state preparation")):
        rows = [
            (
                one.name,
                f"{one.infidelity:.2e}",
                f"{one.sigma:.0e}" if one.sigma else "",
                f"{one.infidelity / (budget.infidelity or 1.0):.1%}",
                f"{one.alone:.2e}",
            )
            for one in budget.causes
            if one.stage == stage
        ]
        if rows:
            print_table((heading, "infidelity", "±", "share", "alone"), rows)
    print_table(
        ("needed", "alone", "all together", "unit", "key under [noise]"),
        (
            (
                need.name,
                _level(need.alone, "any"),
                _level(need.shared, "none" if need.alone else "any"),
                need.unit,
                need.key,
            )
            for need in budget.needs
        ),
    )
    print_table(
        ("needed without calibration", "alone", "unit", "key under [dac]"),
        (
            (need.name, _level(need.alone, "any"), need.unit, need.key.removeprefix("dac."))
            for need in budget.dac_needs
        ),
    )


def _level(value: float | None, otherwise: str) -> str:
    return otherwise if value is None else f"{float(f'{value:.2g}'):g}"
