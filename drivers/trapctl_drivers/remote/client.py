"""The device at the far end of a ZMQ address."""

import time
import weakref
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from trapctl import DeviceError, InputError, Setup, UnreachableError, Waveform
from trapctl.errors import located
from trapctl.hardware.codes import Codes
from trapctl.hardware.limits import check_playable
from trapctl.progress import Progress
from trapctl.waveform.suitability import check_suitable
from trapctl_drivers.device import GuardedDevice, Identity, Status, checked_field
from trapctl_drivers.remote.address import Address
from trapctl_drivers.remote.keys import KeyPair, load_public_key
from trapctl_drivers.remote.link import PING_EVERY, ControllerLink, SilenceError
from trapctl_drivers.remote.protocol import RefusalError, Result
from trapctl_drivers.remote.transfer import Outgoing

_CHUNKS_IN_FLIGHT = 16
"""The chunks that are sent before the client asks what has arrived: half the controller's queue."""
_FRUITLESS_ROUNDS = 10
"""An upload is given up after this many rounds of chunks in which nothing more has arrived."""
_Value = TypeVar("_Value")


class RemoteDevice(GuardedDevice):
    """A controller's device, as its client sees it.

    The client takes control with its first upload, arm, trigger or abort, and keeps it until it is
    closed.
    """

    def __init__(
        self,
        address: str,
        setup: Setup | None,
        key: str | Path | None,
        server_key: str | Path | None,
        timeout: float,
    ) -> None:
        self._address = Address.parse(address)
        if self._address.host == "*" or not self._address.port:
            raise InputError(f"{address}: give the host and the port on which the controller runs.")
        if bool(key) != bool(server_key):
            raise InputError(
                "CURVE needs both your secret key (--key) and the controller's public key "
                "(--server-key)."
            )
        if not 0 < timeout < float("inf"):
            raise InputError(f"the timeout must be a positive number of seconds, not {timeout}.")
        curve = (KeyPair.load(key), load_public_key(server_key)) if key and server_key else None
        self._setup = setup
        self._checksum: str | None = None
        with located(self._address):
            self._link = ControllerLink(self._address, curve, timeout)
        # A device that is dropped in a notebook must not keep control for ever.
        self._close = weakref.finalize(self, self._link.close)

    def identify(self) -> Identity:
        return self._read(Identity, self._call("identify"))

    def upload(
        self,
        waveform: Waveform,
        *,
        disturb: bool = False,
        anyway: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self._check(waveform, anyway)
        # From here on, arm and trigger mean this waveform, even if the old one stays loaded.
        self._checksum = waveform.checksum
        self._send(waveform, {"disturb": bool(disturb), "anyway": bool(anyway)}, progress)

    def shim(
        self, field_v_per_m: Sequence[float], *, disturb: bool = False, anyway: bool = False
    ) -> None:
        self._require("further_ops", "take a shim")
        field = {"field_v_per_m": checked_field(field_v_per_m)}
        self._call("shim", field | {"disturb": bool(disturb), "anyway": bool(anyway)})

    def keep(self, name: str, waveform: Waveform, *, anyway: bool = False) -> None:
        self._require("further_ops", "keep waveforms by name")
        self._check(waveform, anyway)
        self._send(waveform, {"keep_as": name, "anyway": bool(anyway)}, None)

    def switch(
        self,
        name: str,
        *,
        disturb: bool = False,
        anyway: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self._require("further_ops", "keep waveforms by name")
        fields = {"name": name, "disturb": bool(disturb), "anyway": bool(anyway)}
        self._checksum = self._read(str, self._call("switch", fields, progress).get("checksum"))

    def forget(self, name: str) -> None:
        self._require("further_ops", "keep waveforms by name")
        self._call("forget", {"name": name})

    def verify(self, waveform: Waveform) -> bool:
        return self._call("verify", {"checksum": waveform.checksum}).get("verified") is True

    def arm(self) -> None:
        self._call("arm", {"checksum": self._checksum})

    def trigger(self) -> None:
        try:
            self._call("trigger", {"checksum": self._checksum})
        except SilenceError as error:
            raise DeviceError(
                f"{error} The waveform may or may not have played: see the controller's log."
            ) from None

    def status(self) -> Status:
        return self._read(Status, self._call("status"))

    def abort(self) -> None:
        self._call("abort")

    def close(self) -> None:
        self._close()

    def _require(self, key: str, ability: str) -> None:
        """Refuse a controller whose greeting lacks `key`, and which so lacks an `ability`."""
        if key not in self._link.greeting:
            raise DeviceError(
                f"{self._address}: the controller runs an older trapctl, which cannot {ability}. "
                "Upgrade trapctl there, and start it again."
            )

    def _check(self, waveform: Waveform, anyway: bool) -> None:
        """Make the checks that need no controller, before a byte is sent."""
        self._require("waveform_version", "check what a waveform was made for")
        _check_span(waveform.codes)
        if not anyway:
            # Only the controller knows whether its instruments are real.
            check_suitable(waveform, self._setup, simulated=True, any_shim=True)
        if self._setup:
            check_playable(waveform.codes, self._setup.wiring_for(waveform.codes))

    def _send(
        self, waveform: Waveform, options: Mapping[str, object], progress: Progress | None
    ) -> None:
        stream = Outgoing.of(waveform)
        self._call("begin", {"checksum": waveform.checksum, **stream.sizes})
        self._stream(stream, progress)
        self._call("commit", {**options, "program_file": waveform.program_file}, progress)

    def _stream(self, stream: Outgoing, progress: Progress | None) -> None:
        received = fruitless = 0
        size = stream.size
        while received < size:
            self._link.post_chunks(islice(stream.chunks(received), _CHUNKS_IN_FLIGHT))
            # An empty chunk only asks how far the controller has come.
            arrived = self._read(int, self._call("chunk", {"offset": 0}).get("received"))
            fruitless = 0 if arrived > received else fruitless + 1
            if fruitless == _FRUITLESS_ROUNDS:
                raise DeviceError(
                    f"{self._address}: the upload is stuck at byte {received} of {size}, and "
                    "nothing was loaded. Check the network."
                )
            received = max(received, arrived)
            if progress:
                progress(received, size)

    def _call(
        self, op: str, fields: Mapping[str, object] = {}, progress: Progress | None = None
    ) -> Result:
        """Make a request.

        If another client is in control but has fallen silent, wait for its lease.
        """
        silence = 0.0
        with located(self._address):
            while True:
                try:
                    return self._link.call(op, fields, progress)
                except RefusalError as refusal:
                    before, silence = silence, refusal.details.get("silent_s", 0.0)
                    if silence <= before:
                        raise
                time.sleep(PING_EVERY / 5)

    def _read(self, kind: type[_Value], result: object) -> _Value:
        try:
            return TypeAdapter(kind).validate_python(result)
        except ValidationError:
            raise DeviceError(f"{self._address}: the controller's reply makes no sense.") from None


def _check_span(codes: Codes) -> None:
    """Refuse codes beyond the DAC's range, which is the one limit that needs no setup."""
    for output, (low, high) in zip(codes.outputs, codes.extremes.T, strict=True):
        if low < output.min_code or high > output.max_code:
            raise UnreachableError(
                f"electrode {output.name} has codes from {low} to {high}, and its DAC only "
                f"{output.min_code} to {output.max_code}."
            )
