"""Tektronix AWG5200 with the sequencer option.

The sequence rests in an endless first step, which a forced trigger B leaves for the second. That
waits for trigger A. The last step leads back to the first, so that the instrument disarms itself.
A waveform that ends at other voltages parks in another endless step. Each stair of its way back is
one more, left by trigger B. So a rack keeps its instruments in step, and any process can tell from
the number of the step where the outputs are.
"""

import time
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from trapctl.errors import DeviceError, UnreachableError
from trapctl.hardware.sequencing import Block, Memory
from trapctl_drivers.visa.awg5200 import OURS, Awg5200, held, waveform_name
from trapctl_drivers.visa.driver import OutputColumn, Part
from trapctl_drivers.visa.settings import Setting, first_unmet

_RESTING, _WAITING = 1, 2
_WAITS_FOR_TRIGGER = 1
"""The answer to AWGC:RST? while the instrument waits for a trigger."""


@dataclass(frozen=True)
class _Row:
    """A step of the sequence."""

    block: Block
    repeats: int | str = 1
    waits: bool = False
    jump: int | None = None
    """The step to which trigger B leads."""


class SequencedAwg5200(Awg5200):
    """An AWG5200 with option SEQ, which repeats holds and can follow a way back."""

    idle_output = "the idle voltages, from an endless sequence step; 0 V if it is stopped"
    steps_back = True

    def arm(self, part: Part) -> None:
        self.link.send("TRIG:IMM BTR")
        self._wait_for(part.tracks[0].port, lambda step: step == _WAITING)

    def disarm(self, ports: Collection[int]) -> None:
        port = min(ports)
        if not (self._runs_ours(port) and self._is_waiting(port)):
            return
        self.link.finish("TRIG:IMM BTR")
        # The manual leaves open whether an event leaves a step that has not begun to play.
        if self._is_waiting(port):
            self.link.send(*(f"SOUR{one}:JUMP:FORC {_RESTING}" for one in ports))
        self._wait_for_rest(port)

    def has_missed_trigger(self, part: Part) -> bool:
        return self._is_waiting(part.tracks[0].port)

    def stairs_left(self, ports: Collection[int]) -> int:
        port = min(ports)
        return self._stairs_from(port, self._wait_for_rest(port)) if self._runs_ours(port) else 0

    def step_back(self, ports: Collection[int]) -> int:
        port = min(ports)
        step = self._step(port)
        self.link.send("TRIG:IMM BTR")
        return self._stairs_from(port, self._wait_for_rest(port, left_behind=step))

    def _blocks(self, part: Part) -> list[Block]:
        return list(dict.fromkeys(row.block for row in _rows(part)))

    def _arrange(self, part: Part) -> None:
        count = int(self.link.ask_number("SLIS:SIZE?"))
        present = [self.link.ask(f"SLIS:NAME? {n}").strip('"') for n in range(1, count + 1)]
        self.link.send(*(f'SLIS:SEQ:DEL "{name}"' for name in filter(OURS.fullmatch, present)))
        self.link.send(f"SLIS:SEQ:NEW {_name(part)},{len(_rows(part))},{len(part.tracks)}")
        for settings in self._row_settings(part):
            self.link.send_together(setting.command for setting in settings)

    def _settings(self, part: Part) -> list[Setting]:
        assets = (f"SOUR{track.port}:CASS" for track in part.tracks)
        settings = [
            *(
                Setting(f"{asset}:SEQ", f"{_name(part)},{number}", query_header=asset)
                for number, asset in enumerate(assets, 1)
            ),
            # An endless step has no end for a jump to wait for.
            Setting("SLIS:SEQ:EVEN:JTIM", "IMM", _name(part)),
            *super()._settings(part),
        ]
        if self.role.has_followers:
            # A flag has no connector of its own.
            settings += [
                Setting("AUX1:SOUR", "AFL"),
                Setting("AUX1:SOUR:CMAP", part.tracks[0].port),
            ]
        return settings

    def _row_settings(self, part: Part) -> Iterator[list[Setting]]:
        rows, name = _rows(part), _name(part)
        numbers = {block: number for number, block in enumerate(self._blocks(part))}
        for number, row in enumerate(rows, 1):
            step = f"SLIS:SEQ:STEP{number}"
            values = {
                "RCO": "ONCE" if row.repeats == 1 else row.repeats,
                "WINP": "ATR" if row.waits else "OFF",
                "EJIN": "BTR" if row.jump else "OFF",
                "GOTO": "FIRS" if number == len(rows) else "NEXT",
                # A flag starts the followers. A marker would cost the DAC a bit.
                "TFL1:AFL": "PULS" if row.waits and self.role.has_followers else "NCH",
            }
            if row.jump:  # a step with no event has no target either
                values["EJUM"] = row.jump
            settings = [Setting(f"{step}:{key}", value, name) for key, value in values.items()]
            for place, track in enumerate(part.tracks, 1):
                asset = f"{step}:TASS{place}"
                waveform = waveform_name(part, numbers[row.block], track)
                settings.append(Setting(f"{asset}:WAV", f'"{waveform}"', name, asset))
            yield settings

    def _read_back(self, part: Part) -> str | None:
        settings = (setting for row in self._row_settings(part) for setting in row)
        return first_unmet(self.link, settings) or super()._read_back(part)

    def _memory(self, tracks: Sequence[OutputColumn]) -> Memory:
        repeats = int(self.link.ask_number("SLIS:SEQ:STEP:RCO:MAX?"))
        return replace(super()._memory(tracks), max_repeats=max(repeats, 1))

    def _check_part(self, part: Part) -> None:
        steps, most = len(_rows(part)), int(self.link.ask_number("SLIS:SEQ:STEP:MAX?"))
        if steps > most:
            raise UnreachableError(
                f"the sequence needs {steps} steps, and this unit has {most}. "
                "Shorten the program, or raise idle_step_v under [limits]."
            )

    def _sequence_on(self, port: int) -> str:
        names = self.link.ask_names(f"SOUR{port}:CASS?")
        return f'"{next(filter(OURS.fullmatch, names))}"'

    def _wait_for_rest(self, port: int, left_behind: str = "") -> int:
        """The endless step at which the sequence comes to rest, other than one just left."""
        name = self._sequence_on(port)

        def is_new_and_endless(step: int) -> bool:
            endless = Setting(f"SLIS:SEQ:STEP{step}:RCO", "INF", name)
            return str(step) != left_behind and endless.is_met(self.link)

        return self._wait_for(port, is_new_and_endless)

    def _stairs_from(self, port: int, step: int) -> int:
        if step == _RESTING:
            return 0
        return int(self.link.ask_number(f"SLIS:SEQ:LENG? {self._sequence_on(port)}")) - step + 1

    def _is_waiting(self, port: int) -> bool:
        """Whether output `port` waits for its trigger.

        The run state alone could be another output's.
        """
        waits = self.link.ask_number("AWGC:RST?") == _WAITS_FOR_TRIGGER
        return waits and self._step(port) == str(_WAITING)

    def _step(self, port: int) -> str:
        return self.link.ask(f"SOUR{port}:SCST?").strip('"')

    def _runs_ours(self, port: int) -> bool:
        return self.link.ask_number("AWGC:RST?") != 0 and self._plays_ours(port)

    def _wait_for(self, port: int, is_wanted: Callable[[int], bool]) -> int:
        """Follow the sequence for as long as it moves on, until it is at a wanted step."""
        first_seen: dict[str, float] = {}
        while True:
            step = self._step(port)
            if step.isdecimal() and is_wanted(int(step)):
                return int(step)
            if time.monotonic() - first_seen.setdefault(step, time.monotonic()) > self.link.timeout:
                raise DeviceError(f"its sequence is stuck at step {step[:20]}. Upload again.")
            time.sleep(0.002)


def _rows(part: Part) -> list[_Row]:
    rows = [_Row(held(part, part.codes.idle), "INF", jump=_WAITING if part.steps else None)]
    rows += [_Row(step.block, step.repeats) for step in part.steps]
    if part.steps:
        rows[1] = replace(rows[1], waits=True, jump=_RESTING)
        for number, stair in enumerate(part.stairs, 1):
            jump = len(rows) + 2 if number < len(part.stairs) else _RESTING
            rows.append(_Row(held(part, stair), "INF", jump=jump))
    return rows


def _name(part: Part) -> str:
    return f'"trapctl_{part.tag}"'
