"""What a device holds, kept on disk so that it outlasts the process.

Instruments can tell their voltages, but not where the ions are, which waveform they play, or how
much of it is a shim. So a folder has `state.json`, and a file for each waveform that this names.
"""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from platformdirs import user_state_path
from pydantic import ValidationError

from trapctl import InputError, Waveform
from trapctl.files.atomic import write_bytes
from trapctl.files.spec import Spec, Vector
from trapctl.waveform.waveform import Checksum

_WAITED_FOR_BYTES = 2**24
"""A waveform of up to this size is saved before it is loaded.

A larger one is saved afterwards, since waiting for the disk would double the time of its upload.
"""
_log = logging.getLogger(__name__)


class State(Spec):
    """The content of `state.json`. Waveforms go by their checksums."""

    version: Literal[1] = 1
    checksum: Checksum | None = None
    """The checksum of the waveform that is loaded, or that the outputs are on their way to."""
    way: Sequence[Sequence[int]] = ()
    """The rows of codes that are still to be passed, up to that waveform's idle row."""
    at_end: bool = False
    """Whether the waveform has played, so that the outputs rest at its last row."""
    armed: bool = False
    anyway: bool = False
    """Whether the waveform may play although it does not suit the lab, or the shim spoils it."""
    shim_v_per_m: Vector | None = None
    """The shim that was last set. While it is None, the shim of the setup holds."""
    names: Mapping[str, Checksum] = {}

    @property
    def checksums(self) -> set[str]:
        """The checksums of all waveforms that must be kept."""
        return {*self.names.values(), *filter(None, [self.checksum])}


def state_folder() -> Path:
    """The user's folder for what trapctl remembers."""
    return Path(os.environ.get("TRAPCTL_STATE_DIR") or user_state_path("trapctl"))


class DeviceNotes:
    """A `State` and its waveforms. With a `folder`, every change is on the disk before it counts.

    A disk that fails does not stop the device. A later process then finds the outputs otherwise
    than noted, and judges them by their voltages alone.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder, self.state = folder, State()
        self._waveforms: dict[str, Waveform] = {}
        self._text = b""
        self._writer = ThreadPoolExecutor(1, "trapctl memory")

    def refresh(self) -> bool:
        """Take up what another process has noted since, and tell whether there was anything."""
        if self.folder is None:
            return False
        try:
            text = (self.folder / "state.json").read_bytes()
            if text == self._text:
                return False
            self._text, self.state = text, State.model_validate_json(text)
        except (OSError, ValidationError):
            return False
        return True

    def waveform(self, checksum: str | None) -> Waveform | None:
        """The waveform with this `checksum`, or None if its file is missing or damaged."""
        if checksum and self.folder and checksum not in self._waveforms:
            with suppress(InputError):
                self._waveforms[checksum] = Waveform.load(self.folder / f"{checksum}.h5")
        return self._waveforms.get(checksum or "")

    def note(self, state: State, waveform: Waveform | None = None) -> None:
        """Change to `state`, which may name a new `waveform`, and drop those that it lacks."""
        if state == self.state and waveform is None:
            return
        dropped, self.state = self.state.checksums - state.checksums, state
        if waveform:
            self._waveforms[waveform.checksum] = waveform
        for checksum in dropped:
            self._waveforms.pop(checksum, None)
        if self.folder is None:
            return
        text, folder = state.model_dump_json().encode(), self.folder
        with _warning_on_failure():
            folder.mkdir(parents=True, exist_ok=True)
            if waveform and (waveform.checksum in state.names.values() or _is_small(waveform)):
                self._writer.submit(_save, waveform, folder).result()
            write_bytes(folder / "state.json", text, rescue=False)
            self._text = text
            for checksum in dropped:
                self._writer.submit((folder / f"{checksum}.h5").unlink, missing_ok=True)

    def save_held(self) -> None:
        """Start to write the waveform that is loaded, if it was too large for `note` to wait."""
        if self.folder and (waveform := self._waveforms.get(self.state.checksum or "")):
            self._writer.submit(_save, waveform, self.folder)


def _is_small(waveform: Waveform) -> bool:
    return sum(segment.codes.nbytes for segment in waveform.codes.library[0]) < _WAITED_FOR_BYTES


def _save(waveform: Waveform, folder: Path) -> None:
    with _warning_on_failure():
        if not (path := folder / f"{waveform.checksum}.h5").exists():
            waveform.save(path)


@contextmanager
def _warning_on_failure() -> Iterator[None]:
    try:
        yield
    except (OSError, InputError) as error:
        _log.warning("What the device holds could not be noted for a restart: %s", error)
