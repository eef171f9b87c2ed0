"""SCPI's syntax: from a stream of bytes to commands. No input raises anything but `ScpiError`."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

LONGEST_TEXT = 2**21
"""Enough for a list of 65536 numbers."""
LONGEST_BLOCK = 650_000_000

_MESSAGES = {
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -151: "Invalid string data",
    -161: "Invalid block data",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -225: "Out of memory",
    -350: "Queue overflow",
    781: "Not enough memory to store new arb waveform",
    785: "Specified arb waveform does not exist",
    786: "Specified arb waveform already exists",
}
_MARK = re.compile(rb"""[;\n#"']""")
_HEADER = re.compile(r"\s*(\*[A-Z]+|:?[A-Z]+\d{0,6}(?::[A-Z]+\d{0,6})*)(\??)(?:\s+|$)", re.I | re.A)
_ARGUMENT = re.compile(r"""("(?:[^"]|"")*"|'(?:[^']|'')*'|\([^()]*\)|[^,"'()]*)\s*(,\s*|$)""")


class ScpiError(Exception):
    """An entry for the error queue."""

    def __init__(self, code: int, detail: str = "") -> None:
        super().__init__(_MESSAGES[code] + (f"; {detail}" if detail else ""))
        self.code = code

    @property
    def ends_message(self) -> bool:
        """After an error of syntax, the rest of the line is dropped."""
        return -200 < self.code <= -100


@dataclass(frozen=True)
class Command:
    header: str
    """In upper case, from the root: ":SOUR1:VOLT" or "*IDN"."""
    is_query: bool
    arguments: tuple[str, ...]
    """As written. A string keeps its quotes."""
    block: bytearray | None = None


def parse(receive: Callable[[], bytes]) -> Iterator[Command | ScpiError | None]:
    """Each command, or what is wrong with it, and None at the end of each line.

    `receive` gives more bytes, and none at the end, where an unfinished command is dropped.
    """
    stream, path, after_block = _Stream(receive), "", False
    try:
        while True:
            try:
                text, block, ends_line = stream.unit()
                if after_block and text.strip():  # some clients put no line feed after a block
                    path = ""
                    yield None
                after_block = block is not None
                if text.strip() or after_block:
                    command = _command(text, block, path)
                    path = path if command.header[0] == "*" else command.header.rpartition(":")[0]
                    yield command
            except ScpiError as error:
                yield error
                ends_line, after_block = True, False
                stream.skip_line()
            if ends_line:
                path = ""
                yield None
    except EOFError:
        return


def _command(text: str, block: bytearray | None, path: str) -> Command:
    match = _HEADER.match(text)
    if match is None:
        raise ScpiError(-102)
    header, rest = match[1].upper(), text[match.end() :].strip()
    arguments, place = [], 0
    while place < len(rest):
        argument = _ARGUMENT.match(rest, place)
        if argument is None or not argument[1]:
            raise ScpiError(-102)
        arguments.append(argument[1].rstrip())
        place = argument.end()
    if arguments and rest.endswith(",") != (block is not None):
        raise ScpiError(-102)
    header = header if header[0] in "*:" else f"{path}:{header}"
    return Command(header, bool(match[2]), tuple(arguments), block)


class _Stream:
    def __init__(self, receive: Callable[[], bytes]) -> None:
        self._receive = receive
        self._buffer = bytearray()
        self._at_line_start = True

    def unit(self) -> tuple[str, bytearray | None, bool]:
        """The text up to the next separator or block, that block, and whether the line ends."""
        self._at_line_start = False
        place, quote = 0, b""
        while True:
            place = self._find_mark(place)
            mark = bytes(self._buffer[place : place + 1])
            if mark == b"\n" and quote:
                raise ScpiError(-151)
            if mark in b"\"'":
                quote = b"" if mark == quote else quote or mark
            elif not quote:
                text = self._take(place + 1)[:-1].decode("latin-1")
                self._at_line_start = mark == b"\n"
                return text, self._block() if mark == b"#" else None, mark == b"\n"
            place += 1

    def skip_line(self) -> None:
        while not self._at_line_start:
            end = self._buffer.find(b"\n")
            self._at_line_start = end >= 0
            del self._buffer[: end + 1 or None]
            if not self._at_line_start:
                self._fill()

    def _find_mark(self, place: int) -> int:
        while (found := _MARK.search(self._buffer, place)) is None:
            place = len(self._buffer)
            if place > LONGEST_TEXT:
                raise ScpiError(-223)
            self._fill()
        return found.start()

    def _block(self) -> bytearray:
        digits = self._digit()
        size = sum(self._digit() * 10**power for power in reversed(range(digits)))
        if not digits:
            raise ScpiError(-161, "a socket cannot end a block of indefinite length")
        if size > LONGEST_BLOCK:
            raise ScpiError(-223)
        return self._take(size)

    def _digit(self) -> int:
        if not self._buffer:
            self._fill()
        if not self._buffer[:1].isdigit():
            raise ScpiError(-161)
        return int(self._take(1))

    def _take(self, count: int) -> bytearray:
        while len(self._buffer) < count:
            self._fill()
        # Copy the smaller share, since a block may be hundreds of megabytes.
        if 2 * count > len(self._buffer):
            taken, self._buffer = self._buffer, self._buffer[count:]
            del taken[count:]
        else:
            taken = self._buffer[:count]
            del self._buffer[:count]
        return taken

    def _fill(self) -> None:
        if not (data := self._receive()):
            raise EOFError
        self._buffer += data
