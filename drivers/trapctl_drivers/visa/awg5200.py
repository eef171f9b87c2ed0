"""Tektronix AWG5200 with the sequencer option.

A stopped AWG5200 puts out 0 V, so the sequence runs all the time. It rests in an endless first
step, which the forced trigger B leaves for the second. That waits for trigger A. The last step
leads back to the first, so the instrument disarms itself after one play.
"""

import re
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from trapctl.arrays import Ints
from trapctl.errors import DeviceError, UnreachableError
from trapctl.waveform.codes import Segment
from trapctl.waveform.sequencing import Block, Memory
from trapctl_drivers.visa.driver import Driver, Part, Track, samples
from trapctl_drivers.visa.glide import Move, stairs
from trapctl_drivers.visa.link import Tally
from trapctl_drivers.visa.settings import Setting, apply, first_unmet

LEAST_AMPLITUDE = 0.025
"""Volts from peak to peak that both output paths can do."""
DIRECT_PATH_AMPLITUDE = 0.75
"""Above this, the high-voltage path is needed."""
POINTS_AT_ONCE = 2**24
"""Well below the 650 MB that a block may have."""
_RESTING, _WAITING = 1, 2
_OURS = re.compile(r"trapctl_[0-9A-F]{16}(_\d+_\d+)?")


@dataclass(frozen=True)
class _Row:
    """A step of the sequence."""

    block: Block
    repeats: int | str = 1
    waits: bool = False
    jump: int | None = None
    """The step to which trigger B leads."""


class Awg5200(Driver):
    idle_output = "the idle voltages, from an endless sequence step; 0 V if it is stopped"

    def size(self, part: Part) -> int:
        return 4 * sum(block.length for _, block, _ in _waveforms(part))

    def must_drop(self, part: Part) -> bool:
        # A new sequence stops the whole instrument, the outputs of others included.
        return any(map(self._is_on, range(1, self.instrument.traits.outputs + 1)))

    def stage(self, part: Part, tally: Tally) -> None:
        present = set(self.link.ask_names("WLIS:LIST?"))
        for name, block, track in _waveforms(part):
            if name not in present:
                self.link.send(f'WLIS:WAV:NEW "{name}",{block.length}')
            for start, piece in block.split(POINTS_AT_ONCE):
                command = f'WLIS:WAV:DATA "{name}",{start},{piece.length},'
                self.link.send_block(command, 4 * piece.length, self._floats(piece, track), tally)

    def way_down(self, part: Part) -> list[Move]:
        live = [track for track in part.tracks if self._is_on(track.port)]
        return [move for track in live for move in self._moves(track, LEAST_AMPLITUDE)]

    def install(self, part: Part, tally: Tally) -> None:
        self.link.send(*(f"OUTP{track.port}:STAT OFF" for track in part.tracks), "AWGC:STOP")
        self._remove_others_of_ours(part)
        rows = _rows(part)
        self.link.send(f"SLIS:SEQ:NEW {_sequence(part)},{len(rows)},{len(part.tracks)}")
        for settings in self._row_settings(part):
            self.link.send_together(setting.command for setting in settings)
        apply(self.link, self._settings(part))
        for track in part.tracks:
            source = f"SOUR{track.port}:VOLT"
            # Try the amplitude while the output is off.
            self.link.send(f"{source}:OFFS 0", f"{source} {self._amplitude(track)}")
            self.link.send(f"{source} {LEAST_AMPLITUDE}")
        self.link.ask("*OPC?")

    def way_up(self, part: Part) -> list[Move]:
        self.link.send(*(f"OUTP{track.port}:STAT ON" for track in part.tracks), "AWGC:RUN")
        self.link.ask("*OPC?")
        return [move for t in part.tracks for move in self._moves(t, self._amplitude(t))]

    def difference(self, part: Part, *, read_back: bool) -> str | None:
        settings = self._settings(part)
        for track in part.tracks:
            settings += [
                Setting(f"OUTP{track.port}:STAT", True),
                Setting(f"SOUR{track.port}:VOLT", self._amplitude(track)),
                Setting(f"SOUR{track.port}:VOLT:OFFS", 0.0),
            ]
        if unmet := first_unmet(self.link, settings):
            return unmet
        if self.link.ask_number("AWGC:RST?") == 0:
            return "it is stopped"
        return self._read_back(part) if read_back else None

    def arm(self, part: Part) -> None:
        self.link.send("TRIG:IMM BTR")
        self._wait_for(part.tracks[0].port, _WAITING)

    def fire(self) -> None:
        self.link.send("TRIG:IMM ATR")

    def disarm(self, ports: Collection[int]) -> None:
        port = min(ports)
        if self.link.ask_number("AWGC:RST?") != 1:
            return
        if any(map(_OURS.fullmatch, self.link.ask_names(f"SOUR{port}:CASS?"))):
            self.link.send("TRIG:IMM BTR")
            self._wait_for(port, _RESTING)

    def has_missed_trigger(self, part: Part) -> bool:
        return self.link.ask_number("AWGC:RST?") == 1

    def rewind(self, part: Part) -> None:
        parked = _WAITING + len(part.steps)
        if _way_back(part):
            # A waveform that is still playing has to reach its end first.
            port = part.tracks[0].port
            if self._wait_for(port, _RESTING, parked, longer=part.codes.duration) == parked:
                self.link.send("TRIG:IMM BTR")

    def wait_until_idle(self, part: Part) -> None:
        ticks = sum(row.block.length * int(row.repeats) for row in _way_back(part))
        longer = part.codes.duration + ticks * part.codes.tick
        self._wait_for(part.tracks[0].port, _RESTING, longer=longer)

    def _memory(self, tracks: Sequence[Track]) -> Memory:
        if "SEQ" not in self.link.ask("*OPT?").upper():
            raise UnreachableError(
                "this unit lacks the sequencer (option SEQ), which holds the idle voltages."
            )
        assert self.instrument.memory is not None
        ask, memory = self.link.ask_number, self.instrument.memory
        return replace(
            memory,
            min_length=max(int(ask("WLIS:WAV:LMIN?")), memory.min_length),
            granularity=max(int(ask("WLIS:WAV:GRAN?")), 1),
            samples=int(ask("WLIS:WAV:LMAX?")),
            max_repeats=max(int(ask("SLIS:SEQ:STEP:RCO:MAX?")), 1),
        )

    def _check_part(self, part: Part) -> None:
        steps, most = len(_rows(part)), int(self.link.ask_number("SLIS:SEQ:STEP:MAX?"))
        if steps > most:
            raise UnreachableError(
                f"the sequence needs {steps} steps, and this unit has {most}. "
                "Shorten the program, or raise idle_step_v under [limits]."
            )

    def _is_on(self, port: int) -> bool:
        return self.link.ask_number(f"OUTP{port}:STAT?") != 0

    def _amplitude(self, track: Track) -> float:
        return round(2 * self._span(track), 12)

    def _floats(self, block: Block, track: Track) -> Iterator[bytes]:
        return samples(block, track, 1 / self.instrument.traits.full_scale, "<f4")

    def _moves(self, track: Track, amplitude: float) -> list[Move]:
        """Scaling the amplitude slews whatever sample the output rests on."""
        header = f"SOUR{track.port}:VOLT"
        now, offset = self.link.ask_number(f"{header}?"), self.link.ask_number(f"{header}:OFFS?")
        volts = track.at_electrode(abs(amplitude - now) / 2 + abs(offset))
        return [Move(header, now, amplitude, volts), Move(f"{header}:OFFS", offset, 0.0, volts)]

    def _wait_for(self, port: int, *steps: int, longer: float = 0.0) -> int:
        deadline = time.monotonic() + self.link.timeout + longer
        while (step := self.link.ask(f"SOUR{port}:SCST?").strip('"')) not in map(str, steps):
            if time.monotonic() > deadline:
                raise DeviceError(f"its sequence stays at step {step[:20]}, not {steps[-1]}.")
            time.sleep(0.002)
        return int(step)

    def _remove_others_of_ours(self, part: Part) -> None:
        count = int(self.link.ask_number("SLIS:SIZE?"))
        sequences = [self.link.ask(f"SLIS:NAME? {n}").strip('"') for n in range(1, count + 1)]
        self.link.send(*(f'SLIS:SEQ:DEL "{name}"' for name in filter(_OURS.fullmatch, sequences)))
        stale = set(self.link.ask_names("WLIS:LIST?")) - {name for name, _, _ in _waveforms(part)}
        self.link.send(*(f'WLIS:WAV:DEL "{name}"' for name in filter(_OURS.fullmatch, stale)))

    def _settings(self, part: Part) -> list[Setting]:
        settings = []
        for number, track in enumerate(part.tracks, 1):
            output, source = f"OUTP{track.port}", f"SOUR{track.port}"
            direct = self._amplitude(track) <= DIRECT_PATH_AMPLITUDE
            settings += [
                Setting(f"{source}:CASS:SEQ", f"{_sequence(part)},{number}", "", f"{source}:CASS"),
                Setting(f"{output}:PATH", "DCHB" if direct else "DCHV"),
                Setting(f"{source}:DAC:RES", 16),
                Setting(f"{output}:WVAL:ANAL:STAT", "FIRS"),
            ]
        settings += [
            Setting("SLIS:SEQ:EVEN:JTIM", "END", _sequence(part)),
            Setting("CLOC:SOUR", "EFIX" if self.role.external_clock else "INT"),
        ]
        return settings + [Setting("CLOC:SRAT", 1 / part.codes.tick)] * bool(part.playing)

    def _row_settings(self, part: Part) -> Iterator[list[Setting]]:
        rows, numbers, name = _rows(part), _numbers(part), _sequence(part)
        for number, row in enumerate(rows, 1):
            step = f"SLIS:SEQ:STEP{number}"
            values = {
                "RCO": "ONCE" if row.repeats == 1 else row.repeats,
                "WINP": "ATR" if row.waits else "OFF",
                "EJIN": "BTR" if row.jump else "OFF",
                "EJUM": row.jump or "NEXT",
                "GOTO": "FIRS" if number == len(rows) else "NEXT",
                "TFL1:AFL": "PULS" if row.waits and self.role.has_followers else "NCH",
            }
            settings = [Setting(f"{step}:{key}", value, name) for key, value in values.items()]
            for place, track in enumerate(part.tracks, 1):
                asset, waveform = f"{step}:TASS{place}", _name(part, numbers[row.block], track)
                settings.append(Setting(f"{asset}:WAV", f'"{waveform}"', name, asset))
            yield settings

    def _read_back(self, part: Part) -> str | None:
        for settings in self._row_settings(part):
            if unmet := first_unmet(self.link, settings):
                return unmet
        for name, block, track in _waveforms(part):
            if self.link.ask_number(f'WLIS:WAV:LENG? "{name}"') != block.length:
                return f"the waveform {name} has another length"
            for start, piece in block.split(POINTS_AT_ONCE):
                query = f'WLIS:WAV:DATA? "{name}",{start},{piece.length}'
                held = self.link.ask_block(query, 4 * piece.length)
                if held != b"".join(self._floats(piece, track)):
                    return f"the waveform {name} holds other samples"
        return None


def _rows(part: Part) -> list[_Row]:
    rows = [_Row(_held(part, part.codes.idle), "INF", jump=_WAITING if part.steps else None)]
    rows += [_Row(step.block, step.repeats) for step in part.steps]
    if part.steps:
        rows[1] = replace(rows[1], waits=True, jump=_RESTING)
    if way_back := _way_back(part):
        rows += [_Row(_held(part, part.codes.final), "INF", jump=len(rows) + 2), *way_back]
    return rows


def _way_back(part: Part) -> list[_Row]:
    """Stairs from the final voltages to the idle ones, the same on every instrument."""
    final, idle = part.codes.final, part.codes.idle
    if not part.steps or (final == idle).all():
        return []
    count, dwell = stairs(float(np.abs((final - idle) * part.volts_per_code).max()), part.limits)
    blocks = [_held(part, row) for row in np.linspace(final, idle, count + 1)[1:].round()]
    repeats = min(ceil(dwell / part.codes.tick / blocks[0].length), part.memory.max_repeats)
    return [_Row(block, repeats) for block in blocks]


def _held(part: Part, row: Ints) -> Block:
    return Block.of(Segment.hold(row.astype(int), part.memory.fitted(1)))


def _numbers(part: Part) -> dict[Block, int]:
    return {block: n for n, block in enumerate(dict.fromkeys(row.block for row in _rows(part)))}


def _waveforms(part: Part) -> list[tuple[str, Block, Track]]:
    numbers = _numbers(part).items()
    return [(_name(part, n, track), block, track) for block, n in numbers for track in part.tracks]


def _name(part: Part, number: int, track: Track) -> str:
    return f"trapctl_{part.tag}_{track.port}_{number}"


def _sequence(part: Part) -> str:
    return f'"trapctl_{part.tag}"'
