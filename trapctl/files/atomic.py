"""All-or-nothing writing."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from trapctl.errors import InputError


def check_writable(path: Path) -> None:
    """Raise now if a file could not be written at `path`. Nothing is left behind."""
    with _explained(path):
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Give the name of a file.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: cannot write the file: there is no folder {path.parent}.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is a device or a pipe. Give the name of a file.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path}: cannot write the file: it is read-only.")
        # Only a try shows what a network drive or an access list allows.
        scratch = _scratch_beside(path)
        scratch.touch()
        scratch.unlink()


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it onto `path` if the block succeeds."""
    path = Path(path)
    check_writable(path)
    scratch = _scratch_beside(path)
    try:
        with _explained(path):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: str | Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, all or nothing."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{secrets.token_hex(4)}{path.suffix}")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"{path}: cannot write the file: {cause}.") from None
