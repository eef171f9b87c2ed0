"""The three ways in which SCPI crosses a network: a raw socket, VXI-11 and HiSLIP.

The last two go as far as a client needs to open a link, write and read. They have no locks, no
service requests and no device clear, and VXI-11 has no port mapper.
"""

import socket
import struct
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

from trapctl_sim.emulators.responder import Responder
from trapctl_sim.emulators.scpi import LONGEST_BLOCK, Command, ScpiError, parse

LONGEST_PACKET = 2**20

# VXI-11, revision 1.0: procedures of the core channel, flags and error codes.
_CREATE_LINK, _DEVICE_WRITE, _DEVICE_READ, _DESTROY_LINK = 10, 11, 12, 23
_WRITE_ENDS, _STOP_AT_CHARACTER = 8, 128
_READ_COUNT, _READ_CHARACTER, _READ_END = 1, 2, 4
_NOT_SUPPORTED, _IO_TIMEOUT = 8, 15
_LAST_FRAGMENT = 2**31

# HiSLIP, IVI-6.1: the header and the types of message.
_HISLIP = struct.Struct("!2sBBIQ")
_INITIALIZE, _ERROR, _DATA, _DATA_END, _ASYNC_SIZE, _ASYNC_INITIALIZE = 0, 3, 6, 7, 15, 17
_VERSION_1_0, _UNKNOWN_TYPE = 0x0100, 1


@dataclass(frozen=True)
class Interpreter:
    """Carries out what any connection to one device sends."""

    device: Responder
    lock: AbstractContextManager[object]

    def replies(self, items: Iterable[Command | ScpiError | None]) -> Iterator[bytes]:
        """A line of replies for each line of commands that has any."""
        replies: list[bytes] = []
        dropping = False
        for item in items:
            if item is None:
                if replies:
                    yield b";".join(replies) + b"\n"
                replies, dropping = [], False
            elif not dropping:
                dropping = self._obey(item, replies)

    def answer(self, message: bytes) -> bytes:
        """The reply to a whole message, whose end the transport has signalled."""
        pieces = iter([message.removesuffix(b"\n") + b"\n"])
        items = list(parse(lambda: next(pieces, b"")))
        if None in items[:-1] and not self.device.line_feed_ends_message:
            items = [ScpiError(-102, "a line feed does not end a message")]
        return b"".join(self.replies(items))

    def _obey(self, item: Command | ScpiError, replies: list[bytes]) -> bool:
        """Whether the rest of the line is to be dropped."""
        with self.lock:
            try:
                if isinstance(item, ScpiError):
                    raise item
                if (reply := self.device.execute(item)) is not None:
                    replies.append(reply)
            except ScpiError as error:
                self.device.complain(error)
                return error.ends_message
        return False


def _raw_socket(client: socket.socket, interpreter: Interpreter) -> None:
    def receive() -> bytes:
        # PyVISA-py cannot turn off Nagle's algorithm, so a delayed ACK would stall it for 40 ms.
        if sys.platform == "linux":
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        return client.recv(2**18)

    for reply in interpreter.replies(parse(receive)):
        client.sendall(reply)


class _Vxi11:
    """One link. Calls and replies are ONC RPC records of big-endian words."""

    def __init__(self, interpreter: Interpreter) -> None:
        self._interpreter = interpreter
        self._message = bytearray()
        self._reply = bytearray()

    def result(self, procedure: int, arguments: bytes) -> bytes:
        if procedure == _CREATE_LINK:
            return _words(0, 1, 0, LONGEST_PACKET)  # no error, the link, no abort port
        if procedure == _DEVICE_WRITE:
            *_, flags, size = struct.unpack_from("!5I", arguments)
            _extend(self._message, arguments[20 : 20 + size])
            if flags & _WRITE_ENDS:
                self._reply = bytearray(self._interpreter.answer(bytes(self._message)))
                self._message.clear()
            return _words(0, size)
        if procedure == _DEVICE_READ:
            _, most, milliseconds, _, flags, character = struct.unpack_from("!6I", arguments)
            if not self._reply:
                time.sleep(milliseconds / 1000)
                return _words(_IO_TIMEOUT, 0, 0)
            return self._read(most, character % 256 if flags & _STOP_AT_CHARACTER else None)
        return _words(0 if procedure == _DESTROY_LINK else _NOT_SUPPORTED)

    def _read(self, most: int, character: int | None) -> bytes:
        found = 0 if character is None else self._reply.find(character, 0, most) + 1
        data = bytes(self._reply[: found or most])
        del self._reply[: len(data)]
        reasons = {
            _READ_COUNT: len(data) == most,
            _READ_CHARACTER: found,
            _READ_END: not self._reply,
        }
        reason = sum(bit for bit, applies in reasons.items() if applies)
        return _words(0, reason, len(data)) + data + bytes(-len(data) % 4)


def _vxi11(client: socket.socket, interpreter: Interpreter) -> None:
    link = _Vxi11(interpreter)
    while True:
        call, mark = bytearray(), 0
        while mark < _LAST_FRAGMENT:
            (mark,) = struct.unpack("!I", _receive(client, 4))
            _extend(call, _receive(client, mark % _LAST_FRAGMENT))
        try:
            # Ten words come first, if the call carries no credentials.
            call_id, _, _, _, _, procedure, *_ = struct.unpack_from("!10I", call)
            result = link.result(procedure, bytes(call[40:]))
        except struct.error:
            return
        reply = _words(call_id, 1, 0, 0, 0, 0) + result  # a reply, accepted, unsigned, a success
        client.sendall(_words(_LAST_FRAGMENT + len(reply)) + reply)


def _hislip(client: socket.socket, interpreter: Interpreter) -> None:
    """Either channel of a session. A reply's type is one more than that of its request."""

    def send(kind: int, parameter: int, payload: bytes = b"", control: int = 0) -> None:
        client.sendall(_HISLIP.pack(b"HS", kind, control, parameter, len(payload)) + payload)

    message = bytearray()
    while True:
        prologue, kind, _, parameter, size = _HISLIP.unpack(_receive(client, _HISLIP.size))
        if prologue != b"HS":
            return
        payload = _receive(client, size)
        if kind in (_INITIALIZE, _ASYNC_INITIALIZE):
            send(kind + 1, _VERSION_1_0 << 16 if kind == _INITIALIZE else 0)
        elif kind == _ASYNC_SIZE:
            send(kind + 1, 0, struct.pack("!Q", LONGEST_PACKET))
        elif kind in (_DATA, _DATA_END):
            _extend(message, payload)
        else:
            send(_ERROR, 0, control=_UNKNOWN_TYPE)
        if kind == _DATA_END:
            reply, room = interpreter.answer(bytes(message)), LONGEST_PACKET - _HISLIP.size
            message.clear()
            for start in range(0, len(reply), room):
                is_last = start + room >= len(reply)
                send(_DATA_END if is_last else _DATA, parameter, reply[start : start + room])


def _receive(client: socket.socket, size: int) -> bytes:
    """Exactly `size` bytes. An `EOFError` ends the connection."""
    if size > 2 * LONGEST_PACKET:
        raise EOFError
    data = bytearray()
    while len(data) < size:
        if not (piece := client.recv(size - len(data))):
            raise EOFError
        data += piece
    return bytes(data)


def _extend(message: bytearray, more: bytes) -> None:
    if len(message) > LONGEST_BLOCK + LONGEST_PACKET:
        raise EOFError
    message += more


def _words(*numbers: int) -> bytes:
    return struct.pack(f"!{len(numbers)}I", *numbers)


@dataclass(frozen=True)
class Transport:
    resource: str
    """Its VISA address, with places for the host and the port."""
    converse: Callable[[socket.socket, Interpreter], None]


TRANSPORTS = {
    "socket": Transport("TCPIP::{host}::{port}::SOCKET", _raw_socket),
    # A port after the host is PyVISA-py's way around the port mapper.
    "vxi11": Transport("TCPIP::{host},{port}::INSTR", _vxi11),
    "hislip": Transport("TCPIP::{host}::hislip0,{port}::INSTR", _hislip),
}
