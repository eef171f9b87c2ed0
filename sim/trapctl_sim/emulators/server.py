"""An emulator on a TCP port. It only ever listens on loopback."""

import socket
import socketserver
import sys
import threading
from collections.abc import Mapping
from contextlib import AbstractContextManager, suppress
from typing import Self

from trapctl.errors import DeviceError, InputError
from trapctl.hardware.models import MODELS
from trapctl_sim.emulators.awg5200 import EmulatedAwg5200
from trapctl_sim.emulators.instrument import Emulator
from trapctl_sim.emulators.qdac import EmulatedQdac
from trapctl_sim.emulators.responder import Responder
from trapctl_sim.emulators.transports import TRANSPORTS, Interpreter
from trapctl_sim.emulators.trueform import EmulatedTrueform

LOOPBACK = "127.0.0.1"
_FAMILIES: dict[str, type[Emulator]] = {
    "trueform": EmulatedTrueform,
    "awg5200": EmulatedAwg5200,
    "qdac": EmulatedQdac,
}


def emulator_of(model: str) -> Emulator:
    known = [name for name, traits in MODELS.items() if traits.family in _FAMILIES]
    if (name := model.strip().upper()) not in known:
        raise InputError(f"there is no emulator of {model!r}. Choose from {', '.join(known)}.")
    return _FAMILIES[MODELS[name].family](name)


def choose_readings(emulators: list[Emulator], readings: Mapping[str, bool]) -> None:
    """Set each reading on those of the emulators that have it."""
    known = dict.fromkeys(name for emulator in emulators for name in emulator.READINGS)
    for name, value in readings.items():
        if name not in known:
            raise InputError(f"there is no reading {name!r} here. Choose from {', '.join(known)}.")
        for emulator in emulators:
            if name in emulator.READINGS:
                setattr(emulator, name, value)


class EmulatorServer(socketserver.ThreadingTCPServer):
    """Serves on background threads inside a `with` block. Port 0 takes any free port.

    Emulators that trigger each other share one `lock`. The `transport` is one of `TRANSPORTS`.
    """

    daemon_threads = True
    # On Windows the option would let two servers take the same port.
    allow_reuse_address = sys.platform != "win32"

    def __init__(
        self,
        emulator: Responder,
        port: int = 0,
        lock: AbstractContextManager[object] | None = None,
        transport: str = "socket",
    ) -> None:
        if transport not in TRANSPORTS:
            raise InputError(
                f"unknown transport {transport!r}. Choose from {', '.join(TRANSPORTS)}."
            )
        self.emulator = emulator
        self.transport = TRANSPORTS[transport]
        self.interpreter = Interpreter(emulator, lock or threading.Lock())
        self.clients: set[socket.socket] = set()
        try:
            super().__init__((LOOPBACK, port), _Session)
        except (OSError, OverflowError) as error:
            raise DeviceError(f"port {port} cannot be opened: {error}. Choose another.") from None

    @property
    def address(self) -> str:
        """The VISA resource."""
        return self.transport.resource.format(host=LOOPBACK, port=self.server_address[1])

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.shutdown()
        self.server_close()
        for client in list(self.clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)


class _Session(socketserver.BaseRequestHandler):
    server: EmulatorServer

    def handle(self) -> None:
        self.server.clients.add(self.request)
        try:
            with suppress(OSError, EOFError):
                self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.server.transport.converse(self.request, self.server.interpreter)
        finally:
            self.server.clients.discard(self.request)
