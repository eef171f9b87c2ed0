"""The normal modes of the ions in each well.

A well of k ions has k modes along each of its own three axes. The first of each k is the in-phase
mode, and the others follow by their distance from it in frequency. Mode r along an axis is filed
under the well's ion r, so that all 3N modes fit an array (N, 3), as the coordinates do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.interval import block_diagonal

Groups = Sequence[Sequence[int]]
"""The ions of each well, in order along z."""


@dataclass(frozen=True, eq=False)
class NormalModes:
    """The modes of each well by itself, with the other wells' ions held still."""

    omega_squared: Floats
    """(..., N, 3)."""
    shapes: tuple[tuple[Ints, Floats], ...]
    """For each size of well: the coordinates (W, 3k), and the modes as columns (..., W, 3k, 3k)."""

    @cached_property
    def vectors(self) -> Floats:
        """(..., 3N, 3N): column 3j + axis is the mode filed under ion j and that axis."""
        *leading, ions, _ = self.omega_squared.shape
        vectors = np.zeros((*leading, 3 * ions, 3 * ions))
        for coordinates, shape in self.shapes:
            vectors[..., coordinates[:, :, None], coordinates[:, None]] = shape
        return vectors

    def in_phase(self, axis: int) -> Floats:
        """(..., N, 3): each ion's part in its own well's in-phase mode along `axis`."""
        parts = np.empty_like(self.omega_squared).reshape(*self.omega_squared.shape[:-2], -1)
        for coordinates, shape in self.shapes:
            parts[..., coordinates] = shape[..., axis]
        return parts.reshape(self.omega_squared.shape)


def normal_modes(own: Floats, coupling: Callable[[], Floats], wells: Groups) -> NormalModes:
    """The modes of `wells`, from each ion's `own` stiffness (..., N, 3, 3) along its own axes.

    `coupling` gives the entries (..., 3N, 3N) between ions, and is called only for a crystal.
    """
    squares, shapes = np.empty((*own.shape[:-3], 3 * own.shape[-3])), []
    for size in sorted({len(well) for well in wells}):
        ions = np.array([well for well in wells if len(well) == size])
        coordinates = (3 * ions[..., None] + np.arange(3)).reshape(len(ions), -1)
        stiffness = block_diagonal(own[..., ions, :, :])
        if size > 1:
            stiffness += coupling()[..., coordinates[:, :, None], coordinates[:, None]]
        squares[..., coordinates], vectors = _filed(*np.linalg.eigh(stiffness))
        shapes.append((coordinates, vectors))
    return NormalModes(squares.reshape(own.shape[:-1]), tuple(shapes))


def _filed(squares: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """The eigenpairs of wells of k ions, in the order and with the signs of `NormalModes`."""
    size = squares.shape[-1] // 3
    if size == 1 and (squared := np.square(vectors)).max(axis=-1).min(initial=1) > 1 / 2:
        # Each of a lone ion's axes has a mode that is nearer to it than to the other two.
        filing = np.copysign(squared > 1 / 2, vectors)
        return np.vecdot(np.abs(filing), squares[..., None, :]), vectors @ filing.mT
    order = np.empty(squares.shape, int)
    taken = np.zeros(squares.shape)
    for axis in (0, 2, 1):  # The computing axis chooses first.
        along = vectors[..., axis::3, :]
        weight = np.square(along).sum(axis=-2) - taken
        chosen = np.argsort(-weight, axis=-1, kind="stable")[..., :size]
        np.put_along_axis(taken, chosen, 2.0, axis=-1)
        if size > 1:
            parts = np.take_along_axis(along, chosen[..., None, :], axis=-1)
            unison = np.abs(parts.sum(axis=-2)) / np.abs(parts).sum(axis=-2)
            own = np.take_along_axis(squares, chosen, axis=-1)
            in_phase = np.take_along_axis(own, unison.argmax(axis=-1)[..., None], axis=-1)
            chosen = np.take_along_axis(chosen, np.argsort(np.abs(own - in_phase)), axis=-1)
        order[..., axis::3] = chosen
    vectors = np.take_along_axis(vectors, order[..., None, :], axis=-1)
    # A mode's sign is that of its ions' motion, with the earlier ions counting more.
    rows, columns = np.indices(vectors.shape[-2:])
    signs = (vectors * (rows % 3 == columns % 3) * 0.1 ** (rows // 3)).sum(axis=-2, keepdims=True)
    return np.take_along_axis(squares, order, axis=-1), vectors * np.copysign(1.0, signs)
