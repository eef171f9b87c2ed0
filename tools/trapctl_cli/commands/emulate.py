"""`trapctl emulate`: SCPI instruments on loopback, alone or as a rack that drives the ions."""

import json
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trapctl_cli.options import JsonOption
from trapctl_cli.output import print_facts, tell

if TYPE_CHECKING:
    from trapctl import Waveform
    from trapctl_sim.emulators.instrument import PlayedOutputs
    from trapctl_sim.emulators.rack import EmulatedRack

# A wait without a timeout cannot be interrupted on Windows.
_POLL_S = 0.2


def command(
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="33522B, AWG5208, QDAC-II, …")
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port for MODEL. 0 takes a free one.")
    ] = 5025,
    setup: Annotated[
        Path | None, typer.Option(help="Emulate all instruments of this lab, at their addresses.")
    ] = None,
    waveform: Annotated[
        Path | None,
        typer.Option(help="Play each run on the simulated ions, and judge it as this waveform."),
    ] = None,
    transport: Annotated[
        str, typer.Option(help="For MODEL: socket, vxi11 or hislip. A setup's addresses say it.")
    ] = "socket",
    reading: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=on|off", help="Read the maker's manual in another way."),
    ] = None,
    meter: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            metavar="PORT",
            help="Add a multimeter to the rack. Type an electrode's name to move its probe.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Serve an instrument's SCPI on loopback until Ctrl-C, or that of a whole rack."""
    from trapctl import InputError

    if (model is None) == (setup is None) or (waveform and not setup):
        raise InputError(
            "give either a MODEL, such as 33522B, or --setup, which --waveform needs as well."
        )
    if meter is not None and setup is None:
        raise InputError("--meter needs a rack to measure. Give --setup in place of the MODEL.")
    if transport != "socket" and setup is not None:
        raise InputError("--transport is for a MODEL. In a setup, each address names its own.")
    readings = _readings(reading or ())
    with suppress(KeyboardInterrupt):
        if setup is not None:
            _serve_rack(setup, waveform, meter, readings, as_json)
        elif model is not None:
            _serve_one(model, port, transport, readings, as_json)


def _readings(given: Sequence[str]) -> dict[str, bool]:
    from trapctl import InputError

    readings = {}
    for text in given:
        name, _, value = text.lower().partition("=")
        if value not in ("on", "off"):
            raise InputError(f"--reading {text}: write NAME=on or NAME=off.")
        readings[name] = value == "on"
    return readings


def _serve_one(
    model: str, port: int, transport: str, readings: Mapping[str, bool], as_json: bool
) -> None:
    from trapctl_sim.emulators.server import EmulatorServer, choose_readings, emulator_of

    emulator = emulator_of(model)
    choose_readings([emulator], readings)
    emulator.on_play = lambda playback: tell(_describe(emulator.model, playback))
    with EmulatorServer(emulator, port, transport=transport) as server:
        _announce({emulator.model: server.address}, as_json)
        while True:
            time.sleep(_POLL_S)


def _serve_rack(
    path: Path,
    waveform: Path | None,
    meter: int | None,
    readings: Mapping[str, bool],
    as_json: bool,
) -> None:
    from trapctl import Setup, Waveform
    from trapctl.errors import located
    from trapctl_sim.emulators.rack import EmulatedRack
    from trapctl_sim.emulators.server import choose_readings

    setup, intent = Setup.load(path), Waveform.load(waveform) if waveform else None
    with located(path), EmulatedRack(setup) as rack, ExitStack() as servers:
        choose_readings(list(rack.emulators.values()), readings)
        addresses = {one.name: str(one.address) for one in rack.setup.instruments}
        if meter is not None:
            addresses["multimeter"] = _serve_meter(rack, meter, servers)
        _announce(addresses, as_json)
        while True:
            if rack.recordings.empty():
                time.sleep(_POLL_S)
            elif intent is not None:
                tell(_judge(rack, intent))
            else:
                for name, playback in rack.recordings.get().played.items():
                    tell(_describe(name, playback))


def _serve_meter(rack: "EmulatedRack", port: int, servers: ExitStack) -> str:
    """The address of a meter whose probe goes to each electrode named on standard input."""
    from trapctl_sim.emulators.multimeter import EmulatedMultimeter
    from trapctl_sim.emulators.server import EmulatorServer

    pin = ""

    def follow_input() -> None:
        nonlocal pin
        # Unbuffered, since a thread that waits inside sys.stdin holds a lock that exiting needs.
        with open(sys.stdin.fileno(), "rb", buffering=0, closefd=False) as lines:
            for line in lines:
                pin = line.decode(errors="replace").strip()
                tell(f"The probe is on {pin}, at {rack.volts_at(pin):.4f} V.")

    server = servers.enter_context(
        EmulatorServer(EmulatedMultimeter(lambda: rack.volts_at(pin)), port)
    )
    threading.Thread(target=follow_input, daemon=True).start()
    return server.address


def _judge(rack: "EmulatedRack", intent: "Waveform") -> str:
    from trapctl import TrapctlError
    from trapctl_sim import SimulatedDevice

    try:
        report = SimulatedDevice(rack.setup).play(rack.played(intent), intent)
    except TrapctlError as error:
        return f"The run cannot be simulated: {error}"
    return f"Played on the simulated ions: infidelity {report.infidelity:.4e}"


def _describe(name: str, playback: "PlayedOutputs") -> str:
    from trapctl.units import US

    ticks = max(sum(len(volts) * n for volts, n in trace) for trace in playback.traces.values())
    outputs = ", ".join(map(str, playback.traces))
    return f"{name} played {ticks * playback.tick / US:g} µs on output {outputs}"


def _announce(addresses: dict[str, str], as_json: bool) -> None:
    if as_json:
        print(json.dumps({"addresses": addresses}))
    else:
        print_facts(addresses)
        print("Stop with Ctrl-C.")
    sys.stdout.flush()  # a script that started us waits for this
