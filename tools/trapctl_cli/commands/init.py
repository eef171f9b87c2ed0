"""`trapctl init`: copy the commented examples into a folder."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import JsonOption
from trapctl_cli.output import print_facts, print_json, print_warnings


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="It is made if need be.")],
    as_json: JsonOption = False,
) -> None:
    """Write commented example programs and setups. Files that exist are left as they are."""
    from trapctl import InputError
    from trapctl.files.atomic import atomic_path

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
    if kept:
        print_warnings([f"these exist already, and were left as they are: {', '.join(kept)}"])
    if as_json:
        print_json({"folder": str(folder), "written": written, "kept": kept})
    else:
        print_facts(
            {
                "written": ", ".join(written) or "nothing",
                "try": f"trapctl dry-run {folder / 'hom.toml'}",
            }
        )
