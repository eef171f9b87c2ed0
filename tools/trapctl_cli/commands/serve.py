"""`trapctl serve`: a ZMQ controller for the simulated device or for a setup's instruments."""

import json
import signal
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trapctl_cli.options import JsonOption, SetupOption, load_setup
from trapctl_cli.output import print_warnings

if TYPE_CHECKING:
    from trapctl import Setup
    from trapctl_drivers import Device


def command(
    bind: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen. Port 0 takes a free one.")
    ] = "tcp://127.0.0.1:5555",
    setup: SetupOption = None,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Simulate the setup's instruments too.")
    ] = False,
    key: Annotated[
        Path | None, typer.Option(help="The controller's secret CURVE key (.key_secret).")
    ] = None,
    allow: Annotated[
        list[Path] | None,
        typer.Option(help="A client's public key (.key), or a folder of them. May be repeated."),
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Listen off loopback without keys.")
    ] = False,
    log: Annotated[Path, typer.Option(help="Append what is played to this file.")] = Path(
        "trapctl-played.jsonl"
    ),
    as_json: JsonOption = False,
) -> None:
    """Run a controller until Ctrl-C: the simulated device, or the setup's instruments."""
    from trapctl_drivers import serving
    from trapctl_drivers.remote.address import Address
    from trapctl_drivers.remote.server import check_access

    check_access(Address.parse(bind), key, allow or (), insecure)  # before any instrument is opened
    lab = load_setup(setup)
    with closing(_device(lab, simulate)) as device:
        model = device.identify().model
        with serving(
            device, lab, bind=bind, key=key, allow=allow or (), insecure=insecure, log=log
        ) as address:
            if not key and not Address.parse(address).is_loopback:
                print_warnings(["anyone who can reach this address can drive the electrodes."])
            ready = {"address": address, "device": model, "curve": bool(key), "log": str(log)}
            text = f"Serving on {address}\nDevice: {model}. Log: {log}. Stop with Ctrl-C."
            _wait_for_stop(json.dumps(ready) if as_json else text)


def _device(lab: "Setup", simulate: bool) -> "Device":
    if lab.instruments and not simulate:
        from trapctl_drivers import connect

        return connect(lab)
    from trapctl_sim import SimulatedDevice

    return SimulatedDevice(lab)


def _wait_for_stop(announcement: str) -> None:
    with suppress(KeyboardInterrupt):
        # A service manager's "stop" must end at idle too, and so must a background job's Ctrl-C.
        for stop in (signal.SIGINT, signal.SIGTERM):
            signal.signal(stop, signal.default_int_handler)
        print(announcement, flush=True)  # a script that started us waits for this
        while True:
            time.sleep(60)
