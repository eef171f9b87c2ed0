"""Cancelling a ramp's effects on DACs whose uneven levels are known.

Patterns that all but cancel by themselves need equal steps. Here each sample's step up and step
down has a size of its own, so there are thousands of different effects to choose from instead.
"""

import numpy as np
from scipy.spatial import KDTree

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.rounding.nudging import largest_step
from trapctl.hardware.wiring import Wiring

_SIGNS = np.array([1, -1])[:, None, None]
_MAX_CHANGES = 2000
_PAIRED = 2**19
"""Pairs are sought among no more than this many effects of single steps."""
_WORTHWHILE = 0.9
"""A pair has to lower the cost to this share."""
_SLACK = 1.0
"""A partner may be this much worse than the best, which makes the search ten times as fast."""


def cancelled(rows: Ints, left: Complexes, table: Complexes, wiring: Wiring, enough: float) -> Ints:
    """Step single samples to the next level, one or two at a time, until their effects cancel.

    Args:
        rows: (T + 2, C): the codes of a ramp, between those of two holds.
        left: (K,): its effects, each weighted by how much it counts.
        table: (K, S, C): what one LSB on each of the ramp's first S samples adds to them.
        wiring: The DACs. No change breaks one of their limits.
        enough: The norm of `left` that needs no mending.
    """
    rows, miss = rows.copy(), np.concatenate([left.real, left.imag])
    samples, channels = table.shape[1:]
    per_lsb = np.concatenate([table.real, table.imag]).reshape(len(miss), -1).T
    norms = np.square(per_lsb).sum(axis=1)
    sizes = _steps(rows[: samples + 2], wiring).reshape(2, -1)
    for _ in range(_MAX_CHANGES):
        if np.linalg.norm(miss) < enough:
            break
        costs = 2 * sizes * (per_lsb @ miss) + sizes**2 * norms
        chosen = [int(costs.argmin())]
        if costs.min() > -(enough**2) / 100:
            chosen = _best_pair(sizes, per_lsb, miss, channels)
        if not chosen:
            break
        for side, place in (divmod(one, len(per_lsb)) for one in chosen):
            sample, channel = divmod(place, channels)
            rows[sample + 1, channel] += _SIGNS[side].item()
            miss += sizes[side, place] * per_lsb[place]
            # Neighbours stay as they are too, so that the slew limits need no second look.
            sizes[:, max(channel, place - channels) : place + channels + 1 : channels] = 0
    return rows


def _steps(rows: Ints, wiring: Wiring) -> Floats:
    """(2, S, C) in LSB: to the next level up and down from `rows[1:-1]`, or 0 if not allowed."""
    low, high = wiring.code_range
    moved = rows[1:-1] + _SIGNS
    jump = np.maximum(np.abs(moved - rows[:-2]), np.abs(moved - rows[2:]))
    allowed = (low <= moved) & (moved <= high) & (jump <= largest_step(wiring)) & ~wiring.static
    errors = wiring.level_errors(moved.clip(low, high)) - wiring.level_errors(rows[1:-1])
    return np.asarray((_SIGNS + errors) * allowed)


def _best_pair(sizes: Floats, per_lsb: Floats, miss: Floats, channels: int) -> list[int]:
    """The two places in `sizes` whose steps come nearest to undoing `miss`, if they help."""
    free = np.flatnonzero(sizes)
    free = free[:: 1 + len(free) * len(miss) // _PAIRED]
    if len(free) < 2:
        return []
    effects = sizes.ravel()[free, None] * per_lsb[free % len(per_lsb)]
    reach = np.sqrt(_WORTHWHILE) * float(np.linalg.norm(miss))
    tree = KDTree(effects)
    distances, partners = tree.query(-miss - effects, eps=_SLACK, distance_upper_bound=reach)
    others = free[np.minimum(partners, len(free) - 1)]
    apart = np.abs(free % len(per_lsb) - others % len(per_lsb))
    distances = np.where(np.isin(apart, (0, channels)), np.inf, distances)
    best = distances.argmin()
    return [int(free[best]), int(others[best])] if np.isfinite(distances[best]) else []
