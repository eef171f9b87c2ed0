"""A waveform as one stream of bytes: its layout, then its codes, then its record."""

import hashlib
import struct
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field, ValidationError

from trapctl import InputError, Waveform
from trapctl.hardware.codes import CODE, Codes, Output, Segment
from trapctl_drivers.remote.protocol import (
    MAX_LAYOUT_BYTES,
    MAX_UPLOAD_BYTES,
    Begin,
    Message,
    RefusalError,
    Whole,
    complaint,
)

CHUNK_BYTES = 2**20
_Code = Annotated[int, Field(ge=-(2**31), lt=2**31)]


class _Layout(Message):
    tick_s: float
    outputs: list[tuple[str, float, float, _Code, _Code]]
    segments: list[tuple[Whole, Whole]]
    order: list[Whole]


@dataclass(frozen=True)
class Outgoing:
    """The stream at the client. It refers to the waveform's arrays, and copies none."""

    parts: tuple[memoryview, ...]

    @classmethod
    def of(cls, waveform: Waveform) -> Self:
        distinct, order = waveform.codes.library
        layout = _Layout.model_construct(
            tick_s=float(waveform.codes.tick),
            outputs=[_row(output) for output in waveform.codes.outputs],
            segments=[(len(segment.codes), int(segment.ticks)) for segment in distinct],
            order=list(order),
        )
        blocks = [segment.codes.data.cast("B") for segment in distinct]
        text = layout.model_dump_json().encode()
        stream = cls((memoryview(text), *blocks, memoryview(waveform.record)))
        check_size(**stream.sizes)
        return stream

    @property
    def size(self) -> int:
        return sum(map(len, self.parts))

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths of the stream's three parts, as the request `begin` announces them."""
        layout, *blocks, record = map(len, self.parts)
        return {"codes_bytes": sum(blocks), "layout_bytes": layout, "record_bytes": record}

    def chunks(self, start: int) -> Iterator[tuple[int, bytes | memoryview]]:
        """Offsets and payloads from `start` on. Short segments share a chunk."""
        pieces: list[memoryview] = []
        offset, filled = start, 0
        for part in self.parts:
            rest, start = part[start:], max(0, start - len(part))
            while rest:
                pieces.append(rest[: CHUNK_BYTES - filled])
                rest, filled = rest[len(pieces[-1]) :], filled + len(pieces[-1])
                if filled == CHUNK_BYTES:
                    yield offset, pieces[0] if len(pieces) == 1 else b"".join(pieces)
                    pieces, offset, filled = [], offset + filled, 0
        if pieces:
            yield offset, b"".join(pieces)


class Incoming:
    """The stream at the controller, where it stays apart from the device until it is whole."""

    def __init__(self, begin: Begin) -> None:
        size = check_size(begin.codes_bytes, begin.layout_bytes, begin.record_bytes)
        self._begin = begin
        padding = -begin.layout_bytes % CODE.itemsize  # so that the codes are aligned
        self._bytes = np.empty(padding + size, np.uint8)[padding:]
        self._digests: list[bytes] = []
        self._hashing = _hash_segments(self._bytes.data, begin.layout_bytes, self._digests)
        next(self._hashing, None)
        self._hasher = ThreadPoolExecutor(1, "trapctl hash")
        self.received = 0

    def add(self, offset: int, payload: memoryview) -> None:
        """Take the chunk that comes next. One that repeats or leaves a gap is passed over."""
        end = offset + len(payload)
        if end > len(self._bytes):
            raise RefusalError("protocol", "the chunk runs past the end of the upload.")
        if offset == self.received:
            self._bytes[offset:end] = np.frombuffer(payload, np.uint8)
            self.received = end
            # A StopIteration ends in its future, where it does no harm.
            self._hasher.submit(self._hashing.send, end)

    def waveform(self) -> Waveform:
        """What was sent, if it is complete and matches its checksum."""
        if self.received < len(self._bytes):
            raise _corrupt(f"only {self.received} of its {len(self._bytes)} bytes have arrived.")
        self._hasher.shutdown()
        begin = self._begin
        edges = np.cumsum([begin.layout_bytes, begin.codes_bytes])
        layout, block, record = np.split(self._bytes, edges)
        try:
            codes = _codes(_Layout.model_validate_json(layout.tobytes()), block.data, self._digests)
            return Waveform.from_record(codes, record.tobytes(), begin.checksum)
        except ValidationError as error:
            raise _corrupt(f"its layout cannot be read: {complaint(error)}") from None
        except InputError as error:
            raise _corrupt(str(error)) from None


def check_size(codes_bytes: int, layout_bytes: int, record_bytes: int) -> int:
    """The length of the stream, if a controller takes it."""
    size = codes_bytes + layout_bytes + record_bytes
    for what, length, limit in (
        ("the waveform", size, MAX_UPLOAD_BYTES),
        ("its list of segments", layout_bytes, MAX_LAYOUT_BYTES),
    ):
        if length > limit:
            raise InputError(
                f"{what} takes {length / 2**20:.0f} MiB, and a controller accepts "
                f"{limit / 2**20:.0f} MiB. Split the program."
            )
    return size


def _row(out: Output) -> tuple[str, float, float, int, int]:
    scale = float(out.volts_per_code), float(out.zero_volts)
    return out.name, *scale, int(out.min_code), int(out.max_code)


def _hash_segments(
    stream: memoryview, layout_bytes: int, digests: list[bytes]
) -> Generator[None, int, None]:
    """Work out each `Segment.digest` while the rest is on its way. Send it the bytes received."""
    received = 0
    while received < layout_bytes:
        received = yield
    try:
        layout = _Layout.model_validate_json(bytes(stream[:layout_bytes]))
    except ValidationError:
        return  # `commit` reports it
    end = layout_bytes
    for rows, ticks in layout.segments:
        digest = hashlib.sha256(struct.pack("<2q", ticks, rows))
        hashed, end = end, end + rows * len(layout.outputs) * CODE.itemsize
        while received < end:
            digest.update(stream[hashed:received])
            hashed, received = received, (yield)
        digest.update(stream[hashed:end])
        digests.append(digest.digest())


def _codes(layout: _Layout, block: memoryview, digests: list[bytes]) -> Codes:
    rows = [count for count, _ in layout.segments]
    channels = len(layout.outputs)
    if not block or sum(rows) * channels * CODE.itemsize != len(block):
        raise InputError("its layout does not fit its codes.")
    if max(layout.order, default=0) >= len(rows):
        raise InputError("its order names a segment that it lacks.")
    arrays = np.split(np.frombuffer(block, CODE).reshape(-1, channels), np.cumsum(rows)[:-1])
    distinct = [Segment(a, ticks) for a, (_, ticks) in zip(arrays, layout.segments, strict=True)]
    for segment, digest in zip(distinct, digests, strict=True):
        vars(segment)["digest"] = digest
    outputs = tuple(Output(*row) for row in layout.outputs)
    return Codes(layout.tick_s, outputs, tuple(distinct[place] for place in layout.order))


def _corrupt(cause: str) -> RefusalError:
    return RefusalError("corrupt", f"the upload failed: {cause} Nothing was loaded. Upload again.")
