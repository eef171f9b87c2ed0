"""A layer with its knobs still free: the gates' parts, and a closing phase gate for each ion."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import pi
from typing import Self

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.compiler.planning.echoes import EchoPulse
from trapctl.compiler.recipes.exchange import Exchange
from trapctl.compiler.recipes.recipe import Part
from trapctl.compiler.recipes.shapes import Shape, lone_map
from trapctl.compiler.routing import beamsplitter
from trapctl.compiler.timing import Timing
from trapctl.gaussian.maps import AffineMap
from trapctl.program.steps import Phase
from trapctl.schedule.layers import Layer, Move, Operation

_NO_PHASE = 1e-7
_ROUNDING = 1e-13
"""Times this close, in s, differ only by the rounding of their sums."""


@dataclass(frozen=True, eq=False)
class Draft:
    """The closing phase gates all end together, and the duration leaves the knobs room to turn."""

    omega: Floats
    """(N,): the memory frequencies at the start."""
    frames: Floats
    """(N,): how far the rotating frame has turned by then."""
    pace: Timing
    paper: bool
    """Whether the gates are judged by what their ramps and holds do analytically."""
    parts: tuple[Part, ...]
    flips: tuple[EchoPulse, ...]
    pulses: tuple[Shape | None, ...]
    """The shape of each ion's closing phase gate, if it may have one."""
    closing: Floats
    """(N,): the φ of those phase gates."""
    duration: float

    @property
    def closable(self) -> Bools:
        return np.array([shape is not None for shape in self.pulses])

    @cached_property
    def layer(self) -> Layer:
        moves = [*self._gate_moves, *self._flip_moves()]
        for ion in np.flatnonzero(np.abs(self.closing) > _NO_PHASE).tolist():
            if shape := self.pulses[ion]:
                start = self.duration - self._coda - 2 * shape.duration
                omega, phi = float(self.omega_closing[ion]), float(self.closing[ion])
                moves += shape.pulse(ion, start, omega, phi)
        moves.sort(key=lambda move: move.start)
        first, none = tuple(self.omega.tolist()), (0.0,) * len(self.omega)
        return Layer(self.duration, first, self.omega_end, tuple(moves), self._operations(), none)

    @cached_property
    def omega_end(self) -> tuple[float, ...]:
        return tuple(self._omega_at(ion, np.inf) for ion in range(len(self.omega)))

    @cached_property
    def omega_closing(self) -> Floats:
        """(N,): the frequencies from which the closing phase gates dip."""
        settled = self._busy + _ROUNDING
        return np.array([self._omega_at(ion, settled) for ion in range(len(self.omega))])

    @property
    def ending(self) -> float:
        """The time from the start of the closing phase gates to the end of the layer."""
        return 2 * max((shape.duration for shape in self.pulses if shape), default=0) + self._coda

    @cached_property
    def target(self) -> AffineMap:
        """The lab-frame map that the layer ought to have."""
        return self._turned @ self.layer.gates() @ AffineMap.rotation(-self.frames)

    @cached_property
    def predicted(self) -> AffineMap:
        """Its map by the paper's analysis, in which ions hop only during their holds."""
        return self._analytic(self.layer.moves)

    def leftover_phases(self, achieved: AffineMap) -> Floats:
        """The φ (N,) of the rotations that `achieved` has beyond the target."""
        return -np.angle(np.diag((achieved @ self.target.inverse()).ladder()[0]))

    def corrected(self, achieved: AffineMap, retune: bool = True) -> tuple[Self, float]:
        """The next guess, given that this one does `achieved`, and this one's worst miss in rad."""
        results = [
            part.corrected(achieved.block(ions), self.target.block(ions), retune)
            for part in self.parts
            for ions in [part.gate.ions]
        ]
        better = replace(self, parts=tuple(part for part, _ in results))
        if better.parts != self.parts:
            better = replace(better, duration=self.pace.rounded(self._duration_for(better)))
        leftover = self.leftover_phases(achieved) * self.closable
        # Turning a knob also moves the phases, by much more, but by what the analysis predicts.
        moved = better.leftover_phases(better.predicted) - self.leftover_phases(self.predicted)
        worst = max(float(np.abs(leftover).max()), *(miss for _, miss in results))
        return better.closed_by(self.closing - leftover - moved), worst

    def closed_by(self, phases: Floats) -> Self:
        """The same with closing phases (N,). Near ±π each keeps to the side that it was on."""
        side = np.sign(self.closing) * pi / 10
        for flip in self.flips:
            side[flip.ion] = flip.phi / 10
        return replace(
            self, closing=(np.angle(np.exp(1j * (phases - side))) + side) * self.closable
        )

    def _duration_for(self, better: "Draft") -> float:
        """The duration once the parts have become those of `better`."""
        if not self.closable.any() and abs(delay := better._busy - self._busy) > self.pace.grid:
            # With no phase gates to fix it, the phase of the last beat must follow the gate.
            return self.duration + delay
        return self.duration + 2 * max(better._busy + self.ending - self.duration - _ROUNDING, 0)

    @property
    def _busy(self) -> float:
        return max(part.end for part in self.parts)

    @cached_property
    def _coda(self) -> float:
        """The time from the end of the closing phase gates."""
        return max(part.parking for part in self.parts) + self.pace.closing

    @cached_property
    def _turned(self) -> AffineMap:
        return AffineMap.rotation(self.frames + self.omega * self.duration)

    @cached_property
    def _gate_moves(self) -> list[Move]:
        finish = self.duration - self.pace.closing
        moves = [move for part in self.parts for move in part.moves(finish)]
        return sorted(moves, key=lambda move: move.start)

    def _flip_moves(self) -> list[Move]:
        return [
            move
            for flip in self.flips
            for omega in [self._omega_at(flip.ion, flip.start)]
            for move in flip.shape.pulse(flip.ion, flip.start, omega, flip.phi)
        ]

    def _omega_at(self, ion: int, time: float) -> float:
        done = (m for m in reversed(self._gate_moves) if m.ion == ion and m.end <= time)
        return float(next((move.profile.omega_end for move in done), self.omega[ion]))

    def _operations(self) -> tuple[Operation, ...]:
        operations = []
        for part in self.parts:
            gate, wanted = part.gate, part.wanted
            if not gate.ions:
                continue
            if wanted is None or (self.paper and not isinstance(gate.step, Phase)):
                wanted = self._as_played.block(gate.ions)
            matrix = tuple(map(tuple, wanted.matrix.tolist()))
            operations.append(Operation(gate.number, gate.step.gate, gate.ions, matrix))
        return tuple(operations)

    @cached_property
    def _as_played(self) -> AffineMap:
        """What the gates' own moves do analytically, in the rotating frame."""
        lab = self._analytic(tuple(self._gate_moves))
        return self._turned.inverse() @ lab @ AffineMap.rotation(self.frames)

    def _analytic(self, moves: tuple[Move, ...]) -> AffineMap:
        meeting, mixing = np.zeros_like(self.omega), np.eye(len(self.omega), dtype=complex)
        for part in self.parts:
            if isinstance(part, Exchange):
                ions = list(part.gate.ions)
                meeting[ions] = part.hold_start
                mixing[np.ix_(ions, ions)] = beamsplitter(part.theta * np.sign(part.kappa))
        before = lone_map(self.omega, moves, 0 * meeting, meeting)
        after = lone_map(self.omega, moves, meeting, np.full_like(meeting, self.duration))
        return after @ AffineMap.from_ladder(mixing) @ before
