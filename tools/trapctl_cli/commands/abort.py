"""`trapctl abort`: a controller's device back to idle."""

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
    """Disarm or stop a controller's device, and leave it at the idle voltages."""
    with open_controller(address, key, server_key) as device:
        device.abort()
        print_status(device.identify(), device.status(), as_json)
