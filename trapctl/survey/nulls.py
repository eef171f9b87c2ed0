"""Which RF nulls a survey lists, and in what order."""

from collections.abc import Sequence

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import TrapctlError, UnreachableError
from trapctl.trap.electrodes import Electrodes
from trapctl.trap.null import find_sites, length_scale
from trapctl.trap.polygons import Polygons
from trapctl.trap.pseudopotential import Null, find_nulls, nulls_above, starts_above
from trapctl.trap.sources.outlines import bounds
from trapctl.trap.sources.sampled import SampledElectrodes
from trapctl.units import UM

_MOST_PIECES = 24
_SAME_HEIGHT = 0.02


def nulls_near_origin(electrodes: Electrodes) -> list[Null]:
    """The nulls of `electrodes`, the nearest first.

    Of those above one another there, the one that a program's ion would take comes first.
    """
    nulls = _search(electrodes)
    stack = [nulls[0], *_others_above(electrodes, nulls[0])]
    if len(stack) == 1:
        return nulls
    try:
        site = find_sites(electrodes, nulls[0].position[None], np.array([False]))[0]
    except TrapctlError:
        site = nulls[0].position
    stack.sort(key=lambda null: abs(null.position[1] - site[1]))
    return stack + [null for null in nulls if not any(_same(electrodes, null, s) for s in stack)]


def stacked_nulls(electrodes: Electrodes, sites: Sequence[Null]) -> tuple[list[Null], list[str]]:
    """The other nulls of `electrodes` above or below the ions' `sites`, and a warning of them."""
    stacks = {ion: _others_above(electrodes, site) for ion, site in enumerate(sites)}
    others = [null for stack in stacks.values() for null in stack]
    if not others:
        return [], []
    ion = next(ion for ion, stack in stacks.items() if stack)
    heights = ", ".join(f"{null.position[1] / UM:.2f}" for null in stacks[ion])
    remedy = "Set heights_um under [trap]" if isinstance(electrodes, Polygons) else "Export less"
    return others, [
        f"ion {ion} is taken to be in the RF null at y = {sites[ion].position[1] / UM:.2f} µm, but "
        f"its site also has one at {heights} µm. {remedy} to choose."
    ]


def _others_above(electrodes: Electrodes, site: Null) -> list[Null]:
    stack = nulls_above(electrodes, site.position)
    reach = _SAME_HEIGHT * length_scale(electrodes, site.position)
    return [null for null in stack if abs(null.position[1] - site.position[1]) > reach]


def _same(electrodes: Electrodes, first: Null, second: Null) -> bool:
    reach = _SAME_HEIGHT * length_scale(electrodes, first.position)
    return bool(np.linalg.norm(first.position - second.position) < reach)


def _above_pieces(chip: Polygons) -> Floats:
    """Points (S, 3) above the middle of the nearest RF pieces, each of which may be a ring."""
    boxes = np.array([bounds([shape]) for shape in chip.rf_shapes])
    boxes = boxes[np.argsort(np.linalg.norm(boxes.mean(axis=1), axis=1))[:_MOST_PIECES]]
    (x, z), widths = boxes.mean(axis=1).T, np.ptp(boxes, axis=1).min(axis=1)
    return np.vstack([np.column_stack([x, share * widths, z]) for share in (0.08, 0.16, 0.32)])


def _search(electrodes: Electrodes) -> list[Null]:
    low, high = electrodes.heights
    if isinstance(electrodes, Polygons):
        # A chip need not be drawn about its origin, so look around its RF electrodes too.
        vertices = np.insert(np.concatenate(electrodes.rf_shapes), 1, 0, axis=1)
        nearest = vertices[np.argmin(np.linalg.norm(vertices, axis=1))]
        feet = np.array([np.zeros(3), nearest, (vertices.min(axis=0) + vertices.max(axis=0)) / 2])
        heights = np.geomspace(min(2 * low, high / 2), max(high / 2, low), 12)
        around = starts_above(np.unique(feet, axis=0), heights)
        starts = np.vstack([around, _above_pieces(electrodes)])
    else:
        starts = np.zeros((3, 3))
        if isinstance(electrodes, SampledElectrodes):
            starts += electrodes.box.mean(axis=0)
        starts[:, 1] = np.linspace(low, high, 7)[1::2]
    nulls = find_nulls(electrodes, starts)
    if not nulls:
        electrodes.rf(starts[1:2], 2)  # if the source itself is at fault, it says why
        raise UnreachableError(
            f"there is no RF null between y = {low / UM:.3g} and {high / UM:.3g} µm. "
            "Check which electrodes carry the RF."
        )
    return nulls


def misplaced(electrodes: Electrodes, null: Null) -> list[str]:
    """A warning if the first `null` of `electrodes` shows an origin or axes that are not ours."""
    if isinstance(electrodes, Polygons):
        vertices = np.concatenate(electrodes.rf_shapes)
        if (vertices.min(axis=0) > 0).any() or (vertices.max(axis=0) < 0).any():
            return [
                "the origin lies beside the RF electrodes, so the first null may be one at their "
                "edge. In a layout's setup, set origin_um to the point under the ions."
            ]
    elif isinstance(electrodes, SampledElectrodes) and null.is_line:
        along = int(np.abs(null.axes[0]).argmax())
        if along != 2:
            return [
                f"the RF null runs along {'xy'[along]}, not z, so the height may be wrong too. "
                "Under [trap], set axis and up to the files' axes along the chain and off the chip."
            ]
    return []
