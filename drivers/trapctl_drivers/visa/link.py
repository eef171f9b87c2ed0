"""A SCPI conversation over any VISA resource, in which nothing hangs and no error goes unseen."""

import threading
from collections.abc import Callable, Iterable, Iterator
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
"""NI-VISA times out on socket writes of more than about 46 kB."""
SERIAL_BAUD = 921_600
"""That of the QDAC-II, the only model with a serial port."""
SLOWEST_BYTES_PER_S = 50_000
"""A write counts as stalled only when it is slower than a serial line."""
_LONGEST_QUEUE = 128
_ERROR_QUERY = "\nSYST:ERR?"


class Link:
    """Connects on first use, and afresh after any failure, lest a late reply answer a new query."""

    def __init__(self, address: str, backend: str, timeout: float) -> None:
        self.address = address
        self.timeout = timeout
        self._backend = backend
        self._resource: MessageBasedResource | None = None

    def send(self, *commands: str) -> None:
        """Send commands one at a time, and stop at the first that the instrument complains of."""
        for command in commands:
            self.send_together([command])

    def send_together(self, commands: Iterable[str]) -> None:
        """Send a few commands that do not depend on each other, then read the error queue."""
        message = "\n".join(commands)
        # One write for both: a write followed by a query waits 40 ms for a delayed ACK.
        self._check(message, self.ask(message + _ERROR_QUERY))

    def ask(self, query: str) -> str:
        with self._exchange(query) as resource:
            return resource.query(query).strip()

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
        with self._exchange(query) as resource:
            resource.write(query)
            digits = int(resource.read_bytes(2).removeprefix(b"#"))
            if (offered := int(resource.read_bytes(digits))) != size:
                raise ValueError(f"a block of {offered} bytes came instead of {size}")
            resource.read_termination = None  # or every line feed would end a read
            block = resource.read_bytes(size + 1, chunk_size=PIECE)[:-1]
            resource.read_termination = "\n"
            return block

    def send_block(self, command: str, size: int, data: Iterable[bytes], tally: Tally) -> None:
        """Send `command` with a block of `size` bytes as its last argument."""
        head = f"{command}#{len(str(size))}{size}".encode()
        with self._exchange(command) as resource:
            writer = _Writer(resource, chain([head], data, [f"{_ERROR_QUERY}\n".encode()]))
            patience = self.timeout + (PIECE if writer.streams else size) / SLOWEST_BYTES_PER_S
            resource.timeout = 1000 * patience
            writer.run(patience, size, tally)
            # The instrument answers only once it has digested the block.
            resource.timeout = 1000 * (self.timeout + size / 1e6)
            reply = resource.read()
            resource.timeout = 1000 * self.timeout
        self._check(command, reply)

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(pyvisa.Error, OSError):
                resource.close()

    def _check(self, message: str, first_error: str) -> None:
        if errors := self._errors(first_error):
            raise DeviceError(f"it refused {_brief(message)}: {'; '.join(errors[:3])}.")

    def _errors(self, entry: str) -> list[str]:
        errors: list[str] = []
        while entry.partition(",")[0].strip() not in ("0", "+0"):
            errors.append(entry.strip()[:200])
            if len(errors) > _LONGEST_QUEUE:
                self.close()
                raise DeviceError(f"its error queue never empties: {errors[0]!r}.")
            entry = self.ask("SYST:ERR?")
        return errors

    @contextmanager
    def _exchange(self, message: str) -> Iterator[MessageBasedResource]:
        resource = self._resource or self._connect()
        try:
            yield resource
        except (pyvisa.Error, OSError, ValueError) as error:
            self.close()
            raise DeviceError(
                f"{self.address} did not answer {_brief(message)}: {str(error).rstrip('.')}. "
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
        except Exception as error:  # PyVISA-py raises plain Exceptions
            cause = str(error).strip().rstrip(".")
            raise DeviceError(f"{self.address} cannot be opened: {cause}.") from None
        if isinstance(opened, SerialInstrument):
            opened.baud_rate = SERIAL_BAUD
        self._resource = cast(MessageBasedResource, opened)
        self._errors(self.ask("SYST:ERR?"))  # what others left in the queue is not ours
        return self._resource


class _Writer:
    """Writes on a thread of its own, since a write to a stalled peer ignores VISA's timeout."""

    def __init__(self, resource: MessageBasedResource, data: Iterable[bytes]) -> None:
        # Other transports mark the end of a message after every write, so they get only one.
        self.streams = resource.resource_class == "SOCKET"
        self._resource = resource
        self._data = data
        self._sent = 0
        self._done: Future[None] = Future()

    def run(self, patience: float, size: int, tally: Tally) -> None:
        threading.Thread(target=self._write, daemon=True).start()
        seen, stalled, poll = 0, 0.0, 0.05
        while not wait([self._done], poll).done:
            sent = self._sent
            stalled = stalled + poll if sent == seen else 0.0
            if stalled > patience:
                raise TimeoutError(f"it stopped reading after {min(sent, size):,} bytes")
            tally(min(sent, size) - min(seen, size))
            seen = sent
        self._done.result()
        tally(size - min(seen, size))

    def _write(self) -> None:
        try:
            for piece in _pieces(self._data) if self.streams else [b"".join(self._data)]:
                self._resource.write_raw(piece)
                self._sent += len(piece)
        except Exception as error:
            self._done.set_exception(error)
        else:
            self._done.set_result(None)


def _pieces(data: Iterable[bytes]) -> Iterator[bytes]:
    for chunk in data:
        for start in range(0, len(chunk), PIECE):
            yield chunk[start : start + PIECE]


def _brief(message: str) -> str:
    first, *others = message.removesuffix(_ERROR_QUERY).splitlines()
    return first[:80].rstrip(", ") + (" or a command after it" if others else "")
