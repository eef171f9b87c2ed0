"""Tables of the keys that users write, made from the `Spec` classes that read them.

A key's meaning is the docstring below its field, its default and its range are those of the field,
and its unit is the end of its name. So each of these facts is written once, in the class.
"""

import ast
import inspect
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, Literal, get_args, get_origin

import tomlkit
from pydantic.fields import FieldInfo

from trapctl.files.key_units import unit_of
from trapctl.files.spec import Spec

_TAGS = ("gate", "kind")
"""The keys that choose among the kinds of a table. They head its section, and get no row."""
_NO_REAL_BOUND = 1e5
"""A bound as large as this only catches a wrong unit, and is not worth a sentence."""
_MOST_REPEATS = 2
"""A key that more kinds than this have in common is described once, ahead of them all."""


def specs_in(annotation: Any) -> list[type[Spec]]:
    """The `Spec` classes that a type allows, however deep in unions and lists they stand."""
    if inspect.isclass(annotation) and issubclass(annotation, Spec):
        return [annotation]
    return [spec for part in get_args(annotation) for spec in specs_in(part)]


def key_table(spec: type[Spec], names: Iterable[str] | None = None) -> str:
    """The Markdown table of the fields of `spec` with these `names`, by default all of them."""
    return _table((spec, name) for name in (_own_first(spec) if names is None else names))


def kind_sections(kinds: Sequence[type[Spec]]) -> str:
    """A section for each kind of a table, such as each step, after the keys that many share."""
    uses = Counter((_definer(kind, name), name) for kind in kinds for name in _own_first(kind))
    shared = [field for field, count in uses.items() if count > _MOST_REPEATS]
    parts = ["### Keys that several kinds share", _table(shared)] if shared else []
    for kind in kinds:
        names = _own_first(kind)
        own = [name for name in names if (_definer(kind, name), name) not in shared]
        others = ", ".join(f"`{name}`" for name in names if name not in own)
        parts += [f"### {_heading(kind)}", _plain(kind.__doc__ or "")]
        parts += [key_table(kind, own)] if own else []
        parts += [f"It takes these shared keys: {others}."] if others else []
    return "\n\n".join(parts)


def meaning(spec: type[Spec], name: str) -> str:
    """The docstring of a field of `spec`, or an empty string if it has none."""
    return _field_docstrings(_definer(spec, name)).get(name, "")


def _own_first(spec: type[Spec]) -> list[str]:
    """The names of the fields of `spec`, with those that it inherits last."""
    names = [name for name in spec.model_fields if name not in _TAGS]
    return sorted(names, key=lambda name: spec.__mro__.index(_definer(spec, name)))


def _definer(spec: type[Spec], name: str) -> type[Spec]:
    return next(base for base in spec.__mro__ if name in inspect.get_annotations(base))


@cache
def _field_docstrings(spec: type[Spec]) -> dict[str, str]:
    (definition,) = ast.parse(inspect.getsource(spec)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): ast.literal_eval(below.value)
        for field, below in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def _heading(kind: type[Spec]) -> str:
    """What chooses this kind in a file: the value of its tag, or else its leading key."""
    tags = [kind.model_fields[tag] for tag in _TAGS if tag in kind.model_fields]
    names = get_args(tags[0].annotation) if tags else list(kind.model_fields)[:1]
    return " and ".join(f"`{name}`" for name in names)


def _table(fields: Iterable[tuple[type[Spec], str]]) -> str:
    rows = ["| Key | Unit | Default | Meaning |", "|---|---|---|---|"]
    for spec, name in fields:
        field = spec.model_fields[name]
        key = field.alias or name
        text = _plain(" ".join([meaning(spec, name), *_allowed(field, meaning(spec, name))]))
        rows.append(f"| `{key}` | {unit_of(key)} | {_default(field)} | {text} |")
    return "\n".join(rows)


def _default(field: FieldInfo) -> str:
    """The default as a file would state it. None is left blank, since the meaning explains it."""
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, Spec):
        tag = {key: getattr(value, key) for key in _TAGS if hasattr(value, key)}
        keys = tag | value.model_dump(mode="json", exclude_unset=True)
        value = tomlkit.inline_table()
        value.update(keys)
    return "" if value in (None, (), {}) else f"`{tomlkit.item(value).as_string()}`"


def _allowed(field: FieldInfo, text: str) -> Iterator[str]:
    """Sentences on the field's choices, unless `text` names them all, and on its range."""
    parts = list(_parts(field.annotation))
    choices = [value for part in parts if get_origin(part) is Literal for value in get_args(part)]
    written = [tomlkit.item(value).as_string() for value in choices]
    if len(written) > 1 and not all(choice in text for choice in written):
        *others, last = (f"`{choice}`" for choice in written)
        yield f"It may be {', '.join(others)} or {last}."
    rules = [*field.metadata, *(rule for part in parts for rule in getattr(part, "metadata", ()))]
    lowest = max((rule.ge for rule in rules if hasattr(rule, "ge")), default=0)
    highest = min((rule.le for rule in rules if hasattr(rule, "le")), default=_NO_REAL_BOUND)
    if highest < _NO_REAL_BOUND and lowest:
        yield f"It lies from {lowest:g} to {highest:g}."
    elif highest < _NO_REAL_BOUND:
        yield f"It is at most {highest:g}."
    elif lowest > 0:
        yield f"It is at least {lowest:g}."


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for part in get_args(annotation):
        yield from _parts(part)


def _plain(docstring: str) -> str:
    """A docstring on one line, with the signs of its formulas kept from being read as Markdown."""
    return " ".join(docstring.split()).replace("|", r"\|").replace("*", r"\*")
