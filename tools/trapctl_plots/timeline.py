"""A time axis on which microsecond ramps and millisecond holds can both be read."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from trapctl.arrays import Floats
from trapctl.schedule.layers import Schedule
from trapctl.units import US

_MAX_SPANS = 41
"""The most ramps and holds that are drawn. A longer run is cut off after them."""
_WIDTH_EXPONENT = 0.2
"""A span's width goes as this power of its duration, so 1 ms is four times as wide as 1 µs."""
_CHARACTER_WIDTH = 0.0145
"""The share of the axis that each character of a tick's label needs."""
_SHORTEST_HOLD = 3 * US
"""A shorter hold is drawn as a part of the ramps around it."""


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Spans of ramping and of holding. Time runs evenly in each, at a scale of its own."""

    edges: Floats
    ramping: tuple[bool, ...]
    whole: float
    """The duration of the run, which may go on after the last edge."""

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        edges = [0.0, 0.0]  # of a ramp, a hold, a ramp, and so on
        for offset, layer in zip(schedule.edges.tolist(), schedule.layers, strict=False):
            for start, end, _ in layer.busy_spans():
                if offset + start - edges[-1] < _SHORTEST_HOLD:
                    edges[-1] = offset + end
                else:
                    edges += [offset + start, offset + end]
        if edges[-1] and schedule.duration - edges[-1] < _SHORTEST_HOLD:
            edges[-1] = schedule.duration
        spans = [
            (end, place % 2 == 0)
            for place, (start, end) in enumerate(pairwise([*edges, schedule.duration]))
            if end > start
        ][:_MAX_SPANS]
        return cls(
            np.array([0.0, *(end for end, _ in spans)]),
            tuple(r for _, r in spans),
            schedule.duration,
        )

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    def place(self, times: Floats) -> Floats:
        """Where `times` lie on the axis, from 0 to 1."""
        marks = np.append(0.0, np.cumsum(np.diff(self.edges) ** _WIDTH_EXPONENT))
        return np.asarray(np.interp(times, self.edges, marks / (marks[-1] or 1.0)))

    def samples(self, count: int) -> Floats:
        """About `count` times that are evenly spread along the axis, with every edge among them."""
        even = np.interp(np.linspace(0, 1, count), self.place(self.edges), self.edges)
        return np.union1d(even, self.edges)

    def mark_times(self, axes: Axes) -> None:
        """Shade the ramps, and mark the times of the edges and some within the wide spans."""
        marks = self.place(self.edges)
        for (start, end), ramping in zip(pairwise(marks), self.ramping, strict=True):
            if ramping:
                axes.axvspan(start, end, color="0.93", linewidth=0, zorder=0)
        inside = [MaxNLocator(4).tick_values(*span)[1:-1] for span in pairwise(self.edges)]
        wide = [ticks for ticks, width in zip(inside, np.diff(marks), strict=True) if width > 0.25]
        shown, distance = np.empty(0), _CHARACTER_WIDTH * len(f"{self.end / US:.1f}")
        for time in np.concatenate([self.edges, *wide]):
            if (np.abs(self.place(shown) - self.place(time)) > distance).all():
                shown = np.append(shown, time)
        axes.set_xticks(self.place(shown), [f"{round(time / US, 1):.10g}" for time in shown])
        axes.set_xlim(0, 1)

    @property
    def label(self) -> str:
        cut = f"; the run goes on to {self.whole / US:.0f} µs" if self.end < self.whole else ""
        return f"time (µs), stretched in the shaded ramps{cut}"
