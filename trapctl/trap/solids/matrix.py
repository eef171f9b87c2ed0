"""Galerkin's matrix, stored so that its cost grows as P log P for P panels.

The panels are sorted into a tree of clusters. Two clusters that are far apart see only a few
moments of each other's charge, so their block has a low rank, and a few of its rows and columns
give all of it (Bebendorf's adaptive cross approximation). Only neighbours are stored in full.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.trap.solids.integrals import Scratch, couplings, new_scratch
from trapctl.trap.solids.panels import SHAPES, Panels
from trapctl.trap.solids.vectors import compiled
from trapctl.trap.solids.workers import on_all_cores

# With fewer panels in a cluster, a block of rank 15 saves too little to pay for finding it.
_LEAF = 32
# A block has a low rank if the smaller cluster is at most so many times as wide as their gap.
_WIDTH_OVER_DISTANCE = 3.0
# The relative error of a block, a little above that of the entries themselves.
_ACCURACY = 3e-6
# Most blocks have a rank near 15. One that needs more than this is stored in full.
_HIGHEST_RANK = 150
# Products are summed in this many parts on every machine, so that each rounds alike.
_PARTS = 8
_BLOCKS_A_JOB = 16


@dataclass(frozen=True, eq=False)
class PanelCluster:
    """The panels from `start` up to `stop`, in the tree's order."""

    start: int
    stop: int
    box: Floats
    children: tuple["PanelCluster", ...]

    @property
    def unknowns(self) -> slice:
        return slice(3 * self.start, 3 * self.stop)

    def parts(self, most_panels: int) -> list["PanelCluster"]:
        """The largest clusters within this one that have at most `most_panels`."""
        if self.stop - self.start <= most_panels or not self.children:
            return [self]
        return [part for child in self.children for part in child.parts(most_panels)]


@dataclass(frozen=True, eq=False)
class MatrixBlock:
    """A block of a matrix. It is `left`, or `left @ right` if it has a low rank."""

    rows: slice
    columns: slice
    left: Floats
    right: Floats | None


@dataclass(frozen=True, eq=False)
class Matrix:
    """The symmetric matrix (3P, 3P) of the panels in `tree`."""

    tree: PanelCluster
    blocks: Sequence[MatrixBlock]
    """The blocks on and below the diagonal. The matrix is symmetric."""
    tests: Sequence[MatrixBlock]
    """The blocks of the matrix (2P, 3P) from charges to the potential's quadratic moments."""

    def __matmul__(self, vectors: Floats) -> Floats:
        def partial(blocks: Sequence[MatrixBlock]) -> Floats:
            total = np.zeros_like(vectors)
            for block in blocks:
                rows, columns, left, right = block.rows, block.columns, block.left, block.right
                if right is not None:
                    total[rows] += left @ (right @ vectors[columns])
                    total[columns] += right.T @ (left.T @ vectors[rows])
                    continue
                total[rows] += left @ vectors[columns]
                if rows != columns:
                    total[columns] += left.T @ vectors[rows]
            return total

        size = -(-len(self.blocks) // _PARTS)
        parts = [self.blocks[first : first + size] for first in range(0, len(self.blocks), size)]
        return np.asarray(sum(on_all_cores(partial, parts)))

    def quadratic_moments(self, charges: Floats) -> Floats:
        """The moments (2P, K) with the quadratic shapes of the potential of `charges` (3P, K)."""
        total = np.zeros((2 * self.tree.stop, charges.shape[1]))
        for block in self.tests:
            own = charges[block.columns]
            total[block.rows] += block.left @ (own if block.right is None else block.right @ own)
        return total

    @cached_property
    def diagonal(self) -> Floats:
        """The entries (3P,) on the diagonal."""
        found = np.empty(3 * self.tree.stop)
        for block in self.blocks:
            if block.rows == block.columns:
                found[block.rows] = block.left.diagonal()
        return found

    def among(self, unknowns: Ints) -> Floats:
        """The lower triangle of the matrix among some `unknowns`, which are in rising order."""
        found = np.zeros((len(unknowns), len(unknowns)))
        spans = np.searchsorted(unknowns, self._spans)
        for k in np.flatnonzero((spans[:, 1] > spans[:, 0]) & (spans[:, 3] > spans[:, 2])).tolist():
            block, (top, bottom, first, last) = self.blocks[k], spans[k]
            left = block.left[unknowns[top:bottom] - block.rows.start]
            columns = unknowns[first:last] - block.columns.start
            part = left[:, columns] if block.right is None else left @ block.right[:, columns]
            found[top:bottom, first:last] = part
        return found

    def couplings_before(self, cluster: PanelCluster) -> Floats:
        """How strongly each panel before a `cluster` couples to it: the largest A_ij/√(A_ii A_jj).

        It is 0 for panels that are far from the cluster.
        """
        found = np.zeros(cluster.start)
        scales = 1 / np.sqrt(self.diagonal[::3])
        spans = self._spans // 3
        beside = (spans[:, 0] >= cluster.start) & (spans[:, 1] <= cluster.stop)
        for k in np.flatnonzero(beside & (spans[:, 3] <= cluster.start)).tolist():
            block, (top, bottom, first, last) = self.blocks[k], spans[k]
            left = block.left[::3] * scales[top:bottom, None]
            part = left[:, ::3] if block.right is None else left @ block.right[:, ::3]
            found[first:last] = np.maximum(found[first:last], part.max(axis=0) * scales[first:last])
        return found

    @cached_property
    def _spans(self) -> Ints:
        """Where the rows and the columns of each block start and stop (B, 4)."""
        return np.array(
            [(b.rows.start, b.rows.stop, b.columns.start, b.columns.stop) for b in self.blocks]
        )


def clustered(panels: Panels) -> tuple[Ints, PanelCluster]:
    """The order (P,) in which `panels` make a tree of clusters, and that tree.

    A cluster is halved along the coordinate of its panels' boxes that varies most. Long panels
    thus part from short ones early, and do not widen the clusters of their small neighbours.
    """
    boxes = panels["box"].reshape(-1, 6)
    order = np.arange(len(panels))

    def grown(start: int, stop: int) -> PanelCluster:
        own = boxes[order[start:stop]]
        box = np.array([own[:, :3].min(axis=0), own[:, 3:].max(axis=0)])
        if stop - start <= _LEAF:
            return PanelCluster(start, stop, box, ())
        keys = own[:, np.argmax(np.ptp(own, axis=0))]
        order[start:stop] = order[start:stop][np.argsort(keys, kind="stable")]
        # The cut is at the middle in space, unless that leaves a cluster of very few panels.
        below = int(np.count_nonzero(keys < (keys.min() + keys.max()) / 2))
        middle = start + min(max(below, _LEAF // 2), stop - start - _LEAF // 2)
        return PanelCluster(start, stop, box, (grown(start, middle), grown(middle, stop)))

    return order, grown(0, len(panels))


def assembled(panels: Panels, tree: PanelCluster) -> Matrix:
    """The matrix of `panels`, which are in the order of `tree`."""

    def blocks_of(pairs: Sequence[tuple[PanelCluster, PanelCluster]]) -> list[list[MatrixBlock]]:
        scratch = new_scratch()
        return [_blocks(panels, rows, columns, scratch) for rows, columns in pairs]

    pairs = list(_partition(tree, tree))
    jobs = [pairs[first : first + _BLOCKS_A_JOB] for first in range(0, len(pairs), _BLOCKS_A_JOB)]
    found = [blocks for job in on_all_cores(blocks_of, jobs) for blocks in job]
    return Matrix(tree, [own for own, *_ in found], [test for _, *tests in found for test in tests])


def _are_apart(first: PanelCluster, second: PanelCluster) -> bool:
    gaps = np.maximum(np.maximum(first.box[0] - second.box[1], second.box[0] - first.box[1]), 0)
    one, other = first.box[1] - first.box[0], second.box[1] - second.box[0]
    return bool(min(one @ one, other @ other) < _WIDTH_OVER_DISTANCE**2 * (gaps @ gaps))


def _partition(
    rows: PanelCluster, columns: PanelCluster
) -> Iterator[tuple[PanelCluster, PanelCluster]]:
    """The pairs of clusters that tile the lower triangle: each is far apart, or two leaves."""
    if not (rows.children or columns.children) or _are_apart(rows, columns):
        yield rows, columns
        return
    for row, column in product(rows.children or [rows], columns.children or [columns]):
        if row.start >= column.start:
            yield from _partition(row, column)


def _blocks(
    panels: Panels, rows: PanelCluster, columns: PanelCluster, scratch: Scratch
) -> list[MatrixBlock]:
    """The block between two clusters, and then the blocks that test each one's potential."""
    targets, sources = panels[rows.start : rows.stop], panels[columns.start : columns.stop]
    row_tests, column_tests = (slice(2 * own.start, 2 * own.stop) for own in (rows, columns))
    if _are_apart(rows, columns):
        # Beyond this rank, the two factors would be larger than the block.
        most = min(3 * len(targets) * len(sources) // (len(targets) + len(sources)), _HIGHEST_RANK)
        left, right = (np.empty((most, SHAPES * len(own))) for own in (targets, sources))
        if rank := _cross_approximation(targets, sources, left, right, scratch):
            factors = [factor[:rank].reshape(rank, -1, SHAPES) for factor in (left, right)]
            of_rows, of_columns = (f[..., :3].reshape(rank, -1) for f in factors)
            on_rows, on_columns = (f[..., 3:].reshape(rank, -1).T for f in factors)
            return [
                MatrixBlock(rows.unknowns, columns.unknowns, of_rows.T, of_columns),
                MatrixBlock(row_tests, columns.unknowns, on_rows.astype(np.float32), of_columns),
                MatrixBlock(column_tests, rows.unknowns, on_columns.astype(np.float32), of_rows),
            ]
    whole = couplings(targets, sources, rows is columns, scratch)
    testing_rows = whole[:, 3:, :, :3].reshape(2 * len(targets), -1).astype(np.float32)
    testing_columns = whole[:, :3, :, 3:].reshape(3 * len(targets), -1).astype(np.float32).T
    own = whole[:, :3, :, :3].reshape(3 * len(targets), -1)
    blocks = [
        MatrixBlock(rows.unknowns, columns.unknowns, own, None),
        MatrixBlock(row_tests, columns.unknowns, testing_rows, None),
    ]
    if rows is not columns:
        blocks.append(MatrixBlock(column_tests, rows.unknowns, testing_columns, None))
    return blocks


@compiled
def _cross_approximation(
    targets: Panels, sources: Panels, left: Floats, right: Floats, scratch: Scratch
) -> int:
    """Fill rows of `left` and `right` so that leftᵀ right is the block, and return their number.

    Each step takes out the row and the column through the largest entry that is left of one panel's
    rows. The quadratic shapes are carried along, and are never pivots. It returns 0 if the rows of
    `left` run out first.
    """
    explained = np.zeros(len(targets))
    i = rank = passed = 0
    squared_norm = 0.0
    while rank < len(left):
        rows = _remainder(targets, i, sources, left, right, rank, scratch)
        shape, j, row_squares = _largest(rows)
        explained[i] = np.inf
        if row_squares * len(targets) <= _ACCURACY**2 * squared_norm:
            # Nothing is left of this panel's rows. A symmetry may hide others from the pivots so
            # far, so the panel that they explain least is tried next, and then an arbitrary one.
            passed += 1
            if passed == 3:
                return rank
            i = int(explained.argmin()) if passed == 1 else (i + 7 * rank + 1) % len(targets)
            continue
        passed = 0
        columns = _remainder(sources, j // SHAPES, targets, right, left, rank, scratch)
        for k in range(right.shape[1]):
            right[rank, k] = rows[shape, k] / rows[shape, j]
        column_squares, largest = 0.0, -1.0
        for k in range(left.shape[1]):
            entry = left[rank, k] = columns[j % SHAPES, k]
            if k % SHAPES < 3:
                column_squares += entry**2
                explained[k // SHAPES] += entry**2 / rows[shape, j] ** 2
                if abs(entry) > largest and explained[k // SHAPES] < np.inf:
                    i, largest = k // SHAPES, abs(entry)
        squared_norm = max(squared_norm, column_squares * row_squares / rows[shape, j] ** 2)
        rank += 1
    return 0


@compiled
def _remainder(
    own: Panels,
    index: int,
    others: Panels,
    own_factor: Floats,
    factor: Floats,
    rank: int,
    scratch: Scratch,
) -> Floats:
    """What `rank` steps have left of the rows (5, 5S) of one panel. The first three are valid."""
    # A literal False would make Numba compile `couplings` a second time.
    whole = couplings(own[index : index + 1], others, index < 0, scratch)
    rows = whole.reshape(SHAPES, SHAPES * len(others))
    for earlier in range(rank):
        for shape in range(3):
            weight = own_factor[earlier, SHAPES * index + shape]
            for k in range(rows.shape[1]):
                rows[shape, k] -= weight * factor[earlier, k]
    return rows


@compiled
def _largest(rows: Floats) -> tuple[int, int, float]:
    """The place of the largest entry among the unknowns of `rows`, and the sum of their squares."""
    place, total = (0, 0), 0.0
    for shape in range(3):
        for first in range(0, rows.shape[1], SHAPES):
            for k in range(first, first + 3):
                total += rows[shape, k] ** 2
                if abs(rows[shape, k]) > abs(rows[place]):
                    place = shape, k
    return place[0], place[1], total
