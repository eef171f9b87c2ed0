"""A span of time under Ẍ = −K(t) X + a(t), and its solution.

Strongly coupled coordinates form clusters, which are solved exactly. The weak coupling between
clusters is added once for each group of slices, by first-order Magnus in the interaction picture.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.clusters import find_clusters
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.oscillators import OMEGA_UNIT, accumulated, oscillator_flows

TILTS = np.triu_indices(3, 1)
"""The rows and columns of `Interval.tilts` in an ion's own stiffness."""
_BATCH_ENTRIES = 2**19
_LONG_CHAIN = 100
_NEGLIGIBLE = 1e-7
_SERIES = np.array([[(-1) ** k / factorial(2 * k + n) for k in range(5)] for n in range(3)])
"""cos θ, sin θ/θ and (1 − cos θ)/θ² in powers of θ². They are good to 1e-12 up to θ = 0.28."""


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
        others = (getattr(self, field.name) for field in fields(self)[1:])
        values: list[Any] = [None if value is None else value[kept] for value in others]
        return Interval(durations[kept], *values)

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

    @cached_property
    def clusters(self) -> Ints:
        """(B, m): see `find_clusters`."""
        axes, squares = 1 if self.tilts is None else 3, self.omega_squared[0, 0]
        strengths = np.abs(self.coupling).max(axis=0) / squares.max()
        # Phonons hop along each ion's first axis, however soft that is.
        strengths[::axes, ::axes] *= squares.max() / squares[::axes].max()
        return find_clusters(strengths, axes)

    @cached_property
    def flow(self) -> AffineMap:
        """The classical map of (X, Ẋ/OMEGA_UNIT), in metres."""
        if self.is_steady:
            return self._steady_flow()
        total = np.eye(2 * self.clusters.size + 1)
        for flow in self._cluster_flows():
            total = flow @ total
        return self._in_order(total)

    def group_flows(self) -> Iterator[AffineMap]:
        """The same for each group by itself."""
        return map(self._in_order, self._cluster_flows())

    def motion(self, starts: NDArray[Any]) -> NDArray[Any]:
        """X (G·S + 1, B, m, K) at every edge, without the weak coupling between clusters.

        `starts` (B, 2m + 1, K) holds K columns (X, Ẋ/OMEGA_UNIT, 1) for each cluster. A column
        that ends in 0 instead does not feel the force.
        """
        width, found = self.clusters.shape[1], []
        for _, paths in self._paths():
            firsts = np.empty((len(paths), *starts.shape), starts.dtype)
            for group, path in enumerate(paths):
                firsts[group] = starts
                starts = path[-1] @ starts
            within = paths[:, :-1, :, :width] @ firsts[:, None].view(float)
            found.append(within.view(starts.dtype).reshape(-1, *starts[:, :width].shape))
        return np.concatenate([*found, starts[None, :, :width]])

    def displacement(self) -> Floats:
        """X (G·S + 1, D) at every edge, for ions that start at rest at X = 0."""
        count, width = self.clusters.shape
        at_rest = np.tile(np.eye(2 * width + 1)[:, -1:], (count, 1, 1))
        moved = self.motion(at_rest).reshape(-1, self.clusters.size)
        return moved[:, np.argsort(self.clusters, axis=None)[: self.size]]

    def _cluster_flows(self) -> Iterator[Floats]:
        """Each group's homogeneous map, with the coordinates cluster by cluster, X before Ẋ."""
        for part, paths in self._paths():
            yield from paths[:, -1, 0] if len(self.clusters) == 1 else self._coupled(part, paths)

    def _in_order(self, flow: Floats) -> AffineMap:
        width = self.clusters.shape[1]
        cluster, place = np.divmod(np.argsort(self.clusters, axis=None)[: self.size], width)
        rows = np.append(2 * width * cluster + place, 2 * width * cluster + width + place)
        return AffineMap(flow[np.ix_(rows, rows)], flow[rows, -1])

    def _steady_flow(self) -> AffineMap:
        """One slice of any length, through its normal modes."""
        squares, modes = np.linalg.eigh(self.stiffness(0, 0))
        flows = oscillator_flows(self.duration, squares, self.acceleration[0, 0] @ modes)
        blocks = [[modes * flows[:, row, column] @ modes.T for column in (0, 1)] for row in (0, 1)]
        return AffineMap(np.block(blocks), (modes @ flows[:, :2, 2]).T.ravel())

    def _paths(self) -> Iterator[tuple[slice, Floats]]:
        """Batches of groups, with each cluster's maps (G, S + 1, B, 2m + 1, 2m + 1) within them."""
        groups, slices = self.durations.shape
        count, width = self.clusters.shape
        axes = 1 if self.tilts is None else 3
        entries = max(slices * count * (2 * width + 1) ** 2, (2 * count * width) ** 2 * (count > 1))
        batch = max(1, _BATCH_ENTRIES // entries)
        # What fills a cluster up is given the values of the last ion, and coupled to nothing.
        ions = np.minimum(self.clusters[:, ::axes], self.size - 1) // axes
        for first in range(0, groups, batch):
            part = slice(first, first + batch)
            stiffness = block_diagonal(self.own_stiffness(part)[:, :, ions])
            if width > axes:
                padded = np.pad(self.coupling[part], ((0, 0), (0, 1), (0, 1)))
                stiffness += padded[:, None, self.clusters[:, :, None], self.clusters[:, None]]
            push = self.acceleration[part][..., np.minimum(self.clusters, self.size - 1)]
            yield part, accumulated(_slice_flows(self.durations[part], stiffness, push))

    def _coupled(self, part: slice, paths: Floats) -> Floats:
        """The maps of whole groups (G, 2Bm + 1, 2Bm + 1), with the coupling between clusters."""
        count, width = self.clusters.shape
        groups, size, order = len(paths), 2 * count * width, self.clusters.ravel()
        coupling = np.pad(self.coupling[part], ((0, 0), (0, 1), (0, 1)))[:, order[:, None], order]
        coupling = coupling.reshape(groups, count, width, count, width)
        coupling[:, np.arange(count), :, np.arange(count)] = 0

        # With X(t) = P(t) r(0), the generator is ∫ Pᵀ c P dt, here by the trapezoidal rule. It is
        # about κ × the group's length, or 1e-2 at most, so single precision errs by 1e-9.
        kind: type[np.floating[Any]] = np.float32 if size > _LONG_CHAIN else np.float64
        durations = self.durations[part]
        weights = (np.pad(durations, ((0, 0), (1, 0))) + np.pad(durations, ((0, 0), (0, 1)))) / 2
        rooted = paths[..., :width, :] * np.sqrt(weights / OMEGA_UNIT)[..., None, None, None]
        linear, driven = rooted[..., :-1], rooted[..., -1].reshape(*weights.shape, -1)
        # Axes: the group, the coordinate within a cluster, the slice, and the cluster's input.
        flat = np.moveaxis(linear, 3, 1).astype(kind).reshape(groups, width, -1, size)
        gradient = np.zeros((groups, count, 2 * width, count, 2 * width), kind)
        for a, b in np.ndindex(width, width):
            between = coupling[:, :, a, None, :, b, None].astype(kind)
            if np.abs(between).max() > _NEGLIGIBLE * np.abs(coupling).max():
                gradient += (flat[:, a].mT @ flat[:, b]).reshape(gradient.shape) * between
        generator = np.concatenate([gradient[:, :, width:], -gradient[:, :, :width]], axis=2)
        generator = generator.reshape(groups, size, size)
        pulls = (driven @ coupling.reshape(groups, count * width, -1)).reshape(linear.shape[:-1])
        pushed = np.einsum("gsjai,gsja->gji", linear, pulls)
        pushed = np.concatenate([pushed[..., width:], -pushed[..., :width]], axis=2)
        pushed = pushed.reshape(groups, size, 1)
        # The exponential to fourth order takes two products.
        square = generator @ generator
        flows = np.tile(np.eye(size + 1), (groups, 1, 1))
        flows[:, :-1, :-1] += generator + square / 2 + square @ (generator / 6 + square / 24)
        flows[:, :-1, -1:] = pushed + generator @ pushed.astype(kind) / 2
        own = paths[:, -1, :, :-1]
        rows = own[..., :-1] @ flows[:, :-1].reshape(groups, count, 2 * width, -1)
        rows[..., -1] += own[..., -1]
        flows[:, :-1] = rows.reshape(groups, size, -1)
        return np.asarray(flows)


def block_diagonal(blocks: Floats) -> Floats:
    """The matrices (..., N·A, N·A) that have `blocks` (..., N, A, A) on their diagonal."""
    *leading, count, axes, _ = blocks.shape
    whole = np.zeros((*leading, count, axes, count, axes))
    np.einsum("...jajb->...jab", whole)[...] = blocks
    return whole.reshape(*leading, count * axes, count * axes)


def _slice_flows(durations: Floats, stiffness: Floats, push: Floats) -> Floats:
    """Homogeneous maps (G, S, B, 2m + 1, 2m + 1) of short slices, from series in θ² = K t²."""
    width, time = stiffness.shape[-1], durations[..., None, None, None]
    powers = np.empty((_SERIES.shape[1], *stiffness.shape))
    powers[0], powers[1] = np.eye(width), stiffness * time**2
    for order in range(2, len(powers)):
        np.matmul(powers[order - 1], powers[1], out=powers[order])
    cos, sinc, versine = np.tensordot(_SERIES, powers, axes=1)
    flows = np.zeros((*stiffness.shape[:-2], 2 * width + 1, 2 * width + 1))
    x, v = slice(width), slice(width, -1)
    flows[..., x, x] = flows[..., v, v] = cos
    flows[..., x, v] = sinc * (time * OMEGA_UNIT)
    flows[..., v, x] = stiffness @ sinc * (-time / OMEGA_UNIT)
    flows[..., x, -1:] = versine @ push[..., None] * time**2
    flows[..., v, -1:] = sinc @ push[..., None] * (time / OMEGA_UNIT)
    flows[..., -1, -1] = 1
    return flows
