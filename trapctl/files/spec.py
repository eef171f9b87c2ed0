"""The base of everything that users write in TOML. Python takes the same keys, units and all."""

import hashlib
import re
import tomllib
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import tomli_w
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    SerializationInfo,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from trapctl.errors import InputError, located
from trapctl.files.atomic import write_text
from trapctl.files.complaints import describe, own_keys
from trapctl.files.inputs import note_input
from trapctl.files.kinds import DOCUMENTS, MAX_TOML_BYTES, Kind, kind_of
from trapctl.files.spellings import respelled
from trapctl.files.text import read_bytes, read_text, wrong_kind

TYPED_DIGITS = 1e-3
"""The relative error that is allowed in what a user has typed. Four digits are within it."""
_SLASHES = "Write a path with / or in 'single quotes'."
_SLIPS = (
    (r"\\", _SLASHES),
    ("[“”„‘’]", 'Use straight quotes (").'),
    (r"= *-?\d+,\d", "Write decimals with a point."),
    (r"^ *\[(ion|step|well|site|channel|instrument)]", "Give each of them double brackets: [[…]]."),
    (r"= *[^\W\d][\w+-]* *$|= *\d+[A-Z][a-z]?\+? *$", 'Put text in "quotes".'),
    ("```", "Remove the line of backticks."),
)
BY_CONTENT = {"files": "by content"}
"""A serialisation context in which a `DataFile` stands for its content and not for its place."""


class Spec(BaseModel):
    """An immutable table of checked keys. Unknown keys, NaN and infinity are refused."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_by_name=True,
        serialize_by_alias=True,
        defer_build=True,
    )


class SheetSpec(Spec):
    """A table whose lists may instead come from a sheet.

    The key `file` then names the sheet, and the key `columns` may say what its columns hold.
    """

    @model_validator(mode="before")
    @classmethod
    def _read_sheet(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Mapping) or "file" not in data:
            return data
        keys = dict(data)
        path = beside_document(keys.pop("file"), info)
        names = keys.pop("columns", None)
        return keys | cls._keys_from(path, names)

    @classmethod
    @abstractmethod
    def _keys_from(cls, path: Path, names: object) -> dict[str, list[float]]:
        """Read the table's lists from the sheet at `path`, whose `columns` are `names`."""


class Document(Spec):
    """A `Spec` that makes up a whole TOML file."""

    NOUN: ClassVar[str] = "this document"
    """What a message calls such a file, as in "a setup"."""

    @model_validator(mode="before")
    @classmethod
    def _in_our_spelling(cls, data: Any) -> Any:
        return respelled(data, cls)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a TOML file.

        Args:
            path: The file. Paths inside it count from its folder.
        """
        path, wanted = Path(path), f"a TOML file with {cls.NOUN}"
        with located(path):
            data = read_toml(path, wanted)
            ours = respelled(data, cls).keys() & {*own_keys(cls), *cls.model_fields}
            if ours <= {"version"} and data.keys() - {"version"} and kind_of(path) in DOCUMENTS:
                raise wrong_kind(path, wanted)
            return cls.from_dict(data, path.parent)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], folder: Path = Path()) -> Self:
        """Check the keys of a parsed file.

        Args:
            data: The keys, with the names and units that the file has.
            folder: Where paths among them count from.
        """
        try:
            return cls.model_validate(data, context={"folder": folder})
        except ValidationError as error:
            raise InputError(describe(error, respelled(data, cls), cls)) from None

    @classmethod
    def checked(cls, given: object) -> Self:
        """Return `given` if it is of this class. Refuse anything else, such as a file's name.

        Args:
            given: What a caller passed.
        """
        if not isinstance(given, cls):
            raise InputError(
                f"expected a {cls.__name__}, not {type(given).__name__}. "
                f"Make one with {cls.__name__}.load or {cls.__name__}.from_dict."
            )
        return given

    def to_dict(self) -> dict[str, Any]:
        """The keys as a file would hold them."""
        return self.model_dump(mode="json", exclude_none=True)

    def save(self, path: str | Path) -> None:
        """Write a TOML file that `load` reads back.

        Args:
            path: The file, which is replaced all or nothing.
        """
        # After `step = []`, TOML would refuse the `[[step]]` tables that a user adds.
        keys = {key: value for key, value in self.to_dict().items() if value != []}
        write_text(path, tomli_w.dumps(keys))


def toml_text(path: Path, wanted: str = "a TOML file") -> str:
    """The text of the file at `path`, with plain spaces where a word processor put others."""
    return read_text(path, MAX_TOML_BYTES, wanted).replace("\N{NO-BREAK SPACE}", " ")


def read_toml(path: Path, wanted: str = "a TOML file") -> dict[str, Any]:
    """Parse the file at `path`, in any encoding. If it is another kind, `wanted` is asked for."""
    text = toml_text(path, wanted)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if kind_of(path) not in (Kind.TEXT, *DOCUMENTS):
            raise wrong_kind(path, wanted) from None
        raise InputError(f"{path}: this is not valid TOML: {error}.{_hint(text, error)}") from None


def _hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """A remedy for the slips that Windows and word processors invite."""
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1].partition("#")[0]
    return next((f" {hint}" for pattern, hint in _SLIPS if re.search(pattern, line)), "")


def beside_document(path: str | Path, info: ValidationInfo) -> Path:
    """Where a path written in the file being loaded points, with either kind of slash."""
    if re.search("[\b\t\n\f\r]", str(path)):
        raise ValueError(f"a backslash in {str(path)!r} was read as an escape. {_SLASHES}")
    folder: Path = (info.context or {}).get("folder", Path())
    found = (folder / Path(str(path).replace("\\", "/")).expanduser()).absolute()
    note_input(found)
    return found


def _dump_path(path: Path, info: SerializationInfo) -> str:
    if info.context == BY_CONTENT:
        return hashlib.sha256(read_bytes(path)).hexdigest()
    return path.as_posix()


def _no_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _from_pair(value: object) -> object:
    if isinstance(value, list | tuple) and len(value) == 2:
        return complex(*map(float, value))
    return _no_truth_value(value)


def _finite(value: complex) -> complex:
    if not abs(value) < float("inf"):
        raise ValueError("expected a finite number")
    return value


def listed(value: object) -> object:
    """Let a single value stand for a list of one: use it as a `BeforeValidator`."""
    return [value] if isinstance(value, str | int | float) else value


Real = Annotated[float, BeforeValidator(_no_truth_value)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_no_truth_value)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_no_truth_value)]
Count = Annotated[int, Field(ge=0), BeforeValidator(_no_truth_value)]
Vector = tuple[Real, Real, Real]
Complex = Annotated[
    complex,
    BeforeValidator(_from_pair),
    AfterValidator(_finite),
    PlainSerializer(lambda value: [value.real, value.imag]),
]
"""A number, or [real, imaginary]."""
DataFile = Annotated[Path, AfterValidator(beside_document), PlainSerializer(_dump_path)]
"""Another file that a document names."""
