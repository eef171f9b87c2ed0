"""Choose among playable pieces so that their rounding errors cancel at the ions."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from trapctl.arrays import Floats, Ints

_MAX_ROUNDS = 200
_PARTNERS = 4
_WORTHWHILE = 0.98


def balance(errors: Sequence[Floats]) -> Ints:
    """Pick one row of each array (V, K), starting from the first, so that their sum is small.

    Each round changes the one pick, or failing that the two, that help most.
    """
    sizes = [len(rows) for rows in errors]
    rows, owners = np.concatenate(errors), np.repeat(np.arange(len(errors)), sizes)
    firsts = np.cumsum([0, *sizes[:-1]])
    picks = firsts.copy()
    for _ in range(_MAX_ROUNDS):
        total, changes = rows[picks].sum(axis=0), rows - rows[picks[owners]]
        better = _best_single(total, changes) or _best_pair(total, changes, owners)
        if not better:
            break
        picks[owners[better]] = better
    return np.asarray(picks - firsts)


def _best_single(total: Floats, changes: Floats) -> list[int]:
    left = np.linalg.norm(total + changes, axis=1)
    return [int(left.argmin())] if left.min() < _WORTHWHILE * np.linalg.norm(total) else []


def _best_pair(total: Floats, changes: Floats, owners: Ints) -> list[int]:
    real = np.flatnonzero(changes.any(axis=1))
    if len(real) < _PARTNERS:
        return []
    bound = _WORTHWHILE * float(np.linalg.norm(total))
    tree = KDTree(changes[real])
    left, partners = tree.query(-total - changes[real], _PARTNERS, distance_upper_bound=bound)
    partners = real[np.minimum(partners, len(real) - 1)]
    left = np.where(owners[partners] == owners[real, None], np.inf, left)
    first, rank = np.unravel_index(left.argmin(), left.shape)
    return [int(real[first]), int(partners[first, rank])] if left[first, rank] < bound else []
