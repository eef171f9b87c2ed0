"""`trapctl abort`: a controller's device, or a rack, disarmed and back at idle."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.devices import (
    ADDRESS_HELP,
    KeyOption,
    ServerKeyOption,
    open_controller,
    print_status,
)
from trapctl_cli.options import JsonOption, VerboseOption
from trapctl_cli.output import print_json


def command(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help=ADDRESS_HELP)],
    setup: Annotated[
        Path | None, typer.Option(help="For a VISA resource: disarm only this lab's outputs.")
    ] = None,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Disarm or stop a device, and leave it at the idle voltages."""
    from trapctl import Setup
    from trapctl_drivers import abort_rack
    from trapctl_drivers.connection import is_controller

    if is_controller(address) or key or server_key:
        with open_controller(address, key, server_key) as device:
            device.abort()
            print_status(device.identify(), device.status(), as_json, verbose, disarmed=True)
        return
    abort_rack(address, Setup.load(setup) if setup else None)
    # Instruments cannot say which waveform they hold, so there is no status to show.
    if as_json:
        print_json({"disarmed": True})
    else:
        print("Every instrument is disarmed.")
