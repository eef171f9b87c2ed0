"""Tektronix AWG5200: its waveform list and its outputs, which work alike with or without the
sequencer option. A stopped AWG5200 puts out 0 V, so it is left running all the time.

An upload sets All Outputs Off, the coupling, output path, DAC mode and resolution, DDR, skew,
trigger source and slope, synchronisation, jitter reduction, clock and flag routing. It refuses the
function-generator mode, and to release All Outputs Off if that would switch on someone else's.
"""

import re
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from trapctl.arrays import Ints
from trapctl.errors import DeviceError, UnreachableError
from trapctl.hardware.codes import Segment
from trapctl.hardware.sequencing import Block, Memory
from trapctl_drivers.visa.driver import Driver, OutputColumn, Part, samples
from trapctl_drivers.visa.glide import SettingChange
from trapctl_drivers.visa.link import Tally
from trapctl_drivers.visa.settings import Setting, correct, first_unmet, level, unproven

LEAST_AMPLITUDE = 0.025
"""The least amplitude that both output paths have, in volts from peak to peak."""
DIRECT_PATH_AMPLITUDE = 0.75
"""The largest amplitude of the direct path. Above it, the high-voltage path is needed."""
POINTS_AT_ONCE = 2**24
"""The samples that are sent in one block. They take a tenth of the 650 MB that one may have."""
OURS = re.compile(r"trapctl_[0-9A-F]{16}(_\d+_\d+)?")
"""The names that trapctl gives. Nothing else on the instrument is ever deleted."""
_UNCOUPLED = (Setting("INST:COUP:SOUR", "NONE"), *unproven(Setting("SOUR:RCC", False)))
"""Settings under which a change of one output leaves the others alone. Sending them moves none."""


class Awg5200(Driver):
    """What the drivers of an AWG5200 with and without the sequencer have in common."""

    def size(self, part: Part) -> int:
        return 4 * sum(block.length for _, block, _ in self._waveforms(part))

    def must_drop(self, part: Part) -> bool:
        # A new waveform stops the whole instrument, the outputs of others included.
        return bool(self._live_ports())

    def present_volts(self, track: OutputColumn) -> float:
        return 0.0  # an output that is on would have to drop

    def check_loadable(self, part: Part) -> None:
        if not Setting("INST:MODE", "AWG").is_met(self.link):
            raise UnreachableError(
                "it works as a function generator (INST:MODE FGEN), whose outputs cannot be "
                "slewed down from here. Switch it to AWG mode."
            )
        others = set(self._live_ports()) - {track.port for track in part.tracks}
        if others and Setting("OUTP:OFF", True).is_met(self.link):
            raise UnreachableError(
                "All Outputs Off (OUTP:OFF) is on, and to release it would switch on output "
                f"{min(others)}, which is not in the setup. Switch that output off first."
            )

    def stage(self, part: Part, tally: Tally) -> None:
        present = set(self.link.ask_names("WLIS:LIST?"))
        for name, block, track in self._waveforms(part):
            if name not in present:
                self.link.send(f'WLIS:WAV:NEW "{name}",{block.length}')
            for start, piece in block.split(POINTS_AT_ONCE):
                command = f'WLIS:WAV:DATA "{name}",{start},{piece.length},'
                self.link.send_block(command, 4 * piece.length, self._floats(piece, track), tally)

    def way_down(self, part: Part) -> list[SettingChange]:
        correct(self.link, _UNCOUPLED)
        live = [track for track in part.tracks if self._is_on(track.port)]
        return [move for t in live for move in self._scaling(t, LEAST_AMPLITUDE, 0.0)]

    def install(self, part: Part, tally: Tally) -> None:
        correct(self.link, _UNCOUPLED)
        self.link.send(*(f"OUTP{track.port}:STAT OFF" for track in part.tracks))
        self.link.finish("AWGC:STOP")
        self._arrange(part)
        stale = set(self.link.ask_names("WLIS:LIST?")) - {one[0] for one in self._waveforms(part)}
        self.link.send(*(f'WLIS:WAV:DEL "{name}"' for name in filter(OURS.fullmatch, stale)))
        for setting in self._settings(part):
            if setting.needs_sending(self.link):
                self.link.finish(setting.command)
        for track in part.tracks:
            header = f"SOUR{track.port}:VOLT"
            # Try the amplitude while the output is off.
            self.link.send(f"{header}:OFFS 0", f"{header} {self._amplitude(track)}")
            self.link.send(f"{header} {LEAST_AMPLITUDE}")
        if unmet := first_unmet(self.link, self._settings(part)):
            raise DeviceError(f"it does not take a setting: {unmet}.")

    def way_up(self, part: Part) -> list[SettingChange]:
        self.link.send(*(f"OUTP{track.port}:STAT ON" for track in part.tracks))
        self.link.finish("AWGC:RUN")
        return [move for t in part.tracks for move in self._scaling(t, self._amplitude(t), 0.0)]

    def difference(self, part: Part, *, read_back: bool) -> str | None:
        settings = [Setting("INST:MODE", "AWG"), *self._settings(part)]
        for track in part.tracks:
            settings += [
                Setting(f"OUTP{track.port}:STAT", True),
                level(f"SOUR{track.port}:VOLT", self._amplitude(track)),
                level(f"SOUR{track.port}:VOLT:OFFS", 0.0),
            ]
        if unmet := first_unmet(self.link, settings):
            return unmet
        if self.link.ask_number("AWGC:RST?") == 0:
            return "it is stopped"
        return self._trigger_flaw(part) or (self._read_back(part) if read_back else None)

    def fire(self) -> None:
        self.link.send("TRIG:IMM ATR")

    @abstractmethod
    def _blocks(self, part: Part) -> list[Block]:
        """The distinct blocks, which the waveforms are numbered after."""

    @abstractmethod
    def _arrange(self, part: Part) -> None:
        """Prepare the instrument, now stopped, to play the waveforms that it has been sent."""

    def _settings(self, part: Part) -> list[Setting]:
        settings = [
            *_UNCOUPLED,
            Setting("OUTP:OFF", False),
            Setting("SYNC:ENAB", False),
            Setting("TRIG:SOUR", "EXT"),
            Setting("TRIG:SLOP", "POS"),
        ]
        for track in part.tracks:
            direct = self._amplitude(track) <= DIRECT_PATH_AMPLITUDE
            settings += [
                Setting(f"OUTP{track.port}:PATH", "DCHB" if direct else "DCHV"),
                Setting(f"OUTP{track.port}:WVAL:ANAL:STAT", "FIRS"),
                Setting(f"SOUR{track.port}:DAC:RES", 16),
                Setting(f"SOUR{track.port}:DMOD", "NRZ"),
                Setting(f"SOUR{track.port}:DDR", False),
                Setting(f"SOUR{track.port}:SKEW", 0),
            ]
        settings.append(Setting("CLOC:SOUR", "EFIX" if self.role.external_clock else "INT"))
        if part.playing:
            # Jitter reduction moves the rate to one that suits the clock.
            settings += unproven(Setting("CLOC:JITT", False))
            settings.append(Setting("CLOC:SRAT", 1 / part.codes.tick))
        return settings

    def _memory(self, tracks: Sequence[OutputColumn]) -> Memory:
        ask, memory = self.link.ask_number, super()._memory(tracks)
        return replace(
            memory,
            samples=int(ask("WLIS:WAV:LMAX?")),
            min_length=max(int(ask("WLIS:WAV:LMIN?")), memory.min_length),
            granularity=max(int(ask("WLIS:WAV:GRAN?")), 1),
        )

    def _trigger_flaw(self, part: Part) -> str | None:
        """What would make it play by itself, if that is not a plain setting."""
        return None

    def _read_back(self, part: Part) -> str | None:
        for name, block, track in self._waveforms(part):
            if self.link.ask_number(f'WLIS:WAV:LENG? "{name}"') != block.length:
                return f"the waveform {name} has another length"
            for start, piece in block.split(POINTS_AT_ONCE):
                query = f'WLIS:WAV:DATA? "{name}",{start},{piece.length}'
                held = self.link.ask_block(query, 4 * piece.length)
                if held != b"".join(self._floats(piece, track)):
                    return f"the waveform {name} holds other samples"
        return None

    def _waveforms(self, part: Part) -> list[tuple[str, Block, OutputColumn]]:
        return [
            (waveform_name(part, number, track), block, track)
            for number, block in enumerate(self._blocks(part))
            for track in part.tracks
        ]

    def _plays_ours(self, port: int) -> bool:
        return any(map(OURS.fullmatch, self.link.ask_names(f"SOUR{port}:CASS?")))

    def _live_ports(self) -> list[int]:
        return list(filter(self._is_on, range(1, self.instrument.traits.outputs + 1)))

    def _is_on(self, port: int) -> bool:
        return self.link.ask_number(f"OUTP{port}:STAT?") != 0

    def _amplitude(self, track: OutputColumn) -> float:
        return round(2 * self._span(track), 12)

    def _floats(self, block: Block, track: OutputColumn) -> Iterator[bytes]:
        return samples(block, track, 1 / self.instrument.traits.full_scale, "<f4")


class PlainAwg5200(Awg5200):
    """An AWG5200 without the sequencer, whose holds are written out sample by sample.

    It is disarmed by making it listen to the unused trigger input B.
    """

    idle_output = "the first sample, while it waits for a trigger; 0 V if it is stopped"

    def arm(self, part: Part) -> None:
        self.link.send(*(f"SOUR{track.port}:TINP ATR" for track in part.tracks))

    def disarm(self, ports: Collection[int]) -> None:
        self.link.send(*(f"SOUR{port}:TINP BTR" for port in filter(self._plays_ours, ports)))

    def _blocks(self, part: Part) -> list[Block]:
        return [step.block for step in part.steps] or [held(part, part.codes.idle)]

    def _arrange(self, part: Part) -> None:
        self.link.send(*(f"SOUR{track.port}:TINP BTR" for track in part.tracks))

    def _trigger_flaw(self, part: Part) -> str | None:
        for track in part.tracks:
            if Setting(f"SOUR{track.port}:TINP", "ITR").is_met(self.link):
                return f"SOUR{track.port}:TINP? gives ITR, so output {track.port} plays by itself"
        return None

    def _settings(self, part: Part) -> list[Setting]:
        settings = super()._settings(part)
        for name, _, track in self._waveforms(part):
            source = f"SOUR{track.port}"
            settings += [
                Setting(f"{source}:CASS:WAV", f'"{name}"', query_header=f"{source}:CASS"),
                Setting(f"{source}:RMOD", "TRIG"),
            ]
        return settings

    def _memory(self, tracks: Sequence[OutputColumn]) -> Memory:
        return replace(super()._memory(tracks), max_steps=1, max_repeats=1)

    def _check_part(self, part: Part) -> None:
        if self.role.has_followers:
            raise UnreachableError(
                "without the sequencer (option SEQ), this unit cannot start others. "
                'Give another instrument trigger = "software".'
            )


def held(part: Part, row: Ints) -> Block:
    """The shortest block that holds a row of codes."""
    return Block.of(Segment.hold(row, part.memory.fitted(1)))


def waveform_name(part: Part, number: int, track: OutputColumn) -> str:
    return f"trapctl_{part.tag}_{track.port}_{number}"
