"""The controller's log of what was played: a JSON object to a line, only ever appended to."""

import json
import os
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from trapctl import DeviceError, InputError
from trapctl.files.atomic import WriteError, append_line

VERSION = 1
_START = b'{"play_log":'
"""Every line starts so, which tells a log from any other file."""
Event = Literal[
    "load", "shim", "keep", "forget", "arm", "trigger", "abort", "failure", "silence", "restart"
]


@dataclass(frozen=True)
class PlayLog:
    """The log in the file at `path`."""

    path: Path

    def check(self) -> None:
        """Make sure that the file can be written, and that it holds nothing but a log."""
        try:
            with self.path.open("a+b") as file:
                file.seek(0)
                start = file.read(len(_START))
                if start != _START[: len(start)]:
                    raise InputError(f"{self.path}: this is not a play log. Name another file.")
                # A crash may have cut the last line short.
                file.seek(-min(1, len(start)), os.SEEK_END)
                if file.read() not in (b"", b"\n"):
                    file.write(b"\n")
        except OSError as error:
            raise InputError(f"{self.path}: cannot write the log: {error.strerror}.") from None

    @property
    def state_folder(self) -> Path:
        """Where the controller notes what its device holds, unless that device does so itself."""
        return self.path.with_name(f"{self.path.stem}.state")

    def write(self, event: Event, checksum: str | None, client: str, **details: object) -> None:
        """Add a line, and return once it is on the disk."""
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "event": event, "checksum": checksum, "client": client, **details}
        try:
            append_line(self.path, json.dumps({"play_log": VERSION, **entry}))
        except WriteError as error:
            raise DeviceError(f"the controller cannot write its log. {error}") from None
