"""Which outputs drive the pin under the probe, and with what gain and offset.

A sound pin takes four readings: its own channel at three levels, and then all others raised.
If those move it too, halving the set finds each of them in log₂ C more.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Literal, Self

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.hardware.wiring import Line, Wiring

Verdict = Literal["good", "crossed", "shorted", "dead", "nonlinear", "unsteady"]
Read = Callable[[Ints], float]
"""Sets the rack to a row of codes, and gives the volts at the pin."""

_LEAST_RESPONSE = 0.05
"""A pin that follows its channel by less than this share only picks it up through a leak."""


@dataclass(frozen=True)
class Finding:
    """What the meter showed at one electrode's pin."""

    electrode: str
    verdict: Verdict
    detail: str = ""
    """A sentence on what is wrong."""
    driven_by: tuple[str, ...] = ()
    """The channels that move it, each by the name of its first electrode."""
    slope: float | None = None
    """A good pin has slope × the voltage that the setup expects + shift."""
    shift: float | None = None


@dataclass(frozen=True, eq=False)
class ProbingLevels:
    """Three test codes (C,) for each line. `high` gives the electrode its highest voltage."""

    wiring: Wiring
    low: Ints
    middle: Ints
    high: Ints

    @classmethod
    def of(cls, wiring: Wiring, volts: float) -> Self:
        """Levels that move each electrode by ± `volts`, or as far as its limits allow."""
        reach = np.rint(volts / wiring.volts_per_code)
        low, high = (np.clip(end, *wiring.code_range).astype(int) for end in (-reach, reach))
        return cls(wiring, low, (low + high) // 2, high)

    @property
    def steps(self) -> Floats:
        """The volts (C,) from the middle to the high level."""
        return self.wiring.volts(self.high) - self.wiring.volts(self.middle)

    def row(self, columns: Sequence[int], level: Ints) -> Ints:
        """A row of codes with the `columns` at `level`, and all others at their middle level."""
        return np.where(np.isin(np.arange(len(level)), columns), level, self.middle)


class _UnsteadyError(Exception):
    """The meter gave no number."""


def diagnose(electrode: str, read: Read, levels: ProbingLevels, tolerance: float) -> Finding:
    """Examine the pin of one electrode.

    Args:
        electrode: The one whose pin the probe is on.
        read: It gives NaN for a reading that does not settle.
        levels: The codes to try.
        tolerance: A change of fewer volts than this counts as none.
    """

    def steady(row: Ints) -> float:
        if not isfinite(volts := read(row)):
            raise _UnsteadyError
        return volts

    try:
        return _diagnose(electrode, steady, levels, tolerance)
    except _UnsteadyError:
        detail = "the reading does not settle. Look for an open wire, or a loose probe."
        return Finding(electrode, "unsteady", detail)


def _diagnose(electrode: str, read: Read, levels: ProbingLevels, tolerance: float) -> Finding:
    lines = levels.wiring.lines
    own = next(column for column, line in enumerate(lines) if electrode in line.electrodes)
    others = [column for column in range(len(lines)) if column != own]
    rows = np.array([levels.row([own], one) for one in (levels.middle, levels.low, levels.high)])
    measured = np.array([read(row) for row in rows])
    expected = levels.wiring.levels(rows)[:, own]
    follows = np.ptp(measured) > max(2 * tolerance, _LEAST_RESPONSE * np.ptp(expected))

    def rise(columns: Sequence[int]) -> float:
        return read(levels.row(columns, levels.high)) - float(measured[0])

    leak = rise(others) if others else 0.0
    if abs(leak) > tolerance:
        strangers = [lines[column] for column in _sources(others, leak, rise, tolerance)]
        return _miswired(electrode, lines[own], follows, strangers, leak)
    if not follows:
        detail = (
            f"it stays at {measured[0]:.3f} V, whichever channel moves. "
            f"Follow the cable from {_port(lines[own])}, and check its amplifier."
        )
        return Finding(electrode, "dead", detail)
    driven_by = (lines[own].output.name,)
    slope, shift = np.polyfit(expected, measured, 1).tolist()
    if np.abs(slope * expected + shift - measured).max() > tolerance:
        pairs = (f"{measured[n]:.3f} V for {expected[n]:.3f} V" for n in np.argsort(expected))
        detail = f"it gives {', '.join(pairs)}. Look for an amplifier that clips, or a diode."
        return Finding(electrode, "nonlinear", detail, driven_by)
    return Finding(electrode, "good", "", driven_by, slope, shift)


def _sources(
    columns: Sequence[int], total: float, rise: Callable[[Sequence[int]], float], tolerance: float
) -> list[int]:
    """Find the columns that move the pin, given the `total` by which they do so together."""
    if abs(total) <= tolerance:
        return []
    if len(columns) == 1:
        return list(columns)
    first, second = columns[: len(columns) // 2], columns[len(columns) // 2 :]
    share = rise(first)
    found = _sources(first, share, rise, tolerance)
    return found + _sources(second, total - share, rise, tolerance)


def _miswired(
    electrode: str, own: Line, follows: bool, strangers: Sequence[Line], leak: float
) -> Finding:
    driven_by = tuple(line.output.name for line in ([own, *strangers] if follows else strangers))
    named = " and ".join(f"{_port(x)} (meant for {', '.join(x.electrodes)})" for x in strangers)
    if not strangers:
        detail = f"the other channels together move it by {leak:.3f} V. Check the ground return."
        return Finding(electrode, "shorted", detail, driven_by)
    if follows:
        detail = f"it follows {named} as well as {_port(own)}."
        return Finding(electrode, "shorted", detail, driven_by)
    return Finding(electrode, "crossed", f"it follows {named}, and not {_port(own)}.", driven_by)


def _port(line: Line) -> str:
    assert line.instrument is not None
    return f"output {line.port} of {line.instrument.name}"
