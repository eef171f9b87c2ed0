"""How often the trap is expanded along the ions' path, and when an expansion can be used again."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from math import ceil, sqrt

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.gaussian.accuracy import Accuracy
from trapctl.model.apparatus import Apparatus
from trapctl.model.linearisation import INTERPOLATED, Linearisation, Windows
from trapctl.trap.crystal import Crystal
from trapctl.units import NM, UM, US

_LINEAR_REACH = 100 * NM
"""Within this distance of an expansion, the frequencies are linear in the place to a few hertz."""
_LINEAR_SHARE = 2e-3
"""The Coulomb force is linear within this share of the least distance between two ions."""
_LONGEST_TRAVEL = 1.5 * UM
"""How far an ion may go in one window. A polynomial then follows the electrodes' fields to 1e-7."""
_TRAVEL_SHARE = 0.1
"""For the Coulomb force, an ion may go this share of the least distance between two in a window."""
_BRIEF = 4 * US
"""A burst of this length may use an expansion that is off its path by the path's tolerance. The
frequencies then err by a few hertz. That goes as the distance squared, so a burst that is n times
as long must keep √n times nearer."""
_SHORTEST_STAY = 4
"""Ions that stay for fewer long windows than this are treated as travelling, which is quicker than
to expand the trap for that stay by itself."""
_OFF_CENTRE = 0.05
"""It serves for voltages whose mean in a window is off by this share of their swing there."""
_REMEMBERED, _REMEMBERED_BYTES = 256, 2**27
"""The most expansions that are kept, and the memory that they may take."""
_AT_REST = Windows(1, 1, 1)
"""One expansion serves for all times while the ions rest."""


class Expansions:
    """Expands the trap of a lab about paths, and keeps the latest expansions.

    Args:
        apparatus: The lab.
        half_period: The slices in about half a period of the ions' fastest mode.
        group: The slices that share one coupling while the ions stay. It divides `longest`.
        accuracy: How long one expansion serves, and how near a path must stay to it.
        replays: Whether nearly the same voltages will be played again, as in tuning and rounding.
    """

    def __init__(
        self, apparatus: Apparatus, half_period: int, group: int, accuracy: Accuracy, replays: bool
    ) -> None:
        self.apparatus, self.half_period, self.group = apparatus, half_period, group
        self.replays, self._accuracy = replays, accuracy
        self.longest = accuracy.half_periods_per_expansion * half_period
        """The slices in a window while the ions stay in place."""
        self._known: deque[tuple[Crystal, Linearisation]] = deque(maxlen=_REMEMBERED)

    def at_rest(self, start: Crystal, volts: Floats) -> Linearisation:
        """The expansion about the ions of `start`, which rest under `volts` (C,)."""
        return self._within(start, _AT_REST, volts[None], start.positions[None], 0.0, 0.0)

    def along(
        self, start: Crystal, volts: Floats, positions: Floats, duration: float
    ) -> Iterator[tuple[slice, Linearisation]]:
        """Expansions that serve for `volts` (T, C) and `positions` (T, N, 3) in each of T slices.

        The slices are cut into spans in which the ions stay, and others in which they travel. Each
        span comes with its expansions. The ions have set out from `start`, in a burst that lasts
        for `duration` in all.
        """
        long = Windows(ceil(len(positions) / self.longest), self.longest, 1)
        places = long.cut(positions)
        distance = _least_distance(places[:, 0])
        reach = min(_LINEAR_REACH, _LINEAR_SHARE * distance)
        travel = min(_LONGEST_TRAVEL, _TRAVEL_SHARE * distance)
        off = self._accuracy.path_tolerance * min(sqrt(_BRIEF / duration), 1)
        for first, last, stay in _spans(np.ptp(places, axis=1).max(axis=(1, 2)) < 2 * reach):
            span = slice(first * self.longest, min(last * self.longest, len(positions)))
            windows = replace(long, count=last - first)
            if not stay:
                windows = self._interpolating(positions[span], reach, travel)
            centres, own = windows.cut(positions[span]).mean(axis=1), windows.cut(volts[span])
            means = own.mean(axis=1)
            volts_off = _OFF_CENTRE * np.abs(own[:, [0, -1]] - means[:, None]).max()
            yield span, self._within(start, windows, means, centres, volts_off, off)

    def forget(self) -> None:
        """Drop all expansions but those about ions at rest, which no path has had a say in."""
        for entry in [entry for entry in self._known if entry[1].windows != _AT_REST]:
            self._known.remove(entry)

    def _interpolating(self, positions: Floats, reach: float, travel: float) -> Windows:
        """The longest windows between which the path `positions` (T, N, 3) can be interpolated.

        The path must keep within `reach` of the curve through their centres, and those within
        `travel` of each other. The windows last half a period at most, so that their errors come
        too quickly to be resonant with any mode. If none will do, each slice is its own window.
        """
        for size in range(self.half_period, 0, -2):
            windows = Windows(ceil(len(positions) / size), size, INTERPOLATED)
            if self.longest % size or windows.count < INTERPOLATED:
                continue
            places = windows.cut(positions)
            centres = places.mean(axis=1)
            near_together = np.abs(np.diff(centres, axis=0)).max() < travel
            if near_together and np.abs(places - windows.interpolated(centres)).max() < reach:
                return windows
        return Windows(len(positions), 1, 1)

    def _within(
        self,
        start: Crystal,
        windows: Windows,
        volts: Floats,
        positions: Floats,
        volts_off: float,
        metres_off: float,
    ) -> Linearisation:
        """An expansion about `volts` (G, C) and `positions` (G, N, 3), or off them by so much."""
        for entry in reversed(self._known):
            origin, known = entry
            if (
                origin is start
                and known.windows == windows
                and np.abs(known.positions - positions).max() <= metres_off
                and np.abs(known.volts - volts).max() <= volts_off
            ):
                self._known.remove(entry)
                break
        else:
            precision = self._accuracy.precision
            known = Linearisation.at(self.apparatus, windows, volts, positions, precision)
        self._known.append((start, known))
        while sum(one.nbytes for _, one in self._known) > _REMEMBERED_BYTES:
            self._known.popleft()
        return known


def _least_distance(positions: Floats) -> float:
    """The least distance between two ions at any of the `positions` (T, N, 3)."""
    first, second = np.triu_indices(positions.shape[1], 1)
    distances = np.linalg.norm(positions[:, first] - positions[:, second], axis=-1)
    return float(distances.min(initial=np.inf))


def _spans(staying: Bools) -> Iterator[tuple[int, int, bool]]:
    """The first window, the end, and whether the ions stay, for each span of like windows.

    `staying` (G,) tells in which long windows they do. A span of travel also takes the windows
    beside it, so that it begins and ends at rest.
    """
    travelling = np.convolve(~staying, np.ones(3))[1:-1] > 0
    runs = [(moves, len(list(run))) for moves, run in groupby(travelling)]
    stays = [not moves and (count >= _SHORTEST_STAY or len(runs) == 1) for moves, count in runs]
    first = 0
    for stay, run in groupby(np.repeat(stays, [count for _, count in runs])):
        last = first + len(list(run))
        yield first, last, bool(stay)
        first = last
