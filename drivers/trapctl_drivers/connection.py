"""Opening the device at an address: a controller, a VISA resource or a rack."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from trapctl import InputError, Setup
from trapctl.errors import located
from trapctl_drivers.device import GuardedDevice
from trapctl_drivers.remote.client import RemoteDevice
from trapctl_drivers.remote.link import TIMEOUT


def connect(
    address: str | Path | Setup,
    setup: Setup | None = None,
    *,
    key: str | Path | None = None,
    server_key: str | Path | None = None,
    timeout: float | None = None,
) -> GuardedDevice:
    """Open a device. Connecting changes no output.

    Args:
        address: A controller (`tcp://host:port`), a VISA resource, or a setup with a rack, or the
            file of one.
        setup: Uploads are checked against this lab and its limits before a byte is sent.
        key: For a controller, the file with our secret key.
        server_key: For a controller, the file with its public key.
        timeout: The seconds of silence after which a controller counts as lost. By default 5.
    """
    if is_controller(address):
        silence = TIMEOUT if timeout is None else timeout
        return RemoteDevice(str(address), setup, key, server_key, silence)
    if key or server_key:
        raise InputError("CURVE keys are for a ZMQ address, such as tcp://127.0.0.1:5555.")
    from trapctl_drivers.rack import open_rack, open_resource  # PyVISA is slow to import

    if _is_resource(address):
        return open_resource(str(address), setup)
    with _rack_at(address, setup) as rack:
        return open_rack(rack)


def abort_rack(address: str | Path | Setup, setup: Setup | None = None) -> None:
    """Disarm instruments, whoever armed them, and leave them at their idle voltages.

    Unlike `connect(address).abort()`, this still disarms the others if one does not answer. It
    then raises a `DeviceError` that says which.

    Args:
        address: A setup with a rack, the file of one, or a VISA resource.
        setup: For a VISA resource, the setup that says which of its outputs are ours.
    """
    from trapctl_drivers import rack

    if _is_resource(address):
        with rack.open_resource(str(address), setup) as device:
            device.abort()
    else:
        with _rack_at(address, setup) as lab:
            rack.abort_instruments(lab)


def is_controller(address: object) -> bool:
    """Whether `address` is that of a controller.

    A serial VISA resource may hold a URL too, as in ASRLsocket://host:port::INSTR.
    """
    return isinstance(address, str) and "://" in address and not address.upper().startswith("ASRL")


def _is_resource(address: object) -> bool:
    return isinstance(address, str) and "::" in address


@contextmanager
def _rack_at(address: str | Path | Setup, other: Setup | None) -> Iterator[Setup]:
    """Yield the setup of the rack at `address`, and name its file in any error within the block."""
    if isinstance(address, Setup):
        yield _only(address, other)
        return
    path = Path(address)
    if path.suffix.lower() != ".toml" and not path.is_file():
        raise InputError(
            f"{str(address)!r} is not an address. Give a controller (tcp://127.0.0.1:5555), "
            "a VISA resource (TCPIP::awg::5025::SOCKET) or a setup with instruments (lab.toml)."
        )
    with located(path):
        yield _only(Setup.load(path), other)


def _only(rack: Setup, other: Setup | None) -> Setup:
    if other not in (None, rack):
        raise InputError("a rack plays under the limits of its own setup. Leave out the other one.")
    return rack
