"""From an address of any kind to its device."""

from pathlib import Path

from trapctl import InputError, Setup
from trapctl.errors import located
from trapctl_drivers.device import Device
from trapctl_drivers.remote.client import RemoteDevice
from trapctl_drivers.remote.link import TIMEOUT


def connect(
    address: str | Path | Setup,
    setup: Setup | None = None,
    *,
    key: str | Path | None = None,
    server_key: str | Path | None = None,
    timeout: float | None = None,
) -> Device:
    """Open a controller (`tcp://host:port`), a VISA resource, or the rack of a setup or its file.

    Uploads are checked against the limits of `setup` before a byte is sent. The rest concerns a
    controller: the files with our secret `key` and its public `server_key`, and the seconds of
    silence after which it counts as lost (5 by default). Connecting changes no output.
    """
    if isinstance(address, str) and "://" in address:
        return RemoteDevice(
            address, setup, key, server_key, TIMEOUT if timeout is None else timeout
        )
    if key or server_key:
        raise InputError("CURVE keys are for a ZMQ address, such as tcp://127.0.0.1:5555.")
    from trapctl_drivers.rack import open_rack, open_resource  # PyVISA is slow to import

    if isinstance(address, str) and "::" in address:
        return open_resource(address, setup)
    if isinstance(address, Setup):
        return open_rack(_only(address, setup))
    path = Path(address)
    if path.suffix.lower() != ".toml" and not path.is_file():
        raise InputError(
            f"{str(address)!r} is not an address. Give a controller (tcp://127.0.0.1:5555), "
            "a VISA resource (TCPIP::awg::5025::SOCKET) or a setup with instruments (lab.toml)."
        )
    with located(path):
        return open_rack(_only(Setup.load(path), setup))


def _only(rack: Setup, other: Setup | None) -> Setup:
    if other not in (None, rack):
        raise InputError("a rack plays under the limits of its own setup. Leave out the other one.")
    return rack
