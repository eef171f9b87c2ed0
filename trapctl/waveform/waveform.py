"""A waveform: DAC codes, with the record of what they are for."""

import hashlib
import json
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError

from trapctl.arrays import Ints
from trapctl.display import Display, Displayed
from trapctl.errors import InputError, located
from trapctl.files.spec import Spec
from trapctl.hardware.codes import Codes
from trapctl.program.program import Program
from trapctl.schedule.layers import Schedule
from trapctl.waveform import hdf5, summary
from trapctl.waveform.migration import upgraded_schedule
from trapctl.waveform.origin import Origin

Checksum = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
"""A waveform's `checksum`, where a message or a file names the waveform by it."""


class _Record(Spec):
    """The fields of a `Waveform` that its checksum covers, besides the codes."""

    version: Literal[3] = 3
    program: Program
    schedule: Schedule
    setup_fingerprint: str
    warnings: tuple[str, ...]
    waypoints: tuple[tuple[int, ...], ...] = ()
    origin: Origin | None = None
    predicted_infidelity: float | None = None


_RECORDED = [name for name in _Record.model_fields if name != "version"]
_NO_GATES = ("wait", "frequency", "move", "merge", "split", "rotate")


@dataclass(frozen=True, eq=False)
class Waveform(Displayed):
    """The DAC codes that the compiler makes and devices play, with the record of their purpose."""

    codes: Codes
    program: Program
    schedule: Schedule
    """What the codes should do. It judges a run, and never reaches a device's physics."""
    setup_fingerprint: str
    """The `Setup.fingerprint` of the hardware that it was made for."""
    warnings: tuple[str, ...] = ()
    predicted_infidelity: float | None = None
    """The compiler's prediction for the program's states and without noise, if it has one."""
    reference_chip: str | None = None
    """The layout of the reference trap in words, if that is the chip."""
    waypoints: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    """The rows of `way_back`, if the ions end at other places and the compiler has found one."""
    origin: Origin | None = field(default=None, repr=False)
    """The lab that it was made for. A waveform of version 1 or 2 has only the fingerprint."""
    program_file: str | None = None
    """The name of the program's file, by which a device's status and log call it."""

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a waveform, and verify its checksum.

        Args:
            path: The HDF5 file.
        """
        with located(path):
            stored = hdf5.read(Path(path))
            waveform = cls.from_record(stored.codes, stored.record, stored.checksum)
        return waveform.with_notes(**stored.notes)

    def save(self, path: str | Path) -> None:
        """Write the waveform, all or nothing.

        Args:
            path: The HDF5 file.
        """
        notes = {name: value for name in hdf5.NOTES if (value := getattr(self, name)) is not None}
        hdf5.write(
            Path(path), hdf5.Stored(self.codes, self.record, self.checksum, notes), self.version
        )

    @classmethod
    def from_record(cls, codes: Codes, record: bytes, checksum: str) -> Self:
        """Put a stored or received waveform together again.

        Args:
            codes: The DAC codes.
            record: Everything else, as JSON.
            checksum: What the two must match.
        """
        if _checksum(codes, record) != checksum:
            raise InputError("the waveform does not match its checksum, so it has been damaged.")
        try:
            stored = json.loads(record)
            if stored.get("version", 1) > hdf5.VERSIONS[-1]:
                raise hdf5.too_new(stored["version"])
            newest = stored | {"version": 3, "schedule": upgraded_schedule(stored)}
            read = _Record.model_validate(newest)
        except ValidationError as error:
            cause = error.errors()[0]["msg"]
            raise InputError(f"the waveform's record cannot be read: {cause}.") from None
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError):
            raise InputError("the waveform's record cannot be read: it is incomplete.") from None
        waveform = cls(codes, **{name: getattr(read, name) for name in _RECORDED})
        # Keep the bytes as they came, so that the checksum is the same in every release.
        vars(waveform)["record"] = record
        return waveform

    def with_notes(self, **notes: float | str | None) -> Self:
        """Copy the waveform with facts that the checksum does not cover. The checksum stays.

        Args:
            notes: Fields among `hdf5.NOTES`. A field that already has a value keeps it.
        """
        noted = copy(self)
        vars(noted).update({k: v for k, v in notes.items() if getattr(self, k) is None})
        return noted

    @cached_property
    def record(self) -> bytes:
        """Everything but the codes, as JSON."""
        record = _Record.model_construct(**{name: getattr(self, name) for name in _RECORDED})
        return record.model_dump_json().encode()

    @property
    def version(self) -> int:
        """The version of the format in which the record was first written."""
        return int(json.loads(self.record).get("version", 1))

    @property
    def checksum(self) -> str:
        """SHA-256 of the checksum of the codes followed by the record, in hexadecimal."""
        return _checksum(self.codes, self.record)

    @property
    def duration(self) -> float:
        """How long the waveform plays, in seconds."""
        return self.codes.duration

    @property
    def has_gate(self) -> bool:
        """Whether it does more than hold, retune and carry ions, or is a calibration's trial."""
        is_trial = bool(self.origin and self.origin.trial)
        return is_trial or any(step.gate not in _NO_GATES for step in self.program.steps)

    @cached_property
    def way_back(self) -> Ints | None:
        """Rows of codes (K, C) from the last to the first, or None if no safe way is known.

        Outputs that slew slowly from each row to the next take the ions back to their start. For
        ions that end where they start, the way is straight.
        """
        codes = self.codes
        if not self.schedule.ends_elsewhere:
            return np.array([codes.final, codes.idle])
        if {len(row) for row in self.waypoints} != {len(codes.outputs)}:
            return None
        rows, (low, high) = np.array(self.waypoints), codes.extremes
        # Devices check only the codes against their limits, so the way must keep within those.
        within = ((low <= rows) & (rows <= high)).all()
        return rows if within and (rows[[0, -1]] == [codes.final, codes.idle]).all() else None

    def to_dict(self) -> dict[str, Any]:
        """JSON values, as `trapctl inspect --json` prints them. The codes are not among them."""
        return {
            **summary.summary(self),
            **summary.details(self),
            "program": self.program.to_dict(),
            "origin": self.origin and self.origin.model_dump(mode="json"),
        }

    def display(self) -> Display:
        return summary.waveform_display(self, tables=True)


def _checksum(codes: Codes, record: bytes) -> str:
    return hashlib.sha256(codes.checksum.encode() + record).hexdigest()
