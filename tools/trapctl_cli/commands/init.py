"""`trapctl init`: copy the commented examples into a folder."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli import write_examples
from trapctl_cli.options import JsonOption, VerboseOption
from trapctl_cli.output import print_facts, print_json, print_warnings


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder, which is made if need be.")
    ],
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write commented example programs and setups. Files that exist are left as they are."""
    written, kept = write_examples(folder)
    if kept:
        print_warnings([f"these exist already, and were left as they are: {', '.join(kept)}"])
    if as_json:
        print_json({"folder": str(folder), "written": written, "kept": kept})
    else:
        print_facts(
            {
                "wrote": f"{len(written)} commented programs, setups and chips into {folder}",
                **({"files": ", ".join(written)} if verbose and written else {}),
                "try": f"trapctl dry-run {folder / 'hom.toml'}",
            }
        )
