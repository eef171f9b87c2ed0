"""The chart of an error budget."""

from matplotlib.figure import Figure

from trapctl_cli.plots.figures import new_figure
from trapctl_sim.budget import Budget

_FLOOR = 1e-10


def budget_figure(budget: Budget) -> Figure:
    """A bar for each cause, the largest on top, against the target."""
    figure = new_figure(8.0, 1.4 + 0.3 * len(budget.causes))
    axes = figure.subplots()
    values = [max(cause.infidelity, _FLOOR) for cause in budget.causes]
    for noisy, label in ((True, "noise"), (False, "the same in every run")):
        rows = [row for row, cause in enumerate(budget.causes) if bool(cause.key) == noisy]
        if rows:
            errors = [budget.causes[row].sigma or float("nan") for row in rows]
            widths = [values[row] for row in rows]
            axes.barh(rows, widths, xerr=errors, color="C0" if noisy else "C1", label=label)
    axes.axvline(budget.target, color="black", linestyle="--", label=f"target {budget.target:g}")
    axes.set_yticks(range(len(values)), [cause.name for cause in budget.causes])
    axes.secondary_yaxis("right").set_yticks(
        range(len(values)), [f"{cause.infidelity:.1e}" for cause in budget.causes]
    )
    low, high = min(*values, budget.target) / 3, max(*values, budget.target) * 3
    axes.set(xscale="log", xlim=(max(low, _FLOOR), high), ylim=(len(values) - 0.4, -0.6))
    axes.set(xlabel="infidelity", title=f"Simulated error budget: {budget.infidelity:.1e} in all")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
