"""The schedule: each ion's ω(t), and the gates against which a run is judged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.maps import AffineMap, quadratures
from trapctl.ramps.profiles import Profile


@dataclass(frozen=True)
class Move:
    """An ion follows `profile` from `start`, in seconds into its layer, and stays where it ends."""

    ion: int
    start: float
    profile: Profile

    @property
    def end(self) -> float:
        return self.start + self.profile.duration


@dataclass(frozen=True)
class Operation:
    """A gate as it ought to act, in the rotating frame."""

    step: int
    """The step of the program that it comes from, counted from 1."""
    gate: str
    ions: tuple[int, ...]
    matrix: tuple[tuple[float, ...], ...]
    """The symplectic matrix on these ions, as in `AffineMap`."""

    @property
    def map(self) -> AffineMap:
        return AffineMap.linear(np.array(self.matrix))


@dataclass(frozen=True)
class Layer:
    """Operations that run side by side. Every ion idles at its start and at its end."""

    duration: float
    omega: tuple[float, ...]
    """The memory frequencies at the start. The frame rotates at these until the layer ends."""
    omega_end: tuple[float, ...]
    moves: tuple[Move, ...]
    """In order of time."""
    operations: tuple[Operation, ...]
    tracked: tuple[float, ...]
    """The phase φ of a rotation exp(−iφn) that each ion is left with, and that joins its frame."""

    @property
    def turns(self) -> Floats:
        """The angles (N,) through which the frame turns during the layer."""
        return np.mod(np.multiply(self.omega, self.duration) + self.tracked, 2 * np.pi)

    def gates(self) -> AffineMap:
        """All of the operations together."""
        matrix = np.eye(2 * len(self.omega))
        for operation in self.operations:
            rows = quadratures(operation.ions, len(self.omega))
            matrix[rows] = np.array(operation.matrix) @ matrix[rows]
        return AffineMap.linear(matrix)

    def busy_spans(self, gap: float = 0.0) -> list[tuple[float, float, list[Move]]]:
        """The start, end and moves of each span of change. Pauses up to `gap` stay inside one."""
        spans: list[tuple[float, float, list[Move]]] = []
        for move in self.moves:
            if spans and move.start <= spans[-1][1] + gap:
                start, end, moves = spans.pop()
                spans.append((start, max(end, move.end), [*moves, move]))
            else:
                spans.append((move.start, move.end, [move]))
        return spans

    def omega_squared(self, times: Floats) -> Floats:
        """ω_j² (T, N) at `times` (T,) into the layer."""
        values = np.tile(np.square(self.omega), (len(times), 1))
        for move in self.moves:
            during = (times >= move.start) & (times < move.end)
            if during.any():
                values[during, move.ion] = move.profile.omega_squared(times[during] - move.start)
            values[times >= move.end, move.ion] = move.profile.omega_end**2
        return values


@dataclass(frozen=True)
class Schedule:
    """Layers that play back to back. There is always at least one."""

    layers: tuple[Layer, ...]

    @cached_property
    def edges(self) -> Floats:
        """The time at which each layer starts, and then the end."""
        return np.cumsum([0.0, *(layer.duration for layer in self.layers)])

    @property
    def duration(self) -> float:
        return float(self.edges[-1])

    @property
    def omega_start(self) -> Floats:
        return np.array(self.layers[0].omega)

    @property
    def omega_end(self) -> Floats:
        return np.array(self.layers[-1].omega_end)

    @property
    def tracked_phases(self) -> Floats:
        """(N,): the rotations exp(−iφn) that the lab is left to absorb, within ±π."""
        total = np.sum([layer.tracked for layer in self.layers], axis=0)
        return np.asarray(np.angle(np.exp(1j * total)))

    @cached_property
    def frames(self) -> Floats:
        """The angles (layers + 1, N) through which the frame has turned at each of `edges`."""
        turns = [layer.turns for layer in self.layers]
        return np.cumsum([np.zeros_like(turns[0]), *turns], axis=0)

    def layer_target(self, index: int) -> AffineMap:
        """The lab-frame map that one layer ought to have."""
        before, after = self.frames[index : index + 2]
        return AffineMap.rotation(after) @ self.layers[index].gates() @ AffineMap.rotation(-before)

    def target(self) -> AffineMap:
        """The lab-frame map that the run ought to have, from `omega_start` to `omega_end`."""
        total = AffineMap.identity(len(self.omega_start))
        for layer in self.layers:
            total = layer.gates() @ total
        return AffineMap.rotation(self.frames[-1]) @ total

    def omega_squared(self, times: Floats) -> Floats:
        """ω_j² (T, N) at `times` (T,) from the start."""
        owners = np.searchsorted(self.edges[1:-1], times, side="right")
        values = np.empty((len(times), len(self.omega_start)))
        for index in np.unique(owners):
            inside = owners == index
            values[inside] = self.layers[index].omega_squared(times[inside] - self.edges[index])
        return values
