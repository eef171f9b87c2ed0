"""`trapctl shim`: the field at the ions, changed on a running controller or rack."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.devices import DisturbOption, KeyOption, ServerKeyOption, ToOption, print_status
from trapctl_cli.options import JsonOption, VerboseOption

_Field = tuple[float, float, float]


def command(
    to: ToOption,
    field: Annotated[
        _Field | None,
        typer.Option(metavar="X Y Z", help="The field that is added at the ions, in V/m."),
    ] = None,
    by: Annotated[
        _Field | None, typer.Option(metavar="X Y Z", help="Change the shim by so many V/m.")
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="SETUP", help="Write the shim into this setup, to compile with."),
    ] = None,
    disturb: DisturbOption = False,
    anyway: Annotated[
        bool, typer.Option("--anyway", help="Let the gate play although this shim spoils it.")
    ] = False,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Set the field that is added at the ions, with no compile. Without a field, show it."""
    from trapctl import InputError, Setup
    from trapctl.files.atomic import check_writable
    from trapctl.statics.saving import save_shim
    from trapctl_drivers import connect

    if field and by:
        raise InputError("give either --field or --by, and not both.")
    if save:
        Setup.load(save)
        check_writable(save)
    with connect(to, key=key, server_key=server_key) as device:
        if by:
            x, y, z = (a + b for a, b in zip(device.status().shim_v_per_m, by, strict=True))
            field = x, y, z
        if field:
            device.shim(field, disturb=disturb, anyway=anyway)
        identity, status = device.identify(), device.status()
    if save:
        save_shim(save, status.shim_v_per_m)
    print_status(identity, status, as_json, verbose, **({"saved": str(save)} if save else {}))
