"""The entry point: the table of commands, and the exit status of each kind of error."""

import gc
import io
import sys
from collections.abc import Callable, Iterable
from copy import copy
from functools import wraps
from importlib import import_module
from typing import Annotated

import typer

BAD_INPUT = 2
DEVICE_FAILURE = 3

COMMANDS = {
    "Start": ("demo", "init"),
    "Describe a trap": ("trap", "design-rf"),
    "Make waveforms": ("plan", "compile", "optimise", "import-voltages", "inspect"),
    "Simulate": ("dry-run", "budget", "sweep", "paper"),
    "Calibrate": ("calibrate", "artiq", "check-outputs"),
    "Play on hardware": ("upload", "switch", "shim", "status", "abort", "export"),
    "Run a controller": ("serve", "keys", "emulate"),
}
"""By job. Each has a module in `commands` with a function `command`, or an `app` of subcommands."""
_JOBS = {name: job for job, names in COMMANDS.items() for name in names}


def _print_version(asked: bool) -> None:
    if asked:
        from trapctl import __version__

        print(f"trapctl {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_print_version, help="Show the release and exit.")


def _before_any_command(version: Annotated[bool, _VERSION] = False) -> None:
    """Compile, dry-run, upload and calibrate motional gates for trapped ions."""


def _import_core() -> None:
    """Import NumPy, SciPy and trapctl out of sight of the garbage collector.

    What they make lives as long as the process. To search it again and again, and once more on
    exit, would take a tenth of a short command's time.
    """
    if "trapctl" in sys.modules:
        return
    gc.disable()
    try:
        # SciPy goes first, on a shallow stack. Deep in trapctl's own imports its loops straddle
        # two of CPython's frame chunks, and every call then maps and unmaps memory.
        for name in ("scipy.linalg", "scipy.optimize", "scipy.interpolate", "trapctl"):
            import_module(name)
        gc.freeze()
    finally:
        gc.enable()


def _as_job(command: Callable[..., None] | None) -> Callable[..., None]:
    """`command`, noting the files that it reads so that none of its outputs replaces one."""
    assert command is not None

    @wraps(command)
    def job(**arguments: object) -> None:
        _import_core()  # late, to keep --help quick
        from trapctl.files.inputs import noting_inputs

        with noting_inputs():
            command(**arguments)

    return job


def build_app(names: Iterable[str] = _JOBS) -> typer.Typer:
    """The program, with the commands of these `names`."""
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_before_any_command)
    for name in names:
        module = import_module(f"trapctl_cli.commands.{name.replace('-', '_')}")
        if hasattr(module, "app"):
            group = copy(module.app)
            group.registered_commands = list(map(copy, group.registered_commands))
            for subcommand in group.registered_commands:
                subcommand.callback = _as_job(subcommand.callback)
            app.add_typer(group, name=name, rich_help_panel=_JOBS[name])
        else:
            app.command(name, rich_help_panel=_JOBS[name])(_as_job(module.command))
            for spelling in getattr(module, "OTHER_SPELLINGS", ()):
                app.command(spelling, hidden=True)(_as_job(module.command))
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run one command and exit."""
    for stream in (sys.stdout, sys.stderr):
        # A Windows pipe may have no code for µ or ω.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    first = sys.argv[1:2] if arguments is None else arguments[:1]
    asked = [name for name in _JOBS if name in first]  # The others cost time to set up.
    try:
        build_app(asked or _JOBS)(arguments, prog_name="trapctl")
    except Exception as error:
        from trapctl import DeviceError, TrapctlError  # late, to keep --help quick

        if not isinstance(error, TrapctlError):
            raise
        print(error, file=sys.stderr)
        sys.exit(DEVICE_FAILURE if isinstance(error, DeviceError) else BAD_INPUT)
