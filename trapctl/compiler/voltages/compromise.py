"""Voltages that come as near to their constraints as the limits allow, and vary smoothly in time.

At each of K times, x minimises |A x − b|² + δ² |x|² for a damping δ that all times share. Clipping
would put kinks into the waveform. So either δ is raised until no limit is touched, or |x|² gives
way to a barrier that grows without bound at the limits.
"""

from collections.abc import Iterator

import numpy as np

from trapctl.arrays import Floats

_DAMPINGS = np.geomspace(1e-3, 100, 21)
"""The δ that are tried. The first gives up no constraint, and the last all but the fields."""
_BARRIER_SHARES = 1.0, 0.3, 0.1, 0.03
"""The shares of the δ that keeps within the limits by itself, which are tried with a barrier."""
_STIFFEST = 3.0
"""With a barrier δ starts no higher than this, at which the lesser curvatures still count."""
_NEWTON_STEPS = 40
"""Enough to come within 1e-10 of a limit and then converge."""
_SETTLED = 1e-5
"""Newton's method ends after a step of fewer volts than this, which is far below a code."""
_TOWARDS_A_LIMIT = 0.8
"""One step goes no more than this share of the way to a limit."""
_MAX_ENTRIES = 2**25
"""The barrier's matrices may have so many entries, which take 256 MB."""


def compromises(rows: Floats, wanted: Floats, low: Floats, high: Floats) -> Iterator[Floats]:
    """Solutions x (K, C) of `rows` (K, R, C) @ x ≈ `wanted` (K, R), the gentlest first.

    They lie between `low` < 0 and `high` > 0, both (K, C), unless not even the first can.
    """
    # As a rule the least δ will do, and one linear system is ten times quicker than an SVD.
    if rows.shape[1] <= rows.shape[2]:
        damped = rows @ rows.mT + _DAMPINGS[0] ** 2 * np.eye(rows.shape[1])
        x = (rows.mT @ np.linalg.solve(damped, wanted[..., None]))[..., 0]
        if ((low < x) & (x < high)).all():
            yield x
            return
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    along = np.vecdot(left.mT, wanted[:, None])
    for damping in _DAMPINGS:
        x = np.vecdot(right.mT, (along * values / (values**2 + damping**2))[:, None])
        if inside := ((low < x) & (x < high)).all():
            break
    yield x
    if damping == _DAMPINGS[0] or x.size * x.shape[1] > _MAX_ENTRIES:
        return
    gram, pull, x = rows.mT @ rows, np.vecdot(rows.mT, wanted[:, None]), x * inside
    for share in _BARRIER_SHARES:
        x = _behind_barriers(gram, pull, low, high, share * min(damping, _STIFFEST), x)
        yield x


def least_felt(rows: Floats) -> Floats:
    """Columns B (C, C) for which x = B y has the cost |y|² under `rows` (R, C).

    The cost is |rows @ x|²/δ² + |x|², with the least damping δ. The shortest y that keeps a limit
    is therefore the change that disturbs the constraints least.
    """
    _, values, right = np.linalg.svd(rows)
    values = np.pad(values, (0, len(right) - len(values)))
    return np.asarray(right.T / np.hypot(values / _DAMPINGS[0], 1))


def _behind_barriers(
    gram: Floats, pull: Floats, low: Floats, high: Floats, damping: float, x: Floats
) -> Floats:
    """Newton's method from `x`, with x² replaced by −s log[(high − x)(x − low)].

    Its slope at 0 is taken off, and s makes the two agree for small x midway between the limits.
    """
    strength = (damping * (high - low)) ** 2 / 8
    found, moving = x.copy(), np.arange(len(x))
    for _ in range(_NEWTON_STEPS):
        above, below = 1 / (high - x), 1 / (x - low)
        slope = np.vecdot(gram, x[:, None]) - pull + strength * (above - below - 1 / high - 1 / low)
        bend = gram + (strength * (above**2 + below**2))[..., None] * np.eye(x.shape[1])
        step = -np.linalg.solve(bend, slope[..., None])[..., 0]
        reach = np.maximum(step * above, -step * below).max(axis=1, keepdims=True)
        found[moving] = x = x + step * _TOWARDS_A_LIMIT / np.maximum(reach, _TOWARDS_A_LIMIT)
        # Most times settle within a few steps, and only those near a limit go on.
        if not (unsettled := np.abs(step).max(axis=1) >= _SETTLED).any():
            break
        moving = moving[unsettled]
        gram, pull, low, high, strength, x = (
            one[unsettled] for one in (gram, pull, low, high, strength, x)
        )
    return found
