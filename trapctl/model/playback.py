"""The forward model: codes → volts → filter → trap → Hamiltonian.

The compiler tunes on it, and the simulated device plays through it, each with its own apparatus.
"""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import ceil

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.errors import UnreachableError
from trapctl.gaussian.hamiltonian import Hamiltonian, Interval
from trapctl.gaussian.slices import STEP_ANGLE, group_size, grouped
from trapctl.hardware.codes import Codes, Segment
from trapctl.model.apparatus import Apparatus
from trapctl.model.electronics import Electronics
from trapctl.trap.crystal import Crystal, IonsLostError, find_crystal
from trapctl.units import US

MAX_BURST_VALUES = 2**27
"""Slices times channels, in one unbroken span of change."""
_BATCH_VALUES = 2**21
_REMEMBERED_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Unrounded:
    """Like a `Segment`, on a DAC with no steps."""

    codes: Floats
    ticks: int

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.ticks.to_bytes(8) + self.codes.tobytes()).digest()


Piece = Segment | Unrounded


@dataclass(frozen=True, eq=False)
class Burst:
    """Pieces that follow the settled row `before`, up to where they have settled too."""

    before: Ints | Floats
    pieces: tuple[Piece, ...]

    @property
    def codes(self) -> Floats:
        """(T, C)."""
        blocks = [np.broadcast_to(p.codes, (p.ticks, len(self.before))) for p in self.pieces]
        return np.concatenate(blocks, dtype=float)

    @property
    def ticks(self) -> int:
        return sum(piece.ticks for piece in self.pieces)

    @property
    def after(self) -> Floats:
        return np.asarray(self.pieces[-1].codes[-1], float)

    @property
    def digest(self) -> bytes:
        return b"".join([_bytes(self.before), *(piece.digest for piece in self.pieces)])


class Playback:
    """Plays codes on ions that idle at the row `idle` (C,). Work that recurs is done once."""

    def __init__(self, apparatus: Apparatus, idle: Ints) -> None:
        self.apparatus = apparatus
        self.trap = apparatus.centred(apparatus.wiring.levels(idle))
        self._settled: dict[bytes, Crystal] = {}
        self._intervals: dict[object, Interval] = {}
        self.idle = self.settled(idle)
        squares = self.idle.modes.omega_squared
        _check_confined(squares)
        self._fastest = float(np.sqrt(squares.max()))
        substeps = ceil(apparatus.wiring.tick * self._fastest / STEP_ANGLE)
        self.electronics = Electronics(apparatus.wiring, substeps)

    def hamiltonian(self, codes: Codes) -> Hamiltonian:
        """What the ions undergo while `codes` play."""
        return self.play(codes.idle, codes.segments)

    def play(self, before: Ints | Floats, pieces: Iterable[Piece]) -> Hamiltonian:
        """The same for pieces that follow the settled row `before`."""
        intervals, last = [], before
        for part in self.parts(before, pieces):
            if isinstance(part, Burst):
                key, last = part.digest, part.after
            else:
                key = _bytes(last) + part.to_bytes(8)
            interval = self._intervals.pop(key, None) or (
                self._changing(part) if isinstance(part, Burst) else self._steady(last, part)
            )
            self._intervals[key] = interval
            intervals.append(interval)
        self._forget_oldest()
        start, end = (self._rest(self.settled(row)) for row in (before, last))
        return Hamiltonian(self.trap.species.mass, tuple(intervals), start, end)

    def settled(self, row: Ints | Floats) -> Crystal:
        """The wells once the electrodes have settled at a row of codes (C,)."""
        key = _bytes(row)
        if key not in self._settled:
            self._settled[key] = find_crystal(self.trap, self.apparatus.wiring.levels(row))
        return self._settled[key]

    def parts(self, before: Ints | Floats, pieces: Iterable[Piece]) -> Iterator[Burst | int]:
        """The bursts of change, each with its filters' tails, and the steady ticks in between."""
        changing: list[Piece] = []
        for piece in pieces:
            row, ticks = piece.codes[-1], piece.ticks
            if len(piece.codes) > 1:
                changing.append(piece)
                continue
            if changing or (row != before).any():
                tail = min(ticks, self.electronics.settling_ticks)
                self.check_size(tail)
                changing.append(replace(piece, ticks=tail))
                if tail < self.electronics.settling_ticks:
                    continue
                yield Burst(before, tuple(changing))
                before, changing, ticks = row, [], ticks - tail
            if ticks:
                yield ticks
        if changing:
            yield Burst(before, tuple(changing))

    def sliced(self, burst: Burst) -> tuple[Floats, Floats]:
        """Durations (G, S) and electrode voltages (G, S, C)."""
        self.check_size(burst.ticks)
        volts, step = self.electronics.played(burst.before, burst.codes), self.electronics.step
        return grouped(np.full(len(volts), step / 2), volts, group_size(step, self._fastest))

    def _steady(self, row: Ints | Floats, ticks: int) -> Interval:
        wells, wiring = self.settled(row), self.apparatus.wiring
        _check_confined(wells.omega_squared)
        interval = Interval.steady(ticks * wiring.tick, wells.omega_squared, wells.coupling)
        push = self._holding_force(wells)[None, None]
        return replace(interval, acceleration=push, volts=wiring.levels(row)[None])

    def _changing(self, burst: Burst) -> Interval:
        durations, volts = self.sliced(burst)
        batch = max(1, _BATCH_VALUES // self.trap.dc[:, 0].size)
        parts = [
            self._groups(durations[first : first + batch], volts[first : first + batch])
            for first in range(0, len(durations), batch)
        ]
        names = [field.name for field in fields(Interval)]
        return Interval(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in names)
        )

    def _groups(self, durations: Floats, volts: Floats) -> Interval:
        """The full model at each group's mean voltages, and its linear response within it."""
        mean = volts.mean(axis=1)
        wells = find_crystal(self.trap, mean)
        _check_confined(wells.omega_squared)
        swing = volts - mean[:, None]
        tuning, force = (swing @ rows.mT for rows in wells.response(wells.mode))
        push = self._holding_force(wells)[:, None] + force + tuning * self._rest(wells)[:, None]
        return Interval(
            durations, wells.omega_squared[:, None] + tuning, push, wells.coupling, mean
        )

    def _rest(self, wells: Crystal) -> Floats:
        """The X (..., N) of the equilibrium, counted from where the ions idle."""
        carrier = wells.mode.carrier
        moved = (wells.offsets - self.idle.offsets) * carrier
        return np.asarray(moved.sum(axis=-1) / np.square(carrier).sum(axis=-1))

    def _holding_force(self, wells: Crystal) -> Floats:
        """The a_j (..., N) that put the equilibrium of H where the wells are."""
        rest = self._rest(wells)
        return np.asarray(wells.omega_squared * rest + (wells.coupling @ rest[..., None])[..., 0])

    def check_size(self, ticks: int) -> None:
        """Refuse a burst that would not fit in memory."""
        wiring = self.apparatus.wiring
        most = MAX_BURST_VALUES // (2 * self.electronics.substeps * len(wiring.lines))
        if ticks > most:
            raise UnreachableError(
                f"the voltages change for {ticks * wiring.tick / US:.0f} µs without a rest, filter "
                f"tails included, and at most {most * wiring.tick / US:.0f} µs can be simulated on "
                "these channels. Use shorter ramps or faster filters."
            )

    def _forget_oldest(self) -> None:
        sizes = {key: s.coupling.size + s.omega_squared.size for key, s in self._intervals.items()}
        excess = sum(sizes.values()) - _REMEMBERED_VALUES
        for key, size in sizes.items():
            if excess <= 0:
                break
            del self._intervals[key]
            excess -= size


def _bytes(row: Ints | Floats) -> bytes:
    return row.astype(float).tobytes()


def _check_confined(omega_squared: Floats) -> None:
    for place in np.argwhere(~(omega_squared > 0))[:1]:
        raise IonsLostError(int(place[-1]))
