"""The reference of the commands and their options, made from what `--help` prints."""

from collections.abc import Iterator
from typing import Any

from typer.main import get_command

from trapctl_cli.main import COMMANDS, build_app

_COMMON = ("--json", "--verbose", "--force", "--help")
"""The options that mean the same everywhere, and are described once at the top of the page."""


def command_sections() -> str:
    """A section for each job, with the usage and the options of each of its commands."""
    program: Any = get_command(build_app())
    parts = []
    for job, names in COMMANDS.items():
        parts.append(f"## {job}")
        for name in names:
            parts += _sections(f"trapctl {name}", program.commands[name])
    return "\n\n".join(parts)


def _sections(name: str, command: Any) -> Iterator[str]:
    if hasattr(command, "commands"):
        for subname, subcommand in command.commands.items():
            yield from _sections(f"{name} {subname}", subcommand)
        return
    yield f"### `{name}`"
    yield " ".join(command.help.split())
    shown = [one for one in command.params if not one.hidden and one.opts[0] not in _COMMON]
    if shown:
        yield "\n".join(["| Argument | Default | Meaning |", "|---|---|---|", *map(_row, shown)])


def _row(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        spelling = (parameter.metavar or parameter.name.upper()).strip("[]")
    else:
        spelling = " ".join(filter(None, [", ".join(parameter.opts), parameter.metavar]))
    cells = f"`{spelling}`", _default(parameter), parameter.help or ""
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    default = parameter.default
    if default is None or default is False:
        return ""
    return " ".join(map(str, default)) if isinstance(default, tuple) else str(default)
