"""The forward model: codes → volts → filter → trap → Hamiltonian.

The compiler tunes on it, and the simulated device plays through it, each with its own apparatus.
"""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, lcm, pi

import numpy as np
from numpy.typing import ArrayLike

from trapctl.arrays import Floats, Ints
from trapctl.errors import UnreachableError
from trapctl.gaussian.accuracy import Accuracy
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.interval import TILTS, Interval
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.slices import STEP_ANGLE, group_size
from trapctl.hardware.codes import Codes, Segment
from trapctl.model.apparatus import Apparatus
from trapctl.model.electronics import Electronics
from trapctl.model.expansions import Expansions
from trapctl.model.following import Follower
from trapctl.model.modes import mode_map
from trapctl.trap.crystal import Crystal
from trapctl.units import UM, US

MAX_BURST_VALUES = 2**27
"""The most slices times channels in one unbroken span of change. Its samples then take 0.5 GB."""
_STRETCH = 2**13
"""About so many slices of a burst are filtered and followed at a time, which bounds the memory."""
_REMEMBERED_BYTES, _REMEMBERED_BYTES_AN_ION = 2**26, 2**22
"""The Hamiltonians of earlier bursts are kept in the first of these, or for a long chain in the
second for each ion. That holds a layer's few, both before and after rounding."""
_IONS_PER_HALF_PERIOD = 5
"""A group of slices costs (6N)³, so it is made a half period longer for every so many ions."""
_FEWEST_TAIL_STEPS = 5
"""Filters that settle in fewer steps, or half a period, are too quick for an ion to follow them."""
_SAME_PLACE = 2 * UM
"""Ions are never this near each other, so two equilibria that lie nearer are the same one."""


@dataclass(frozen=True, eq=False)
class Unrounded:
    """A ramp or a hold on a DAC with no steps."""

    codes: Floats
    """(T, C), or one row (1, C) for a hold."""
    ticks: int

    @cached_property
    def digest(self) -> bytes:
        """A hash by which a piece that recurs is known."""
        digest = hashlib.sha256(self.ticks.to_bytes(8))
        digest.update(np.ascontiguousarray(self.codes).data)
        return digest.digest()


Piece = Segment | Unrounded


@dataclass(frozen=True, eq=False)
class Burst:
    """Pieces that follow the settled row `before`, up to where they have settled too."""

    before: Ints | Floats
    pieces: tuple[Piece, ...]

    @property
    def codes(self) -> Floats:
        """(T, C): a row for each tick."""
        return self.rows(0, self.ticks)

    @property
    def ticks(self) -> int:
        """The length of all pieces together."""
        return sum(piece.ticks for piece in self.pieces)

    @property
    def after(self) -> Floats:
        """(C,): the last row."""
        return np.asarray(self.pieces[-1].codes[-1], float)

    @property
    def digest(self) -> bytes:
        """A hash by which a burst that recurs is known."""
        return b"".join([_bytes(self.before), *(piece.digest for piece in self.pieces)])

    def rows(self, first: int, last: int) -> Floats:
        """The codes (`last` − `first`, C) of some ticks. The tick −1 has the row `before`."""
        blocks: list[ArrayLike] = [self.before[None]] if first < 0 else []
        start = 0
        for piece in self.pieces:
            whole = np.broadcast_to(piece.codes, (piece.ticks, len(self.before)))
            blocks.append(whole[max(first - start, 0) : max(last - start, 0)])
            start += piece.ticks
        return np.concatenate(blocks, dtype=float)


class Playback:
    """Plays codes on the ions of a lab. Work that recurs is done once.

    Args:
        apparatus: The lab.
        idle: (C,): the codes at which the ions idle.
        near: (N, 3): about where they rest then. By default where their program starts them.
        replays: Whether nearly the same ramps will be played again, as in tuning and rounding. The
            ions' paths and the expansions of the trap about them are then kept too.
        accuracy: How finely to follow the ions. By default, as suits their number.
    """

    def __init__(
        self,
        apparatus: Apparatus,
        idle: Ints,
        near: Floats | None = None,
        *,
        replays: bool = False,
        accuracy: Accuracy | None = None,
    ) -> None:
        accuracy = accuracy or Accuracy.for_chain(len(apparatus.isotopes))
        self.apparatus, self.accuracy = apparatus, accuracy
        self._settled: dict[bytes, list[Crystal]] = {}
        self._intervals: dict[object, tuple[Interval, Crystal]] = {}
        self.idle = self.settled(idle, near)
        fastest = float(np.sqrt(self.idle.local_modes.omega_squared.max()))
        substeps = ceil(apparatus.wiring.tick * fastest / STEP_ANGLE)
        self.electronics = Electronics(apparatus.wiring, substeps, accuracy.precision)
        half_period = group_size(self.electronics.step, fastest)
        angle = pi * np.abs(self.idle.mutual).max() / fastest**2
        group = half_period * _half_periods_in_a_group(len(apparatus.isotopes), angle, accuracy)
        expansions = Expansions(apparatus, half_period, group, accuracy, replays)
        self._follower = Follower(expansions, self.electronics.step, accuracy)
        unit = lcm(expansions.longest, 2 * self.electronics.substeps)
        self._stretch_ticks = unit * ceil(_STRETCH / unit) // (2 * self.electronics.substeps)

    def for_judging(self, idle: Ints) -> "Playback":
        """A model that plays exactly as a new one would, for ions that idle at the codes `idle`.

        A model that `replays` borrows expansions from earlier trials, so its results depend a
        little on those. Any other serves as it is, and need not play again what it has played.
        """
        return Playback(self.apparatus, idle) if self._follower.expansions.replays else self

    def hamiltonian(self, codes: Codes) -> Hamiltonian:
        """What the ions undergo while `codes` play."""
        return self.play(codes.idle, codes.segments)

    def idle_map(self, hamiltonian: Hamiltonian) -> AffineMap:
        """What a `hamiltonian` from idle to idle does to the computing modes, as a lab sees it.

        The Fock bases are at the frequencies that the modes really have while they idle.
        """
        start, count = self.apparatus.start, len(self.apparatus.start.omega)
        squares = self.idle.modes(start.groups, start.ion_frames).omega_squared[
            list(start.mode_ions), 0
        ]
        idle = start.with_omega(range(count), np.sqrt(squares))
        return mode_map(hamiltonian, idle, idle).block(range(count))

    def play(
        self, before: Ints | Floats, pieces: Iterable[Piece], near: Floats | None = None
    ) -> Hamiltonian:
        """What the ions undergo in `pieces`, from rest under the row of codes `before` (C,).

        They rest about at `near` (N, 3), by default where their program starts them.
        """
        intervals, row, crystal = [], before, self.settled(before, near)
        for part in self.parts(before, pieces):
            key = crystal, part.digest if isinstance(part, Burst) else part
            found = self._intervals.pop(key, None)
            if isinstance(part, Burst):
                found, row = found or self._changing(crystal, part), part.after
            else:
                found = found or (self._steady(crystal, row, part), crystal)
            self._intervals[key] = found
            interval, crystal = found
            intervals.append(interval)
        self._forget_oldest(kept=len(intervals))
        return Hamiltonian(self.apparatus.isotopes[0].mass, tuple(intervals))

    def settled(self, row: Ints | Floats, near: Floats | None = None) -> Crystal:
        """The ions at rest under a `row` of codes (C,).

        They are sought from `near` (N, 3), by default from where their program starts them.
        """
        known = self._settled.setdefault(_bytes(row), [])
        for crystal in known:
            if near is None or np.abs(crystal.positions - near).max() < _SAME_PLACE:
                return crystal
        known.append(self.apparatus.settled(self.apparatus.wiring.levels(row), near))
        return known[-1]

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

    def stretches(self, burst: Burst) -> Iterator[Floats]:
        """The voltages (2 · steps, C) on the electrodes in each slice of `burst`, bit by bit."""
        self.check_size(burst.ticks)
        electronics, ticks = self.electronics, burst.ticks
        # The last stretch takes the remainder too, so that none is short.
        firsts = range(0, max(ticks - self._stretch_ticks // 2, 1), self._stretch_ticks)
        for first, last in zip(firsts, [*firsts[1:], ticks], strict=True):
            remembered = min(first, electronics.settling_ticks)
            rows = burst.rows(first - remembered - 1, last)
            yield electronics.played(rows[0], rows[1:])[2 * electronics.substeps * remembered :]

    def _steady(self, crystal: Crystal, row: Ints | Floats, ticks: int) -> Interval:
        """The hold of a `row` of codes for so many `ticks`, in which the ions rest as `crystal`."""
        wiring, own = self.apparatus.wiring, crystal.secular.stiffness
        squares = np.diagonal(own, axis1=-2, axis2=-1).ravel()
        return replace(
            Interval.steady(ticks * wiring.tick, squares, crystal.mutual),
            volts=wiring.levels(row)[None],
            positions=crystal.positions[None],
            tilts=own[None, None, :, *TILTS],
        )

    def _changing(self, start: Crystal, burst: Burst) -> tuple[Interval, Crystal]:
        """The interval of `burst` for the ions of `start`, and the equilibrium that it leaves."""
        before = self.apparatus.wiring.levels(burst.before)
        settle = partial(self.settled, burst.after)
        duration = burst.ticks * self.apparatus.wiring.tick
        stretches, tail = self.stretches(burst), self._tail(burst)
        return self._follower.follow(start, before, stretches, duration, settle, tail)

    def _tail(self, burst: Burst) -> Floats | None:
        """The voltages (2 · steps, C) on the electrodes after `burst`, if they are yet to settle.

        The DACs keep its last row meanwhile. Errors of the filters and of the levels hold the ions
        a nanometre off their rest until then, which no readout is quick enough to see.
        """
        electronics, last = self.electronics, burst.pieces[-1]
        ticks = electronics.settling_ticks
        is_brief = ticks * electronics.substeps < _FEWEST_TAIL_STEPS
        if is_brief or (len(last.codes) == 1 and last.ticks >= ticks):
            return None
        rows = burst.rows(max(burst.ticks - ticks, 0) - 1, burst.ticks)
        rows = np.vstack([rows, np.broadcast_to(burst.after, (ticks, rows.shape[1]))])
        return electronics.played(rows[0], rows[1:])[-2 * electronics.substeps * ticks :]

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

    def _forget_oldest(self, kept: int) -> None:
        """Drop intervals until those left fit in memory, but never the `kept` newest."""
        sizes = {key: interval.nbytes for key, (interval, _) in self._intervals.items()}
        room = max(_REMEMBERED_BYTES, _REMEMBERED_BYTES_AN_ION * len(self.apparatus.isotopes))
        excess = sum(sizes.values()) - room
        for key in list(sizes)[: max(len(sizes) - kept, 0)]:
            if excess <= 0:
                break
            del self._intervals[key]
            excess -= sizes[key]


def _half_periods_in_a_group(ions: int, angle: float, accuracy: Accuracy) -> int:
    """How long a group of slices is, if the couplings turn a state by `angle` in a half period.

    A group makes at least one Magnus step, and a whole number of groups share one expansion.
    """
    longest = accuracy.half_periods_per_expansion
    affordable = range(2, min(longest, ions // _IONS_PER_HALF_PERIOD) + 1)
    fitting = (n for n in affordable if longest % n == 0 and n * angle <= accuracy.hopping_angle)
    return max(fitting, default=1)


def _bytes(row: Ints | Floats) -> bytes:
    return row.astype(float).tobytes()
