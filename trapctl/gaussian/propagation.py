"""The solution of Ẍ = −K(t) X + a(t), for K and a that are constant in each of many short slices.

Strongly coupled coordinates form clusters, which are solved exactly (see `clusters`). The weak
coupling between clusters is then added in the interaction picture (see `weak`). Slices come in
groups, and all groups are stepped side by side before their maps are chained.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.accuracy import Accuracy
from trapctl.gaussian.clusters import Shears
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.oscillators import lone_motion
from trapctl.gaussian.weak import exposures, interaction

TILTS = np.triu_indices(3, 1)
"""The rows and columns of the xy, xz and yz entries in an ion's own block of K."""
_BATCH_ENTRIES = 2**19
"""Groups are stepped in batches whose arrays have about this many numbers, and fit the cache."""
_FEWEST_SIDE_BY_SIDE = 8
"""A batch has at least so many groups, or else Python's loop over their slices takes the time."""
_LONG_GROUP = 12
"""Slices in about half a period of the fastest mode. Shorter groups are joined up to this."""


@dataclass(frozen=True, eq=False)
class Propagation:
    """G groups of S slices, for D coordinates in B clusters of m."""

    durations: Floats
    """(G, S) in s."""
    omega_squared: Floats
    """(G, S, D): the diagonal of K."""
    acceleration: Floats
    """(G, S, D)."""
    tilts: Floats
    """(G, S, L): the entries of K at `tilt_places`, if each ion has all three coordinates."""
    coupling: Floats
    """(at most G·P, D, D): the entries of K between ions, in each of P equal parts of a group."""
    clusters: Ints
    """(B, m): the coordinates of each cluster, filled up with the number D."""
    parts: int = 1
    """P."""

    def in_long_groups(self) -> "Propagation":
        """An equal problem with short groups joined, since each group has a fixed cost."""
        groups, size = self.durations.shape
        parts = min(_LONG_GROUP // size, groups)
        if parts <= 1:
            return self

        def joined(values: Floats) -> Floats:
            filled = np.concatenate([values, np.zeros((-groups % parts, *values.shape[1:]))])
            return filled.reshape(ceil(groups / parts), parts * size, *values.shape[2:])

        return replace(
            self,
            durations=joined(self.durations),
            omega_squared=joined(self.omega_squared),
            acceleration=joined(self.acceleration),
            tilts=joined(self.tilts),
            parts=parts,
        )

    def flow(self, accuracy: Accuracy) -> AffineMap:
        """The map of (X, Ẋ/OMEGA_UNIT) over all groups, with weak couplings to this `accuracy`."""
        if len(self.clusters) > 1:
            return self._coupled_flow(accuracy)
        total = np.eye(2 * self._size + 1)
        for flows in self.group_flows():
            total = chained(flows) @ total
        return AffineMap(total[:-1, :-1], total[:-1, -1])

    def group_flows(self) -> Iterator[Floats]:
        """Batch by batch, each group's map of (X, Ẋ/OMEGA_UNIT, 1). There must be one cluster."""
        for batch in self._batches():
            yield self._shears(batch).flows()[:, 0]

    def motion(self, starts: NDArray[Any]) -> NDArray[Any]:
        """X (G·S + 1, B, m, K) at every edge, without the weak coupling between clusters.

        `starts` (B, 2m + 1, K) holds K columns (X, Ẋ/OMEGA_UNIT, 1) for each cluster.
        """
        found, states = [], starts.view(float)
        for batch in self._batches():
            moved, states = self._moved(batch, states)
            found.append(moved[:, :-1].reshape(-1, *moved.shape[2:]))
        return np.ascontiguousarray(np.concatenate([*found, moved[-1, -1:]])).view(starts.dtype)

    @property
    def _size(self) -> int:
        return int(self.omega_squared.shape[-1])

    @property
    def _tilted(self) -> tuple[Ints, Ints]:
        return tilt_places(self.tilts.shape[-1])

    def _batches(self) -> Iterator[slice]:
        (groups, slices), (count, width) = self.durations.shape, self.clusters.shape
        entries = max(slices * count * (2 * width + 1) ** 2, (2 * count * width) ** 2)
        size = max(_FEWEST_SIDE_BY_SIDE, _BATCH_ENTRIES // entries)
        return (slice(first, min(first + size, groups)) for first in range(0, groups, size))

    def _coupling_in(self, batch: slice) -> Floats:
        """The coupling (G, P, D + 1, D + 1) in a `batch` of groups, with a last row of zeros."""
        own = self.coupling[batch.start * self.parts : batch.stop * self.parts]
        padded = np.zeros(((batch.stop - batch.start) * self.parts, self._size + 1, self._size + 1))
        padded[: len(own), :-1, :-1] = own
        padded[len(own) :] = padded[len(own) - 1]
        return padded.reshape(-1, self.parts, *padded.shape[1:])

    def _moved(self, batch: slice, states: Floats) -> tuple[Floats, Floats]:
        """X (G, S + 1, B, m, K) in a `batch` of groups, and what becomes of the `states`."""
        if self.clusters.shape[1] > 1:
            return self._shears(batch).motion(states)
        given = self.durations[batch], self.omega_squared[batch], self.acceleration[batch]
        moved, states = lone_motion(*given, states)
        return moved[..., None, :], states

    def _shears(self, batch: slice) -> Shears:
        """The exact steps of the clusters in a `batch` of groups."""
        # Every entry of a cluster's K is picked from the diagonal, the tilts, or a last zero.
        squares, tilts, size = self.omega_squared[batch], self.tilts[batch], self._size
        clusters, picks = self.clusters, np.full((size + 1, size + 1), -1)
        picks[self._tilted] = picks[self._tilted[::-1]] = size + np.arange(tilts.shape[-1])
        # What fills a cluster up is given the values of the last coordinate, and no coupling.
        members, diagonal = np.minimum(clusters, size - 1), np.arange(clusters.shape[1])
        rows, columns = clusters[:, :, None], clusters[:, None]
        picks = picks[rows, columns]
        picks[:, diagonal, diagonal] = members
        entries = np.concatenate([squares, tilts, np.zeros_like(squares[..., :1])], axis=-1)
        stiffness = np.take(entries, picks, axis=-1)
        in_parts = stiffness.reshape(len(stiffness), self.parts, -1, *picks.shape)
        in_parts += self._coupling_in(batch)[:, :, None, rows, columns]
        return Shears.of(self.durations[batch], stiffness, self.acceleration[batch][..., members])

    def _coupled_flow(self, accuracy: Accuracy) -> AffineMap:
        """The map of several clusters: each one's own, after that of the coupling between them."""
        (count, width), order = self.clusters.shape, self.clusters.ravel()
        places = np.argsort(order)[: self._size]
        first, second = (places[coordinates] for coordinates in self._tilted)
        apart = first // width != second // width
        own: Floats = np.tile(np.eye(2 * width + 1), (count, 1, 1))
        omega = np.sqrt(np.abs(self.omega_squared[0, 0, :: 3 if len(first) else 1]).max())

        def exposures_and_angles() -> Iterator[tuple[Floats, float]]:
            nonlocal own
            for batch in self._batches():
                moved, own = self._moved(batch, own)
                durations, tilts = self.durations[batch], self.tilts[batch][..., apart]
                # A weak coupling changes too little within a group to matter.
                coupling = self._coupling_in(batch).mean(axis=1, dtype=accuracy.precision)
                coupling = coupling.take(order, axis=1).take(order, axis=2)
                coupling = coupling.reshape(-1, count, width, count, width)
                coupling[:, np.arange(count), :, np.arange(count)] = 0
                angles = np.abs(coupling).max(axis=(1, 2, 3, 4)) * durations.sum(axis=1) / omega
                links = first[apart], second[apart]
                found = exposures(moved, durations, coupling, links, tilts, accuracy.precision)
                yield from zip(found, angles.tolist(), strict=True)

        weak = interaction(exposures_and_angles(), 2 * self.clusters.size + 1, accuracy)
        flow = own[:, :-1, :-1] @ weak[:-1].reshape(2 * width, count, -1).swapaxes(0, 1)
        flow[..., -1] += own[:, :-1, -1]
        cluster = np.tile(places // width, 2)
        place = np.append(places % width, places % width + width)
        rows = flow[cluster, place]
        return AffineMap(rows[:, place * count + cluster], rows[:, -1])


def tilt_places(size: int) -> tuple[Ints, Ints]:
    """The rows and the columns of every ion's xy, xz and yz entries in a K of this `size`."""
    firsts = np.arange(0, size, 3)[:, None]
    return np.ravel(firsts + TILTS[0]), np.ravel(firsts + TILTS[1])


def chained(maps: Floats) -> Floats:
    """The product of `maps` (G, n, n), of which the first acts first."""
    while len(maps) > 1:
        paired = len(maps) // 2 * 2
        maps = np.concatenate([maps[1:paired:2] @ maps[:paired:2], maps[paired:]])
    return np.asarray(maps[0])
