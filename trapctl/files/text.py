"""The one place where the bytes of a user's file become text."""

from pathlib import Path

from trapctl.errors import InputError
from trapctl.files.encodings import decoded
from trapctl.files.inputs import note_input
from trapctl.files.kinds import kind_of

MAX_TEXT_BYTES = 2**30


def read_bytes(path: Path, limit: int = MAX_TEXT_BYTES) -> bytes:
    """The content of the file at `path`, which may have at most `limit` bytes."""
    note_input(path)
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror}.") from None


def read_text(
    path: Path, limit: int = MAX_TEXT_BYTES, wanted: str = "UTF-8 text", *, verbatim: bool = False
) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page.

    Args:
        path: The file.
        limit: The most bytes that it may have.
        wanted: What the file should be, for the message if it is no text at all.
        verbatim: Keep the file's own line ends. By default they all become "\\n".
    """
    text = decoded(read_bytes(path, limit))
    if text is None:
        raise wrong_kind(path, wanted)
    return text if verbatim else text.replace("\r\n", "\n").replace("\r", "\n")


def wrong_kind(path: Path, wanted: str) -> InputError:
    """The error for the file at `path`, which says what it is and that `wanted` belongs there."""
    return InputError(f"{path}: this is {kind_of(path)}. What is wanted here is {wanted}.")
