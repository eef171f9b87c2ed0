"""The socket to the experiment, which carries one JSON object on each line."""

import json
import logging
import socket
import time
from collections.abc import Generator
from contextlib import suppress
from typing import Any, BinaryIO
from urllib.parse import urlsplit

from trapctl import DeviceError, InputError
from trapctl_drivers.lab import IonLostError

PROTOCOL = 1
DEFAULT_PORT = 3279
"""ARTIQ's own programs and its usual controllers listen on other ports."""
_CONNECT_S = 10.0
_GREETING_S = 3.0
"""A running experiment greets within a tenth of a second. After this long, it must be paused."""
_RETRY_S = 0.5
"""An experiment that comes back is tried this often. It stays for ten times as long."""
_LONGEST_LINE = 2**22

Message = dict[str, Any]
_logger = logging.getLogger(__name__)


class _HungUpError(DeviceError):
    """The experiment is not there, or has closed the socket."""


class ExperimentLink:
    """A connection that is made again whenever a batch finds it closed.

    Args:
        address: "artiq", "artiq:PORT", "artiq://HOST" or "artiq://HOST:PORT".
    """

    def __init__(self, address: str) -> None:
        self._host, self._port = _parsed(address)
        self.name = f"the ARTIQ experiment at {self._host}, port {self._port}"
        self._socket: socket.socket | None = None
        self._lines: BinaryIO
        self.greeting = self._connect()
        """What the experiment has said of its lab."""

    def ask(self, batch: Message) -> Generator[Message, None, None]:
        """Send a batch, and yield the counts of its experiments as they come.

        If the caller stops early, as on Ctrl-C, the socket is closed. The experiment then breaks
        off, and leads the ions home.
        """
        try:
            self._start(json.dumps(batch, separators=(",", ":")).encode() + b"\n")
            while "done" not in (message := self._read()):
                if "note" in message:
                    _logger.warning("%s", message["note"])
                else:
                    yield message
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Hang up."""
        if self._socket is not None:
            self._lines.close()
            self._socket.close()
            self._socket = None

    def _start(self, line: bytes) -> None:
        """Send a batch until it has started. The experiment moves nothing before it says so."""
        has_failed = False
        while True:
            try:
                if self._socket is None and self._connect() != self.greeting:
                    raise DeviceError(f"{self.name} has changed. Repeat the command.")
                assert self._socket is not None
                with suppress(OSError):  # Reading tells why.
                    self._socket.sendall(line)
                self._read()
                return
            except _HungUpError:
                self.close()
                if has_failed and not self.greeting["comes_back"]:
                    raise
                time.sleep(_RETRY_S if has_failed else 0)
                has_failed = True

    def _connect(self) -> Message:
        try:
            self._socket = socket.create_connection((self._host, self._port), _CONNECT_S)
        except OSError as error:
            raise _HungUpError(
                f"cannot reach {self.name}: {error.strerror or error}. Start my_lab.py in ARTIQ "
                "first. `trapctl artiq` writes that file."
            ) from None
        self._lines = self._socket.makefile("rb")
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            self._socket.settimeout(_GREETING_S)
            try:
                self._socket.recv(1, socket.MSG_PEEK)
            except TimeoutError:
                _logger.warning("Waiting for %s, which may be paused.", self.name)
            except OSError:
                pass  # Reading tells why.
            # The lab's own experiments may keep the core device for hours.
            self._socket.settimeout(None)
            greeting = self._read()
            if greeting.get("protocol") != PROTOCOL:
                raise DeviceError(
                    f"{self.name} is of another version of trapctl. Run `trapctl artiq` again, and "
                    "restart it."
                )
        except BaseException:
            self.close()
            raise
        return greeting

    def _read(self) -> Message:
        try:
            line = self._lines.readline(_LONGEST_LINE)
        except OSError:
            line = b""
        if not line:
            raise _HungUpError(f"{self.name} has hung up. ARTIQ's log may say why.")
        try:
            message = dict(json.loads(line))
        except (ValueError, TypeError):
            raise DeviceError(
                f"{self.name} does not answer: another program has that port."
            ) from None
        if "error" in message:
            kind = IonLostError if message.get("is_lost") else DeviceError
            raise kind(f"{self.name}: {message['error']}")
        return message


def is_artiq_address(name: str) -> bool:
    """Whether the value of `--lab` names the ARTIQ experiment, and not a class of the user's."""
    scheme, _, rest = name.partition(":")
    return scheme.lower() == "artiq" and not rest.isidentifier()


def _parsed(address: str) -> tuple[str, int]:
    """The host and the port."""
    scheme, _, rest = address.strip().partition(":")
    place = f":{rest}" if rest.isdecimal() else rest.removeprefix("//")
    with suppress(ValueError):
        parts = urlsplit(f"//{place}")
        if scheme.lower() == "artiq" and parts.netloc == place.removesuffix("/"):
            host = parts.hostname or "127.0.0.1"
            return host.encode("idna").decode(), parts.port or DEFAULT_PORT
    raise InputError(
        f"{address!r} is not the address of an ARTIQ lab. Write artiq, artiq:PORT or "
        "artiq://HOST:PORT."
    )
