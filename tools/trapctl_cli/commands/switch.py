"""`trapctl switch`: from the waveform that is loaded to one that the device keeps by name."""

from typing import Annotated

import typer

from trapctl_cli.devices import (
    AnywayOption,
    ArmOption,
    DisturbOption,
    KeyOption,
    ServerKeyOption,
    ToOption,
    TriggerOption,
    print_status,
)
from trapctl_cli.options import JsonOption, VerboseOption
from trapctl_cli.output import progress_bar

_LONGEST_WAVEFORM_S = 60.0
"""How long a device may go on playing. The waveform is not at hand to give its duration."""


def command(
    name: Annotated[str, typer.Argument(help="The name that `trapctl upload --name` gave it.")],
    to: ToOption,
    trigger: TriggerOption = False,
    arm: ArmOption = False,
    forget: Annotated[
        bool, typer.Option("--forget", help="Stop keeping it instead, and change no output.")
    ] = False,
    disturb: DisturbOption = False,
    anyway: AnywayOption = False,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Load a waveform that the device keeps by name, and lead the ions to its wells."""
    from trapctl import InputError
    from trapctl_drivers import connect
    from trapctl_drivers.uploading import start

    if forget and (trigger or arm):
        raise InputError("--forget loads nothing, so it goes with neither --trigger nor --arm.")
    with connect(to, key=key, server_key=server_key) as device:
        if forget:
            device.forget(name)
        else:
            with progress_bar("Switching") as progress:
                device.switch(name, disturb=disturb, anyway=anyway, progress=progress)
        status = start(device, _LONGEST_WAVEFORM_S, trigger) if arm or trigger else device.status()
        print_status(device.identify(), status, as_json, verbose, triggered=trigger)
