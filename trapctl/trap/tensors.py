"""Algebra on many small tensors at once, such as a 3 × 3 curvature for each ion at each moment.

NumPy multiplies and inverts a stack of matrices one by one, which takes ten times as long as the
arithmetic itself if they are this small. Here the tensor's own axes come first, as in (3, 3, ...),
so that each operation runs along all matrices together.
"""

import numpy as np

from trapctl.arrays import Floats

_NEXT, _AFTER_NEXT = np.array([1, 2, 0]), np.array([2, 0, 1])
_MINORS = np.array(
    [
        3 * rows + columns[:, None]
        for rows, columns in [
            (_NEXT, _NEXT),
            (_AFTER_NEXT, _AFTER_NEXT),
            (_NEXT, _AFTER_NEXT),
            (_AFTER_NEXT, _NEXT),
        ]
    ]
)
"""(4, 3, 3): each entry of a matrix's adjugate is ab − cd. These are the places of a, b, c and d
among the matrix's nine entries."""


def entries_first(tensors: Floats, rank: int) -> Floats:
    """Copy `tensors`, with their last `rank` axes in front and all others flattened behind."""
    entries = tensors.shape[-rank:]
    return np.ascontiguousarray(tensors.reshape(-1, *entries).transpose(*range(1, rank + 1), 0))


def entries_last(tensors: Floats, leading: tuple[int, ...]) -> Floats:
    """Undo `entries_first`: the last axis of `tensors` moves to the front, shaped as `leading`."""
    moved = np.ascontiguousarray(tensors.transpose(-1, *range(tensors.ndim - 1)))
    return moved.reshape(*leading, *tensors.shape[:-1])


def product(first: Floats, *others: Floats) -> Floats:
    """The product of matrices (3, 3, ...), from left to right."""
    for other in others:
        first = np.einsum("ab...,bc...->ac...", first, other)
    return first


def applied(matrices: Floats, vectors: Floats) -> Floats:
    """Each of `matrices` (3, 3, ...) times its one of `vectors` (3, ...)."""
    return np.asarray(np.einsum("ab...,b...->a...", matrices, vectors))


def contracted(tensors: Floats, vectors: Floats) -> Floats:
    """Contract the first axis of `tensors` (3, ...) with `vectors` (3, ...), for any rank."""
    return np.asarray(np.einsum("a...,a...->...", tensors, vectors))


def transposed(matrices: Floats) -> Floats:
    """The transposes of `matrices` (3, 3, ...)."""
    return matrices.swapaxes(0, 1)


def inverse(matrices: Floats) -> Floats:
    """The inverses of `matrices` (3, 3, ...), by Cramer's rule. They must be well conditioned."""
    a, b, c, d = matrices.reshape(9, *matrices.shape[2:])[_MINORS]
    adjugate = a * b - c * d
    return np.asarray(adjugate / contracted(matrices[0], adjugate[:, 0]))


IDENTITY = np.eye(3)[..., None]
"""(3, 3, 1): the unit matrix, for tensors with one further axis."""
