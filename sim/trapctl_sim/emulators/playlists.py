"""The waveform list and the sequence list of an emulated Tektronix AWG5200."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf

import numpy as np

from trapctl.arrays import Floats
from trapctl_sim.emulators.instrument import Emulator
from trapctl_sim.emulators.scpi import LONGEST_BLOCK, ScpiError
from trapctl_sim.emulators.tree import Call, handles
from trapctl_sim.emulators.values import (
    Kind,
    Number,
    Value,
    array,
    choice,
    integer,
    keyword,
    quoted,
    string,
)

SHORTEST = 2400
LONGEST = 2 * 10**9
MOST_STEPS = 16383
MOST_REPEATS = 2**20
MOST_TRACKS = 8
_WAVEFORM, _SEQUENCE, _STEP = "WLISt:WAVeform", "SLISt:SEQuence", "SLISt:SEQuence:STEP@"
_INPUT = choice("OFF", "ATRigger", "BTRigger", "ITRigger")
_TARGET = Number(1, MOST_STEPS, whole=True, words=("NEXT", "FIRSt", "LAST", "END"))
_PROPERTIES: dict[str, tuple[Kind, Value]] = {
    "RCOunt": (Number(1, MOST_REPEATS, whole=True, words=("ONCE", "INFinite")), "ONCE"),
    "WINPut": (_INPUT, "OFF"),
    "EJINput": (_INPUT, "OFF"),
    "EJUMp": (_TARGET, "NEXT"),
    "GOTO": (_TARGET, "NEXT"),
}
_FLAG = choice("NCHange", "HIGH", "LOW", "TOGGle", "PULSe")
_LIMITS = {"LMINimum": SHORTEST, "LMAXimum": LONGEST, "GRANularity": 1}


@dataclass
class EmulatedStep:
    properties: dict[str, Value] = field(
        default_factory=lambda: {name: default for name, (_, default) in _PROPERTIES.items()}
    )
    waveforms: dict[int, str] = field(default_factory=dict)
    """The name of the waveform that each track plays in this step."""
    flags: dict[int, Value] = field(default_factory=dict)
    """What flag A does on each track in this step."""

    @property
    def repeats(self) -> float:
        count = self.properties["RCOunt"]
        return {"ONCE": 1, "INF": inf}[count] if isinstance(count, str) else count


@dataclass
class Playlist:
    length: int
    tracks: int
    steps: dict[int, EmulatedStep] = field(default_factory=lambda: defaultdict(EmulatedStep))
    jump_timing: Value = "END"

    def after(self, step: int, way: str) -> int | None:
        """Where GOTO or EJUMp leads from a step. None is the end."""
        target = self.steps[step].properties[way]
        places = {"NEXT": step + 1, "FIRS": 1, "LAST": self.length, "END": self.length + 1}
        place = places[target] if isinstance(target, str) else int(target)
        return place if place <= self.length else None


class Playlists(Emulator):
    """The commands under WLISt and SLISt."""

    has_sequencer = True

    def _power_on(self) -> None:
        self._waveforms: dict[str, Floats] = {}
        self._sequences: dict[str, Playlist] = {}

    def _removed(self, name: str) -> None:
        """React to the deletion of a waveform or a sequence."""

    def _waveform(self, argument: str) -> Floats:
        if (name := string(argument)) not in self._waveforms:
            raise ScpiError(-224, "no such waveform")
        return self._waveforms[name]

    def _sequence(self, argument: str) -> Playlist:
        if (name := string(argument)) not in self._sequences:
            raise ScpiError(-224, "no such sequence")
        return self._sequences[name]

    def _step(self, call: Call, count: int) -> EmulatedStep:
        sequence = self._sequence(call.take(count)[0])
        step, track = (*call.numbers, 1)[:2]
        if not (1 <= step <= sequence.length and 1 <= track <= sequence.tracks):
            raise ScpiError(-114)
        return sequence.steps[step]

    def _new_name(self, argument: str) -> str:
        name = string(argument)
        if not name or name in self._waveforms or name in self._sequences:
            raise ScpiError(-221, "the name is taken")
        return name

    @handles(f"{_WAVEFORM}:NEW")
    def _new_waveform(self, call: Call) -> None:
        name, points = call.take(2)
        length = integer(points, 1, LONGEST)
        if length + sum(map(len, self._waveforms.values())) > LONGEST:
            raise ScpiError(-225)
        self._waveforms[self._new_name(name)] = np.zeros(length, "<f4")

    @handles(f"{_WAVEFORM}:DATA", f"{_WAVEFORM}:DATA?")
    def _data(self, call: Call) -> bytes | None:
        name, *window = call.take(1, 3)
        samples = self._waveform(name)
        samples = samples[integer(window[0], 0, len(samples) - 1) if window else 0 :]
        samples = samples[: integer(window[1], 1, len(samples)) if window[1:] else None]
        if call.command.is_query:
            if samples.nbytes > LONGEST_BLOCK:
                raise ScpiError(-223)
            return samples.tobytes()
        values = array(call.command.block, (), "<f4", 1)
        if not 0 < len(values) <= len(samples) or (window[1:] and len(values) < len(samples)):
            raise ScpiError(-161, "the block has another length")
        samples[: len(values)] = values
        return None

    @handles(f"{_WAVEFORM}:LENGth?")
    def _length(self, call: Call) -> int:
        return len(self._waveform(*call.take(1)))

    @handles(*(f"{_WAVEFORM}:{name}?" for name in _LIMITS))
    def _waveform_limit(self, call: Call) -> int:
        return next(value for name, value in _LIMITS.items() if call.ends_in(name))

    @handles(f"{_WAVEFORM}:DELete", f"{_SEQUENCE}:DELete")
    def _delete(self, call: Call) -> None:
        (argument,) = call.take(1)
        shelf = self._waveforms if call.command.header.startswith(":W") else self._sequences
        for name in list(shelf) if keyword(argument, "ALL") else [string(argument)]:
            if name not in shelf:
                raise ScpiError(-224, "no such name")
            self._removed(name)
            del shelf[name]

    @handles("WLISt:LIST?")
    def _list(self, call: Call) -> str:
        return quoted(",".join(self._waveforms))

    @handles("WLISt:SIZE?", "SLISt:SIZE?")
    def _size(self, call: Call) -> int:
        return len(self._waveforms if call.command.header.startswith(":W") else self._sequences)

    @handles("WLISt:NAME?", "SLISt:NAME?")
    def _name(self, call: Call) -> str:
        names = [*(self._waveforms if call.command.header.startswith(":W") else self._sequences)]
        if not names:
            raise ScpiError(-222)
        return quoted(names[integer(call.take(1)[0], 1, len(names)) - 1])

    @handles(f"{_SEQUENCE}:NEW")
    def _new_sequence(self, call: Call) -> None:
        if not self.has_sequencer:
            raise ScpiError(-113, "option SEQ is not installed")
        name, steps, tracks = (*call.take(2, 3), "1")[:3]
        sequence = Playlist(integer(steps, 1, MOST_STEPS), integer(tracks, 1, MOST_TRACKS))
        self._sequences[self._new_name(name)] = sequence

    @handles(f"{_SEQUENCE}:LENGth?")
    def _sequence_length(self, call: Call) -> int:
        return self._sequence(*call.take(1)).length

    @handles(f"{_SEQUENCE}:STEP:MAX?")
    def _most_steps(self, call: Call) -> int:
        return MOST_STEPS

    @handles(f"{_SEQUENCE}:STEP:RCOunt:MAX?")
    def _most_repeats(self, call: Call) -> int:
        return MOST_REPEATS

    @handles(f"{_SEQUENCE}:TRACk:MAX?")
    def _most_tracks(self, call: Call) -> int:
        return MOST_TRACKS

    @handles(f"{_SEQUENCE}:EVENt:JTIMing", f"{_SEQUENCE}:EVENt:JTIMing?")
    def _jump_timing(self, call: Call) -> Value:
        name, *value = call.take(1 if call.command.is_query else 2)
        if value:
            self._sequence(name).jump_timing = choice("END", "IMMediate")(value[0])
        return self._sequence(name).jump_timing

    @handles(f"{_STEP}:TFLag@:AFLag", f"{_STEP}:TFLag@:AFLag?")
    def _flag(self, call: Call) -> Value:
        flags = self._step(call, 1 if call.command.is_query else 2).flags
        if not call.command.is_query:
            flags[call.numbers[1]] = _FLAG(call.command.arguments[1])
        return flags.get(call.numbers[1], "NCH")

    @handles(*(f"{_STEP}:{name}{ending}" for name in _PROPERTIES for ending in ("", "?")))
    def _property(self, call: Call) -> Value:
        properties = self._step(call, 1 if call.command.is_query else 2).properties
        name = next(filter(call.ends_in, _PROPERTIES))
        if name == "EJUMp" and properties["EJINput"] == "OFF":
            raise ScpiError(-221, "the step has no event input")
        if not call.command.is_query:
            properties[name] = _PROPERTIES[name][0](call.command.arguments[1])
        return properties[name]

    @handles(f"{_STEP}:TASSet@:WAVeform")
    def _assign_to_track(self, call: Call) -> None:
        step = self._step(call, 2)
        self._waveform(call.command.arguments[1])
        step.waveforms[call.numbers[1]] = string(call.command.arguments[1])

    @handles(f"{_STEP}:TASSet@?")
    def _track_asset(self, call: Call) -> str:
        return quoted(self._step(call, 1).waveforms.get(call.numbers[1], ""))
