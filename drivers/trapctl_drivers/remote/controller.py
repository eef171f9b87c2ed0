"""What stands between the network and a device: its own checks, and the log."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from trapctl import DeviceError, InputError, Setup, TrapctlError, UnreachableError, Waveform
from trapctl.hardware.limits import check_playable
from trapctl.progress import Progress
from trapctl.waveform.suitability import check_suitable
from trapctl.waveform.summary import program_name, table_name
from trapctl_drivers.device import Device, Status
from trapctl_drivers.ions.own_device import guarded
from trapctl_drivers.remote.playlog import Event, PlayLog
from trapctl_drivers.remote.protocol import Commit, OutputChange, RefusalError, Result, Shim, Switch

_ITSELF = "the controller"


class Controller:
    """Checks each waveform against the setup, logs each event, and passes both to a device.

    Only one thread at a time may use it.

    It takes up what the device held when it last ran, and changes no output in doing so.

    Args:
        device: What plays the waveforms.
        setup: The lab against which they are checked.
        log: Where each event is written.
    """

    def __init__(self, device: Device, setup: Setup | None, log: PlayLog | None) -> None:
        self.device, self.setup, self.log = guarded(device, setup), setup, log
        self.device.further_limits = setup or Setup()
        self._checked: Waveform | None = None
        self._armed, self._last_failure = False, ""
        memory = self.device.memory
        if log and memory.folder is None and not memory.state.checksums:
            # Real ions stay when the setup is edited. A simulation of another setup is another lab.
            lab = (setup or Setup()).fingerprint if self.device.is_simulated else "device"
            memory.folder = log.state_folder / lab
        self._resume()

    def commit(self, client: str, waveform: Waveform, request: Commit, progress: Progress) -> None:
        """Load a waveform that has arrived, or only keep it if the request gives it a name."""
        waveform = waveform.with_notes(program_file=request.program_file)
        if (name := request.keep_as) is None:
            self._load(client, waveform, request, progress)
            return
        self._check(waveform, request.anyway)
        keep = partial(self.device.keep, name, waveform, anyway=request.anyway)
        self._logged("keep", waveform, client, keep, name=name)

    def switch(self, client: str, request: Switch, progress: Progress) -> Result:
        """Load a waveform that is kept by name, and tell the client which one that is."""
        waveform = self.device.kept(request.name)
        self._load(client, waveform, request, progress, name=request.name)
        return {"checksum": waveform.checksum}

    def forget(self, client: str, name: str) -> None:
        self._logged("forget", None, client, partial(self.device.forget, name), name=name)

    def shim(self, client: str, request: Shim) -> None:
        flags = {"disturb": request.disturb, "anyway": request.anyway}
        shim = partial(self.device.shim, request.field_v_per_m, **flags)
        details = flags | {"shim_v_per_m": request.field_v_per_m}
        self._logged("shim", self._checked, client, partial(self._disarming, shim), **details)

    def status(self) -> Status:
        return self.device.status()

    def verify(self, checksum: str) -> bool:
        held = self._checked
        return held is not None and held.checksum == checksum and self.device.verify(held)

    def arm(self, client: str, expected: str | None) -> None:
        self._logged("arm", self._held(expected), client, self.device.arm)
        self._armed = True

    def trigger(self, client: str, expected: str | None) -> None:
        waveform = self._held(expected)
        if not self._armed:
            raise RefusalError("state", "the device is not armed. Arm it before each trigger.")
        # A trigger that fails may still have fired, so it too uses up the arming.
        self._armed = False
        self._logged("trigger", waveform, client, self.device.trigger)

    def abort(self, client: str) -> None:
        self._armed = False
        try:
            self.device.abort()
        finally:
            # The outputs come first, and a full disk must not make an abort look failed.
            with suppress(DeviceError):
                self._write("abort", self._checked, client)
        if self.device.status().state == "fault":
            cause = self._last_failure or "it has no whole waveform."
            raise DeviceError(f"the device is disarmed, but may not be at idle: {cause}")

    def abandon(self, client: str) -> None:
        """Leave nothing waiting for a trigger from a client that has gone."""
        with suppress(DeviceError):
            self._write("silence", self._checked, client)
        if self.device.status().state == "armed":
            self.abort(client)

    def shut_down(self) -> None:
        """Bring a device that is armed or playing to idle.

        One that is idle already is left alone.
        """
        if self.device.status().state in ("armed", "playing"):
            self.abort(_ITSELF)

    def _resume(self) -> None:
        """Go on with the waveform that the device has noted, if that still suits the setup."""
        waveform, state = self.device.held, self.device.memory.state
        if waveform is None:
            return
        status = self.device.status()
        with suppress(TrapctlError):
            self._check(waveform, state.anyway)
            self._checked = waveform
        self._write("restart", waveform, _ITSELF, state=status.state, name=status.name)

    def _check(self, waveform: Waveform, anyway: bool) -> None:
        if not anyway:
            check_suitable(waveform, self.setup, simulated=self.device.is_simulated, any_shim=True)
        check_playable(waveform.codes, (self.setup or Setup()).wiring_for(waveform.codes))

    def _load(
        self,
        client: str,
        waveform: Waveform,
        request: OutputChange,
        progress: Progress,
        **details: str,
    ) -> None:
        self._check(waveform, request.anyway)
        flags = {"disturb": request.disturb, "anyway": request.anyway}
        upload = partial(self.device.upload, waveform, progress=progress, **flags)
        self._logged("load", waveform, client, partial(self._disarming, upload), **flags, **details)
        self._checked = waveform

    def _disarming(self, change: Callable[[], None]) -> None:
        """Make a `change` of the outputs, which uses up the arming unless it is refused."""
        was_armed, self._armed = self._armed, False
        try:
            change()
        except (InputError, UnreachableError):
            self._armed = was_armed and self.device.status().state == "armed"
            raise

    def _held(self, expected: str | None) -> Waveform:
        """The waveform that would play, which must be checked, whole and what is expected."""
        if self._checked is None or self.device.status().checksum != self._checked.checksum:
            raise RefusalError("state", "the device holds no waveform. Upload one first.")
        if expected not in (None, self._checked.checksum):
            raise RefusalError(
                "state", "the device holds another waveform than yours. Upload yours again."
            )
        return self._checked

    def _logged(
        self,
        event: Event,
        waveform: Waveform | None,
        client: str,
        act: Callable[[], None],
        **details: object,
    ) -> None:
        """Log an `event` and then `act`, so that nothing plays unrecorded even after a crash."""
        self._write(event, waveform, client, **details)
        try:
            act()
        except Exception as error:
            # A rack adds a note of where it left each instrument.
            self._last_failure = "\n".join([str(error), *getattr(error, "__notes__", ())])
            with suppress(DeviceError):
                self._write("failure", waveform, client, cause=self._last_failure)
            raise

    def _write(
        self, event: Event, waveform: Waveform | None, client: str, **details: object
    ) -> None:
        if self.log is None:
            return
        if waveform:
            details |= {"program": program_name(waveform), "table": table_name(waveform)}
        details.setdefault("shim_v_per_m", self.device.shim_v_per_m)
        self.log.write(event, waveform.checksum if waveform else None, client, **details)
