"""Writing files so that a full disk, or a file that another program holds open, loses nothing.

A file is written under a scratch name beside its target, and then renamed. The target is
therefore always whole: either the earlier file or the new one. If the new one cannot be put in
place, it is saved in the system's temporary folder, and the error says where.
"""

import io
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import h5py

from trapctl.errors import InputError

RETRY_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
"""Seconds between tries at a file that is held open. A virus scanner or a search indexer lets go
within these two seconds. Excel holds a file until it is closed, so a longer wait would not help."""
_Result = TypeVar("_Result")


class WriteError(InputError):
    """The system refused to write a file, for instance because the disk is full."""


class HeldOpenError(WriteError):
    """The system refused to change a file, as Windows does while another program has it open."""


def check_writable(path: Path) -> None:
    """Raise now if a file could not be written at `path`. Nothing is left behind."""
    with explained(path):
        _check_name(path)
        # Only a try shows what a network drive, an access list or another program allows.
        scratch = _scratch_beside(path)
        scratch.touch()
        _remove(scratch)
        if path.exists():
            _once_released(path, lambda: path.open("rb+").close())


def write_bytes(path: str | Path, content: bytes, *, rescue: bool = True) -> None:
    """Write `content` to `path`, all or nothing.

    Args:
        path: The file.
        content: All that the file is to hold.
        rescue: If the system refuses, save `content` in the temporary folder. Turn this off for
            a checkpoint that will be written again.

    Raises:
        WriteError: The system refused. An earlier file at `path` is unchanged.
    """
    path = Path(path)
    try:
        with _scratch_for(path) as scratch:
            scratch.write_bytes(content)
            _put_in_place(scratch, path)
    except WriteError as error:
        if rescue:
            _rescue(path, lambda copy: copy.write_bytes(content), error)
        raise


def write_text(path: str | Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, all or nothing, as `write_bytes` does."""
    write_bytes(path, text.encode())


@contextmanager
def atomic_hdf5(path: str | Path, *, rescue: bool = True) -> Iterator[h5py.File]:
    """Yield an empty HDF5 file, and write it to `path` with `write_bytes` if the block succeeds.

    The file is built in memory, because the HDF5 library crashes the process when the disk fills.
    It has the layout of HDF5 1.10, which checksums its own structure, so that damage is noticed.
    """
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        yield file
    write_bytes(path, image.getvalue(), rescue=rescue)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it onto `path` if the block succeeds.

    This serves a file that is too large for memory, or a library that insists on a path. Prefer
    `write_bytes` for a result that took long to get: only that can rescue it from a full disk.
    """
    path = Path(path)
    with _scratch_for(path) as scratch:
        yield scratch
        try:
            _put_in_place(scratch, path)
        except HeldOpenError as error:
            _rescue(path, lambda copy: shutil.copy(scratch, copy), error)
            raise


def append_line(path: Path, line: str) -> None:
    """Add a line to a log, and return once it is on the disk. A failure leaves no part of it."""
    with explained(path):
        size = path.stat().st_size if path.exists() else 0
        file = _once_released(path, lambda: path.open("ab"))
        try:
            with file:
                file.write(f"{line}\n".encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError:
            with suppress(OSError):
                os.truncate(path, size)
            raise


def make_folder(folder: Path) -> None:
    """Make `folder` and its parents, unless it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(f"{folder}: cannot make this folder: {error.strerror}.") from None


def move(source: Path, target: Path) -> None:
    """Rename `source` to `target`, replacing any file there. A failure leaves both as they were."""
    with explained(target):
        _once_released(target, lambda: source.replace(target))


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn an `OSError` inside the block into a `WriteError` that names `path` and the cause."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise WriteError(f"{path}: cannot write the file: {cause}.") from None


def _check_name(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot write the file: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path}: this is a device or a pipe. Give the name of a file.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path}: cannot write the file: it is read-only.")


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".{path.stem}.{secrets.token_hex(4)}{path.suffix}")


@contextmanager
def _scratch_for(path: Path) -> Iterator[Path]:
    """Yield the name of a scratch file for `path`, and remove whatever is left under that name."""
    with explained(path):
        _check_name(path)
        scratch = _scratch_beside(path)
        try:
            yield scratch
        finally:
            _remove(scratch)


def _put_in_place(scratch: Path, path: Path) -> None:
    # A network drive may report that it is full only when the data are flushed.
    with _once_released(path, lambda: scratch.open("rb+")) as written:
        os.fsync(written.fileno())
    move(scratch, path)


def _remove(scratch: Path) -> None:
    # A virus scanner may hold the scratch file too, since it is new.
    with suppress(OSError, HeldOpenError):
        _once_released(scratch, scratch.unlink)


def _once_released(path: Path, action: Callable[[], _Result]) -> _Result:
    """Do `action`, and try again for a while if Windows refuses it because `path` is held open."""
    for pause in (0.0, *RETRY_PAUSES):
        time.sleep(pause)
        with suppress(PermissionError):
            return action()
    raise HeldOpenError(
        f"{path}: cannot write the file: permission denied. "
        "If another program such as Excel has it open, close it there."
    )


def _rescue(path: Path, write: Callable[[Path], object], error: WriteError) -> None:
    """Let `write` save the content of `path` in the temporary folder, and note that in `error`."""
    note = ""
    with suppress(OSError):
        if path.exists():
            note += " The earlier file is unchanged."
        folder = Path(tempfile.mkdtemp(prefix="trapctl-unsaved-"))
        try:
            write(folder / path.name)
            note += f" The new file is kept as {folder / path.name}. Move it where you want it."
        except OSError:
            shutil.rmtree(folder)
    error.args = (f"{error}{note}",)
