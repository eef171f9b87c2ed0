"""A span of time under Ẍ = −K(t) X + a(t), and its solution.

Strongly coupled coordinates form clusters, which are solved exactly. The weak coupling between
clusters is then added in the interaction picture: see `weak`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.clusters import Shears, find_clusters
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.oscillators import lone_motion, oscillator_flows
from trapctl.gaussian.weak import exposures, interaction

TILTS = np.triu_indices(3, 1)
"""The rows and columns of `Interval.tilts` in an ion's own stiffness."""
_BATCH_ENTRIES = 2**19


@dataclass(frozen=True, eq=False)
class Interval:
    """G groups of S slices, in each of which the Hamiltonian of D coordinates is constant.

    A hold is one group of one slice, however long. Elsewhere a slice turns the fastest mode by
    about 0.2 rad, and the values are set so that pairs of slices make a fourth-order Magnus step:
    see `slices`. Slices of zero duration fill the last group.
    """

    durations: Floats
    """(G, S) in s."""
    omega_squared: Floats
    """(G, S, D): the diagonal of K in rad²/s², with the Coulomb shift."""
    acceleration: Floats
    """(G, S, D): the force per mass, in m/s²."""
    coupling: Floats
    """(G, D, D): the entries of K between different ions."""
    volts: Floats | None = None
    """(G, C): each group's mean voltages on the electrodes. An ideal run has none."""
    positions: Floats | None = None
    """(G, N, 3): the ions' mean places on their classical path, from which X counts."""
    tilts: Floats | None = None
    """(G, S, N, 3): the xy, xz and yz entries of K, if each ion has all three coordinates."""

    _ALWAYS_TOGETHER: ClassVar[int] = 9
    """Up to this many coordinates, all are solved exactly, as one cluster."""

    @classmethod
    def steady(cls, duration: float, omega_squared: Floats, coupling: Floats) -> "Interval":
        """A hold of `duration` with no force, at `omega_squared` (D,) and `coupling` (D, D)."""
        values = omega_squared[None, None]
        return cls(np.array([[duration]]), values, np.zeros_like(values), coupling[None])

    @classmethod
    def joined(cls, parts: list["Interval"]) -> "Interval":
        """`parts` one after the other. Their groups must be of one size."""
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        values: list[Any] = [None if one[0] is None else np.concatenate(one) for one in columns]
        return cls(*values)

    @cached_property
    def duration(self) -> float:
        return float(self.durations.sum())

    @property
    def is_steady(self) -> bool:
        return self.durations.size == 1

    @property
    def size(self) -> int:
        """D."""
        return len(self.coupling[0])

    def between(self, start: float, end: float) -> "Interval":
        """The part from `start` to `end`, counted from the start of this interval."""
        edges = np.clip(np.append(0.0, self.durations.cumsum()), start, end)
        durations = np.diff(edges).reshape(self.durations.shape)
        kept = durations.any(axis=1)
        return replace(self, durations=durations)._groups(kept)

    def own_stiffness(self, where: Any = slice(None)) -> Floats:
        """Each ion's own block (..., N, A, A) of K, in the groups and slices `where`."""
        diagonal = self.omega_squared[where]
        if self.tilts is None:
            return np.asarray(diagonal[..., None, None])
        blocks = diagonal.reshape(*diagonal.shape[:-1], -1, 3, 1) * np.eye(3)
        blocks[..., *TILTS] = blocks[..., *TILTS[::-1]] = self.tilts[where]
        return np.asarray(blocks)

    def stiffness(self, group: int, piece: int) -> Floats:
        """K (D, D) in slice `piece` of one `group`."""
        return np.asarray(self.coupling[group] + block_diagonal(self.own_stiffness((group, piece))))

    def mean_stiffness(self, group: int) -> Floats:
        """K (D, D) on average over one `group`."""
        return np.asarray(self.coupling[group] + block_diagonal(self.mean_own_stiffness(group)))

    def mean_own_stiffness(self, group: int) -> Floats:
        """Each ion's own block (N, A, A) of that."""
        weights = self.durations[group]
        return np.asarray(np.einsum("s,s...", weights / weights.sum(), self.own_stiffness(group)))

    @cached_property
    def clusters(self) -> Ints:
        """(B, m): the coordinates that `flow` and `motion` solve together. See `find_clusters`."""
        if self.size <= self._ALWAYS_TOGETHER:
            return np.arange(self.size)[None]
        axes, squares = 1 if self.tilts is None else 3, self.omega_squared[0, 0]
        strengths = np.maximum(self.coupling.max(axis=0), -self.coupling.min(axis=0))
        strengths /= squares.max()
        # Phonons hop along each ion's first axis, however soft that is.
        strengths[::axes, ::axes] *= squares.max() / squares[::axes].max()
        if self.tilts is not None:
            strengths[self._tilted] = np.abs(self.tilts).max(axis=(0, 1)).ravel() / squares.max()
        return find_clusters(strengths, axes)

    @property
    def places_in_clusters(self) -> Ints:
        """(D,): where each coordinate stands in the flattened `clusters`."""
        return np.argsort(self.clusters, axis=None)[: self.size]

    @cached_property
    def flow(self) -> AffineMap:
        """The classical map of (X, Ẋ/OMEGA_UNIT), in metres."""
        if self.is_steady:
            return self._steady_flow()
        if len(self.clusters) > 1:
            return self._coupled_flow()
        total = np.eye(2 * self.size + 1)
        for flows in self._single_flows():
            total = _product(flows) @ total
        return AffineMap(total[:-1, :-1], total[:-1, -1])

    def group_flows(self) -> list[AffineMap]:
        """The same for each group by itself."""
        if len(self.clusters) > 1:
            return [self._groups([group]).flow for group in range(len(self.durations))]
        flows = np.concatenate(list(self._single_flows()))
        return [AffineMap(flow[:-1, :-1], flow[:-1, -1]) for flow in flows]

    def motion(self, starts: NDArray[Any]) -> NDArray[Any]:
        """X (G·S + 1, B, m, K) at every edge, without the weak coupling between `clusters`.

        `starts` (B, 2m + 1, K) holds K columns (X, Ẋ/OMEGA_UNIT, 1) for each cluster. A column
        that ends in 0 instead does not feel the force.
        """
        found, states = [], starts.view(float)
        for part in self._batches():
            moved, states = self._moved(part, states)
            found.append(moved[:, :-1].reshape(-1, *moved.shape[2:]))
        return np.ascontiguousarray(np.concatenate([*found, moved[-1, -1:]])).view(starts.dtype)

    def displacement(self) -> Floats:
        """The `motion` X (G·S + 1, D) of ions that start at rest at X = 0."""
        count, width = self.clusters.shape
        at_rest = np.tile(np.eye(2 * width + 1)[:, -1:], (count, 1, 1))
        moved = self.motion(at_rest).reshape(-1, self.clusters.size)
        return moved[:, self.places_in_clusters]

    @property
    def _tilted(self) -> tuple[Ints, Ints]:
        """The rows and the columns of all `tilts` in K."""
        firsts = np.arange(0, 0 if self.tilts is None else self.size, 3)[:, None]
        return np.ravel(firsts + TILTS[0]), np.ravel(firsts + TILTS[1])

    def _flat_tilts(self, part: slice) -> Floats:
        """(G, S, L): the entries of K at `_tilted`."""
        shape = self.durations[part].shape
        return np.empty((*shape, 0)) if self.tilts is None else self.tilts[part].reshape(*shape, -1)

    def _groups(self, chosen: Any) -> "Interval":
        whole = (getattr(self, field.name) for field in fields(self))
        values: list[Any] = [None if value is None else value[chosen] for value in whole]
        return Interval(*values)

    def _batches(self) -> Iterator[slice]:
        (groups, slices), (count, width) = self.durations.shape, self.clusters.shape
        entries = max(slices * count * (2 * width + 1) ** 2, (2 * count * width) ** 2)
        batch = max(1, _BATCH_ENTRIES // entries)
        return (slice(first, first + batch) for first in range(0, groups, batch))

    def _single_flows(self) -> Iterator[Floats]:
        """Batch by batch, each group's homogeneous map, if there is only one cluster."""
        for part in self._batches():
            yield self._shears(part).flows()[:, 0]

    def _moved(self, part: slice, states: Floats) -> tuple[Floats, Floats]:
        """X (G, S + 1, B, m, K) in a `part` of the groups, and what becomes of the `states`."""
        if self.clusters.shape[1] > 1:
            return self._shears(part).motion(states)
        given = self.durations[part], self.omega_squared[part], self.acceleration[part]
        moved, states = lone_motion(*given, states)
        return moved[..., None, :], states

    def _shears(self, part: slice) -> Shears:
        """Those of the clusters in a `part` of the groups."""
        # Every entry of a cluster's K is picked from the diagonal, the tilts, or a last zero.
        squares, tilts, size = self.omega_squared[part], self._flat_tilts(part), self.size
        clusters, picks = self.clusters, np.full((size + 1, size + 1), -1)
        picks[self._tilted] = picks[self._tilted[::-1]] = size + np.arange(tilts.shape[-1])
        # What fills a cluster up is given the values of the last coordinate, and no coupling.
        members, diagonal = np.minimum(clusters, size - 1), np.arange(clusters.shape[1])
        rows, columns = clusters[:, :, None], clusters[:, None]
        picks = picks[rows, columns]
        picks[:, diagonal, diagonal] = members
        entries = np.concatenate([squares, tilts, np.zeros_like(squares[..., :1])], axis=-1)
        stiffness = np.take(entries, picks, axis=-1)
        stiffness += _padded(self.coupling[part])[:, None, rows, columns]
        return Shears.of(self.durations[part], stiffness, self.acceleration[part][..., members])

    def _coupled_flow(self) -> AffineMap:
        clusters, (count, width) = self.clusters, self.clusters.shape
        places, order = self.places_in_clusters, clusters.ravel()
        first, second = (places[coordinates] for coordinates in self._tilted)
        apart = first // width != second // width
        own: Floats = np.tile(np.eye(2 * width + 1), (count, 1, 1))
        omega = np.sqrt(np.abs(self.omega_squared[0, 0, :: 1 if self.tilts is None else 3]).max())

        def parts() -> Iterator[tuple[Floats, float]]:
            nonlocal own
            for part in self._batches():
                (moved, own), durations = self._moved(part, own), self.durations[part]
                coupling = _padded(self.coupling[part])[:, order][..., order]
                coupling = coupling.reshape(-1, count, width, count, width)
                coupling[:, np.arange(count), :, np.arange(count)] = 0
                links, tilts = (first[apart], second[apart]), self._flat_tilts(part)[..., apart]
                angles = np.abs(coupling).max(axis=(1, 2, 3, 4)) * durations.sum(axis=1) / omega
                found = exposures(moved, durations, coupling, links, tilts)
                yield from zip(found, angles.tolist(), strict=True)

        weak = interaction(parts(), 2 * clusters.size + 1)
        flow = own[:, :-1, :-1] @ weak[:-1].reshape(2 * width, count, -1).swapaxes(0, 1)
        flow[..., -1] += own[:, :-1, -1]
        cluster = np.tile(places // width, 2)
        place = np.append(places % width, places % width + width)
        rows = flow[cluster, place]
        return AffineMap(rows[:, place * count + cluster], rows[:, -1])

    def _steady_flow(self) -> AffineMap:
        """One slice of any length, through its normal modes."""
        squares, modes = np.linalg.eigh(self.stiffness(0, 0))
        flows = oscillator_flows(self.duration, squares, self.acceleration[0, 0] @ modes)
        blocks = [[modes * flows[:, row, column] @ modes.T for column in (0, 1)] for row in (0, 1)]
        return AffineMap(np.block(blocks), (modes @ flows[:, :2, 2]).T.ravel())


class RoughInterval(Interval):
    """One whose `motion` leaves the weak coupling out, however few its coordinates are."""

    _ALWAYS_TOGETHER = 0


def block_diagonal(blocks: Floats) -> Floats:
    """The matrices (..., N·A, N·A) that have `blocks` (..., N, A, A) on their diagonal."""
    *leading, count, axes, _ = blocks.shape
    whole = np.zeros((*leading, count, axes, count, axes))
    np.einsum("...jajb->...jab", whole)[...] = blocks
    return whole.reshape(*leading, count * axes, count * axes)


def _padded(coupling: Floats) -> Floats:
    """`coupling` (G, D, D) with a last coordinate that is coupled to nothing."""
    padded = np.zeros((len(coupling), coupling.shape[1] + 1, coupling.shape[1] + 1))
    padded[:, :-1, :-1] = coupling
    return padded


def _product(maps: Floats) -> Floats:
    """That of `maps` (G, n, n), of which the first acts first."""
    while len(maps) > 1:
        paired = len(maps) // 2 * 2
        maps = np.concatenate([maps[1:paired:2] @ maps[:paired:2], maps[paired:]])
    return np.asarray(maps[0])
