"""Writing a calibration table without losing the one before it.

A table costs hours of ion time. Before `table.json` is replaced, it is kept under its own date in
UTC, as `table.2025-03-31T140500Z.json`, and its raw counts `table.counts.jsonl` are renamed to
match. A table that has only been tracked further loses nothing, and so takes its own place. A
simulated table never takes the place of a measured one.
"""

import json
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from trapctl.errors import InputError
from trapctl.files.atomic import explained, move, write_bytes
from trapctl.files.encodings import decoded
from trapctl.files.kinds import Kind, kind_of

FORMAT = "trapctl calibration"


def counts_beside(table: Path) -> Path:
    """The file that holds the raw counts of the table at this path."""
    return table.with_suffix(".counts.jsonl")


def is_measured_table(path: Path) -> bool:
    """Whether `path` holds a table that does not say that it is simulated, even a damaged one."""
    if keys := _table_keys(path):
        return keys.get("simulated") is not True
    return kind_of(path) is Kind.TABLE


def check_not_measured(path: Path) -> None:
    """Refuse `path` as the place of a simulated table, if it holds a measured one."""
    if is_measured_table(path):
        raise InputError(
            f"{path}: this table was measured, and a simulated one may not take its place. "
            f"Give the simulated table another name, as in -o {path.stem}_practice.json."
        )


def write_table(path: Path, keys: Mapping[str, Any]) -> list[Path]:
    """Write a table, and keep the file and the counts that it replaces.

    If anything fails, every file stays as it was.

    Args:
        path: The JSON file.
        keys: The table's content.

    Returns:
        The names under which the earlier table and the earlier counts are kept, if there were any.
    """
    if keys["simulated"]:
        check_not_measured(path)
    content = (json.dumps(keys, indent=1, ensure_ascii=False) + "\n").encode()
    with explained(path):
        earlier = path.read_bytes() if path.is_file() else b""
    if earlier == content:
        return []
    if _continues(keys, _table_keys(path)):
        write_bytes(path, content)
        return []
    kept = []
    with ExitStack() as undo:
        if earlier or (not path.is_dir() and counts_beside(path).is_file()):
            counts, archive = counts_beside(path), _archive_name(path)
            if earlier:
                write_bytes(archive, earlier, rescue=False)
                undo.callback(archive.unlink)
                kept.append(archive)
            if counts.is_file():
                move(counts, counts_beside(archive))
                undo.callback(move, counts_beside(archive), counts)
                kept.append(counts_beside(archive))
        write_bytes(path, content)
        undo.pop_all()
    return kept


def _continues(keys: Mapping[str, Any], earlier: Mapping[str, Any]) -> bool:
    """Whether the `keys` are those of an `earlier` table, and of tracking steps taken since."""
    own = "date", "modes", "readings"
    if "tracking" not in keys or any(keys[key] != earlier.get(key) for key in own):
        return False
    history = earlier.get("history")
    return not history or (isinstance(history, list) and history[-1] in keys.get("history", ()))


def _archive_name(path: Path) -> Path:
    """A free name beside the table at `path` that has its date, or else the present time."""
    date = datetime.now(UTC)
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        date = datetime.fromisoformat(_table_keys(path)["date"]).astimezone(UTC)
    stem, suffix = f"{path.stem}.{date:%Y-%m-%dT%H%M%SZ}", path.suffix or ".json"
    archive, numbers = path.with_name(stem + suffix), count(2)
    while archive.exists() or counts_beside(archive).exists():
        archive = path.with_name(f"{stem}-{next(numbers)}{suffix}")
    return archive


def _table_keys(path: Path) -> dict[str, Any]:
    """The keys of the table at `path`, unchecked. There are none if it is no readable table."""
    try:
        keys = json.loads(decoded(path.read_bytes()) or "") if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return {}
    return keys if isinstance(keys, dict) and keys.get("format") == FORMAT else {}
