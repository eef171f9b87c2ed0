"""A waveform: DAC codes, with the record of what they are for."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from pydantic import ValidationError

from trapctl.errors import InputError
from trapctl.files.spec import Spec
from trapctl.hardware.codes import Codes
from trapctl.program.program import Program
from trapctl.schedule.layers import Schedule
from trapctl.waveform import hdf5


class _Record(Spec):
    program: Program
    schedule: Schedule
    setup_fingerprint: str
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Waveform:
    """What the compiler makes, and what devices play."""

    codes: Codes
    program: Program
    schedule: Schedule
    """What the codes should do. It judges a run, and never reaches a device's physics."""
    setup_fingerprint: str
    warnings: tuple[str, ...] = ()

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read an HDF5 file, and verify its checksum."""
        return hdf5.read(Path(path), cls.from_record)

    def save(self, path: str | Path) -> None:
        """Write an HDF5 file, all or nothing."""
        hdf5.write(Path(path), self.codes, self.record, self.checksum)

    @classmethod
    def from_record(cls, codes: Codes, record: bytes, checksum: str) -> Self:
        """Put a stored or received waveform together again, if it matches its checksum."""
        if _checksum(codes, record) != checksum:
            raise InputError("the waveform does not match its checksum, so it has been damaged.")
        try:
            waveform = cls(codes, **dict(_Record.model_validate_json(record)))
        except ValidationError as error:
            cause = error.errors()[0]["msg"]
            raise InputError(f"the waveform's record cannot be read: {cause}.") from None
        # Keep the bytes as they came, so that the checksum is the same in every release.
        vars(waveform)["record"] = record
        return waveform

    @cached_property
    def record(self) -> bytes:
        """Everything but the codes, as JSON."""
        record = _Record.model_construct(
            program=self.program,
            schedule=self.schedule,
            setup_fingerprint=self.setup_fingerprint,
            warnings=self.warnings,
        )
        return record.model_dump_json().encode()

    @property
    def checksum(self) -> str:
        """SHA-256 of the checksum of the codes followed by the record, in hexadecimal."""
        return _checksum(self.codes, self.record)

    @property
    def duration(self) -> float:
        return self.codes.duration


def _checksum(codes: Codes, record: bytes) -> str:
    return hashlib.sha256(codes.checksum.encode() + record).hexdigest()
