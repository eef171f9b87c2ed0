"""What the commands that talk to a device share: its options, and how its status is shown."""

from collections.abc import Iterable
from math import hypot
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trapctl_cli.output import print_json, show

if TYPE_CHECKING:
    from trapctl_drivers import Device, Identity, Status

ADDRESS_HELP = "A controller (tcp://HOST:PORT), a VISA resource, or a setup with instruments."
ControllerArgument = Annotated[
    str,
    typer.Argument(
        metavar="ADDRESS", help="A controller (tcp://HOST:PORT), or a setup with instruments."
    ),
]
AnywayOption = Annotated[
    bool,
    typer.Option(
        "--anyway",
        help="Go on even if the waveform was made for another setup or with a practice table, "
        "is predicted to fail, or is spoiled by the shim.",
    ),
]
DisturbOption = Annotated[
    bool, typer.Option("--disturb", help="Slew straight, even if that loses the trapped ions.")
]
ToOption = Annotated[str, typer.Option("--to", metavar="ADDRESS", help=ADDRESS_HELP)]
TriggerOption = Annotated[bool, typer.Option("--trigger", help="Play it once.")]
ArmOption = Annotated[
    bool, typer.Option("--arm", help="Leave the device armed, for an external trigger.")
]
KeyOption = Annotated[
    Path | None,
    typer.Option("--key", help="Your secret CURVE key (.key_secret)."),
]
ServerKeyOption = Annotated[
    Path | None,
    typer.Option("--server-key", help="The controller's public key (.key)."),
]


def open_controller(address: str, key: Path | None, server_key: Path | None) -> "Device":
    """Connect to the controller at `address`, and refuse any other kind of address."""
    from trapctl_drivers import connect
    from trapctl_drivers.remote.address import Address

    return connect(str(Address.parse(address)), key=key, server_key=server_key)


def print_status(
    identity: "Identity", status: "Status", as_json: bool, verbose: bool = False, **first: Any
) -> None:
    """Show where a device stands, after the facts in `first`, which say what was just done."""
    from dataclasses import asdict

    from trapctl.display import Display

    if as_json:
        print_json({**first, "device": asdict(identity), **asdict(status)})
        return
    done = {label: {True: "yes", False: "no"}.get(fact, fact) for label, fact in first.items()}
    facts = done | {"device": identity.model, "state": status.state} | _loaded(status)
    further: dict[str, object] = {"checksum": status.checksum or "none"}
    if status.wells_um:
        wells = ", ".join(f"({x:g}, {z:g})" for x, z in status.wells_um)
        further["wells (x, z)"] = f"{wells} µm"
    further["when idle"] = identity.idle_output
    report = status.report or {}
    for shown, key in [(facts, "infidelity"), (further, "infidelity_after_phases")]:
        if report.get(key) is not None:
            shown[f"simulated {key.replace('_', ' ')}"] = f"{report[key]:.3e}"
    show(Display(facts, (), report.get("warnings", ()), Display(further)), verbose)


def _loaded(status: "Status") -> dict[str, object]:
    """The lines on the waveform that a device holds, its shim and its plays."""
    facts: dict[str, object] = {}
    if status.wells_um:
        facts |= {"program": status.program, "table": status.table}
    if status.names:
        facts |= {"name": status.name or "none", "kept": ", ".join(status.names)}
    facts["shim (x, y, z)"] = f"{_listed(status.shim_v_per_m)} V/m"
    if status.compiled_shim_v_per_m not in (None, status.shim_v_per_m):
        facts["compiled with"] = f"{_listed(status.compiled_shim_v_per_m or ())} V/m"
    if status.micromotion_nm:
        amplitudes = (f"{hypot(*ion):.2f}" for ion in status.micromotion_nm)
        facts["simulated micromotion"] = f"{', '.join(amplitudes)} nm"
    facts["plays"] = status.plays
    if status.outcome:
        facts["simulated phonons"] = ", ".join(map(str, status.outcome))
    return facts


def _listed(components: Iterable[float]) -> str:
    return f"({', '.join(f'{component:g}' for component in components)})"
