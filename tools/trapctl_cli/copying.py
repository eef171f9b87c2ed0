"""Copying out the examples that come with the package."""

from importlib.resources import files
from pathlib import Path


def write_examples(folder: str | Path = ".") -> tuple[list[str], list[str]]:
    """Write the commented example programs and setups, as `trapctl init` does.

    Args:
        folder: The folder, which is made if need be. Files that exist in it are left as they are.

    Returns:
        The names of the files that were written, and of those that were left.
    """
    from trapctl import InputError  # late, to keep --help quick
    from trapctl.files.atomic import atomic_path

    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}.") from None
    written, kept = [], []
    for example in sorted(files("trapctl_cli").joinpath("examples").iterdir(), key=str):
        if not example.is_file():
            continue
        if (folder / example.name).exists():
            kept.append(example.name)
            continue
        with atomic_path(folder / example.name) as scratch:
            scratch.write_bytes(example.read_bytes())
        written.append(example.name)
    return written, kept
