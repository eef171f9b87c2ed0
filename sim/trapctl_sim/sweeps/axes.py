"""One axis of a sweep: a key of the program or the setup, and the values that it takes."""

import json
import re
import tomllib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel

from trapctl import InputError, Program, Setup
from trapctl.errors import located

MAX_POINTS = 100_000
Target = Literal["program", "setup", "device"]
"""A key of the setup changes the lab for the compiler too; one of the device changes it unseen."""
Place = tuple[str | int, ...]
_DOCUMENTS: dict[Target, type[BaseModel]] = {"program": Program, "setup": Setup, "device": Setup}


@dataclass(frozen=True)
class Axis:
    key: str
    """In full, as in "program.step.1.ramp_us"."""
    values: tuple[Any, ...]
    """JSON values."""

    @classmethod
    def of(cls, key: str, values: Iterable[object] | str) -> Self:
        """Complete the key and check the values, which may be text as on the command line."""
        with located(key):
            listed = parse_values(values) if isinstance(values, str) else list(values)
            try:
                texts = [json.dumps(value, allow_nan=False, default=_plain) for value in listed]
            except (TypeError, ValueError):
                raise InputError("the values must be finite numbers, text or lists.") from None
            axis = cls(_full_key(key), tuple(map(json.loads, texts)))
            if not texts or len(set(axis.tags)) < len(texts):
                raise InputError("give at least one value, and each only once.")
            return axis

    @property
    def target(self) -> Target:
        return next(target for target in _DOCUMENTS if self.key.startswith(f"{target}."))

    @property
    def label(self) -> str:
        """The shortest form of the key."""
        return self.key.removeprefix("program.").removeprefix("setup.")

    @property
    def is_numeric(self) -> bool:
        return all(type(value) in (int, float) for value in self.values)

    @property
    def tags(self) -> list[str]:
        """Text that tells the values apart, and is the same for 1 and 1.0."""
        plain = (float(value) if type(value) is int else value for value in self.values)
        return [json.dumps(value, sort_keys=True) for value in plain]

    def places(self, document: BaseModel) -> list[Place]:
        """Where the key leads in `document.to_dict()`. Only a `*` leads to several places."""
        with located(self.label):
            return list(_places(document, self.key.split(".")[1:], ()))


def parse_values(text: str) -> list[Any]:
    """The values of `2,4,8`, `paper,tuned`, `FIRST:LAST:COUNT` or `FIRST:LAST:COUNT:log`."""
    text = text.strip().replace("−", "-")
    if ":" in text and re.match(r"[-+.\d]", text):
        return _range(text)
    try:
        return list(tomllib.loads(f"values = [{text}]")["values"])
    except tomllib.TOMLDecodeError:
        return [_single(word.strip()) for word in text.split(",") if word.strip()]


def _single(word: str) -> object:
    truth = {"true": True, "false": False}
    try:
        return float(word)
    except ValueError:
        return truth.get(word.lower(), word)


def _range(text: str) -> list[float]:
    try:
        start, stop, count = text.removesuffix(":log").split(":")
        first, last, number = float(start), float(stop), int(count)
    except ValueError:
        raise InputError(
            f"{text!r} is not a range. Write FIRST:LAST:COUNT, as in 2:8:4, or add :log."
        ) from None
    if not (2 <= number <= MAX_POINTS and np.isfinite(last - first)):
        raise InputError(f"a range needs finite ends, and a COUNT from 2 to {MAX_POINTS:,}.")
    if text.endswith(":log") and first * last <= 0:
        raise InputError("a logarithmic range cannot reach or cross zero.")
    if text.endswith(":log"):
        values = np.geomspace(first, last, number)
    else:
        values = np.linspace(first, last, number)
        values[np.abs(values) < 1e-14 * abs(last - first)] = 0
    # 0.3 and not 0.30000000000000004, so that a finer grid meets the points of a coarser one.
    rounded = [float(f"{value:.13g}") for value in values]
    return [int(value) if value.is_integer() and abs(value) < 1e9 else value for value in rounded]


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError


def _keys(model: type[BaseModel]) -> dict[str, str]:
    """A table's keys as files spell them, with the attribute behind each."""
    return {field.alias or name: name for name, field in model.model_fields.items()}


def _full_key(key: str) -> str:
    words = re.sub(r"\[(.*?)\]", r".\1", key.strip()).split(".")
    if words[0] in _DOCUMENTS and len(words) > 1:
        return ".".join(words)
    for target, model in _DOCUMENTS.items():
        if words[0] in _keys(model):
            return ".".join([target, *words])
    known = dict.fromkeys([*_keys(Program), *_keys(Setup)])
    if get_close_matches(words[0].lower(), known, n=1):
        raise _unknown(words[0], known)
    raise InputError(
        f"unknown key {words[0]!r}. Name the tables that lead to it too, as in step.1.theta_pi, "
        "ion.0.frequency_mhz or rf.amplitude_v."
    )


def _places(node: object, words: list[str], place: Place) -> Iterator[Place]:
    if not words:
        yield place
    elif isinstance(node, BaseModel):
        keys = _keys(type(node))
        if words[0] not in keys:
            raise _unknown(words[0], keys)
        yield from _places(getattr(node, keys[words[0]]), words[1:], (*place, words[0]))
    elif isinstance(node, tuple):
        yield from _places_in_list(node, words, place)
    elif node is None and not any(word.isdecimal() or word == "*" for word in words):
        yield (*place, *words)  # a table that the file leaves out
    else:
        raise InputError(f"{place[-1]} has no part {words[0]!r}. Vary it as a whole.")


def _places_in_list(entries: tuple[object, ...], words: list[str], place: Place) -> list[Place]:
    first = 0 if place[-1] == "ion" else 1  # as every message counts them
    numbers = [str(first + index) for index in range(len(entries))]
    if not entries:
        raise InputError(f"there is no {place[-1]} in the file. Add the one that is to vary.")
    if words[0] not in ("*", *numbers):
        raise InputError(
            f"there is no {place[-1]} {words[0]}. "
            f"Give a number from {numbers[0]} to {numbers[-1]}, or * for all."
        )
    found: list[Place] = []
    refusals = []
    for index, entry in enumerate(entries):
        if words[0] in ("*", numbers[index]):
            try:
                found += _places(entry, words[1:], (*place, index))
            except InputError as refusal:  # step.*.ramp_us passes over a wait
                refusals.append(refusal)
    if not found:
        raise refusals[0]
    return found


def _unknown(word: str, keys: Iterable[str]) -> InputError:
    guesses = get_close_matches(word.lower(), list(keys), n=1)
    hint = f"Did you mean {guesses[0]!r}?" if guesses else f"Choose from {', '.join(keys)}."
    return InputError(f"unknown key {word!r}. {hint}")
