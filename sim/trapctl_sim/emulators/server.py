"""An emulator on a raw SCPI socket. It only ever listens on loopback."""

import socket
import socketserver
import sys
import threading
from contextlib import AbstractContextManager, suppress
from typing import Self

from trapctl.errors import DeviceError, InputError
from trapctl.hardware.models import MODELS
from trapctl_sim.emulators.awg5200 import Awg5200
from trapctl_sim.emulators.instrument import Emulator
from trapctl_sim.emulators.qdac import Qdac
from trapctl_sim.emulators.scpi import Command, ScpiError, parse
from trapctl_sim.emulators.trueform import Trueform

LOOPBACK = "127.0.0.1"
_FAMILIES: dict[str, type[Emulator]] = {"trueform": Trueform, "awg5200": Awg5200, "qdac": Qdac}


def emulator_of(model: str) -> Emulator:
    known = [name for name, traits in MODELS.items() if traits.family in _FAMILIES]
    if (name := model.strip().upper()) not in known:
        raise InputError(f"there is no emulator of {model!r}. Choose from {', '.join(known)}.")
    return _FAMILIES[MODELS[name].family](name)


class EmulatorServer(socketserver.ThreadingTCPServer):
    """Serves on background threads inside a `with` block. Port 0 takes any free port.

    Emulators that trigger each other share one `lock`.
    """

    daemon_threads = True
    # On Windows the option would let two servers take the same port.
    allow_reuse_address = sys.platform != "win32"

    def __init__(
        self, emulator: Emulator, port: int = 0, lock: AbstractContextManager[object] | None = None
    ) -> None:
        self.emulator = emulator
        self.lock = lock or threading.Lock()
        self.clients: set[socket.socket] = set()
        try:
            super().__init__((LOOPBACK, port), _Session)
        except (OSError, OverflowError) as error:
            raise DeviceError(f"port {port} cannot be opened: {error}. Choose another.") from None

    @property
    def address(self) -> str:
        """The VISA resource."""
        return f"TCPIP::{LOOPBACK}::{self.server_address[1]}::SOCKET"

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
            with suppress(OSError):
                self._converse()
        finally:
            self.server.clients.discard(self.request)

    def _converse(self) -> None:
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        replies: list[bytes] = []
        dropping = False
        for item in parse(self._receive):
            if item is None:
                if replies:
                    self.request.sendall(b";".join(replies) + b"\n")
                replies, dropping = [], False
            elif not dropping:
                dropping = self._obey(item, replies)

    def _obey(self, item: Command | ScpiError, replies: list[bytes]) -> bool:
        """Whether the rest of the line is to be dropped."""
        with self.server.lock:
            try:
                if isinstance(item, ScpiError):
                    raise item
                if (reply := self.server.emulator.execute(item)) is not None:
                    replies.append(reply)
            except ScpiError as error:
                self.server.emulator.complain(error)
                return error.ends_message
        return False

    def _receive(self) -> bytes:
        # PyVISA-py cannot turn off Nagle's algorithm, so a delayed ACK would stall it for 40 ms.
        if sys.platform == "linux":
            self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        data: bytes = self.request.recv(2**18)
        return data
