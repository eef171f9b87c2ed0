"""`trapctl status`: where a controller's device stands."""

from trapctl_cli.devices import (
    ControllerArgument,
    KeyOption,
    ServerKeyOption,
    open_controller,
    print_status,
)
from trapctl_cli.options import JsonOption


def command(
    address: ControllerArgument,
    key: KeyOption = None,
    server_key: ServerKeyOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show what a controller holds, and how often it has played."""
    with open_controller(address, key, server_key) as device:
        print_status(device.identify(), device.status(), as_json)
