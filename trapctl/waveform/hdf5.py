"""The waveform file. `docs/reference/formats.md` describes its layout."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from trapctl.errors import InputError
from trapctl.files.atomic import atomic_hdf5
from trapctl.hardware.codes import CODE, Codes, Output, Segment

FORMAT = "trapctl waveform"
VERSIONS = 1, 2, 3
NOTES: dict[str, Callable[[Any], float | str]] = {
    "predicted_infidelity": float,
    "reference_chip": bytes.decode,
    "program_file": bytes.decode,
}
"""Attributes that the checksum leaves out, and how each is read. From version 3 on, the record has
the predicted infidelity too, and that is the one that counts."""
MAX_DATASET_BYTES = 8 * 2**30
_OUTPUT = np.dtype(
    [
        ("name", h5py.string_dtype()),
        ("volts_per_code", "<f8"),
        ("zero_volts", "<f8"),
        ("min_code", "<i8"),
        ("max_code", "<i8"),
    ]
)
_SEGMENT = np.dtype([("rows", "<i8"), ("ticks", "<i8")])


@dataclass(frozen=True, eq=False)
class Stored:
    """The contents of a waveform file."""

    codes: Codes
    record: bytes
    checksum: str
    notes: dict[str, float | str]
    """The attributes among `NOTES` that the file has."""


def write(path: Path, stored: Stored, version: int) -> None:
    """Write `stored`, whose record has this `version`, to `path`."""
    codes = stored.codes
    distinct, order = codes.library
    with atomic_hdf5(path) as file:
        file.attrs["format"], file.attrs["checksum"] = np.bytes_(FORMAT), np.bytes_(stored.checksum)
        file.attrs["version"], file.attrs["tick_s"] = version, codes.tick
        for name, value in stored.notes.items():
            is_text = isinstance(value, str)
            file.attrs[name] = np.bytes_(str(value).encode(errors="replace")) if is_text else value
        file["outputs"] = np.array([astuple(output) for output in codes.outputs], _OUTPUT)
        file["segments"] = np.array([(len(s.codes), s.ticks) for s in distinct], _SEGMENT)
        file["order"] = np.array(order, "<i8")
        file["codes"] = np.concatenate([segment.codes for segment in distinct], dtype=CODE)
        file["record"] = np.frombuffer(stored.record, np.uint8)


def read(path: Path) -> Stored:
    """Read the waveform file at `path`. Its checksum is not verified here."""
    if not path.is_file():
        raise InputError("there is no such file.")
    if not h5py.is_hdf5(path):
        raise InputError("this is not a waveform file. Make one with `trapctl compile`.")
    try:
        with h5py.File(path, "r") as file:
            _check_header(file)
            notes = {
                name: read(file.attrs[name]) for name, read in NOTES.items() if name in file.attrs
            }
            return Stored(
                _codes(file), file["record"][()].tobytes(), file.attrs["checksum"].decode(), notes
            )
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError):
        raise InputError(
            "the file is truncated or damaged. Copy it again, or compile its program again."
        ) from None


def too_new(version: object) -> InputError:
    """The error for a waveform whose format has a later `version` than this release knows."""
    return InputError(
        f"the waveform has format version {version}, and this trapctl reads "
        f"versions up to {VERSIONS[-1]}. Upgrade trapctl."
    )


def _check_header(file: h5py.File) -> None:
    if not np.array_equal(file.attrs.get("format"), np.bytes_(FORMAT)):
        raise InputError("this HDF5 file is not a waveform. Make one with `trapctl compile`.")
    if file.attrs["version"] not in VERSIONS:
        raise too_new(file.attrs["version"])
    if any(dataset.nbytes > MAX_DATASET_BYTES for dataset in file.values()):
        raise InputError(f"the waveform is larger than {MAX_DATASET_BYTES / 2**30:g} GiB.")


def _codes(file: h5py.File) -> Codes:
    outputs = tuple(Output(name.decode(), *scale) for name, *scale in file["outputs"][()].tolist())
    table = file["segments"][()]
    blocks = np.split(file["codes"][()], np.cumsum(table["rows"])[:-1])
    distinct = [Segment(*pair) for pair in zip(blocks, table["ticks"].tolist(), strict=True)]
    order = file["order"][()]
    return Codes(float(file.attrs["tick_s"]), outputs, tuple(distinct[place] for place in order))
