"""The five figures of the paper, drawn from ideal runs of its recipe."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trapctl.compiler.scheduling import ideal_schedule
from trapctl.evaluation.fidelity.mode_state import ModeState
from trapctl.evaluation.run import Run
from trapctl.gaussian.maps import AffineMap
from trapctl.model.ideal import ideal_hamiltonian
from trapctl.model.moments import Spread
from trapctl.ramps.profiles import ErfRamp
from trapctl.units import ANGULAR_MHZ, US
from trapctl_plots.figures import new_figure
from trapctl_plots.outcomes import ket
from trapctl_sim.observables.history import maps_until
from trapctl_sim.observables.populations import transition
from trapctl_sim.paper import DECOUPLED, GKP_SWAP, HOM, SAWTOOTH_MHZ, Case

_HIGH, _GATE, _LOW = "C1", "C2", "C0"
"""The paper's colours for 2.8, 2.6 and 2.4 MHz."""


def sawtooth() -> Figure:
    """Figure 1: the memory and gate frequencies along the chain."""
    figure = new_figure(7, 3.6)
    axes = figure.subplots()
    memory = np.resize(SAWTOOTH_MHZ, 8)
    sites = np.arange(len(memory))
    axes.hlines(memory, sites - 0.3, sites + 0.3, "k", linewidth=2.5, label="memory frequency")
    gates = (memory[1:] + memory[:-1]) / 2
    axes.hlines(gates, sites[:-1] - 0.2, sites[1:] + 0.2, "0.5", "--", label="gate frequency")
    for site, gate in [(0, 0), (1, 0), (3, 3), (4, 3)]:
        _arrow(axes, (site, memory[site]), (site, gates[gate]), "purple")
    for site, neighbour in [(3, 2), (4, 5)]:
        _arrow(
            axes,
            (site, memory[neighbour]),
            (neighbour + 0.3 * (site - neighbour), memory[neighbour]),
            _GATE,
        )
    _arrow(axes, (6, memory[6]), (6, _dip_mhz()), "red")
    for colour, label in [
        ("purple", "frequency change"),
        (_GATE, "cross-talk"),
        ("red", "−π phase gate"),
    ]:
        axes.plot([], [], color=colour, label=label)
    axes.set(xlabel="site", ylabel="ω/2π (MHz)", title="The sawtooth with four memory frequencies")
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    return figure


def ramps() -> Figure:
    """Figure 2: ω(t) and the scale factor b(t) of the two ramps into a gate."""
    figure = new_figure(6, 3.6)
    frequency = figure.subplots()
    scale = frequency.twinx()
    gate, duration = _gate(HOM)
    times = np.linspace(0, duration, 200)
    for start, colour, label in zip(SAWTOOTH_MHZ, (_HIGH, _LOW), ("down", "up"), strict=False):
        ramp = ErfRamp(start * ANGULAR_MHZ, gate, duration, HOM.step["sigma"])
        frequency.plot(
            times / US, np.sqrt(ramp.omega_squared(times)) / ANGULAR_MHZ, colour, label=label
        )
        scale.plot(times / US, ramp.scale(times)[0], colour, linestyle="--")
    frequency.set(xlabel="time (µs)", ylabel="ω/2π (MHz), solid", title="The two frequency changes")
    scale.set_ylabel("b, dashed")
    frequency.legend(frameon=False, loc="center left", bbox_to_anchor=(0, 0.7))
    return figure


def hong_ou_mandel() -> Figure:
    """Figure 3: the populations during a 50:50 beamsplitter, in the memory and gate bases."""
    run, (gate, ramp) = _run(HOM), _gate(HOM)
    figure = new_figure(7, 5.5)
    panels = figure.subplot_mosaic("aa;bc")
    end, memory = run.schedule.duration, run.schedule.omega_start
    first = np.linspace(0, ramp, 30)
    times = np.concatenate([first, np.linspace(ramp, end - ramp, 80)[1:-1], end - first[::-1]])
    maps = list(maps_until(run.hamiltonian, memory, times))
    bases = [("memory", memory, "-"), ("gate", np.full(2, gate), "--")]
    for colour, after in enumerate([(1, 1), (2, 0), (0, 2)]):
        for name, omega, dashes in bases:
            chances = [
                transition(AffineMap.rebasing(memory, omega) @ one, (1, 1), after) for one in maps
            ]
            label, width = f"{ket(after)}, {name} basis", 3 if colour == 1 else 1.3
            for axes in panels.values():
                axes.plot(times / US, chances, f"C{colour}{dashes}", linewidth=width, label=label)
    for name, axes in panels.items():
        axes.set(xlabel="time (µs)", ylabel="population")
        axes.set_title(f"({name})", loc="left")
        for start in (0, end - ramp):
            axes.axvspan(start / US, (start + ramp) / US, color="0.9", zorder=0)
    panels["a"].legend(frameon=False, fontsize="small", ncols=3, loc="upper right")
    panels["a"].set(xlim=(0, end / US), ylim=(0, 1.3), yticks=[0, 0.25, 0.5, 0.75, 1])
    panels["b"].set(xlim=(0, ramp / US), ylim=(0.993, 1.001))
    panels["c"].set(xlim=((end - ramp) / US, end / US), ylim=(0.495, 0.501))
    return figure


def gkp_swap() -> Figure:
    """Figure 4: the marginals of two GKP states at each stage of their SWAP."""
    run, (_, ramp) = _run(GKP_SWAP), _gate(GKP_SWAP)
    schedule, spread = run.schedule, Spread.of(run.states)
    times = np.array([0, ramp, schedule.duration - ramp, schedule.duration])
    lab = maps_until(run.hamiltonian, schedule.omega_start, times)
    maps = [
        AffineMap.rotation(-schedule.omega_start * t) @ one
        for t, one in zip(times, lab, strict=True)
    ]
    # The paper's phase gates undo what its analytic unitary leaves beside the exchange.
    (_, onto_first), (onto_second, _) = schedule.layers[0].gates().ladder()[0]
    maps.append(AffineMap.rotation(np.angle([onto_first, onto_second])) @ maps[-1])

    figure = new_figure(9, 6)
    panels = figure.subplot_mosaic("abc;def;ggg", height_ratios=[1, 1, 0.6])
    x = np.linspace(-8, 8, 500)
    for ion, names, own in [(0, "abc", _HIGH), (1, "def", _LOW)]:
        curves = [(0, own, "-"), (0, _GATE, "--"), (1, _GATE, "-"), (1, own, "--"), (2, own, "-")]
        for one, (column, colour, dashes) in zip(maps, curves, strict=True):
            density = ModeState.after(one, run.states, spread, ion).marginal(x)
            panels[names[column]].plot(x, density, color=colour, linestyle=dashes, linewidth=1.2)
        stages = ("into and out of FC", "into and out of iFC", "after the phase gate")
        for name, stage in zip(names, stages, strict=True):
            panels[name].set_title(f"({name}) ion {ion}, {stage}", loc="left", fontsize="medium")
            panels[name].set(xlabel="x", ylim=(0, 1.25))
        panels[names[0]].set_ylabel("probability density")
    _draw_circuit(panels["g"])
    return figure


def swap_with_c3po() -> Figure:
    """Figure 5: the frequencies during a SWAP across the sawtooth's jump, with C3PO."""
    schedule = ideal_schedule(DECOUPLED.program("paper"))
    figure = new_figure(8, 3.4)
    whole, detail = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    end = schedule.duration
    for axes, start, name in [(whole, 0.0, "(a)"), (detail, end - 30 * US, "(b)")]:
        times = np.linspace(start, end, 4000)
        omega = np.sqrt(schedule.omega_squared(times)) / ANGULAR_MHZ
        for curve, site, dashes in zip(
            omega.T, DECOUPLED.states, ("-", "-", "--", "--"), strict=True
        ):
            axes.plot(times / US, curve, dashes, label=f"site {site}" if axes is whole else None)
        axes.set_xlabel("time (µs)")
        axes.set_title(name, loc="left")
    whole.set_ylabel("ω/2π (MHz)")
    figure.legend(loc="outside right center", frameon=False)
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    "1-sawtooth": sawtooth,
    "2-ramps": ramps,
    "3-hong-ou-mandel": hong_ou_mandel,
    "4-gkp-swap": gkp_swap,
    "5-swap-with-c3po": swap_with_c3po,
}


def paper_figures() -> dict[str, Figure]:
    """Draw the paper's five figures from ideal runs of its recipe, by file name."""
    return {name: draw() for name, draw in FIGURES.items()}


def _run(case: Case) -> Run:
    program = case.program("paper")
    schedule = ideal_schedule(program)
    return Run(ideal_hamiltonian(schedule, program), schedule, program)


def _gate(case: Case) -> tuple[float, float]:
    """The gate frequency and the duration of a ramp."""
    return case.step["gate_frequency_mhz"] * ANGULAR_MHZ, case.step["ramp_us"] * US


def _dip_mhz() -> float:
    """The bottom of the −π phase gate on site 6."""
    ramps = ideal_schedule(DECOUPLED.program("paper")).layers[0].ramps()
    return min(ramp.omega_end for track, ramp in ramps if track.mode in (0, 3)) / ANGULAR_MHZ


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float], colour: str) -> None:
    style = {"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 0, "linewidth": 1.5}
    axes.annotate("", end, start, arrowprops=style)


def _draw_circuit(axes: Axes) -> None:
    """Draw the SWAP as a circuit, in which each wire has the colour of its mode's frequency."""
    box = {"facecolor": "white", "boxstyle": "square,pad=0.5"}
    for height, own, ion in [(1, _HIGH, 0), (0, _LOW, 1)]:
        axes.hlines([height] * 3, [0, 1, 3], [1, 3, 5], [own, _GATE, own], linewidth=3)
        axes.text(-0.1, height, f"ion {ion}", ha="right", va="center")
        for place, gate in [(1, "FC"), (3, "iFC"), (4, "P")]:
            axes.text(place, height, gate, ha="center", va="center", bbox=box)
    axes.bar(2, 1.7, 0.7, -0.35, color="white", edgecolor="k", zorder=3)
    axes.text(2, 0.5, "B(π/2)", ha="center", va="center", zorder=4)
    axes.set(xlim=(-0.6, 5.2), ylim=(-0.5, 1.5))
    axes.set_title("(g)", loc="left", fontsize="medium")
    axes.set_axis_off()
