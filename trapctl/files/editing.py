"""Changing some keys of a user's TOML file, and keeping its comments, order and spelling."""

from collections.abc import Mapping, MutableMapping, MutableSequence
from pathlib import Path
from typing import Any

import tomlkit

from trapctl.files.atomic import write_text
from trapctl.files.spec import Document, toml_text
from trapctl.files.spellings import plain

_PATH_KEYS = ("file", "files", "levels", "calibration")
"""The keys of programs and setups that name other files."""


def save_like(new: Document, path: str | Path, source: str | Path | None) -> None:
    """Save a program or a setup as a copy of `source`, in which only the keys that differ change.

    Args:
        new: What is to be saved.
        path: The file to write, all or nothing. The paths in it stay valid from its folder.
        source: The TOML file that `new` was made from. Without one, the file gets the keys that
            were given when `new` was made.
    """
    write_text(path, text_like(new, path, source))


def text_like(new: Document, path: str | Path, source: str | Path | None) -> str:
    """The text that `save_like` would write into `path`, for a caller that adds comments."""
    given = new.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if source is None:
        return tomlkit.dumps(given)
    source, old = Path(source), new.load(source)
    document = tomlkit.parse(toml_text(source))
    if Path(path).parent.resolve() != source.parent.resolve():
        _make_paths_absolute(document, source.parent.absolute())
    _update(document, old.to_dict(), new.to_dict(), given)
    return document.as_string()


def _update(
    table: MutableMapping[str, Any],
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    given: Mapping[str, Any],
) -> None:
    """Write into `table` the keys that differ from `old` to `new`, as deep down as they differ.

    `given` is `new` without the defaults that nobody stated. What is added is written from it.
    """
    for key in {**old, **new}:
        before, after, name = old.get(key), new.get(key), _as_written(key, table)
        written, stated = table.get(name), given.get(key, after)
        if before == after:
            continue
        if after is None:
            table.pop(name, None)
        elif _are_tables(before, after, {} if written is None else written):
            _update(table.setdefault(name, {}), old[key], after, stated)
        elif _are_lists_of_tables(before, after, written) and len(old[key]) <= len(after):
            for entries in zip(table[name], old[key], after, stated, strict=False):
                _update(*entries)
            table[name].extend(stated[len(old[key]) :])
        else:
            table[name] = stated


def _as_written(key: str, table: Mapping[str, Any]) -> str:
    """The user's spelling of `key` in `table`, which may be its plural, as `steps` for `step`."""
    return next((name for name in table if plain(name) in (plain(key), f"{plain(key)}s")), key)


def _are_tables(*values: object) -> bool:
    return all(isinstance(value, Mapping) for value in values)


def _are_lists_of_tables(*values: Any) -> bool:
    return all(isinstance(value, list) and _are_tables(*value) for value in values)


def _make_paths_absolute(node: Any, folder: Path, holds_paths: bool = False) -> None:
    """Make each path in the tables and lists under `node` absolute, as counted from `folder`."""
    if not isinstance(node, MutableMapping | MutableSequence):
        return
    for key in list(node) if isinstance(node, Mapping) else range(len(node)):
        is_path = holds_paths or plain(str(key)) in _PATH_KEYS
        if is_path and isinstance(node[key], str):
            node[key] = (folder / Path(node[key].replace("\\", "/")).expanduser()).as_posix()
        else:
            _make_paths_absolute(node[key], folder, is_path)
