"""A waveform and a run over time: voltages, frequencies, b(t) and populations."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from trapctl import InputError, Waveform
from trapctl.arrays import Floats
from trapctl.evaluation.run import Run
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Codes
from trapctl.model.ideal import ideal_hamiltonian
from trapctl.program.states import Fock
from trapctl.schedule.layers import Schedule
from trapctl.units import ANGULAR_HZ, ANGULAR_MHZ
from trapctl_plots.figures import new_figure
from trapctl_plots.outcomes import draw_populations, ket
from trapctl_plots.phase_space import draw_states
from trapctl_plots.timeline import TimeAxis
from trapctl_plots.transport import TRANSPORT_HEIGHT, draw_transport, plot_transport, turns
from trapctl_sim import Report
from trapctl_sim.observables.history import breathing, frequencies, maps_until, scale_factors
from trapctl_sim.outcomes.history import mean_phonons_along, populations_along

_MAX_IONS = 8
"""More curves than this cannot be told apart by their colours."""
_MAX_PHONONS = 4
"""More phonons spread over too many joint states to follow, and their means are drawn instead."""
_MAX_PHASE_SPACES = 4
"""The most ions whose Wigner functions are drawn. Their rows are then as high as the rest."""
_MAX_CHANNELS, _NAMED_CHANNELS = 40, 6
"""The channels that are drawn, and those of them that fit into a legend beside their panel."""
_SAMPLES = 150
"""The times at which a run is evaluated, about one for every five pixels."""
_PANEL_HEIGHT = 1.55
"""The height of each panel over time, in inches."""
_DASHES = ("-", "-", (0, (4, 4)), ":")
"""The styles of the populations' curves. The dashed ones stay visible where two coincide."""


def plot_waveform(waveform: Waveform) -> Figure:
    """Draw a waveform's voltages, and the frequencies that they are meant to make.

    Args:
        waveform: From `trapctl.compile_program` or `Waveform.load`.
    """
    figure, timeline = new_figure(9, 5), TimeAxis.of(waveform.schedule)
    volts, omega = _panels(figure, timeline, 2)
    _draw_voltages(volts, timeline, waveform.codes)
    times = timeline.samples(4 * _SAMPLES)
    asked = np.sqrt(waveform.schedule.omega_squared(times)) / ANGULAR_MHZ
    for ion in _busiest(waveform.schedule):
        omega.plot(timeline.place(times), asked[:, ion], label=f"ion {ion}")
    _label(omega, "ω/2π asked (MHz)")
    return figure


def plot_run(report: Report) -> Figure:
    """Draw a dry-run over time: voltages, frequencies, the scale factor b and populations.

    The ions' phase spaces follow below, or the likeliest outcomes if the run only passes phonons
    around. All of those, and the populations over time, include the noise.

    If ions travel, the panels of `plot_transport` come first, in place of the frequencies and b. A
    run with a merge or a split step, whose modes change their shapes, has only those panels.

    Args:
        report: From `trapctl_sim.dry_run`.

    Raises:
        InputError: The ions were lost, so that there is no run to draw.
    """
    if (run := report.run) is None:
        raise InputError("there is no run to draw, since the ions are lost.")
    if any(layer.start.groups != layer.end.groups for layer in run.schedule.layers):
        return plot_transport(report)
    timeline, ions = TimeAxis.of(run.schedule), _busiest(run.schedule)
    gates = {operation.gate for layer in run.schedule.layers for operation in layer.operations}
    plain = gates.isdisjoint({"squeeze", "displace"}) and all(
        isinstance(state, Fock) for state in run.states
    )
    pictured = [] if plain else ions[:_MAX_PHASE_SPACES]
    travels = bool(run.played) and any(layer.transports for layer in run.schedule.layers)
    # Where a well turns, its frequency is not the schedule's, in whose basis populations count.
    is_guided = travels and turns(run.schedule)
    count = 1 if is_guided else 2 if travels else 5 if run.played else 3
    heights = [_PANEL_HEIGHT * count + TRANSPORT_HEIGHT * travels, 2.3 * len(pictured) or 3.0]
    figure = new_figure(10 if travels else 9, sum(heights))
    figure.suptitle(f"Simulated: {report}")
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=heights).flat
    if pictured:
        draw_states(below, run, report, pictured)
    else:
        draw_populations(below.subplots(), report)
    panels = draw_transport(above, report, count) if travels else _panels(above, timeline, count)
    if run.played:
        _draw_voltages(panels.pop(0), timeline, run.played.codes)
    if is_guided:
        return figure
    times = timeline.samples(_SAMPLES)
    maps = list(maps_until(run.computing, run.schedule.omega_start, times))
    if not travels:
        _draw_frequencies(panels[:-2], timeline, run, ions)
        _draw_scale(panels[-2], timeline, run, ions, times, maps)
    _draw_phonons(panels[-1], timeline, report, ions, times, maps)
    return figure


def _panels(figure: FigureBase, timeline: TimeAxis, count: int) -> list[Axes]:
    panels: list[Axes] = list(figure.subplots(count, 1, sharex=True))
    for axes in panels:
        timeline.mark_times(axes)
    panels[-1].set_xlabel(timeline.label)
    return panels


def _busiest(schedule: Schedule) -> list[int]:
    """The ions that are drawn: first those that take part in gates, in the order of the gates."""
    busy = [ion for layer in schedule.layers for gate in layer.operations for ion in gate.modes]
    return list(dict.fromkeys([*busy, *range(len(schedule.omega_start))]))[:_MAX_IONS]


def _label(axes: Axes, quantity: str) -> None:
    axes.set_ylabel(quantity, fontsize="small")
    if count := len(axes.get_legend_handles_labels()[1]):
        axes.legend(
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
            ncols=1 + count // 7,
        )


def _draw_voltages(axes: Axes, timeline: TimeAxis, codes: Codes) -> None:
    """Draw the DACs' outputs, and name the channels that swing the most."""
    order = np.argsort(-np.ptp(codes.volts(codes.extremes), axis=0), kind="stable")[:_MAX_CHANNELS]
    ticks, rows, now = [], [], 0
    for segment in codes.segments:
        ticks.append(now + np.linspace(0, segment.ticks - 1, max(2, len(segment.codes))))
        rows.append(
            codes.volts(segment.codes[[0, 0]] if segment.is_hold else segment.codes)[:, order]
        )
        now += segment.ticks
        if now * codes.tick >= timeline.end:
            break
    places = timeline.place(np.concatenate(ticks) * codes.tick)
    for rank, (channel, volts) in enumerate(zip(order, np.concatenate(rows).T, strict=True)):
        if rank < _NAMED_CHANNELS:
            name = codes.outputs[channel].name.replace("$", r"\$")
            axes.plot(places, volts, linewidth=1.2, label=name, zorder=3)
        else:
            axes.plot(places, volts, linewidth=0.6, color="0.6")
    _label(axes, "DAC output (V)")


def _draw_frequencies(
    panels: Sequence[Axes], timeline: TimeAxis, run: Run, ions: list[int]
) -> None:
    """Draw the achieved and the asked frequencies, and in any second panel their difference."""
    times, played, asked = frequencies(run.computing, run.schedule, timeline.end, smoothed=False)
    _draw_both(panels[0], timeline.place(times), played / ANGULAR_MHZ, asked / ANGULAR_MHZ, ions)
    _label(panels[0], "ω/2π (MHz)")
    for axes in panels[1:]:
        times, played, asked = frequencies(run.computing, run.schedule, timeline.end, smoothed=True)
        axes.plot(timeline.place(times), (played - asked)[:, ions] / ANGULAR_HZ, linewidth=0.9)
        axes.set_yscale("symlog", linthresh=1)
        axes.set_yticks([-1e4, -1e2, 0, 1e2, 1e4])
        _label(axes, "achieved − asked (Hz)")


def _draw_scale(
    axes: Axes, timeline: TimeAxis, run: Run, ions: list[int], times: Floats, maps: list[AffineMap]
) -> None:
    """Draw the scale factor b. A squeezed packet breathes too fast to follow, and gets a band."""
    start, now = run.schedule.omega_start, np.sqrt(run.schedule.omega_squared(times))
    ideal = ideal_hamiltonian(run.schedule, run.program)
    wanted = maps_until(ideal, start, times) if run.played else maps
    played, asked = (np.array([scale_factors(one) for one in each]) for each in (maps, wanted))
    low, high = np.stack([breathing(one, start, w) for one, w in zip(maps, now, strict=True)], 1)
    aliased = (high > 1.03 * low) & (np.gradient(times)[:, None] * now > 1)
    played[aliased] = asked[aliased] = np.nan
    places = timeline.place(times)
    _draw_both(axes, places, played, asked, ions)
    for colour, ion in enumerate(ions):
        band = low[:, ion], high[:, ion], aliased[:, ion].tolist()
        axes.fill_between(places, *band, color=f"C{colour}", alpha=0.4, linewidth=0)
    _label(axes, "scale factor b")


def _draw_both(axes: Axes, places: Floats, played: Floats, asked: Floats, ions: list[int]) -> None:
    for ion in ions:
        axes.plot(places, played[:, ion], linewidth=2, label=f"ion {ion}")
    axes.plot(places, asked[:, ions], "k--", linewidth=0.7)[0].set_label("asked")


def _draw_phonons(
    axes: Axes,
    timeline: TimeAxis,
    report: Report,
    ions: list[int],
    times: Floats,
    maps: list[AffineMap],
) -> None:
    """Draw populations or mean numbers, in the basis of each mode's frequency at the time."""
    run = report.run
    assert run is not None
    start, now = run.schedule.omega_start, np.sqrt(run.schedule.omega_squared(times))
    local = [AffineMap.rebasing(start, omega) @ one for omega, one in zip(now, maps, strict=True)]
    before = tuple(state.fock for state in run.states if isinstance(state, Fock))
    if len(before) == len(run.states) <= _MAX_IONS and sum(before) <= _MAX_PHONONS:
        ends = [end for end, p in report.populations.items() if p > 1e-3]
        outcomes = list(dict.fromkeys([before, *ends]))[: len(_DASHES)]
        if (chances := populations_along(run, report.ensemble, times, local, outcomes)) is not None:
            for after, curve, dashes in zip(outcomes, chances.T, _DASHES, strict=False):
                axes.plot(timeline.place(times), curve, ls=dashes, linewidth=2, label=ket(after))
            _label(axes, "population")
            return
    means = mean_phonons_along(run, report.ensemble, times, local)
    axes.plot(timeline.place(times), means[:, ions], label=[f"ion {ion}" for ion in ions])
    _label(axes, "mean phonon number")
