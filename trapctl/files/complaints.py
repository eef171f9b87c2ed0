"""Pydantic's validation errors, reworded to name the place in the user's file and the remedy."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from trapctl.files.key_units import unit_of
from trapctl.files.kinds import kind_with_keys
from trapctl.files.spellings import expected_by_key

# Ions count from 0, as they do in a program. Every other list counts from 1.
_FIRST_INDEX = {"ion": 0}
_LISTS = ("ion", "site")
"""The lists of tables that a file cannot do without."""
_HINTS = {"y_um": "Remove it: the height comes from the trap."}


def describe(error: ValidationError, data: Mapping[str, Any], model: type[BaseModel]) -> str:
    """One message for the first thing that is wrong with `data`."""
    problems = error.errors(include_url=False)
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    problem = next((p for p in problems if p["type"] == "extra_forbidden"), problems[0])
    about_key = problem["type"] in ("extra_forbidden", "missing")
    place = _place(problem["loc"][:-1] if about_key else problem["loc"], data)
    cause = (_brackets(problem, place) or _cause(problem, model)).rstrip(".")
    ending = "" if cause.endswith("?") else "."
    return f"{place}: {cause}{ending}" if place else f"{cause}{ending}"


def _place(location: Sequence[int | str], data: Any) -> str:
    """Follow `location` through the data, passing over the tags that pydantic adds for unions."""
    words: list[str] = []
    for key in location:
        if isinstance(data, Mapping) and key in data:
            words.append(str(key))
        elif isinstance(data, list | tuple) and isinstance(key, int) and key < len(data):
            label = "" if isinstance(data[key], Mapping) else " entry"
            words[-1] += f"{label} {key + _FIRST_INDEX.get(words[-1], 1)}"
        else:
            continue
        data = data[key]
    return ", ".join(words)


def _brackets(problem: ErrorDetails, place: str) -> str:
    """The remedy for a table in the wrong number of brackets, or "" for any other problem."""
    given = problem["input"]
    name = ".".join(word.split()[0] for word in place.split(", ") if word)
    if problem["type"] == "tuple_type" and isinstance(given, Mapping):
        return f"this is a list of tables. Write [[{name}]] above each, in double brackets"
    is_tables = isinstance(given, list) and given and isinstance(given[0], Mapping)
    if problem["type"] in ("model_type", "model_attributes_type") and is_tables:
        return f"there is only one such table. Write [{name}], in single brackets"
    return ""


def _cause(problem: ErrorDetails, model: type[BaseModel]) -> str:
    context = problem.get("ctx", {})
    key = problem["loc"][-1] if problem["loc"] else ""
    match problem["type"]:
        case "extra_forbidden":
            return f"unknown key {key!r}. {_hint(str(key), problem['loc'][:-1], model)}"
        case "missing":
            return _missing(key) if isinstance(key, str) else "too few entries"
        case "union_tag_not_found":
            return f"the key {context['discriminator']} is missing"
        case "union_tag_invalid":
            name = context["discriminator"].strip("'")
            return f"unknown {name} {context['tag']!r}. Choose from {context['expected_tags']}"
        case "value_error":
            return str(context["error"])
    message = problem["msg"].removeprefix("Input ").removeprefix("Tuple ").removeprefix("String ")
    message = message.replace("a valid tuple", "a list").replace(" after validation", "")
    shown = problem["input"]
    if isinstance(shown, Mapping | list):
        return message
    out_of_range = problem["type"].startswith(("less_than", "greater_than"))
    unit = unit_of(str(key)) if out_of_range else ""
    return f"{message}, not {shown!r}" + f". This key is in {unit}" * bool(unit)


def _missing(key: str) -> str:
    remedy = f"Add a table [[{key}]] for each {key}" if key in _LISTS else "Add it"
    return f"the key {key!r} is missing. {remedy}"


def _hint(key: str, location: Sequence[int | str], model: type[BaseModel]) -> str:
    """What to do about an unknown `key` in the table at `location` of a `model`."""
    if location and key in own_keys(model):
        return "It belongs at the top of the file, above the first [table]."
    if not location and (kind := kind_with_keys({key})):
        return f"It belongs in {kind}, which is a file of its own."
    if key in _HINTS:
        return _HINTS[key]
    known = [*dict.fromkeys(k for table in _tables_at(location, model) for k in own_keys(table))]
    longer = [name for name in known if name.startswith(f"{key.lower()}_")]
    if guesses := longer or get_close_matches(key.lower(), known, n=1):
        return f"Did you mean {' or '.join(map(repr, guesses))}?"
    return f"The keys here are {', '.join(known)}." if known else "Remove it."


def own_keys(model: type[BaseModel]) -> list[str]:
    """The keys of `model` itself, as a file spells them."""
    return [field.alias or name for name, field in model.model_fields.items()]


def _tables_at(location: Sequence[int | str], model: type[BaseModel]) -> Sequence[type[BaseModel]]:
    """The classes that the table at `location` of a `model` may have.

    Besides keys and indices, a location holds the tag by which pydantic has chosen from a union.
    That is a class's name, or the value of its `gate` or `kind`.
    """
    tables: Sequence[type[BaseModel]] = (model,)
    for part in map(str, location):
        tagged = [table for table in tables if part in _tags(table)]
        if tagged and len(tables) > 1:
            tables = tagged
        elif part in (keys := expected_by_key(tuple(tables))):
            tables = keys[part].tables
    return tables


def _tags(table: type[BaseModel]) -> set[str]:
    keys = expected_by_key((table,))
    return {table.__name__}.union(*(keys[key].choices for key in ("gate", "kind") if key in keys))
