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
    from trapctl.files.atomic import make_folder, write_bytes  # late, to keep --help quick

    folder = Path(folder)
    make_folder(folder)
    written, kept = [], []
    for example in sorted(files("trapctl_cli").joinpath("examples").iterdir(), key=str):
        if not example.is_file():
            continue
        if (folder / example.name).exists():
            kept.append(example.name)
            continue
        write_bytes(folder / example.name, example.read_bytes(), rescue=False)
        written.append(example.name)
    return written, kept
