"""An emulator's command tree: which method or stored setting a header leads to."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TypeVar

from trapctl_sim.emulators.scpi import Command, ScpiError
from trapctl_sim.emulators.values import Kind, Value, keyword, short_form

Reply = Value | bytes | None
Handler = TypeVar("Handler", bound=Callable[..., Reply])


@dataclass(frozen=True)
class StoredSetting:
    """A setting that a command stores and its query returns. `name` is how the code finds it."""

    pattern: str
    kind: Kind
    default: Value
    name: str = ""
    neutral: tuple[Value, ...] = ()
    """If given, any other value changes what an output plays, in a way that is not emulated."""


@dataclass(frozen=True)
class Call:
    """A command, with the numbers that follow the nodes of its header: 1 where there is none."""

    command: Command
    numbers: tuple[int, ...]

    @property
    def port(self) -> int:
        return self.numbers[0]

    def ends_in(self, node: str) -> bool:
        return keyword(self.command.header.rpartition(":")[2], node) is not None

    def take(self, least: int, most: int | None = None) -> tuple[str, ...]:
        """The arguments, if there are as many as there should be."""
        arguments = self.command.arguments
        if len(arguments) < least:
            raise ScpiError(-109)
        if len(arguments) > (least if most is None else most):
            raise ScpiError(-108)
        return arguments


def handles(*patterns: str) -> Callable[[Handler], Handler]:
    """Mark a method as what a header does.

    In a pattern, [ ] is optional, # is an output's number, and @ is any other number.
    """

    def mark(method: Handler) -> Handler:
        vars(method)["patterns"] = patterns
        return method

    return mark


@lru_cache(maxsize=4096)
def route(kind: type, header: str) -> tuple[StoredSetting | str, tuple[int, ...], list[int]]:
    """What a header leads to, the numbers in it, and those of them that name outputs."""
    for expression, marks, target in _tree(kind):
        if match := expression.fullmatch(header):
            numbers = tuple(int(digits or 1) for digits in match.groups())
            return (
                target,
                numbers,
                [n for n, mark in zip(numbers, marks, strict=True) if mark == "#"],
            )
    raise ScpiError(-113)


@cache
def _tree(kind: type) -> list[tuple[re.Pattern[str], list[str], StoredSetting | str]]:
    routes: list[tuple[str, StoredSetting | str]] = [
        (pattern, name)
        for name in dir(kind)
        for pattern in getattr(getattr(kind, name), "patterns", ())
    ]
    routes += [(one.pattern + ending, one) for one in vars(kind)["STORED"] for ending in ("", "?")]
    return [(_compile(pattern), re.findall("[#@]", pattern), target) for pattern, target in routes]


def _compile(pattern: str) -> re.Pattern[str]:
    def node(match: re.Match[str]) -> str:
        forms = f"(?:{match[1].upper()}|{short_form(match[1])})"
        return ":" + forms + (r"(\d*)" if match[2] else "")

    if pattern.startswith("*"):
        return re.compile(re.escape(pattern))
    nodes = re.sub(r":?([A-Za-z]+)([#@]?)", node, pattern.replace("?", r"\?"))
    return re.compile(nodes.replace("[", "(?:").replace("]", ")?"))
