"""Drawings of a trap. Layouts are seen from above, with z to the right and x upwards."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from trapctl import InputError, Setup
from trapctl.arrays import Floats
from trapctl.design.chip import Design
from trapctl.setup.chips import GdsTrap
from trapctl.survey.axis import AxisScan
from trapctl.survey.channels import RfChannel
from trapctl.survey.ions import HeldIons
from trapctl.survey.survey import Survey
from trapctl.trap.edges import Edges
from trapctl.trap.polygons import Polygons
from trapctl.trap.pseudopotential import Null, rf_field
from trapctl.trap.solids.electrodes import SolvedElectrodes
from trapctl.trap.sources import outlines
from trapctl.trap.sources.outlines import Region
from trapctl.trap.sources.sampled import SampledElectrodes
from trapctl.units import ANGULAR_MHZ, KHZ, UM
from trapctl_plots.channels import draw_channels
from trapctl_plots.figures import new_figure
from trapctl_plots.solids import DC_COLOUR, RF_COLOUR, draw_from_above, draw_section, is_near_metal

_MOST_LABELS = 200
"""A layout with more electrodes in view is drawn without their names, which would overlap."""
_MOST_TICKS = 45
"""The most names of channels that fit along an axis."""
_CHANNELS_HEIGHT = 2.8
"""The height in inches of the panels that follow the RF's channels."""
_LEVEL = 0.01
"""A channel whose height and confinement vary by less than this share is level."""


def plot_layout(setup: Setup) -> Figure:
    """Draw every shape of a GDS layout with its name or number, so that the RF can be picked out.

    Args:
        setup: A setup whose trap is of the kind `gds`. It need not name the RF electrodes yet.
    """
    if not isinstance(setup.trap, GdsTrap):
        raise InputError(f"a {setup.trap.kind!r} trap has no layout file. Use plot_survey for it.")
    layout = setup.trap.layout()
    figure = new_figure(11, 8)
    axes = figure.subplots()
    box = outlines.bounds([polygon for region in layout.regions.values() for polygon in region])
    draw_layout(axes, layout.regions, (), box, most_labels=len(layout.regions))
    return figure


def plot_design(design: Design) -> Figure:
    """Draw a designed chip, with its sites and any spurious wells.

    Args:
        design: From `trapctl.design.design_chip`.
    """
    figure = new_figure(7, 7)
    axes, chip = figure.subplots(), design.electrodes
    draw_layout(axes, chip.dc_shapes, chip.rf_shapes, outlines.bounds(chip.rf_shapes))
    _mark(axes, design.wells, "o", "site")
    _mark(axes, design.spurious, "x", "spurious well")
    axes.legend(loc="upper right")
    axes.set_title(f"κ = {design.kappa:.4f}")
    return figure


def plot_survey(survey: Survey) -> Figure:
    """Draw a trap's layout and pseudopotential, and below them what the DC can do for the ions.

    Args:
        survey: From `trapctl.survey.survey_trap`.
    """
    chip, nulls = survey.electrodes, [well.null for well in survey.rf_wells]
    top = ["layout" if isinstance(chip, Polygons | SolvedElectrodes) else "section", "section"]
    rows = [top, ["volts", "reach"]] if survey.ions else [top]
    heights = [4.5] * len(rows)
    if survey.axis:
        rows, heights = [*rows, ["axis", "axis"]], [*heights, 2.5]
    channels = () if all(map(_is_level, survey.channels)) else survey.channels
    figure = new_figure(12, sum(heights) + _CHANNELS_HEIGHT * bool(channels))
    above: FigureBase = figure
    if channels:
        above, below = figure.subfigures(
            2, squeeze=False, height_ratios=[sum(heights), _CHANNELS_HEIGHT]
        ).flat
    panels = above.subplot_mosaic(rows, width_ratios=[3, 2], height_ratios=heights)  # type: ignore[arg-type]
    if isinstance(chip, Polygons | SolvedElectrodes):
        feet = np.array([null.position[::2] for null in nulls])
        margin = (6 if nulls[0].is_line else 4) * _size(survey)
        box = np.array([feet.min(axis=0) - margin, feet.max(axis=0) + margin])
        if isinstance(chip, Polygons):
            draw_layout(panels["layout"], chip.dc_shapes, chip.rf_shapes, box)
        else:
            draw_from_above(panels["layout"], chip, box, survey.height)
        _mark(panels["layout"], nulls, "o", "RF null")
        if channels:
            draw_channels(panels["layout"], below.subplots(1, 3), channels)
        panels["layout"].legend(loc="upper right")
    _draw_section(panels["section"], survey)
    if survey.ions:
        _draw_slopes(panels["volts"], survey.ions)
        _draw_reach(panels["reach"], survey.ions)
    if survey.axis:
        _draw_axis(panels["axis"], survey.axis)
    return figure


def _is_level(channel: RfChannel) -> bool:
    """Whether an ion meets the same all along `channel`, so that there is nothing to draw."""
    curves = channel.points[:, 1], channel.confinement
    return all(np.ptp(curve) < _LEVEL * curve.max() for curve in curves)


def _size(survey: Survey) -> float:
    """The distance of the first null from the metal."""
    chip = survey.electrodes
    if isinstance(chip, SolvedElectrodes):
        return float(chip.solution.sites.clearances[0])
    return survey.height


def draw_layout(
    axes: Axes, dc: Mapping[str, Region], rf: Region, box: Floats, most_labels: int = _MOST_LABELS
) -> None:
    """Draw the electrodes `dc` and `rf` within a `box` (2, 2), with up to `most_labels` names."""
    plain = [polygon for region in dc.values() for polygon in region]
    for polygons, colour in ((plain, DC_COLOUR), (rf, RF_COLOUR)):
        axes.add_collection(PolyCollection([p[:, ::-1] / UM for p in polygons], facecolors=colour))
    edges = Edges.around([*dc.values(), rf])
    real = abs(edges.signs).sum(axis=0) > 0  # the cuts that holes hang on cancel
    lines = np.stack([edges.starts, edges.ends], axis=1)[real, :, ::-1] / UM
    axes.add_collection(LineCollection(list(lines), colors="0.35", linewidths=0.5))

    window = [outlines.rectangle(*box.T.ravel())]
    seen = {name: outlines.combine(region, "and", window) for name, region in dc.items()}
    seen = {name: region for name, region in seen.items() if region}
    for name, region in seen.items() if len(seen) <= most_labels else ():
        x, z = outlines.inner_point(region) / UM
        across, along = np.ptp(outlines.bounds(region), axis=0)
        turn = 90 if across > 1.1 * along else 0
        axes.text(z, x, name, ha="center", va="center", size=6, rotation=turn, parse_math=False)
    axes.set(xlabel="z (µm)", ylabel="x (µm)", aspect="equal")
    axes.set(xlim=box[:, 1] / UM, ylim=box[:, 0] / UM)


def _mark(axes: Axes, nulls: Sequence[Null], marker: str, label: str) -> None:
    if nulls:
        x, _, z = np.array([null.position for null in nulls]).T / UM
        axes.plot(z, x, marker, color="black", markersize=4, label=label)


def _draw_section(axes: Axes, survey: Survey) -> None:
    """Draw the pseudopotential in the upright plane through the first null, across its line."""
    well, chip = survey.rf_wells[0], survey.electrodes
    centre, (low, high) = well.null.position, chip.heights
    side = 2 if well.null.is_line and abs(well.null.axes[0, 0]) > np.sqrt(0.5) else 0
    half, count = (high - low) / 2, 81
    if isinstance(chip, Polygons):
        half, low, high = 1.5 * centre[1], 0.3 * centre[1], min(high, 3 * centre[1])
    if isinstance(chip, SolvedElectrodes):
        half, count = 2 * _size(survey), 50
        low, high = centre[1] - 0.8 * half, centre[1] + 0.8 * half
    across = centre[side] + np.linspace(-half, half, count)
    if isinstance(chip, SampledElectrodes):  # each point costs a fit
        across = np.linspace(chip.box[0, side], chip.box[1, side], 13)
    heights = np.linspace(low, high, len(across))
    points = np.tile(centre, (len(heights), len(across), 1))
    points[..., side], points[..., 1] = np.meshgrid(across, heights)
    energy = 1000 * survey.pseudopotential(rf_field(chip, points.reshape(-1, 3)))
    if isinstance(chip, SolvedElectrodes):
        energy = np.where(is_near_metal(chip, points.reshape(-1, 3)), np.nan, energy)
    top = 2000 * well.depth if well.depth else float(np.nanmedian(energy))
    levels = MaxNLocator(20).tick_values(0, top)
    filled = axes.contourf(
        across / UM, heights / UM, energy.reshape(len(heights), -1), levels, extend="max"
    )
    axes.figure.colorbar(filled, label="RF pseudopotential (meV)", format="%.3g")
    if isinstance(chip, SolvedElectrodes):
        draw_section(axes, chip, centre, side)
    axes.plot(centre[side] / UM, centre[1] / UM, "wo", markersize=4)
    if well.saddle and abs((well.saddle.position - centre)[2 - side]) < 0.05 * half:
        axes.plot(*well.saddle.position[[side, 1]] / UM, "wx")
    axes.set(xlabel=f"{'xyz'[side]} (µm)", ylabel="y (µm)", aspect="equal")
    axes.set_title(f"height {survey.height / UM:.2f} µm, q = {well.q.max():.3f}")


def _draw_slopes(axes: Axes, ions: HeldIons) -> None:
    slopes = ions.hz_per_volt / KHZ
    top = np.abs(slopes).max()
    image = axes.imshow(slopes, aspect="auto", cmap="RdBu_r", vmin=-top, vmax=top)
    axes.figure.colorbar(image, label="computing mode (kHz per volt)")
    step = -(-len(ions.channels) // _MOST_TICKS)
    places, names = range(0, len(ions.channels), step), ions.channels[::step]
    axes.set_xticks(places, names, rotation=90, size=7, parse_math=False)
    axes.set(xlabel="channel", ylabel="ion")
    axes.locator_params(axis="y", integer=True, min_n_ticks=1)


def _draw_axis(axes: Axes, scan: AxisScan) -> None:
    for low, high in scan.ranges:
        axes.axvspan(low / UM, high / UM, color=DC_COLOUR)
    axes.plot(scan.z / UM, scan.peak_volts, ".-")
    axes.set(xlabel="z (µm)", ylabel="largest voltage (V)", xlim=scan.z[[0, -1]] / UM, ylim=0)
    axes.set_title("Where the first well can be held by itself")


def _draw_reach(axes: Axes, ions: HeldIons) -> None:
    numbers = np.arange(len(ions.reach))
    low, high = ions.reach.T / ANGULAR_MHZ
    axes.bar(numbers, high - low, 0.5, low, color=DC_COLOUR, label="the computing mode can reach")
    local = ions.local_modes[0].T / ANGULAR_MHZ
    for name, marker, frequencies in zip("xyz", "o^s", local, strict=True):
        axes.plot(numbers, frequencies, marker, markersize=4, label=f"{name} mode")
    normal = ions.normal_omega / ANGULAR_MHZ
    axes.plot(np.full(len(normal), len(numbers)), normal, "k_", markersize=14, label="normal modes")
    axes.set(xlabel="ion", ylabel="frequency (MHz)", xlim=(-0.7, len(numbers) + 0.5), ylim=0)
    axes.set_xticks(numbers[:: 1 + len(numbers) // 12])
    axes.legend(fontsize=7, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
