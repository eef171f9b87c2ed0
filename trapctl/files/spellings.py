"""Keys and choices as people type them: `BeamSplitter`, `frequency_MHz`, `filter = "none"`.

A spelling is taken if it differs from exactly one of ours in case, spaces, hyphens or underscores.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel


@dataclass(frozen=True)
class Expected:
    """What may stand at one place of a document, over all the alternatives of its type."""

    choices: tuple[str, ...]
    tables: tuple[type[BaseModel], ...]


def respelled(data: Any, model: type[BaseModel]) -> Any:
    """`data`, the keys of a `model`, in our own spelling. What is not understood stays as it is."""
    return _respelled(data, Expected((), (model,)))


def _respelled(value: Any, expected: Expected) -> Any:
    if not (expected.choices or expected.tables):
        return value
    if isinstance(value, list | tuple):
        return [_respelled(entry, expected) for entry in value]
    keys = expected_by_key(expected.tables)
    if isinstance(value, str):
        if "kind" in keys:  # the bare name of a kind stands for its table
            return _respelled({"kind": value}, expected)
        return _meant(value, expected.choices)
    if not isinstance(value, Mapping):
        return value
    table = {}
    for written, entry in value.items():
        key = written if written in keys else _meant(str(written), keys)
        if key != written and (key in value or key in table):
            key = written
        table[key] = _respelled(entry, keys[key]) if key in keys else entry
    return table


def _meant(written: str, known: Iterable[str]) -> str:
    matches = {name for name in known if plain(name) == plain(written)}
    # In "mHz" the case does matter: it may mean millihertz.
    return matches.pop() if len(matches) == 1 and "mHz" not in written else written


@cache
def plain(name: str) -> str:
    """What is left of `name` without its case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", name).casefold()


@cache
def expected_by_key(tables: tuple[type[BaseModel], ...]) -> dict[str, Expected]:
    """What each key of any of these tables may hold."""
    types: dict[str, list[Any]] = defaultdict(list)
    for table in tables:
        for name, field in table.model_fields.items():
            for key in {name, field.alias or name}:
                types[key] += _alternatives(field.annotation)
    return {key: _expected(alternatives) for key, alternatives in types.items()}


def _expected(alternatives: list[Any]) -> Expected:
    if str in alternatives:  # a name or a path, which is the user's to spell
        return Expected((), ())
    choices = (one for one in alternatives if isinstance(one, str))
    tables = (one for one in alternatives if isinstance(one, type) and issubclass(one, BaseModel))
    return Expected(tuple(choices), tuple(dict.fromkeys(tables)))


def _alternatives(annotation: Any) -> Iterator[Any]:
    """The classes and literal values in a type, through its unions, lists and annotations."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is None:
        yield annotation
    elif origin is Literal:
        yield from arguments
    else:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _alternatives(argument)
