"""`trapctl status`: where a controller's device, or a rack, stands."""

from trapctl_cli.devices import (
    ControllerArgument,
    KeyOption,
    ServerKeyOption,
    open_controller,
    print_status,
)
from trapctl_cli.options import JsonOption, VerboseOption


def command(
    address: ControllerArgument,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Show what a controller or a rack holds, its shim, and how often it has played."""
    from trapctl_drivers import connect

    is_rack = address.lower().endswith(".toml") and not (key or server_key)
    with connect(address) if is_rack else open_controller(address, key, server_key) as device:
        print_status(device.identify(), device.status(), as_json, verbose)
