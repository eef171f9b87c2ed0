"""The journal of a run: every count is on the disk before anything is made of it.

It is a file of JSON lines. The first has `format`, `version` and a digest of the `run`. Each other
line is an experiment: its `kind`, its settings, the checksum of its `codes`, a `digest` of all
those, and then its `hits` and its `time`. Or it is a checkpoint: the `stage` that has ended, its
`result`, the `changes` to the run's state since the checkpoint that it comes `after`, and a
`digest` of all those.

Versions 1 and 2 differ in what the digest of the run covers. That of version 1 cannot be
worked out any more, so nothing shows that such a journal's counts came from the same lab. It
has no checkpoints, and it is not resumed. `read_counts` gives the counts of either version.
"""

import hashlib
import json
import math
import os
from collections import defaultdict, deque
from itertools import count, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from trapctl.errors import InputError
from trapctl.files.atomic import append_line, explained, move, write_bytes
from trapctl.files.text import read_bytes
from trapctl_drivers.lab import Counts, Experiment

FORMAT = "trapctl calibration journal"
VERSION = 2
_UNRECORDED_FIELDS = "waveform", "back", "frequencies"
_OUTCOME_KEYS = "digest", "hits", "time"


class JournalError(InputError):
    """A journal cannot be resumed. The message says what to do, and the file is left as it is."""


class Checkpoint(NamedTuple):
    """What a stage of a run has returned, and the state in which it has left the run, as JSON."""

    result: Any
    state: dict[str, Any]
    digest: str


class Journal:
    """Records the counts of a run, and gives them back when the run is repeated.

    A run chooses each experiment from the counts before it. Repeated with the recorded counts, it
    therefore asks for the same experiments, and reaches the point at which it was interrupted.

    Args:
        path: The file. If it exists, it must be the journal of the same run.
        run: A digest of all that decides the run's experiments.
    """

    def __init__(self, path: Path, run: str) -> None:
        self.path = path
        self.last_time: float | None = None
        """When the last recorded experiment ended, if the journal had any when it was opened."""
        self.checkpoints: dict[str, Checkpoint] = {}
        """The stages that have ended, by name and in order."""
        self._header = {"format": FORMAT, "version": VERSION, "run": run}
        self._unused: dict[str, deque[Counts]] = defaultdict(deque)
        self._is_started = path.exists() and path.stat().st_size > 0
        if self._is_started:
            self._read()

    def recall(self, experiment: Experiment) -> Counts | None:
        """The counts of this very experiment from before the interruption, each only once."""
        waiting = self._unused[_digest(_settings(experiment))]
        return waiting.popleft() if waiting else None

    def record(self, experiment: Experiment, counts: Counts) -> None:
        """Add an experiment with its counts, and return once they are on the disk."""
        settings = _settings(experiment)
        outcome = _digest(settings), [int(hits) for hits in counts.hits], float(counts.time)
        self._append(settings | dict(zip(_OUTCOME_KEYS, outcome, strict=True)))

    def add_checkpoint(self, stage: str, result: Any, state: dict[str, Any]) -> None:
        """Note that a `stage` has ended with a `result`, and has left the run in a `state`.

        Most of a state is lists that only grow. Of each, the line holds how many items stay as they
        were at the last checkpoint, and those that follow.
        """
        before, changes = self._last_checkpoint, {}
        for key, value in state.items():
            if isinstance(value, list):
                pairs = zip(before.state.get(key) or (), value, strict=False)
                kept = sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))
                changes[key] = {"kept": kept, "added": value[kept:]}
            else:
                changes[key] = {"value": value}
        entry = {"stage": stage, "result": result, "changes": changes, "after": before.digest}
        digest = _digest(entry)
        self._append(entry | {"digest": digest})
        self.checkpoints[stage] = Checkpoint(result, state, digest)

    @property
    def _last_checkpoint(self) -> Checkpoint:
        return next(reversed(self.checkpoints.values()), Checkpoint(None, {}, ""))

    def _take_up_checkpoint(self, entry: dict[str, Any]) -> None:
        before = self._last_checkpoint
        if entry["after"] != before.digest:
            return  # the line before it was deleted, so the counts since then are replayed instead
        state = {
            key: change["value"]
            if "value" in change
            else (before.state.get(key) or [])[: change["kept"]] + change["added"]
            for key, change in entry["changes"].items()
        }
        self.checkpoints[entry["stage"]] = Checkpoint(entry["result"], state, entry["digest"])
        self._unused.clear()

    def _append(self, entry: dict[str, Any]) -> None:
        if not self._is_started:
            write_bytes(self.path, f"{json.dumps(self._header)}\n".encode(), rescue=False)
            self._is_started = True
        append_line(self.path, json.dumps(entry))

    def _read(self) -> None:
        # Each line is decoded by itself, since a failing disk can leave any bytes in one.
        content = read_bytes(self.path)
        first, *lines = content.split(b"\n")
        self._check_header(_parsed(first))
        for number, line in enumerate(lines, start=2):
            entry = _parsed(line)
            if _is_intact(entry):
                self.last_time = float(entry["time"])
                self._unused[entry["digest"]].append(Counts(tuple(entry["hits"]), self.last_time))
            elif _is_intact_checkpoint(entry):
                self._take_up_checkpoint(entry)
            elif number == len(lines) + 1 and line and not entry:
                # The power failed in the middle of the last line. That experiment is repeated.
                with explained(self.path):
                    os.truncate(self.path, len(content) - len(line))
                return
            elif line.strip():
                raise JournalError(
                    f"{self.path}, line {number}: this line is damaged. Delete it and repeat the "
                    "command, which keeps the other counts and measures what it then lacks."
                )
        if not content.endswith(b"\n"):  # an editor has dropped the end of the last line
            append_line(self.path, "")

    def _check_header(self, header: dict[str, Any]) -> None:
        if header.get("format") != FORMAT:
            raise JournalError(
                f"{self.path}, line 1: this is no journal, or its first line is damaged. Move the "
                "file away to start afresh. If it is the journal of this very run, make that line "
                f"{json.dumps(self._header)}"
            )
        if header.get("version") not in (1, VERSION) or header.get("run") != self._header["run"]:
            raise JournalError(
                f"{self.path}: this is the journal of a run with another program, setup, lab, "
                "number of shots or release of trapctl. Repeat that run to resume it. Move it away "
                "to start afresh."
            )


def read_counts(path: str | Path) -> list[dict[str, Any]]:
    """The experiments in a journal or in a table's file of counts, of any version, in order.

    Each has the experiment's `kind`, `ion`, `points`, `shots` and other settings, the checksum of
    its `codes`, and then its `hits` and its `time`. Damaged lines are left out.

    Args:
        path: The file, which is only read.
    """
    header, *entries = map(_parsed, read_bytes(Path(path)).split(b"\n"))
    if header.get("format") != FORMAT:
        raise InputError(f"{path}: this is no journal of a calibration.")
    if header.get("version") not in (1, VERSION):
        raise InputError(f"{path}: this journal is from a later release of trapctl.")
    intact = filter(_is_intact, entries)
    return [{key: value for key, value in one.items() if key != "digest"} for one in intact]


def set_aside_version_1(path: Path) -> Path | None:
    """Rename a journal of version 1, so that a run can start afresh, and return its new name."""
    if not path.is_file():
        return None
    header = _parsed(read_bytes(path).partition(b"\n")[0])
    if (header.get("format"), header.get("version")) != (FORMAT, 1):
        return None
    names = (path.with_name(f"{path.stem}.earlier-{number}{path.suffix}") for number in count(1))
    kept = next(name for name in names if not name.exists())
    move(path, kept)
    return kept


def _parsed(line: bytes) -> dict[str, Any]:
    """The keys on a line. There are none if it is not a JSON object."""
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _is_intact(entry: dict[str, Any]) -> bool:
    """Whether a line's settings match their digest, and its counts are possible for them."""
    settings = {key: value for key, value in entry.items() if key not in _OUTCOME_KEYS}
    try:
        return (
            entry["digest"] == _digest(settings)
            and len(entry["hits"]) == len(entry["points"])
            and all(type(hits) is int and 0 <= hits <= entry["shots"] for hits in entry["hits"])
            and math.isfinite(entry["time"])
        )
    except (KeyError, TypeError):
        return False


def _is_intact_checkpoint(entry: dict[str, Any]) -> bool:
    contents = {key: value for key, value in entry.items() if key != "digest"}
    return "stage" in entry and entry.get("digest") == _digest(contents)


def _settings(experiment: Experiment) -> dict[str, Any]:
    """What the lab was asked to do. A checksum stands for the waveform."""
    fields = {
        key: value for key, value in vars(experiment).items() if key not in _UNRECORDED_FIELDS
    }
    return {"kind": type(experiment).__name__, "codes": experiment.waveform.codes.checksum} | fields


def _digest(settings: dict[str, Any]) -> str:
    # Nine digits are finer than any lab can set, and coarser than the rounding of another BLAS.
    rounded = json.loads(json.dumps(settings), parse_float=lambda text: f"{float(text):.9g}")
    return hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]
