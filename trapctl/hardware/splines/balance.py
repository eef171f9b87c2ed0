"""Choose among playable pieces so that their rounding errors cancel at the ions."""

from collections.abc import Sequence

import numpy as np

from trapctl.arrays import Floats, Ints

_WORK = 3e7
"""Multiplications for one search, which set how many partial choices it keeps."""
_BEAMS = (16, 1024)
_PASSES = 3
_AMBITION = 1e-3
"""A search aims at this fraction of the squared error that is left, and ignores what is smaller."""


def balance(errors: Sequence[Floats]) -> Ints:
    """Pick one row of each array (V, K) so that their sum is small. Earlier rows are preferred."""

    def left(picks: Ints) -> float:
        total = np.sum([rows[pick] for rows, pick in zip(errors, picks, strict=True)], axis=0)
        return float(total @ total)

    best: Ints = np.zeros(len(errors), int)
    scatter = sum(float(rows.var(axis=0).sum()) for rows in errors)
    for _ in range(_PASSES if scatter else 0):
        found = _search(errors, max(_AMBITION * min(left(best), scatter), 1e-12 * scatter))
        if left(found) >= left(best):
            break
        best = found
    return best


def _search(errors: Sequence[Floats], negligible: float) -> Ints:
    """A beam search from the coarsest pieces to the finest.

    A partial sum counts as good if the pieces that are still to come could easily make up for it.
    """
    centres = np.array([rows.mean(axis=0) for rows in errors])
    swings = [rows - centre for rows, centre in zip(errors, centres, strict=True)]
    ahead = sum((rows.T @ rows / len(rows) for rows in swings), negligible * np.eye(len(centres.T)))
    order = np.argsort([-np.square(rows).mean() for rows in swings], kind="stable")
    beam = int(np.clip(_WORK / sum(rows.size for rows in errors), *_BEAMS))
    sums, kept = centres.sum(axis=0)[None], []
    for rows in (swings[index] for index in order):
        ahead = ahead - rows.T @ rows / len(rows)
        whiten = np.linalg.inv(np.linalg.cholesky(ahead)).T
        so_far, added = sums @ whiten, rows @ whiten
        own = np.vecdot(added, added) + np.arange(len(rows)) / len(rows)
        scores = (np.vecdot(so_far, so_far)[:, None] + 2 * so_far @ added.T + own).ravel()
        best = np.argpartition(scores, min(beam, len(scores)) - 1)[:beam]
        parents, chosen = np.divmod(np.sort(best), len(rows))
        sums = sums[parents] + rows[chosen]
        kept.append((parents, chosen))

    picks, place = np.zeros(len(errors), int), np.vecdot(sums, sums).argmin()
    for index, (parents, chosen) in zip(order[::-1], kept[::-1], strict=True):
        picks[index], place = chosen[place], parents[place]
    return picks
