"""The kinds of value that SCPI commands take, each read as strictly as an instrument does."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, isfinite

import numpy as np

from trapctl.arrays import Floats
from trapctl_sim.emulators.scpi import ScpiError

Value = float | str
Kind = Callable[[str], Value]
"""Turns an argument into its value, or raises a `ScpiError`."""

_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)", re.I | re.A)
_UNITS = {"": 1.0, "V": 1.0, "VPP": 1.0, "MV": 1e-3, "HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6}
_UNITS |= {"S": 1.0, "MS": 1e-3, "US": 1e-6, "NS": 1e-9}


def short_form(word: str) -> str:
    """The short form of a SCPI keyword, such as "SOUR" for "SOURce"."""
    return "".join(letter for letter in word if not letter.islower())


def keyword(argument: str, *words: str) -> str | None:
    """The short form of the word that `argument` spells, in either form and any case."""
    for word in words:
        if argument.upper() in (word.upper(), short_form(word)):
            return short_form(word)
    return None


def number(argument: str) -> float:
    match = _NUMBER.fullmatch(argument)
    if match is None or match[2].upper() not in _UNITS:
        raise ScpiError(-104)
    value = float(match[1]) * _UNITS[match[2].upper()]
    if not isfinite(value):
        raise ScpiError(-222)
    return value


@dataclass(frozen=True)
class Number:
    """A number in a range. INFinity is one if `endless`, and `words` may stand in its place."""

    low: float
    high: float
    whole: bool = False
    endless: bool = False
    words: tuple[str, ...] = ()

    def __call__(self, argument: str) -> Value:
        return keyword(argument, *self.words) or self.read(argument)

    def read(self, argument: str) -> float:
        if end := keyword(argument, "MINimum", "MAXimum"):
            return self.low if end == "MIN" else self.high
        if self.endless and keyword(argument, "INFinity", "INFinite"):
            return inf
        value = round(number(argument)) if self.whole else number(argument)
        if not self.low <= value <= self.high:
            raise ScpiError(-222)
        return value


def integer(argument: str, low: int, high: int) -> int:
    return int(Number(low, high, whole=True).read(argument))


@dataclass(frozen=True)
class Choice:
    """One of some keywords."""

    words: tuple[str, ...]

    def __call__(self, argument: str) -> str:
        if (word := keyword(argument, *self.words)) is None:
            raise ScpiError(-224)
        return word


def choice(*words: str) -> Choice:
    return Choice(words)


def switch(argument: str) -> int:
    return int(word == "ON" if (word := keyword(argument, "ON", "OFF")) else number(argument) != 0)


def string(argument: str) -> str:
    quote = argument[0]
    if quote not in "\"'":
        raise ScpiError(-104, "expected a string in quotes")
    return argument[1:-1].replace(2 * quote, quote)


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def text(argument: str) -> str:
    """A string, kept as a query gives it back."""
    return quoted(string(argument))


def array(block: bytearray | None, listed: Sequence[str], dtype: str, limit: float) -> Floats:
    """Samples within ± `limit`, from a block of the given type or from a list of numbers."""
    if block is None:
        values = np.array([number(argument) for argument in listed])
    elif listed or len(block) % np.dtype(dtype).itemsize:
        raise ScpiError(-161)
    else:
        values = np.frombuffer(block, dtype)
    if not (-limit <= values.min(initial=0) and values.max(initial=0) <= limit):
        raise ScpiError(-222)
    return values
