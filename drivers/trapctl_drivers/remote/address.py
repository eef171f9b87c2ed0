"""ZMQ addresses."""

import re
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Self

from trapctl import InputError

_TCP = re.compile(r"tcp://(\[[0-9a-f:.]+\]|[\w.-]+|\*):(\d{1,5}|\*)/?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    """The host and the port of a ZMQ socket on TCP."""

    host: str
    port: int
    """The port. In binding, 0 asks for any free one."""

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _TCP.fullmatch(text.strip())
        port = int(match[2].replace("*", "0")) if match else -1
        if not match or port > 65535:
            raise InputError(
                f"{text!r} is not a ZMQ address. Write tcp://HOST:PORT, as in tcp://127.0.0.1:5555."
            )
        # ZMQ looks up no names when it binds.
        return cls("127.0.0.1" if match[1].lower() == "localhost" else match[1], port)

    @property
    def is_ipv6(self) -> bool:
        return self.host.startswith("[")

    @property
    def is_loopback(self) -> bool:
        """Whether only this computer can reach it.

        A name could lead anywhere, and so never counts.
        """
        try:
            return ip_address(self.host.strip("[]")).is_loopback
        except ValueError:
            return False

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port or '*'}"
