"""The messages between a client and a controller, as `docs/reference/protocol.md` gives them."""

import json
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from trapctl import DeviceError, InputError, TrapctlError, UnreachableError
from trapctl.waveform.waveform import Checksum

VERSION = 1
MAX_HEADER_BYTES = 2**14
MAX_FRAME_BYTES = 2**24
MAX_LAYOUT_BYTES = 2**26
MAX_UPLOAD_BYTES = 2**32
LEASE = 3.0
"""Seconds of silence after which a client loses control."""

Whole = Annotated[int, Field(ge=0, lt=2**53)]
Result = dict[str, Any]
Code = Literal[
    "protocol", "session", "stale", "busy", "state", "corrupt", "input", "unreachable", "device"
]
_ERRORS: dict[Code, type[TrapctlError]] = {"input": InputError, "unreachable": UnreachableError}


class RefusalError(DeviceError):
    """A controller's "no", with the code and the details that its reply carries."""

    def __init__(self, code: Code, message: str, **details: float) -> None:
        super().__init__(message)
        self.code = code
        self.details = details


class Message(BaseModel):
    """JSON from the other side, which is taken exactly as specified or not at all."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False)


class _Request(Message):
    protocol: int
    id: Whole


class Hello(_Request):
    op: Literal["hello"]
    client: str = Field("an unnamed client", max_length=200, pattern=r"^\P{Cc}*$")


class InSession(_Request):
    session: str


class Plain(InSession):
    op: Literal["ping", "identify", "status", "abort", "bye"]


class Begin(InSession):
    op: Literal["begin"]
    checksum: Checksum
    codes_bytes: Whole
    layout_bytes: Whole
    record_bytes: Whole


class Chunk(InSession):
    op: Literal["chunk"]
    offset: Whole


class OutputChange(InSession):
    """A request that changes the outputs."""

    disturb: bool = False
    anyway: bool = False


class Commit(OutputChange):
    op: Literal["commit"]
    program_file: str | None = Field(None, max_length=255)
    keep_as: str | None = None


class Switch(OutputChange):
    op: Literal["switch"]
    name: str


class Shim(OutputChange):
    op: Literal["shim"]
    field_v_per_m: list[float] = Field(min_length=3, max_length=3)


class Forget(InSession):
    op: Literal["forget"]
    name: str


class Verify(InSession):
    op: Literal["verify"]
    checksum: Checksum


class Play(InSession):
    op: Literal["arm", "trigger"]
    checksum: Checksum | None = None


Request = Hello | Plain | Begin | Chunk | Commit | Switch | Shim | Forget | Verify | Play
_REQUEST: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="op")])


class Failure(BaseModel):
    code: Code
    message: str
    details: dict[str, float] = {}

    def exception(self) -> TrapctlError:
        """The error as the controller raised it."""
        if self.code in _ERRORS:
            return _ERRORS[self.code](self.message)
        return RefusalError(self.code, self.message, **self.details)


class Reply(BaseModel):
    """One of `result`, `error` and `pending` is set. A later controller may add keys."""

    protocol: int = VERSION
    id: int | None
    result: Result | None = None
    error: Failure | None = None
    pending: tuple[int, int] | None = None

    def encode(self) -> bytes:
        empty = {key for key in ("result", "error", "pending") if getattr(self, key) is None}
        return self.model_dump_json(exclude=empty).encode()


def encode_request(request_id: int, op: str, fields: Mapping[str, object]) -> bytes:
    return json.dumps({"protocol": VERSION, "id": request_id, "op": op, **fields}).encode()


def decode_request(frames: Sequence[memoryview]) -> tuple[Request, memoryview]:
    """The header and the payload of a message. Anything else raises a `RefusalError`."""
    if not 1 <= len(frames) <= 2:
        raise RefusalError("protocol", "a request is a JSON header, then at most one more frame.")
    header = _header(frames)
    if header is None:
        raise RefusalError(
            "protocol", f"the header must be a JSON object of at most {MAX_HEADER_BYTES} bytes."
        )
    if header.get("protocol") != VERSION:
        raise RefusalError(
            "protocol",
            f"this controller speaks protocol {VERSION}, not {header.get('protocol')!a:.20}. "
            "Use the same release of trapctl on both sides.",
        )
    try:
        request = _REQUEST.validate_python(header)
    except ValidationError as error:
        raise RefusalError("protocol", f"bad request: {complaint(error)}") from None
    if len(frames) == 2 and not isinstance(request, Chunk):
        raise RefusalError("protocol", "only a chunk has a second frame.")
    return request, frames[1] if len(frames) == 2 else memoryview(b"")


def id_of(frames: Sequence[memoryview]) -> int | None:
    """The id of a message, if it has one, however wrong the rest may be."""
    found = (_header(frames) or {}).get("id")
    return found if type(found) is int else None


def failure(request_id: int | None, error: TrapctlError) -> Reply:
    """The reply that reports `error`."""
    message = str(error).encode(errors="replace").decode()
    if isinstance(error, RefusalError):
        cause = Failure(code=error.code, message=message, details=error.details)
    else:
        codes = (code for code, kind in _ERRORS.items() if isinstance(error, kind))
        cause = Failure(code=next(codes, "device"), message=message)
    return Reply(id=request_id, error=cause)


def complaint(error: ValidationError) -> str:
    """The first thing wrong with a message, cut short since it may quote the sender."""
    problem = error.errors()[0]
    return ": ".join([*map(str, problem["loc"]), problem["msg"]])[:300] + "."


def _header(frames: Sequence[memoryview]) -> dict[str, Any] | None:
    if not frames or len(frames[0]) > MAX_HEADER_BYTES:
        return None
    try:
        header = json.loads(bytes(frames[0]))
    except (ValueError, RecursionError):
        return None
    return header if isinstance(header, dict) else None
