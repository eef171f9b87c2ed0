"""The journal of a run: every count is on the disk before anything is made of it.

Its first line has `format`, `version` and a digest of the `run`. Each other line is an experiment
with its `kind`, its settings, the checksum of its `codes`, its `hits` and its `time`.
"""

import hashlib
import json
import os
from collections import defaultdict, deque
from pathlib import Path
from typing import Any

from trapctl.errors import InputError
from trapctl.files.atomic import write_text
from trapctl.files.text import read_text
from trapctl_drivers.lab import Counts, Experiment

FORMAT = "trapctl calibration journal"
VERSION = 1
_WAVEFORMS = "waveform", "back"


class Journal:
    """JSON lines: a header that names the run, and then an experiment with its counts on each."""

    def __init__(self, path: Path, run: str) -> None:
        """Start a journal, or take up the one that an interrupted `run` has left."""
        self.path = path
        self._unused: dict[str, deque[Counts]] = defaultdict(deque)
        self.last_time: float | None = None
        self._header = {"format": FORMAT, "version": VERSION, "run": run}
        if path.exists():
            self._read()

    def recall(self, experiment: Experiment) -> Counts | None:
        """The counts of this very experiment from before the interruption, each only once."""
        waiting = self._unused[_digest(experiment)]
        return waiting.popleft() if waiting else None

    def record(self, experiment: Experiment, counts: Counts) -> None:
        entry = {
            **_describe(experiment),
            "digest": _digest(experiment),
            "hits": [int(hits) for hits in counts.hits],
            "time": float(counts.time),
        }
        if not self.path.exists():
            write_text(self.path, json.dumps(self._header) + "\n")
        try:
            with self.path.open("a", encoding="utf-8", newline="\n") as file:
                file.write(json.dumps(entry) + "\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"{self.path}: cannot write the file: {error.strerror}.") from None

    def _read(self) -> None:
        remedy = "Move it away to start afresh."
        *lines, torn = read_text(self.path).split("\n")
        try:
            first, *entries = map(json.loads, lines)
            for entry in entries:
                self.last_time = float(entry["time"])
                self._unused[entry["digest"]].append(Counts(tuple(entry["hits"]), self.last_time))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.path}: this is no journal, or it is damaged. {remedy}"
            ) from None
        if first != self._header:
            raise InputError(
                f"{self.path}: this is the journal of a run with another program, setup, lab, "
                f"number of shots or release of trapctl. Repeat that run to resume it. {remedy}"
            )
        if torn:  # the power failed in the middle of a line
            write_text(self.path, "\n".join([*lines, ""]))


def _describe(experiment: Experiment) -> dict[str, Any]:
    fields = {key: value for key, value in vars(experiment).items() if key not in _WAVEFORMS}
    return {"kind": type(experiment).__name__, "codes": experiment.waveform.codes.checksum} | fields


def _digest(experiment: Experiment) -> str:
    # Nine digits are finer than any lab can set, and coarser than the rounding of another BLAS.
    rounded = json.loads(json.dumps(_describe(experiment)), parse_float=lambda x: f"{float(x):.9g}")
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]
