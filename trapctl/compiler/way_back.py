"""The slow way by which a device takes the ions back, after a waveform that ends elsewhere.

A straight slew from the last voltages to the first makes one well fade while another grows, and
the ions fall. So the way back retraces the transports, in strides that are each tried on the ions.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.compiler.planning.planner import Planner
from trapctl.compiler.planning.traps import LabTrap
from trapctl.compiler.render import Renderer
from trapctl.compiler.scheduling import untuned_layers
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.hardware.codes import Codes
from trapctl.model.apparatus import Apparatus
from trapctl.model.slews import FALL, farthest, followed, resting
from trapctl.program.program import Program
from trapctl.schedule.layers import Layer, Schedule
from trapctl.trap.crystal import IonsLostError
from trapctl.units import UM

STRIDE = 1 * UM
"""The farthest that an ion is sent at once. A sudden stride d leaves it mω²d²/2, some 10 µeV."""
_STRAIGHT = 0.8
"""A stride's ends lie at least this share of its length apart. Half a turn of a crystal ends on the
voltages that it began with, and a stride over all of it would leave the ions unturned."""
_MOST_WAYPOINTS = 5000
"""At a micrometre each, these span 5 mm. A search that needs more is creeping, and is given up."""


def find_waypoints(schedule: Schedule, codes: Codes, renderer: Renderer) -> Ints | None:
    """Rows (K, C) from the last of `codes` to the first, or None if the ions follow no such way.

    Args:
        schedule: What the codes do.
        codes: The waveform. The way keeps within its range, and so within every limit that it does.
        renderer: The one that has made them.
    """
    lab = renderer.apparatus
    path = np.vstack([codes.idle, *way_out(schedule.layers, renderer), codes.final])
    found = strides(lab, path[::-1].clip(*codes.extremes), lab.places(schedule.end))
    return found[0] if found and _is_home(lab, codes.idle, found[1]) else None


def way_out(layers: Iterable[Layer], renderer: Renderer) -> list[Floats]:
    """Fine paths (T, C) of codes for the transports that `renderer` makes of `layers`.

    Those that only lead back to an earlier place are left out.
    """
    kept: list[Layer] = []
    for layer in layers:
        for block in renderer.clock.blocks(layer):
            if not block.transports:
                continue
            kept.append(block)
            starts = [one.start.whereabouts for one in kept]
            if block.end.whereabouts in starts:
                del kept[starts.index(block.end.whereabouts) :]
    return [renderer.wiring.codes(renderer.transport_volts(block)) for block in kept]


def slow_path(program: Program, lab: Apparatus) -> Floats:
    """A fine path (T, C) of codes along the transports of `program`, with no tuning or rounding."""
    renderer = Renderer(Sampler(lab))
    layers = untuned_layers(Planner(program, LabTrap(renderer), renderer.timing))
    return np.vstack(way_out(layers, renderer))


def strides(lab: Apparatus, path: Floats, near: Floats) -> tuple[Ints, Floats] | None:
    """Rows (K, C) a `STRIDE` apart, and where (N, 3) they leave the ions. None if those fall.

    Args:
        lab: The lab.
        path: (T, C): the codes to go along.
        near: (N, 3): about where the ions rest under the first of them.
    """
    rows, done, stride = [np.round(path[0]).astype(int)], 0.0, 1.0
    places = resting(lab, rows[0], near)
    if places is None:
        return None
    # The path is measured in codes, so that a stride of 1 is the least.
    along = np.append(0, np.abs(np.diff(path, axis=0)).max(axis=1).cumsum())
    while done < along[-1]:
        row = _row_at(min(done + stride, along[-1]), along, path)
        reached = resting(lab, row, places)
        is_straight = np.abs(row - rows[-1]).max() + 1 >= _STRAIGHT * min(stride, along[-1] - done)
        moved = farthest(reached, places) if reached is not None and is_straight else np.inf
        if moved > STRIDE and stride > 1:
            stride = max(1.0, stride * max(0.25, 0.8 * STRIDE / moved))
            continue
        if reached is None or moved > FALL or len(rows) == _MOST_WAYPOINTS:
            return None
        rows.append(row)
        places, done = reached, done + stride
        stride = max(1.0, stride * 0.9 * STRIDE / max(moved, 0.45 * STRIDE))
    return np.array(rows), places


def ions_follow(lab: Apparatus, rows: Ints, near: Floats) -> bool:
    """Whether the ions come home if the outputs go slowly through some rows of codes.

    Args:
        lab: The lab, whose start is the ions' home.
        rows: (K, C), of which the last holds the ions at home.
        near: (N, 3): about where they rest under the first.
    """
    places = resting(lab, rows[0], near)
    if places is None:
        return False
    try:
        for before, after in pairwise(rows):
            places = followed(lab, before, after, places)
    except IonsLostError:
        return False
    return _is_home(lab, rows[-1], places)


def _row_at(distance: float, along: Floats, path: Floats) -> Ints:
    """The codes (C,) at a positive `distance` on a `path` (T, C), whose rows lie at `along`."""
    after = int(np.searchsorted(along, distance))
    share = (along[after] - distance) / (along[after] - along[after - 1])
    return np.asarray(np.round(share * path[after - 1] + (1 - share) * path[after]), int)


def _is_home(lab: Apparatus, idle: Ints, places: Floats) -> bool:
    home = resting(lab, idle, lab.places(lab.start))
    return home is not None and farthest(home, places) < STRIDE
