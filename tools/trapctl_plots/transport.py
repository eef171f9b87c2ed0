"""Ions that travel: their positions, the potential along the axis, and each mode's phonons."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from trapctl import InputError
from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.schedule.layers import Schedule
from trapctl.trap.polygons import Polygons
from trapctl.units import ANGULAR_MHZ, UM
from trapctl_plots.figures import new_figure
from trapctl_plots.timeline import TimeAxis
from trapctl_plots.trap import draw_layout
from trapctl_sim import Report
from trapctl_sim.observables.trajectory import Trajectory, axial_potential, trajectory_of

TRANSPORT_HEIGHT = 9.0
"""The height in inches of the panels that `draw_transport` draws."""
_SAMPLES = 200
"""The number of times at which a run is drawn."""
_PLACES = 80
"""The number of places along the axis at which the potential is drawn."""
_MARGIN = 30 * UM
"""The potential is drawn this far beyond the ions, which shows the walls of their wells."""
_MARGIN_SHARE = 0.3
"""The layout is shown this share of the paths' extent beyond them, or at least the margin."""
_MOST_NAMED = 9
"""The most ions or modes that a legend names. The default colours then repeat."""
_FEWEST_PHONONS = 1e-7
"""The bottom of the logarithmic axis of phonon numbers."""


def plot_transport(report: Report) -> Figure:
    """Draw where the ions are over time, the potential along the axis, and all of their modes.

    If a well turns or passes a junction, the paths over the layout take the potential's place.

    Args:
        report: From `trapctl_sim.dry_run`.

    Raises:
        InputError: The run was ideal, or the ions were lost.
    """
    figure = new_figure(10, TRANSPORT_HEIGHT)
    draw_transport(figure, report)
    figure.suptitle(f"Simulated: {report}")
    return figure


def draw_transport(figure: FigureBase, report: Report, spare: int = 0) -> list[Axes]:
    """Draw the panels of `plot_transport` for `report` into a part of a `figure`.

    Return `spare` empty panels below them, which have the same time axis.
    """
    if (run := report.run) is None or run.played is None:
        raise InputError("there is no path to draw, since the run is ideal or the ions are lost.")
    timeline = TimeAxis.of(run.schedule)
    trajectory = trajectory_of(run, timeline.samples(_SAMPLES))
    lab = run.played.apparatus
    is_guided = turns(run.schedule)
    if is_guided:
        ratios = [5, 2, 2, 3] + [2] * spare
        above, positions, omega, phonons, *empty = figure.subplots(4 + spare, height_ratios=ratios)
        _draw_paths(above, lab, trajectory)
    else:
        panels = figure.subplots(4 + spare, sharex=True, height_ratios=[2, 3, 2, 3] + [2] * spare)
        positions, potential, omega, phonons, *empty = panels
        timeline.mark_times(potential)
    for axes in (positions, omega, phonons, *empty):
        timeline.mark_times(axes)
    places, z = timeline.place(trajectory.times), trajectory.positions[..., 2] / UM

    for ion, own in enumerate(z.T):
        positions.plot(places, own, label=f"ion {ion}" if ion < _MOST_NAMED else None)
    positions.set_ylabel("z (µm)")
    if is_guided:
        positions.set_prop_cycle(None)
        positions.plot(places, trajectory.positions[..., 0] / UM, "--")
        positions.set_ylabel("z, and x dashed (µm)")
    else:
        _draw_potential(potential, places, lab, trajectory)
        potential.plot(places, z, color="black", linewidth=0.8)

    named = np.sort(np.argsort(-trajectory.phonons[-1])[:_MOST_NAMED]).tolist()
    for index, mode in enumerate(report.modes):
        colour = f"C{named.index(index)}" if index in named else "0.8"
        label = f"{mode.name}: {mode.added_quanta:+.0e}" if index in named else None
        omega.plot(places, trajectory.omega[:, index] / ANGULAR_MHZ, color=colour)
        numbers = trajectory.phonons[:, index].clip(_FEWEST_PHONONS)
        phonons.plot(places, numbers, color=colour, linewidth=1, label=label)
    omega.set(ylabel="ω/2π (MHz)", ylim=0)
    phonons.set(ylabel="phonons in the moving wells", yscale="log")
    [phonons, *empty][-1].set_xlabel(timeline.label)
    gains = "final modes, and what they gain" + "\nwith the noise" * bool(report.noise)
    for axes, title in ((positions, None), (phonons, gains)):
        axes.legend(
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
            title=title,
            title_fontsize="small",
        )
    return list(empty)


def turns(schedule: Schedule) -> bool:
    """Whether any well of `schedule` turns, or passes a junction."""
    return any(path.is_guided for layer in schedule.layers for _, path in layer.paths())


def _draw_paths(axes: Axes, lab: Apparatus, trajectory: Trajectory) -> None:
    """Draw each ion's path from above, from a ring to a dot, over any layout of the chip."""
    seen = trajectory.positions[..., ::2]
    corners = seen.min(axis=(0, 1)), seen.max(axis=(0, 1))
    margin = max(_MARGIN, _MARGIN_SHARE * float(np.max(corners[1] - corners[0])))
    box = np.array([corners[0] - margin, corners[1] + margin])
    if isinstance(chip := lab.electrodes, Polygons):
        draw_layout(axes, chip.dc_shapes, chip.rf_shapes, box)
    for ion, (x, z) in enumerate(seen.transpose(1, 2, 0) / UM):
        axes.plot(z, x, color=f"C{ion}")
        axes.plot(z[0], x[0], "o", color=f"C{ion}", markerfacecolor="none", markersize=9)
        axes.plot(z[-1], x[-1], "o", color=f"C{ion}", markersize=4)
    for name, zone in lab.zones.items():
        place = zone.z_um, zone.x_um or 0.0
        axes.annotate(
            name, place, (0, 8), textcoords="offset points", ha="center", parse_math=False
        )
    axes.set(xlabel="z (µm)", ylabel="x (µm)", aspect="equal")


def _draw_potential(axes: Axes, places: Floats, lab: Apparatus, trajectory: Trajectory) -> None:
    """Draw the potential above that of the lowest ion, in colours that show the wells."""
    own = trajectory.positions[..., 2]
    try:
        z = np.linspace(own.min() - _MARGIN, own.max() + _MARGIN, _PLACES)
        volts = axial_potential(lab, trajectory, z)
    except InputError:  # The trap's source ends within the margin.
        z = np.linspace(own.min(), own.max(), _PLACES)
        volts = axial_potential(lab, trajectory, z)
    floors = [np.interp(ions, z, row).min() for ions, row in zip(own, volts, strict=True)]
    millivolts = 1000 * (volts.T - floors)
    top = np.percentile(np.abs(millivolts), 75)
    mesh = axes.pcolormesh(
        places,
        z / UM,
        millivolts,
        cmap="RdBu_r",
        vmin=-top,
        vmax=top,
        shading="gouraud",
        rasterized=True,
    )
    bar = axes.inset_axes((1.02, 0, 0.025, 1))
    axes.figure.colorbar(mesh, bar, label="static potential on the axis (mV)", extend="both")
    axes.set_ylabel("z (µm)")
