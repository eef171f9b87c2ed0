"""What a rack asks of each instrument, and the share of a waveform that it hands to each."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import isclose
from typing import ClassVar

import numpy as np

from trapctl.arrays import Ints
from trapctl.errors import UnreachableError
from trapctl.hardware.codes import CODE, Codes
from trapctl.hardware.instruments import Instrument
from trapctl.hardware.sequencing import Block, Memory, SequenceStep, sequence
from trapctl.hardware.wiring import Limits, Line
from trapctl.units import MHZ
from trapctl_drivers.visa.glide import SettingChange
from trapctl_drivers.visa.link import ScpiLink, Tally

ROWS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Role:
    """An instrument's place in its rack."""

    leads: bool = True
    """Whether software starts it. Otherwise it waits for a pulse at its trigger input."""
    has_followers: bool = False
    external_clock: bool = False
    started_from_outside: bool = field(default=False, repr=False)
    """Whether the lab's own pulse starts the rack.

    That changes no sample, so a tag leaves it out.
    """


@dataclass(frozen=True)
class OutputColumn:
    """One column of a waveform on one output."""

    port: int
    column: int
    line: Line
    plays: bool
    """Whether the output plays samples. Otherwise it only holds a fixed level."""

    def volts(self, code: float) -> float:
        """The voltage of a `code` at the instrument's own connector."""
        return float(code * self.line.output.volts_per_code)

    def at_electrode(self, change: float) -> float:
        """How far the electrode moves when the output moves by `change`."""
        return abs(change * self.line.gain)


@dataclass(frozen=True, eq=False)
class Part:
    """One instrument's share of a waveform, cut to suit its memory."""

    codes: Codes
    tracks: Sequence[OutputColumn]
    memory: Memory
    steps: Sequence[SequenceStep]
    """The blocks of samples in the order in which they play. There are none if no output moves."""
    tag: str
    """A digest of this share, by which its samples are named on the instrument."""
    limits: Limits
    stairs: Ints
    """The whole rack's way back in small steps (K, C), from the last row of codes to just before
    the first.
    """

    @property
    def playing(self) -> list[OutputColumn]:
        return [track for track in self.tracks if track.plays]

    def idle_volts(self, track: OutputColumn) -> float:
        return track.volts(self.codes.idle[track.column])

    def extreme_volts(self, track: OutputColumn) -> tuple[float, float]:
        low, high = self.codes.extremes[:, track.column]
        return track.volts(low), track.volts(high)


class Driver(ABC):
    """One instrument. A rack calls the steps of an upload in the order in which they stand here."""

    idle_output: ClassVar[str]
    level_node: ClassVar[str | None] = None
    """The SCPI node under SOURce that sets the voltage of an output that stays on in a load."""
    steps_back: ClassVar[bool] = False
    """Whether it stays at a waveform's last voltages, and can go down the `stairs` from there."""

    def __init__(self, link: ScpiLink, instrument: Instrument, role: Role) -> None:
        self.link = link
        self.instrument = instrument
        self.role = role

    def plan(
        self, codes: Codes, tracks: Sequence[OutputColumn], limits: Limits, stairs: Ints
    ) -> Part:
        """Check the tracks against the instrument's limits. It only asks, and changes nothing."""
        for track in tracks:
            self._check_scale(codes, track)
        if plays := any(track.plays for track in tracks):
            self._check_rate(codes, tracks)
        if not self.steps_back and (stairs != codes.idle)[:, [t.column for t in tracks]].any():
            raise UnreachableError(
                f"the waveform ends at other voltages than it starts, and this "
                f"{self.instrument.model} would jump back. Only an AWG5200 with option SEQ goes "
                "back slowly. End the program with every ion at its first place and frequency."
            )
        places = [(track.port, track.column, track.plays) for track in tracks]
        slew = limits.idle_step_v, limits.idle_slew_v_per_s
        # Only its own columns count, so that a shim on another instrument leaves this one loaded.
        columns = [track.column for track in tracks]
        facts = repr((codes.of(columns or [0]).checksum, places, self.role, slew)).encode()
        tag = hashlib.sha256(facts + stairs[:, columns].astype(CODE).tobytes()).hexdigest()
        memory = self._memory(tracks)
        steps = sequence(codes, memory) if plays else []
        part = Part(codes, tracks, memory, steps, tag[:16].upper(), limits, stairs)
        self._check_part(part)
        return part

    @abstractmethod
    def size(self, part: Part) -> int:
        """The bytes of samples that an upload sends."""

    @abstractmethod
    def must_drop(self, part: Part) -> bool:
        """Whether loading would take the voltage off an output that is in use."""

    @abstractmethod
    def present_volts(self, track: OutputColumn) -> float:
        """The steady voltage at an output's connector, provided that it need not drop. It asks."""

    @abstractmethod
    def stage(self, part: Part, tally: Tally) -> None:
        """Send what can be sent without touching an output."""

    @abstractmethod
    def way_down(self, part: Part) -> list[SettingChange]:
        """The moves that bring the outputs to 0 V, if they must drop."""

    @abstractmethod
    def install(self, part: Part, tally: Tally) -> None:
        """Put the waveform and its settings in place, with the outputs off if need be."""

    @abstractmethod
    def way_up(self, part: Part) -> list[SettingChange]:
        """Switch the outputs on without a jump, and give the moves that bring them to idle."""

    @abstractmethod
    def difference(self, part: Part, *, read_back: bool) -> str | None:
        """What differs from a finished upload, if anything. `read_back` asks for every sample."""

    @abstractmethod
    def arm(self, part: Part) -> None: ...

    @abstractmethod
    def fire(self) -> None:
        """Start this instrument, which then starts its followers."""

    @abstractmethod
    def disarm(self, ports: Collection[int]) -> None:
        """Take no more triggers. A waveform that has begun plays to its end."""

    def check_loadable(self, part: Part) -> None:  # noqa: B027 (most can always be loaded)
        """Refuse a load that would disturb outputs that are not ours. It only asks."""

    def synchronise(self, rack: Mapping["Driver", Part]) -> None:  # noqa: B027 (a cable will do)
        """Bring the clocks of the `rack` into step. All instruments are asked, after `stage`."""

    def settle(self, part: Part) -> None:  # noqa: B027 (most read back exactly and at once)
        """Make sure of the idle voltages, where a read-back is too coarse or comes too soon."""

    def has_missed_trigger(self, part: Part) -> bool:
        """Whether it is known to be waiting still. Most instruments cannot tell."""
        return False

    def stairs_left(self, ports: Collection[int]) -> int:
        """How many stairs lie between the outputs and idle, once nothing plays. It only asks."""
        return 0

    def step_back(self, ports: Collection[int]) -> int:
        """Go down one of those stairs, and say how many are left."""
        return 0

    def _memory(self, tracks: Sequence[OutputColumn]) -> Memory:
        """The rules of its memory. A driver asks the instrument for what it can."""
        assert self.instrument.memory is not None
        return self.instrument.memory

    def _check_part(self, part: Part) -> None:  # noqa: B027
        """Refuse what only this family cannot play."""

    def _span(self, track: OutputColumn) -> float:
        """The ± voltage to which full scale must be set."""
        return track.volts(self.instrument.traits.full_scale)

    def _scaling(
        self, track: OutputColumn, amplitude: float, offset: float, reach: float = 1.0
    ) -> list[SettingChange]:
        """Moves of an AWG's amplitude and offset, which slew whatever sample it rests on.

        That sample lies within `reach` times half the amplitude of the offset.
        """
        header = f"SOUR{track.port}:VOLT"
        now = self.link.ask_number(f"{header}?"), self.link.ask_number(f"{header}:OFFS?")
        volts = track.at_electrode(reach * abs(amplitude - now[0]) / 2 + abs(offset - now[1]))
        moves = [
            SettingChange(header, now[0], amplitude, volts),
            SettingChange(f"{header}:OFFS", now[1], offset, volts),
        ]
        # The offset moves while the amplitude is the smaller, so no level overshoots a limit.
        return moves[::-1] if amplitude > now[0] else moves

    def _check_rate(self, codes: Codes, tracks: Sequence[OutputColumn]) -> None:
        if objection := self.instrument.objection_to(1 / codes.tick):
            raise UnreachableError(f"{objection}. {_RECOMPILE}")
        if 1 / codes.tick > (fastest := self._fastest(tracks)) * (1 + 1e-9):
            raise UnreachableError(
                f"this unit plays {fastest / MHZ:g} MS/s at most, and the waveform needs "
                f"{1 / codes.tick / MHZ:g}. Lower rate_msps under [dac], and compile again."
            )

    def _fastest(self, tracks: Sequence[OutputColumn]) -> float:
        return self.instrument.traits.rates[-1]

    def _check_scale(self, codes: Codes, track: OutputColumn) -> None:
        """Every code must fall on a step of the DAC, or else another waveform would play."""
        traits, span = self.instrument.traits, self._span(track)
        if traits.adjustable:
            steps, fits = 1.0, traits.spans[0] <= span * (1 + 1e-12) <= traits.spans[-1] + 1e-9
        else:
            steps = span / self.instrument.span
            fits = isclose(steps, round(steps), rel_tol=1e-12)
        low, high = codes.extremes[:, track.column] * steps
        within = traits.code_range[0] <= low and high <= traits.code_range[1]
        if not (fits and within and steps > 0) or track.line.output.zero_volts:
            raise UnreachableError(
                f"the codes of electrode {track.line.output.name} do not fit the "
                f"{traits.bits} bits and "
                f"±{self.instrument.span:g} V of the {self.instrument.model}. {_RECOMPILE}"
            )


_RECOMPILE = "Name the instrument in a setup, and compile the program with that."


def samples(
    block: Block, track: OutputColumn, scale: float, dtype: str, shift: int = 0
) -> Iterator[bytes]:
    """(code − shift) × scale, for one track of a block, as the bytes of the given type."""
    for rows in block.rows(ROWS_AT_ONCE):
        column = rows[:, track.column] - shift if shift else rows[:, track.column]
        yield np.multiply(column, scale, dtype=dtype, casting="unsafe").tobytes()
