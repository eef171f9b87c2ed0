"""One channel of an emulated Keysight Trueform: its waveforms and sequences, and its state."""

import csv
import re
from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Floats
from trapctl.hardware.sequencing import Memory
from trapctl_sim.emulators.scpi import ScpiError
from trapctl_sim.emulators.values import choice, integer

DEFAULT = r"INT:\BUILTIN\EXP_RISE.ARB"
MOST_STEPS = 512
_NAME = re.compile(r"[A-Z][A-Z0-9_]{0,11}")
_PLAY = choice("ONCE", "ONCEWAITTRIG", "REPEAT", "REPEATINF", "REPEATTILTRIG")
_MARKER = choice("MAINTAIN", "LOWATSTART", "HIGHATSTART", "HIGHATSTARTGOLOW")


@dataclass(frozen=True)
class ArbStep:
    samples: Floats
    repeats: int
    play: str
    marker: str

    @property
    def waits(self) -> bool:
        return self.play not in ("ONCE", "REPEAT")


class Arbs:
    """Samples are kept on the scale from −1 to 1."""

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self.waveforms: dict[str, Floats] = {DEFAULT: 1 - 2 * np.exp(-np.linspace(0, 10, 250))}
        self.sequences: dict[str, list[ArbStep]] = {}
        self._extremes: dict[str, tuple[float, float]] = {}

    @property
    def free(self) -> int:
        page = self._memory.page
        loaded = (samples for name, samples in self.waveforms.items() if name != DEFAULT)
        return self._memory.samples + 2 * page - sum(-(-len(one) // page) * page for one in loaded)

    def samples(self, name: str) -> Floats:
        """The samples of the waveform `name`, or of all steps of the sequence of that name."""
        if name in self.sequences:
            return np.concatenate([step.samples for step in self.sequences[name]])
        if name not in self.waveforms:
            raise ScpiError(785)
        return self.waveforms[name]

    def extremes(self, name: str) -> tuple[float, float]:
        """The lowest and the highest of the `samples`."""
        if name not in self._extremes:
            samples = self.samples(name)
            self._extremes[name] = float(samples.min()), float(samples.max())
        return self._extremes[name]

    def add(self, name: str, samples: Floats) -> None:
        self._check_new(name)
        if len(samples) < self._memory.min_length:
            raise ScpiError(-222, f"at least {self._memory.min_length} points")
        if len(samples) > self.free:
            raise ScpiError(781)
        self.waveforms[name] = samples

    def add_sequence(self, description: str) -> None:
        try:
            name, *fields = (field.strip().upper() for field in next(csv.reader([description])))
        except (csv.Error, ValueError):
            raise ScpiError(-161) from None
        self._check_new(name)
        if not fields or len(fields) % 5:
            raise ScpiError(-161, "a step has five fields")
        steps = [self._step(*fields[start : start + 5]) for start in range(0, len(fields), 5)]
        if len(steps) + sum(map(len, self.sequences.values())) > MOST_STEPS:
            raise ScpiError(-223, f"at most {MOST_STEPS} steps")
        self.sequences[name] = steps

    def _step(self, name: str, count: str, play: str, marker: str, point: str) -> ArbStep:
        if name not in self.waveforms:
            raise ScpiError(785)
        samples = self.waveforms[name]
        integer(point, 4, len(samples) - 3)
        repeats = integer(count, 1, self._memory.max_repeats) if play == "REPEAT" else 1
        return ArbStep(samples, repeats, str(_PLAY(play)), str(_MARKER(marker)))

    def _check_new(self, name: str) -> None:
        if not _NAME.fullmatch(name):
            raise ScpiError(-224, "a name is a letter and up to 11 letters, digits or underscores")
        if name in self.waveforms or name in self.sequences:
            raise ScpiError(786)


@dataclass
class ArbChannel:
    """The levels are volts into an open circuit."""

    arbs: Arbs
    selected: str = DEFAULT
    step: int = 0
    """The step at which a sequence is waiting."""
    amplitude: float = 0.2
    offset: float = 0.0

    @property
    def steps(self) -> list[ArbStep]:
        return self.arbs.sequences.get(self.selected, [])

    def advance(self, start: int) -> list[ArbStep]:
        """Play from step `start` up to and including the next one that waits."""
        played = []
        for place in range(start, start + len(self.steps)):
            self.step = place % len(self.steps)
            played.append(self.steps[self.step])
            if played[-1].waits:
                break
        return played


def name_in(argument: str) -> str:
    """Names come with or without quotes, in any case."""
    return argument.strip("\"'").upper()
