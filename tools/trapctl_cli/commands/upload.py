"""`trapctl upload`: a waveform onto a device, verified, and played if asked."""

from pathlib import Path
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
from trapctl_cli.options import JsonOption, VerboseOption, WaveformArgument, load_waveform
from trapctl_cli.output import print_warnings, progress_bar, tell


def command(
    path: WaveformArgument,
    to: ToOption,
    setup: Annotated[
        Path | None, typer.Option(help="Check against this lab and its limits before sending.")
    ] = None,
    trigger: TriggerOption = False,
    arm: ArmOption = False,
    name: Annotated[
        str | None, typer.Option(help="Also keep it under this name, for `trapctl switch`.")
    ] = None,
    keep_only: Annotated[
        bool, typer.Option("--keep-only", help="With --name: keep it, and change no output.")
    ] = False,
    disturb: DisturbOption = False,
    anyway: AnywayOption = False,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="How long a controller may be silent. By default 5."),
    ] = None,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Load a waveform onto a device, lead the ions to its wells, and verify it."""
    from trapctl import InputError, Setup
    from trapctl_drivers import connect, upload_waveform

    if keep_only and (name is None or trigger or arm):
        raise InputError("--keep-only needs --name, and goes with neither --trigger nor --arm.")
    waveform = load_waveform(path)
    lab = Setup.load(setup) if setup else None
    print_warnings(waveform.warnings)
    device = connect(to, lab, key=key, server_key=server_key, timeout=timeout)
    try:
        with device:
            identity = device.identify()
            if keep_only and name is not None:
                device.keep(name, waveform, anyway=anyway)
                print_status(identity, device.status(), as_json, verbose)
                return
            with progress_bar("Uploading") as progress:
                status = upload_waveform(
                    waveform,
                    device,
                    arm=arm,
                    trigger=trigger,
                    disturb=disturb,
                    anyway=anyway,
                    name=name,
                    progress=progress,
                )
    except KeyboardInterrupt as interrupt:
        tell(f"Interrupted. {_where_it_ended(interrupt)}")
        raise
    print_status(identity, status, as_json, verbose, verified=True, triggered=trigger)


def _where_it_ended(interrupt: KeyboardInterrupt) -> str:
    if notes := getattr(interrupt, "__notes__", None):  # a rack's account of each instrument
        return "\n".join(notes)
    if isinstance(interrupt.__context__, KeyboardInterrupt):
        return "The abort was interrupted too, so the device may still be armed."
    return "The outputs are at idle."
