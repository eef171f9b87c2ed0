"""The chart of what each change of the hardware would gain."""

from matplotlib.figure import Figure

from trapctl_plots.figures import new_figure
from trapctl_sim import Advice

_CAUSES_NAMED = 6
"""The number of causes that are named. With a bar for the rest, they fill two rows of a legend."""
_OTHERS = "other causes"


def plot_advice(advice: Advice) -> Figure:
    """Draw the optimised infidelity after each change, by its causes, below that of today's lab.

    Args:
        advice: From `trapctl_sim.advise`.
    """
    now = advice.optimum.infidelity or 0.0
    labs = {"the lab as it is": advice.optimum.causes}
    labs |= {one.change: one.optimum.causes for one in advice.upgrades if one.optimum}
    shares: dict[str, float] = {}
    for causes in labs.values():
        for name, part in causes.items():
            shares[name] = shares.get(name, 0.0) + part / (sum(causes.values()) or 1.0)
    named = sorted(shares, key=lambda name: -shares[name])[:_CAUSES_NAMED]

    figure = new_figure(9.0, 1.8 + 0.35 * len(labs))
    axes = figure.subplots()
    totals, left = [sum(causes.values()) for causes in labs.values()], [0.0] * len(labs)
    for name in named:
        parts = [causes.get(name, 0.0) for causes in labs.values()]
        axes.barh(list(labs), parts, left=left, label=name)
        left = [done + part for done, part in zip(left, parts, strict=True)]
    rest = [total - done for total, done in zip(totals, left, strict=True)]
    axes.barh(list(labs), rest, left=left, color="0.7", label=_OTHERS)
    axes.axvline(now, color="black", linestyle="--", linewidth=1)
    axes.secondary_yaxis("right").set_yticks(range(len(labs)), [f"{x:.1e}" for x in totals])
    # A change that does much harm would squeeze all other bars into a corner.
    axes.set(xlim=(0, min(1.05 * max(totals), 2.5 * now) or 1.0), ylim=(len(labs) - 0.4, -0.6))
    axes.set(xlabel="infidelity", title="One change of the hardware, optimised afresh (simulated)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
