"""`trapctl upload`: a waveform onto a device, verified, and played if asked."""

import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trapctl_cli.devices import KeyOption, ServerKeyOption, print_status
from trapctl_cli.options import JsonOption, WaveformArgument, load_waveform
from trapctl_cli.output import print_warnings, progress_bar

if TYPE_CHECKING:
    from trapctl_drivers import Device, Status

# How long past its duration a waveform may still be playing.
_OVERTIME = 10.0


def command(
    path: WaveformArgument,
    to: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS",
            help="A controller (tcp://HOST:PORT), a VISA resource, or a setup with instruments.",
        ),
    ],
    setup: Annotated[
        Path | None, typer.Option(help="Check against this lab's limits before sending.")
    ] = None,
    trigger: Annotated[bool, typer.Option("--trigger", help="Play it once.")] = False,
    arm: Annotated[
        bool, typer.Option("--arm", help="Leave the device armed, for an external trigger.")
    ] = False,
    disturb: Annotated[
        bool,
        typer.Option("--disturb", help="Go on even if loading drops the outputs and the ions."),
    ] = False,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="How long a controller may be silent. By default 5."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Load a waveform onto a device, and verify it."""
    from trapctl import DeviceError, Setup
    from trapctl_drivers import connect

    waveform = load_waveform(path)
    lab = Setup.load(setup) if setup else None
    print_warnings(waveform.warnings)
    if lab and lab.fingerprint != waveform.setup_fingerprint:
        print_warnings([f"{path} was compiled for other hardware than that of {setup}."])
    device = connect(to, lab, key=key, server_key=server_key, timeout=timeout)
    try:
        with device:
            identity = device.identify()
            with progress_bar("Uploading") as progress:
                device.upload(waveform, disturb=disturb, progress=progress)
            if not device.verify(waveform):
                raise DeviceError(
                    f"{to}: the device does not hold what was sent, and has not been armed. "
                    "Upload again."
                )
            if arm or trigger:
                status = _start(device, waveform.duration, trigger)
            else:
                status = device.status()
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", _where_it_ended(interrupt), file=sys.stderr)
        raise
    if not trigger:
        status = replace(status, report=None)  # it would be that of an earlier run
    print_status(identity, status, as_json, verified=True, triggered=trigger)


def _start(device: "Device", duration: float, trigger: bool) -> "Status":
    """Arm, and play if asked. A failure leaves nothing armed."""
    from trapctl import DeviceError, TrapctlError

    try:
        device.arm()
        if trigger:
            device.trigger()
        deadline = time.monotonic() + duration + _OVERTIME
        while (status := device.status()).state == "playing" and time.monotonic() < deadline:
            time.sleep(0.02)
        if status.state in ("playing", "fault"):
            raise DeviceError(f"the device should be idle by now, but it reports {status.state!r}.")
    except TrapctlError:
        with suppress(TrapctlError):
            device.abort()
        raise
    return status


def _where_it_ended(interrupt: KeyboardInterrupt) -> str:
    if notes := getattr(interrupt, "__notes__", None):  # a rack's account of each instrument
        return "\n".join(notes)
    if isinstance(interrupt.__context__, KeyboardInterrupt):
        return "The abort was interrupted too, so the device may still be armed."
    return "The outputs are at idle."
