"""A SCPI conversation over any VISA resource, in which nothing hangs and no error goes unseen."""

import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from itertools import chain
from typing import cast

import pyvisa
from pyvisa.resources import MessageBasedResource, SerialInstrument

from trapctl.errors import DeviceError, InputError

Tally = Callable[[int], None]
"""Called with the number of bytes that have gone out since the last call."""

PIECE = 32 * 1024
"""The bytes in one write to a socket. NI-VISA times out on writes of more than about 46 kB."""
SLOWEST_BYTES_PER_S = 50_000
"""A write counts as stalled only when it is slower than a serial line."""
SLOW_WORK = 12
"""Loading a sequence or locking a clock may take this many times the usual timeout."""
_LAN_PACKET = 2**20
"""The most that PyVISA-py sends at once over HiSLIP, and more than is usual over VXI-11."""
_LONGEST_QUEUE = 128
"""An error queue that still has entries after this many is taken never to empty."""
_ERROR_QUERY = "SYST:ERR?"
_ERROR_ENTRY = re.compile(r"[+-]?\d+ *,")
_QUERY_INTERRUPTED = "-410"
"""SCPI's error for a reply that was not read before the next message came."""


class RefusedError(DeviceError):
    """The instrument has answered a command with an error."""


class ScpiLink:
    """The link to one instrument.

    It connects on first use, and afresh after any failure, so that a late reply cannot be taken for
    the answer to a new query.

    Args:
        address: The VISA resource.
        backend: The VISA library, as PyVISA names it.
        timeout: The seconds that a reply may take.
        baud: The rate of a serial port, if not VISA's default.
    """

    def __init__(self, address: str, backend: str, timeout: float, baud: int | None = None) -> None:
        self.address = address
        self.timeout = timeout
        self._backend = backend
        self._baud = baud
        self._resource: MessageBasedResource | None = None
        self._has_query: dict[str, bool] = {}

    def send(self, *commands: str) -> None:
        """Send commands one at a time, and stop at the first that the instrument complains of."""
        for command in commands:
            self.send_together([command])

    def send_together(self, commands: Iterable[str]) -> None:
        """Send a few commands that do not depend on each other, then read the error queue."""
        lines = list(commands)
        subject = _brief(lines[0]) + (" or a command after it" if lines[1:] else "")
        with self._exchange(subject) as resource:
            for message in _messages(resource, [*lines, _ERROR_QUERY]):
                resource.write(message)
            first_error = _read_line(resource)
        self._check(subject, first_error)

    def ask(self, query: str) -> str:
        with self._exchange(_brief(query)) as resource:
            resource.write(query)
            return _read_line(resource)

    def has_query(self, query: str) -> bool:
        """Whether the instrument knows a query. Each is tried once, for any output.

        A query that it does not know gets no reply. So that this takes no timeout, the error
        queue is asked straight after it.
        """
        key = re.sub(r"\d+", "", query)
        if key not in self._has_query:
            with self._exchange(_brief(query)) as resource:
                for message in _messages(resource, [query, _ERROR_QUERY]):
                    resource.write(message)
                line = _read_line(resource)
                if replied := not _ERROR_ENTRY.match(line):
                    line = _read_line(resource)
            errors = [one for one in self._errors(line) if not one.startswith(_QUERY_INTERRUPTED)]
            # Except on a stream, the second message makes the instrument discard its first reply.
            self._has_query[key] = not errors and (replied or not _is_stream(resource))
        return self._has_query[key]

    def ask_number(self, query: str) -> float:
        reply = self.ask(query)
        try:
            return float(reply)
        except ValueError:
            raise DeviceError(f"it answered {query} with {reply[:60]!r}, not a number.") from None

    def ask_names(self, query: str) -> list[str]:
        names = (name.strip('" ') for name in self.ask(query).split(","))
        return [name for name in names if name]

    def ask_block(self, query: str, size: int) -> bytes:
        """Read a block of `size` bytes by its length, since it may hold line feeds."""
        with self._exchange(_brief(query)) as resource:
            resource.write(query)
            resource.read_termination = None  # or every line feed would end a read
            digits = int(_read_exactly(resource, 2).removeprefix(b"#"))
            if (offered := int(_read_exactly(resource, digits))) != size:
                raise ValueError(f"a block of {offered} bytes came instead of {size}")
            block = _read_exactly(resource, size + 1)[:-1]
            resource.read_termination = "\n"
            return block

    def send_block(self, command: str, size: int, data: Iterable[bytes], tally: Tally) -> None:
        """Send `command` with a block of `size` bytes as its last argument."""
        head = f"{command}#{len(str(size))}{size}".encode()
        with self._exchange(_brief(command)) as resource:
            if _is_stream(resource):
                pieces = _pieces(chain([head], data, [f"\n{_ERROR_QUERY}\n".encode()]))
                longest_write = min(size, PIECE)
            else:  # every write ends a message
                pieces = iter([b"".join([head, *data, b"\n"]), f"{_ERROR_QUERY}\n".encode()])
                longest_write = size
            # On a network, PyVISA-py's timeout is for each packet. Otherwise it is for the write.
            by_packet = self._backend == "@py" and self.address.upper().startswith("TCPIP")
            timed = min(longest_write, _LAN_PACKET) if by_packet else longest_write
            resource.timeout = 1000 * (self.timeout + timed / SLOWEST_BYTES_PER_S)
            longest_stall = self.timeout + longest_write / SLOWEST_BYTES_PER_S
            _Writer(resource, pieces).run(longest_stall, size, tally)
            # The instrument answers only once it has digested the block.
            resource.timeout = 1000 * (self.timeout + size / 1e6)
            first_error = _read_line(resource)
            resource.timeout = 1000 * self.timeout
        self._check(_brief(command), first_error)

    def finish(self, *commands: str) -> None:
        """Send commands that take long, or return before they are done, and wait for each."""
        usual = self.timeout
        try:
            self._set_timeout(SLOW_WORK * usual)
            for command in commands:
                self.send(command)
                self.ask("*OPC?")
                self._check(_brief(command), self.ask(_ERROR_QUERY))
        finally:
            self._set_timeout(usual)

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):  # saying goodbye over a broken link fails in many ways
                resource.close()

    def _set_timeout(self, seconds: float) -> None:
        self.timeout = seconds
        if self._resource is not None:
            self._resource.timeout = 1000 * seconds

    def _check(self, subject: str, first_error: str) -> None:
        if errors := self._errors(first_error):
            raise RefusedError(f"it refused {subject}: {'; '.join(errors[:3])}.")

    def _errors(self, entry: str) -> list[str]:
        errors: list[str] = []
        while entry.partition(",")[0].strip() not in ("0", "+0"):
            errors.append(entry[:200])
            if len(errors) > _LONGEST_QUEUE:
                self.close()
                raise DeviceError(f"its error queue never empties: {errors[0]!r}.")
            entry = self.ask(_ERROR_QUERY)
        return errors

    @contextmanager
    def _exchange(self, subject: str) -> Iterator[MessageBasedResource]:
        resource = self._resource or self._connect()
        try:
            yield resource
        except _TallyError as wrapped:
            self.close()
            raise wrapped.error from None
        # PyVISA-py passes on whatever its transports raise: a RuntimeError from HiSLIP, and
        # errors of its own from the RPC layer under VXI-11.
        except Exception as error:
            self.close()
            raise DeviceError(
                f"{self.address} did not answer {subject}: {_cause(error)}. "
                "Check the address, the cable, and that no other program holds the instrument."
            ) from None
        except BaseException:
            self.close()
            raise

    def _connect(self) -> MessageBasedResource:
        try:
            manager = pyvisa.ResourceManager(self._backend)
        except (OSError, ValueError) as error:
            raise InputError(f"the VISA backend {self._backend!r} does not load: {error}") from None
        if manager.resource_info(self.address).resource_class not in ("INSTR", "SOCKET"):
            raise InputError(
                f"{self.address!r} is not a VISA resource. "
                "One looks like TCPIP::192.0.2.7::5025::SOCKET."
            )
        milliseconds = round(1000 * self.timeout)
        try:
            opened = manager.open_resource(
                self.address,
                open_timeout=milliseconds,
                timeout=milliseconds,
                read_termination="\n",
                write_termination="\n",
                encoding="latin-1",
            )
            if self._baud and isinstance(opened, SerialInstrument):
                opened.baud_rate = self._baud
        except Exception as error:  # PyVISA-py raises plain Exceptions
            raise DeviceError(f"{self.address} cannot be opened: {_cause(error)}.") from None
        self._resource = cast(MessageBasedResource, opened)
        self._errors(self.ask(_ERROR_QUERY))  # what others left in the queue is not ours
        return self._resource


class _TallyError(Exception):
    """Carries the error of a caller's own `Tally` past the handling of a link's errors."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class _Writer:
    """Writes on a thread of its own, since a write to a stalled peer ignores VISA's timeout."""

    def __init__(self, resource: MessageBasedResource, pieces: Iterable[bytes]) -> None:
        self._resource = resource
        self._pieces = pieces
        self._sent = 0
        self._done: Future[None] = Future()

    def run(self, longest_stall: float, size: int, tally: Tally) -> None:
        def count(more: int) -> None:
            try:
                tally(more)
            except Exception as error:
                raise _TallyError(error) from error

        threading.Thread(target=self._write, daemon=True).start()
        seen, stalled, poll = 0, 0.0, 0.05
        while not wait([self._done], poll).done:
            sent = self._sent
            stalled = stalled + poll if sent == seen else 0.0
            if stalled > longest_stall:
                raise TimeoutError(f"it stopped reading after {min(sent, size):,} bytes")
            count(min(sent, size) - min(seen, size))
            seen = sent
        self._done.result()
        count(size - min(seen, size))

    def _write(self) -> None:
        try:
            for piece in self._pieces:
                self._resource.write_raw(piece)
                self._sent += len(piece)
        except Exception as error:
            self._done.set_exception(error)
        else:
            self._done.set_result(None)


def _is_stream(resource: MessageBasedResource) -> bool:
    """Whether a line feed is all that ends a message. Other transports signal the end."""
    return resource.resource_class == "SOCKET" or isinstance(resource, SerialInstrument)


def _messages(resource: MessageBasedResource, lines: Sequence[str]) -> Sequence[str]:
    """What to write, so that the instrument sees each line as a message.

    On a socket a second write would wait 40 ms for a delayed ACK. Elsewhere some instruments take
    a line feed inside a message for white space.
    """
    return ["\n".join(lines)] if _is_stream(resource) else lines


def _read_line(resource: MessageBasedResource) -> str:
    """Read one reply. PyVISA's `read` would time out on a VXI-11 reply that just fills a chunk."""
    reply = bytearray()
    while True:
        piece = resource.read_bytes(PIECE, PIECE, break_on_termchar=True)
        reply += piece
        if len(piece) < PIECE or piece.endswith(b"\n"):
            return reply.decode("latin-1").strip()


def _read_exactly(resource: MessageBasedResource, size: int) -> bytes:
    """Read `size` bytes.

    Breaking at line ends keeps PyVISA from hanging on a short HiSLIP reply.
    """
    data = bytearray()
    while len(data) < size:
        if not (piece := resource.read_bytes(size - len(data), PIECE, break_on_termchar=True)):
            raise ValueError("the reply ended too soon")
        data += piece
    return bytes(data)


def _pieces(data: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in data:
        for start in range(0, len(chunk), PIECE):
            yield chunk[start : start + PIECE]


def _brief(command: str) -> str:
    return command[:80].rstrip(", ")


def _cause(error: Exception) -> str:
    """The cause of `error` in words. PyVISA-py hides that of a failed connection behind a code."""
    return str(error.__cause__ or error).strip().rstrip(".") or type(error).__name__
