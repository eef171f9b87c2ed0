"""A span of time under Ẍ = −K(t) X + a(t), with K and a constant in each of many short slices.

`propagation` solves that equation.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from math import gcd
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.accuracy import FINEST, Accuracy
from trapctl.gaussian.clusters import find_clusters
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.oscillators import oscillator_flows
from trapctl.gaussian.propagation import TILTS, Propagation, chained, tilt_places

__all__ = ["TILTS", "Interval", "block_diagonal"]

_ALWAYS_TOGETHER = 9
"""Up to this many coordinates, one cluster of them all is quicker than adding weak couplings."""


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
    accuracy: Accuracy = FINEST
    """How finely the weak couplings are followed."""

    @classmethod
    def steady(cls, duration: float, omega_squared: Floats, coupling: Floats) -> "Interval":
        """A hold of `duration` with no force, at `omega_squared` (D,) and `coupling` (D, D)."""
        values = omega_squared[None, None]
        return cls(np.array([[duration]]), values, np.zeros_like(values), coupling[None])

    @classmethod
    def joined(cls, parts: list["Interval"]) -> "Interval":
        """`parts` one after the other, in the largest groups that divide those of every part."""
        if len(parts) == 1:
            return parts[0]
        size = gcd(*(part.durations.shape[1] for part in parts))
        arrays = [part._in_groups_of(size)._arrays for part in parts]
        whole: Any = {name: np.concatenate([one[name] for one in arrays]) for name in arrays[0]}
        joined = replace(parts[0], **whole)
        return joined._groups(slice(np.flatnonzero(joined.durations.any(axis=1))[-1] + 1))

    @cached_property
    def duration(self) -> float:
        """In seconds."""
        return float(self.durations.sum())

    @property
    def is_steady(self) -> bool:
        """Whether this is a hold, in which nothing changes."""
        return self.durations.size == 1

    @property
    def size(self) -> int:
        """The number D of coordinates."""
        return len(self.coupling[0])

    @cached_property
    def nbytes(self) -> int:
        """The memory that its arrays take."""
        return sum(array.nbytes for array in self._arrays.values())

    def between(self, start: float, end: float) -> "Interval":
        """The part from `start` to `end`, counted from the start of this interval."""
        edges = np.clip(np.append(0.0, self.durations.cumsum()), start, end)
        durations = np.diff(edges).reshape(self.durations.shape)
        kept = durations.any(axis=1)
        return replace(self, durations=durations)._groups(kept)

    def flows_between(self, times: Floats) -> list[AffineMap]:
        """The `flow` of the part between each two of the rising `times`, counted from the start."""
        if len(self.clusters) > 1:
            return [self.between(start, end).flow for start, end in pairwise(times)]
        # A group in which one of the times falls is cut in two. All pieces then step side by side.
        edges = np.append(0.0, self.durations.cumsum())
        size = self.durations.shape[1]
        group_starts = edges[:-1:size]
        cuts = np.union1d(times, group_starts.clip(times[0], times[-1]))
        groups = np.searchsorted(group_starts, cuts[:-1], side="right") - 1
        own_edges = edges[size * groups[:, None] + np.arange(size + 1)]
        durations = np.diff(own_edges.clip(cuts[:-1, None], cuts[1:, None]))
        pieces = replace(self._groups(groups), durations=durations)._propagation(self.clusters)
        flows = np.concatenate(list(pieces.group_flows()))
        wholes = map(chained, np.split(flows, np.searchsorted(cuts, times[1:-1])))
        return [AffineMap(whole[:-1, :-1], whole[:-1, -1]) for whole in wholes]

    def groups_at(self, times: Floats) -> Ints:
        """The group in which each of `times` lies, counted from the start of this interval."""
        return np.searchsorted(self.durations.sum(axis=1).cumsum()[:-1], times, side="right")

    def own_stiffness(self, where: Any = slice(None)) -> Floats:
        """Each ion's own block (..., N, A, A) of K, in the groups and slices `where`."""
        return _own_blocks(
            self.omega_squared[where], None if self.tilts is None else self.tilts[where]
        )

    def stiffness(self, group: int, piece: int) -> Floats:
        """K (D, D) in slice `piece` of one `group`."""
        return np.asarray(self.coupling[group] + block_diagonal(self.own_stiffness((group, piece))))

    def mean_stiffness(self, group: int) -> Floats:
        """K (D, D) on average over one `group`."""
        return np.asarray(self.coupling[group] + block_diagonal(self.mean_own_stiffness(group)))

    def mean_own_stiffness(self, groups: Any = slice(None)) -> Floats:
        """Each ion's own block (..., N, A, A) of K, on average over each of the `groups`."""
        durations = self.durations[groups]
        weights = durations / durations.sum(axis=-1, keepdims=True)
        diagonal = np.einsum("...s,...sd->...d", weights, self.omega_squared[groups])
        if self.tilts is None:
            return _own_blocks(diagonal, None)
        return _own_blocks(diagonal, np.einsum("...s,...sja->...ja", weights, self.tilts[groups]))

    @cached_property
    def clusters(self) -> Ints:
        """(B, m): the coordinates that `flow` and `motion` solve together. See `find_clusters`."""
        if self.size <= _ALWAYS_TOGETHER:
            return np.arange(self.size)[None]
        return self.strong_clusters()

    def strong_clusters(self) -> Ints:
        """(B, m): the smallest clusters of coordinates between which K is weak throughout."""
        axes, squares = 1 if self.tilts is None else 3, self.omega_squared[0, 0]
        strengths = np.maximum(self.coupling.max(axis=0), -self.coupling.min(axis=0))
        strengths /= squares.max()
        # Phonons hop along each ion's first axis, however soft that is.
        strengths[::axes, ::axes] *= squares.max() / squares[::axes].max()
        if self.tilts is not None:
            largest = np.abs(self.tilts).max(axis=(0, 1)).ravel()
            strengths[tilt_places(self.size)] = largest / squares.max()
        return find_clusters(strengths, axes)

    @property
    def places_in_clusters(self) -> Ints:
        """(D,): where each coordinate stands in the flattened `clusters`."""
        return np.argsort(self.clusters, axis=None)[: self.size]

    @cached_property
    def flow(self) -> AffineMap:
        """The classical map of (X, Ẋ/OMEGA_UNIT) over the whole interval, in metres."""
        if self.is_steady:
            return self._steady_flow()
        return self._propagation(self.clusters).in_long_groups().flow(self.accuracy)

    def group_flows(self) -> list[AffineMap]:
        """The classical map of (X, Ẋ/OMEGA_UNIT) over each group by itself."""
        if len(self.clusters) > 1:
            return [self._groups([group]).flow for group in range(len(self.durations))]
        flows = np.concatenate(list(self._propagation(self.clusters).group_flows()))
        return [AffineMap(flow[:-1, :-1], flow[:-1, -1]) for flow in flows]

    def motion(self, starts: NDArray[Any], clusters: Ints | None = None) -> NDArray[Any]:
        """X (G·S + 1, B, m, K) at every edge, without the weak coupling between clusters.

        Args:
            starts: (B, 2m + 1, K): K columns (X, Ẋ/OMEGA_UNIT, 1) for each cluster. A column that
                ends in 0 instead does not feel the force.
            clusters: (B, m): other clusters than the interval's own.
        """
        propagation = self._propagation(self.clusters if clusters is None else clusters)
        return propagation.in_long_groups().motion(starts)[: self.durations.size + 1]

    def displacement(self, clusters: Ints | None = None) -> Floats:
        """X (G·S + 1, D) at every edge, from rest at X = 0, with `clusters` as in `motion`."""
        clusters = self.clusters if clusters is None else clusters
        count, width = clusters.shape
        at_rest = np.tile(np.eye(2 * width + 1)[:, -1:], (count, 1, 1))
        moved = self.motion(at_rest, clusters).reshape(-1, clusters.size)
        return moved[:, np.argsort(clusters, axis=None)[: self.size]]

    @property
    def _arrays(self) -> dict[str, Floats]:
        """The fields that have a row for each group, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def _groups(self, chosen: Any) -> "Interval":
        """An interval of only the `chosen` groups."""
        arrays: Any = {name: value[chosen] for name, value in self._arrays.items()}
        return replace(self, **arrays)

    def _in_groups_of(self, size: int) -> "Interval":
        """An equal interval with each group cut into groups of `size` slices."""
        if (pieces := self.durations.shape[1] // size) == 1:
            return self
        arrays: Any = {
            name: np.repeat(value, pieces, axis=0)
            if name in ("coupling", "volts", "positions")
            else value.reshape(-1, size, *value.shape[2:])
            for name, value in self._arrays.items()
        }
        return replace(self, **arrays)

    def _propagation(self, clusters: Ints) -> Propagation:
        shape = self.durations.shape
        tilts = np.empty((*shape, 0)) if self.tilts is None else self.tilts.reshape(*shape, -1)
        slices = self.durations, self.omega_squared, self.acceleration, tilts
        return Propagation(*slices, self.coupling, clusters)

    def _steady_flow(self) -> AffineMap:
        """The map of one slice of any length, through its normal modes."""
        squares, modes = np.linalg.eigh(self.stiffness(0, 0))
        flows = oscillator_flows(self.duration, squares, self.acceleration[0, 0] @ modes)
        blocks = [[modes * flows[:, row, column] @ modes.T for column in (0, 1)] for row in (0, 1)]
        return AffineMap(np.block(blocks), (modes @ flows[:, :2, 2]).T.ravel())


def _own_blocks(diagonal: Floats, tilts: Floats | None) -> Floats:
    """Each ion's block (..., N, A, A) of K, from the `diagonal` (..., D) and any `tilts`."""
    if tilts is None:
        return np.asarray(diagonal[..., None, None])
    blocks = diagonal.reshape(*diagonal.shape[:-1], -1, 3, 1) * np.eye(3)
    blocks[..., *TILTS] = blocks[..., *TILTS[::-1]] = tilts
    return np.asarray(blocks)


def block_diagonal(blocks: Floats) -> Floats:
    """The matrices (..., N·A, N·A) that have `blocks` (..., N, A, A) on their diagonal."""
    *leading, count, axes, _ = blocks.shape
    whole = np.zeros((*leading, count, axes, count, axes))
    np.einsum("...jajb->...jab", whole)[...] = blocks
    return whole.reshape(*leading, count * axes, count * axes)
