"""A `Device` of the user's own, with all that trapctl's devices do for their ions.

Such a driver can do one thing to its outputs: load a waveform, and slew to its idle voltages. That
is enough. A shim is another waveform, and a way is a short hold for each of its rows.
"""

from dataclasses import replace
from functools import partial

from trapctl import Setup, UnreachableError, Waveform
from trapctl.arrays import Ints
from trapctl.hardware.codes import Segment
from trapctl.progress import Progress
from trapctl.schedule.layers import Layer, Schedule
from trapctl_drivers.device import ROUND_TRIP, Device, Identity, Status
from trapctl_drivers.ions.guard import Load, LocalDevice
from trapctl_drivers.ions.guide import WayFinder
from trapctl_drivers.ions.memory import DeviceNotes, State
from trapctl_drivers.ions.trapped import KnownTrap, Trapped


def guarded(device: Device, setup: Setup | None) -> LocalDevice:
    """Wrap `device` in a guard that knows the lab `setup`, unless it guards its ions itself."""
    if isinstance(device, LocalDevice):
        return device
    # The guard stays with the device, so that one upload knows of the one before.
    guard: OwnDevice = vars(device).setdefault("_trapctl_guard", OwnDevice(device))
    if guard.model.setup is not setup:
        guard.guide = WayFinder(KnownTrap(setup))
    return guard


class OwnDevice(LocalDevice):
    """The guard around a user's own `device`, which it drives through `upload` alone."""

    def __init__(self, device: Device) -> None:
        super().__init__(KnownTrap(None), DeviceNotes())
        self._device = device

    def identify(self) -> Identity:
        return self._device.identify()

    def interrupt(self) -> None:
        self._device.interrupt()

    def _prepare(self, played: Trapped, disturb: bool, progress: Progress | None) -> Load:
        if played.waveform.schedule.ends_elsewhere and not self._device.follows_way_back:
            raise UnreachableError(
                "the waveform leaves the ions at other places, and a straight slew back would lose "
                f"them. {ROUND_TRIP} Or let {type(self._device).__name__} go along "
                "Waveform.way_back, and set its follows_way_back."
            )
        return Load(partial(self._load, played.waveform, disturb, progress))

    def _load(
        self,
        played: Waveform,
        disturb: bool,
        progress: Progress | None,
        old: Trapped | None,
        way: Ints,
    ) -> None:
        if old and len(way) > 1:
            # From the end of a move, the driver would go along its way back before anything but
            # a waveform that starts there.
            is_away = old.at_end and old.waveform.schedule.ends_elsewhere
            first = 0 if is_away and not old.has_the_wells_of(Trapped(played)) else 1
            for index in range(first, len(way) - 1):
                hold = _hold(old, way[index])
                self._device.upload(hold, disturb=False, progress=lambda done, total: None)
                self._note(way=way[index:].tolist())
        self._device.upload(played, disturb=disturb, progress=progress)

    def _resume(self, played: Waveform, state: State) -> None:
        """The driver's own status tells whether it still holds the waveform."""

    def _verify(self, played: Waveform) -> bool:
        return self._device.verify(played)

    def _arm(self) -> None:
        self._device.arm()

    def _trigger(self) -> None:
        self._device.trigger()

    def _abort(self) -> bool:
        self._device.abort()
        return True

    def _status(self) -> Status:
        return self._device.status()


def _hold(trapped: Trapped, row: Ints) -> Waveform:
    """A waveform that holds the codes `row` (C,) for a tick, and has the wells of `trapped`."""
    waveform, wells = trapped.waveform, trapped.configuration
    codes = replace(waveform.codes, segments=(Segment.hold(row, 1),))
    schedule = Schedule((Layer.between(wells, wells, codes.duration),))
    return replace(waveform, codes=codes, schedule=schedule, waypoints=())
