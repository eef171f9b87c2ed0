"""Rounding a hold on DACs whose steps are uneven, so that their levels form no lattice.

A step error of half a code is as large as rounding itself, and moves a frequency by tens of hertz.
Where the levels are known, a search over them takes the lattice's place. Where they are not, only
a row of codes that a lab has measured can be trusted, and so it is played as it is.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import KDTree

from trapctl.arrays import Floats, Ints
from trapctl.hardware.codes import Codes
from trapctl.hardware.wiring import Wiring
from trapctl.setup.trim import LONG_HOLD
from trapctl.units import US

Misses = Callable[[Floats], Floats]
"""For rows of codes (V, C), how far (V, W) each well's frequency is from its aim."""

NEAR_CODES = 64
"""A measured row stands in for no voltages that are farther from it than this on any channel.
A calibration's own corrections can move a weak channel by half of that."""
_NEAR_SIGMAS = 3.0
"""Nor if it misses their frequencies by more than so many times what new codes would."""
_STEPS = np.array([-3, -2, -1, 1, 2, 3])
_WINDOW = 30
"""The most channels in one search."""
_CANDIDATES = 60
_SWEEPS = 3
_PROBE = 0.25


def measured_row(wiring: Wiring, exact: Floats, misses: Misses) -> Ints | None:
    """The row of codes (C,) that a calibration has measured for a hold, if there is one.

    Args:
        wiring: The DACs, with the rows that were measured on them.
        exact: (C,): the hold's codes before rounding.
        misses: Counts from the frequencies of `exact`.
    """
    near = [row for row in wiring.measured_rows if np.abs(row - exact).max() <= NEAR_CODES]
    if not near:
        return None
    found = misses(np.array(near, float))
    best = int(np.square(found).sum(axis=1).argmin())
    by_chance = np.linalg.norm(per_code(near[best], misses) * wiring.level_scatter, axis=1)
    return near[best] if (np.abs(found[best]) <= _NEAR_SIGMAS * by_chance).all() else None


def unmeasured_holds(codes: Codes, wiring: Wiring) -> Iterator[str]:
    """A warning if `codes` rest for long on a row that the calibration of `wiring` has not met."""
    if not wiring.measured_rows:
        return
    measured = {tuple(row.tolist()) for row in wiring.measured_rows}
    holds = (one for one in codes.library[0] if one.is_hold)
    ticks = [one.ticks for one in holds if tuple(one.codes[0].tolist()) not in measured]
    if (longest := max(ticks, default=0) * codes.tick) > LONG_HOLD:
        yield (
            f"A hold of {longest / US:.0f} µs plays codes that the calibration has not measured, "
            "so the DACs' uneven steps will detune it. Calibrate or trim with this program."
        )


def refined(
    wiring: Wiring, row: Ints, misses: Misses, enough: float, doubt: Floats | float = 0.0
) -> Ints:
    """Codes (C,) near `row` whose known levels miss less, found four channels at a time.

    Args:
        wiring: The DACs.
        row: (C,): where to start.
        misses: What is to be made small.
        enough: A miss that needs no mending.
        doubt: (C,) in LSB: the rms of the unforeseen error that any change of a channel brings.
            It keeps the strong channels as they are, and leaves the work to the weak ones.
    """
    tuning, start = per_code(row, misses), row
    charges = np.square(tuning * doubt).sum(axis=0)
    (miss,) = misses(row[None].astype(float))
    for well in np.tile(np.arange(len(miss)), _SWEEPS):
        if abs(miss[well]) < enough:
            continue
        window = np.argsort(-np.abs(tuning[well]) * ~wiring.static, kind="stable")[:_WINDOW]
        window = window[~wiring.static[window]]
        left = charges * (row == start)
        rows = np.vstack([row, row + _best_changes(wiring, row, window, tuning, miss, left)])
        found = misses(rows.astype(float))
        best = (np.square(found).sum(axis=1) + (rows != start) @ charges).argmin()
        row, miss = rows[best], found[best]
    return row


def per_code(row: Ints, misses: Misses) -> Floats:
    """(W, C): the slope of `misses` at `row`. Fractional codes leave the levels' errors out."""
    found = misses(row + _PROBE + _PROBE * np.eye(len(row) + 1, len(row), k=-1))
    return np.asarray((found[1:] - found[0]).T / _PROBE)


def _best_changes(
    wiring: Wiring, row: Ints, window: Ints, tuning: Floats, miss: Floats, charges: Floats
) -> Ints:
    """Changes (V, C) that cost least, met in the middle: a pair from each half of `window`."""
    low, high = wiring.code_range
    moved = row + _STEPS[:, None]
    allowed = (low <= moved) & (moved <= high)
    sizes = _STEPS[:, None] + wiring.level_errors(moved.clip(low, high)) - wiring.level_errors(row)

    def pairs(channels: Ints) -> tuple[Ints, Floats, Floats]:
        """Every change (V, C) to at most two of `channels`, its effect, and its charge's root."""
        step, place = np.nonzero(allowed[:, channels])
        own = np.append(-1, channels[place])
        singles = np.zeros((len(own), len(row)), np.int8)
        singles[np.arange(1, len(own)), own[1:]] = _STEPS[step]
        effects = np.vstack([0 * miss, (tuning[:, own[1:]] * sizes[step, own[1:]]).T])
        costs = np.append(0, charges[own[1:]])
        one, other = np.nonzero((own[:, None] < own) | (own[:, None] + own == -2))
        root = np.sqrt(costs[one] + costs[other])[:, None]
        return singles[one] + singles[other], effects[one] + effects[other], root

    (first, does, cost), (second, undoes, more) = pairs(window[::2]), pairs(window[1::2])
    # With each charge along an axis of its own, a squared distance is the whole cost.
    tree = KDTree(np.hstack([-undoes, more, 0 * more]))
    distances, partners = tree.query(np.hstack([miss + does, 0 * cost, cost]))
    best = np.argsort(distances, kind="stable")[:_CANDIDATES]
    return np.asarray(first[best] + second[np.asarray(partners)[best]], int)
