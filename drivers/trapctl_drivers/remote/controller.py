"""What stands between the network and a device: its own limit checks, and the log."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from trapctl import DeviceError, Setup, Waveform
from trapctl.hardware.limits import check_playable
from trapctl.progress import Progress
from trapctl_drivers.device import Device, check_way_back
from trapctl_drivers.remote.playlog import Event, PlayLog
from trapctl_drivers.remote.protocol import RefusalError


@dataclass
class Controller:
    """Plays only what it has checked itself. One thread at a time may use it."""

    device: Device
    setup: Setup
    log: PlayLog | None
    _checked: Waveform | None = field(default=None, init=False)
    _armed: bool = field(default=False, init=False)
    _last_failure: str = field(default="", init=False)

    def load(self, client: str, waveform: Waveform, disturb: bool, progress: Progress) -> None:
        check_playable(waveform.codes, self.setup.wiring_for(waveform.codes))
        check_way_back(waveform, self.device)

        def upload() -> None:
            self._armed = False
            self.device.upload(waveform, disturb=disturb, progress=progress)
            self._checked = waveform

        self._logged("load", waveform.checksum, client, upload)

    def verify(self, checksum: str) -> bool:
        held = self._checked
        return held is not None and held.checksum == checksum and self.device.verify(held)

    def arm(self, client: str, expected: str | None) -> None:
        self._logged("arm", self._held(expected), client, self.device.arm)
        self._armed = True

    def trigger(self, client: str, expected: str | None) -> None:
        checksum = self._held(expected)
        if not self._armed:
            raise RefusalError("state", "the device is not armed. Arm it before each trigger.")
        # A trigger that fails may still have fired, so it too uses up the arming.
        self._armed = False
        self._logged("trigger", checksum, client, self.device.trigger)

    def abort(self, client: str) -> None:
        self._armed = False
        try:
            self.device.abort()
        finally:
            # The outputs come first, and a full disk must not make an abort look failed.
            with suppress(DeviceError):
                self._write("abort", self._checked.checksum if self._checked else None, client)
        if self.device.status().state == "fault":
            cause = self._last_failure or "it has no whole waveform."
            raise DeviceError(f"the device is disarmed, but may not be at idle: {cause}")

    def abandon(self, client: str) -> None:
        """Leave nothing waiting for a trigger from a client that has gone."""
        if self.device.status().state == "armed":
            self.abort(client)

    def shut_down(self) -> None:
        """End at idle, and touch nothing that is there already."""
        if self.device.status().state in ("armed", "playing"):
            self.abort("the controller")

    def _held(self, expected: str | None) -> str:
        """The checksum of what would play, which must be checked, whole and what is expected."""
        if self._checked is None or self.device.status().checksum != self._checked.checksum:
            raise RefusalError("state", "the device holds no waveform. Upload one first.")
        if expected not in (None, self._checked.checksum):
            raise RefusalError(
                "state", "the device holds another waveform than yours. Upload yours again."
            )
        return self._checked.checksum

    def _logged(self, event: Event, checksum: str, client: str, act: Callable[[], None]) -> None:
        """Write first and act then, so that nothing plays unrecorded even if we crash."""
        self._write(event, checksum, client)
        try:
            act()
        except Exception as error:
            # A rack adds a note of where it left each instrument.
            self._last_failure = "\n".join([str(error), *getattr(error, "__notes__", ())])
            with suppress(DeviceError):
                self._write("failure", checksum, client, cause=self._last_failure)
            raise

    def _write(self, event: Event, checksum: str | None, client: str, **details: str) -> None:
        if self.log:
            self.log.write(event, checksum, client, **details)
