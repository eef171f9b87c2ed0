"""Pydantic's validation errors, reworded to name the place in the user's file and the remedy."""

from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from trapctl.files.key_units import unit_of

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
            return f"unknown key {key!r}. {_hint(str(key), len(problem['loc']) > 1, model)}"
        case "missing":
            return _missing(key) if isinstance(key, str) else "too few entries"
        case "union_tag_not_found":
            return f"the key {context['discriminator']} is missing"
        case "union_tag_invalid":
            name = context["discriminator"].strip("'")
            return f"unknown {name} {context['tag']!r}. Choose from {context['expected_tags']}"
        case "value_error":
            return str(context["error"])
    message = problem["msg"].removeprefix("Input ").removeprefix("Tuple ")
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


def _hint(key: str, nested: bool, model: type[BaseModel]) -> str:
    """What to do about an unknown key."""
    if nested and key in _own_keys(model):
        return "It belongs at the top of the file, above the first [table]."
    kinds_of_file: Sequence[type[BaseModel]] = model.__mro__[1].__subclasses__()
    for other in kinds_of_file:
        if not nested and key in _own_keys(other):
            return (
                f"It belongs in a {other.__name__}, and this file is read as a {model.__name__}. "
                "Check that you gave the right file."
            )
    guesses = get_close_matches(key.lower(), set(_keys(model)) - {key}, n=1)
    return _HINTS.get(key) or (f"Did you mean {guesses[0]!r}?" if guesses else "Remove it.")


def _own_keys(model: type[BaseModel]) -> list[str]:
    return [field.alias or name for name, field in model.model_fields.items()]


def _keys(annotation: Any) -> Iterator[str]:
    """Every key that a model, or a model inside it, accepts."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield from _own_keys(annotation)
        for field in annotation.model_fields.values():
            yield from _keys(field.annotation)
    for argument in get_args(annotation):
        yield from _keys(argument)
