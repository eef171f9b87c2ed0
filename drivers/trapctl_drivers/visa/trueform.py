"""Keysight 33500B and 33600A. Each output plays a sequence that rests on its first step."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import isclose

import numpy as np

from trapctl.errors import DeviceError
from trapctl.hardware.codes import Segment
from trapctl.hardware.sequencing import Block, Memory
from trapctl_drivers.visa.driver import Driver, Part, Track, samples
from trapctl_drivers.visa.glide import Move
from trapctl_drivers.visa.link import Tally
from trapctl_drivers.visa.settings import Setting, apply, first_unmet

FULL_WORD = 32767
FULL_AMPLITUDE = 20.0
"""Volts from peak to peak into an open circuit."""
LEAST_AMPLITUDE = 0.002
RESTING_STEP = "onceWaitTrig"
"""Assumed to hold its last point until a trigger, and to follow the last step again."""
FULL_PEAK_TO_PEAK = (1, 2)
"""What DATA:ATTR:PTP? may answer for data that fill the code range."""
_MARKER_POINT = 4


class Trueform(Driver):
    idle_output = "the first sample, held by a sequence step that waits for the trigger"

    def size(self, part: Part) -> int:
        return 2 * len(part.playing) * sum(block.length for block in _names(part))

    def must_drop(self, part: Part) -> bool:
        live = [track for track in part.tracks if self._is_on(track)]
        return not all(self._is_steady(track) for track in live)

    def stage(self, part: Part, tally: Tally) -> None:
        """Nothing: loading with an output on can send it to 10 V."""

    def way_down(self, part: Part) -> list[Move]:
        moves = []
        for track in filter(self._is_on, part.tracks):
            apply(self.link, _units(track))
            moves += self._scaling(track, LEAST_AMPLITUDE, 0.0)
        return moves

    def install(self, part: Part, tally: Tally) -> None:
        fresh = [t for t in part.tracks if not (self._is_on(t) and self._is_steady(t))]
        for track in fresh:
            source = f"SOUR{track.port}"
            self.link.send(f"OUTP{track.port} OFF")
            apply(self.link, _units(track))
            self.link.send(f"{source}:VOLT:OFFS 0", f"{source}:VOLT:RANG:AUTO ON")
            self.link.send(f"TRIG{track.port}:SOUR BUS")
            if track.plays:
                self._load(part, track, tally)
            apply(self.link, self._settings(part, track))
            # Try the levels while the output is off, and keep their range, whose relays glitch.
            apply(self.link, self._level_settings(part, track))
            self.link.send(f"{source}:VOLT:RANG:AUTO OFF", f"{source}:VOLT:OFFS 0")
            self.link.send(f"{source}:VOLT {LEAST_AMPLITUDE}")
        apply(self.link, self._rack_settings(part))
        if flaw := self._flaw(part):
            raise DeviceError(f"the upload did not arrive whole: {flaw}.")

    def way_up(self, part: Part) -> list[Move]:
        self.link.send(*(f"OUTP{track.port} ON" for track in part.tracks))
        return [move for t in part.tracks for move in self._scaling(t, *self._levels(part, t))]

    def difference(self, part: Part, *, read_back: bool) -> str | None:
        outputs = [Setting(f"OUTP{track.port}", True) for track in part.tracks]
        levels = (setting for t in part.tracks for setting in self._level_settings(part, t))
        return first_unmet(self.link, outputs) or self._flaw(part) or first_unmet(self.link, levels)

    def arm(self, part: Part) -> None:
        source = "BUS" if self.role.leads else "EXT"
        self.link.send(*(f"TRIG{track.port}:SOUR {source}" for track in part.playing))

    def fire(self) -> None:
        self.link.send("*TRG")

    def disarm(self, ports: Collection[int]) -> None:
        for port in ports:
            if Setting(f"TRIG{port}:SOUR", "EXT").is_met(self.link):
                self.link.send(f"TRIG{port}:SOUR BUS")

    def _fastest(self, tracks: Sequence[Track]) -> float:
        return self.link.ask_number(f"SOUR{tracks[0].port}:FUNC:ARB:SRAT? MAX")

    def _memory(self, tracks: Sequence[Track]) -> Memory:
        # What is free now is a lower bound, since all that is loaded will be cleared.
        memory = super()._memory(tracks)
        free = min(self.link.ask_number(f"SOUR{t.port}:DATA:VOL:FREE?") for t in tracks)
        return replace(memory, samples=max(memory.samples, int(free) - memory.page))

    def _is_on(self, track: Track) -> bool:
        return self.link.ask_number(f"OUTP{track.port}?") != 0

    def _is_steady(self, track: Track) -> bool:
        """Whether a fixed level follows a fixed level, so that the output can stay on."""
        return not track.plays and first_unmet(self.link, _fixed_level(track)) is None

    def _load(self, part: Part, track: Track, tally: Tally) -> None:
        data = f"SOUR{track.port}:DATA"
        self.link.send("FORM:BORD SWAP", f"{data}:VOL:CLE")
        for block, name in _names(part).items():
            words = samples(block, track, self._word_per_code, "<i2")
            self.link.send_block(f"{data}:ARB:DAC {name},", 2 * block.length, words, tally)
        text = _sequence_text(part).encode()
        self.link.send_block(f"{data}:SEQ ", len(text), [text], lambda _: None)

    @property
    def _word_per_code(self) -> int:
        return round(FULL_WORD / self.instrument.traits.full_scale)

    def _settings(self, part: Part, track: Track) -> list[Setting]:
        if not track.plays:
            return _fixed_level(track)
        source = f"SOUR{track.port}"
        return [
            *_plain(track),
            Setting(f"{source}:FUNC:ARB", f'"{_sequence_name(part)}"'),
            Setting(f"{source}:FUNC", "ARB"),
            Setting(f"{source}:FUNC:ARB:ADV", "SRAT"),
            Setting(f"{source}:FUNC:ARB:SRAT", 1 / part.codes.tick),
            Setting(f"{source}:FUNC:ARB:FILT", "OFF"),
            Setting(f"TRIG{track.port}:DEL", 0),
            Setting(f"TRIG{track.port}:SLOP", "POS"),
        ]

    def _rack_settings(self, part: Part) -> list[Setting]:
        if not part.playing:
            return []
        settings = [Setting("ROSC:SOUR", "EXT" if self.role.external_clock else "INT")]
        if self.role.has_followers:
            port = part.playing[0].port
            settings += [
                Setting(f"OUTP{port}:SYNC:MODE", "MARK"),
                Setting("OUTP:SYNC:SOUR", f"CH{port}"),
                Setting("OUTP:SYNC", True),
            ]
        return settings

    def _levels(self, part: Part, track: Track) -> tuple[float, float]:
        """The amplitude and the offset that give each code its voltage."""
        if not track.plays:
            return LEAST_AMPLITUDE, part.idle_volts(track)
        # The guide leaves open whether the amplitude spans all codes or only the data. If it
        # spans the data, the largest amplitude falls short of the full one, so ask for that.
        if isclose(self.link.ask_number(f"SOUR{track.port}:VOLT? MAX"), FULL_AMPLITUDE):
            return min(2 * self._span(track), FULL_AMPLITUDE), 0.0
        low, high = part.extreme_volts(track)
        return high - low, (high + low) / 2

    def _level_settings(self, part: Part, track: Track) -> list[Setting]:
        amplitude, offset = self._levels(part, track)
        header = f"SOUR{track.port}:VOLT"
        return [Setting(header, amplitude), Setting(f"{header}:OFFS", offset)]

    def _flaw(self, part: Part) -> str | None:
        settings = [setting for track in part.tracks for setting in self._settings(part, track)]
        flaws = (self._data_flaw(part, track) for track in part.playing)
        unmet = first_unmet(self.link, settings + self._rack_settings(part))
        return unmet or next(filter(None, flaws), None)

    def _data_flaw(self, part: Part, track: Track) -> str | None:
        """The samples cannot be read back, so compare their count, mean and range."""
        data = f"SOUR{track.port}:DATA"
        loaded = {name.upper() for name in self.link.ask_names(f"{data}:VOL:CAT?")}
        for block, name in _names(part).items():
            if name not in loaded:
                return f"output {track.port} lacks the block {name}"
            count, mean, spread = (
                self.link.ask_number(f"{data}:ATTR:{what}? {name}")
                for what in ("POIN", "AVER", "PTP")
            )
            words = b"".join(samples(block, track, self._word_per_code, "<i2"))
            values = np.frombuffer(words, "<i2") / FULL_WORD
            spreads = np.ptp(values) / 2 * np.array(FULL_PEAK_TO_PEAK)
            errors = abs(mean - values.mean()), np.abs(spread - spreads).min()
            if count != block.length or not all(error < 0.25 / FULL_WORD for error in errors):
                return f"the block {name} on output {track.port} holds other samples"
        return None


def _units(track: Track) -> list[Setting]:
    """These change no output, only what the numbers mean. With a 50 Ω load they mean half."""
    return [Setting(f"OUTP{track.port}:LOAD", "INF"), Setting(f"SOUR{track.port}:VOLT:UNIT", "VPP")]


def _plain(track: Track) -> list[Setting]:
    return [
        *_units(track),
        Setting(f"OUTP{track.port}:POL", "NORM"),
        Setting(f"SOUR{track.port}:BURS:STAT", False),
        Setting(f"SOUR{track.port}:SWE:STAT", False),
    ]


def _fixed_level(track: Track) -> list[Setting]:
    return [*_plain(track), Setting(f"SOUR{track.port}:FUNC", "DC")]


def _rest(part: Part) -> Block:
    return Block.of(Segment.hold(part.codes.idle, part.memory.page))


def _names(part: Part) -> dict[Block, str]:
    """A name of 12 characters, the most allowed, for each distinct block."""
    blocks = dict.fromkeys([_rest(part), *(step.block for step in part.steps)])
    return {block: f"T{part.tag[:8]}{number:03X}" for number, block in enumerate(blocks)}


def _sequence_name(part: Part) -> str:
    return f"S{part.tag[:11]}"


def _sequence_text(part: Part) -> str:
    """The marker rises as the waveform starts, and can so trigger other instruments."""
    names = _names(part)
    rows = [f'"{names[_rest(part)]}",0,{RESTING_STEP},lowAtStart,{_MARKER_POINT}']
    rows += [
        f'"{names[step.block]}",{step.repeats},repeat,highAtStart,{_MARKER_POINT}'
        for step in part.steps
    ]
    return ",".join([f'"{_sequence_name(part)}"', *rows])
