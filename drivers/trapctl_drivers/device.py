"""The one interface behind everything that plays a waveform."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

from trapctl import InputError, Waveform
from trapctl.files.spec import Vector
from trapctl.progress import Progress

ROUND_TRIP = "To repeat it, end the program with steps that bring the ions back."
NO_WAY_BACK = "the waveform leaves the ions at other places, and has no way back that keeps them."
STRONGEST_SHIM = 1e5
"""The largest component of a shim, in V/m.

Ten volts make about this field at an ion, so a larger number is a slip.
"""


@dataclass(frozen=True)
class Identity:
    """What a device is and what it can do. None means that it sets no limit of its own."""

    model: str
    simulated: bool
    idle_output: str
    """What the outputs do while nothing plays."""
    channels: int | None = None
    span_v: float | None = None
    bits: int | None = None
    max_rate_msps: float | None = None
    memory_samples: int | None = None
    min_segment_samples: int = 1
    segment_granularity: int = 1


@dataclass(frozen=True)
class Status:
    """Where a device stands."""

    state: Literal["empty", "loaded", "armed", "playing", "fault"]
    checksum: str | None = None
    """The checksum of the waveform that the device holds."""
    plays: int = 0
    """How many triggers have fired."""
    report: Mapping[str, Any] | None = None
    """What the last run did to the ions, as JSON values. Only a simulated device knows."""
    program: str | None = None
    """The program of the waveform that it holds: its file, ions and gates, and a digest."""
    table: str | None = None
    """The calibration table that this waveform was made with: its file, date and digest."""
    wells_um: tuple[tuple[float, float], ...] | None = None
    """The x and z of each well that the outputs now make."""
    shim_v_per_m: Vector = (0.0, 0.0, 0.0)
    """The field that is added at the ions."""
    compiled_shim_v_per_m: Vector | None = None
    """The shim with which the waveform was compiled, and for which its gates are tuned."""
    name: str | None = None
    """The name under which that waveform is kept, if it is."""
    names: tuple[str, ...] = ()
    """The names of all waveforms that the device keeps."""
    micromotion_nm: tuple[Vector, ...] | None = None
    """The amplitude of each ion's micromotion along x, y and z. Only a simulated device knows."""
    outcome: tuple[int, ...] | None = None
    """The phonons that a simulated device found in each computing mode after the last trigger."""


def checked_field(field_v_per_m: Sequence[float]) -> Vector:
    """The three components of a shim as plain numbers, or an error that says what is wrong."""
    try:
        x, y, z = map(float, field_v_per_m)
    except (TypeError, ValueError):
        raise InputError("a shim is three numbers: the field along x, y and z in V/m.") from None
    if not all(abs(component) <= STRONGEST_SHIM for component in (x, y, z)):
        raise InputError(
            f"each component of a shim must be a number within ±{STRONGEST_SHIM:g} V/m, and "
            f"this one is ({x:g}, {y:g}, {z:g})."
        )
    return x + 0.0, y + 0.0, z + 0.0


def shim_in_words(field: Vector) -> str:
    """A shim's `field` in V/m, for a message."""
    listed = ", ".join(f"{component:g}" for component in field)
    return f"a shim of ({listed}) V/m" if any(field) else "no shim"


class Device(ABC):
    """Anything that plays a waveform.

    Connecting changes no output. The methods raise `DeviceError` if the device or the link fails.
    """

    follows_way_back = False
    """Whether the device returns from a waveform's last voltages only along `Waveform.way_back`,
    and refuses if that is None.

    If not, it is never sent a waveform that leaves the ions at other places.
    """

    @abstractmethod
    def identify(self) -> Identity:
        """What the device is, and its limits."""

    @abstractmethod
    def upload(
        self, waveform: Waveform, *, disturb: bool = False, progress: Progress | None = None
    ) -> None:
        """Check a waveform, load it, and slew to its idle voltages.

        If the last run left the ions at other places, first go along its `Waveform.way_back`,
        unless the new waveform starts at those places.

        Args:
            waveform: What to load.
            disturb: Go on even if the outputs must drop while it loads. Otherwise such a device
                refuses.
            progress: Called with the bytes sent and the bytes in all.
        """

    @abstractmethod
    def verify(self, waveform: Waveform) -> bool:
        """Whether the device holds exactly this waveform, as far as it can be asked.

        Args:
            waveform: What it should hold.
        """

    @abstractmethod
    def arm(self) -> None:
        """Get ready for one trigger.

        If the last run ended at other voltages than the idle ones, the outputs have stayed there.
        They go back now, along `Waveform.way_back`. A device that cannot do both refuses such a
        waveform in `upload`.
        """

    @abstractmethod
    def trigger(self) -> None:
        """Play once. The device must be armed again before it plays again."""

    @abstractmethod
    def status(self) -> Status:
        """What the device holds, and whether it is armed."""

    @abstractmethod
    def abort(self) -> None:
        """Disarm or stop, and end at the idle voltages, by the same way as `arm`."""

    def shim(
        self, field_v_per_m: Sequence[float], *, disturb: bool = False, anyway: bool = False
    ) -> None:
        """Set the field that is added at the ions, and glide there. This disarms the device.

        The shim stays through later uploads, and follows wells that travel. A gate that it spoils
        is refused by `arm`. A driver of your own need not have this method: behind `serving`, with
        its setup, each shim reaches it as an upload.

        Args:
            field_v_per_m: Along x, y and z. It replaces the last shim, and does not add to it.
            disturb: Go on even if the model loses the ions. Otherwise that is refused.
            anyway: Let a gate play although this shim spoils it.
        """
        raise InputError(
            f"{type(self).__name__} does not know its trap. To shim it, put it behind a "
            "controller with serving(device, setup), and connect to that."
        )

    def interrupt(self) -> None:  # noqa: B027 (real outputs must play to the end)
        """Make a `trigger` that another thread is waiting in give up, if that is safe.

        A controller calls this at once when it is told to abort or to stop. It must not block.
        """

    def close(self) -> None:  # noqa: B027 (a device in this process has nothing to release)
        """Release the link, leaving the outputs as they are."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """Close the device, and abort first if Ctrl-C ended the block."""
        try:
            if isinstance(error, KeyboardInterrupt):
                self.abort()
        finally:
            self.close()


class GuardedDevice(Device):
    """A device that knows its own lab: a controller, a rack or the simulated device.

    It refuses a waveform that does not suit that lab, and leads its ions from one to the next.
    A `Device` of your own gets those checks from `upload_waveform` and `serving`.
    """

    follows_way_back = True

    @abstractmethod
    def upload(
        self,
        waveform: Waveform,
        *,
        disturb: bool = False,
        anyway: bool = False,
        progress: Progress | None = None,
    ) -> None:
        """Check a waveform, load it, and lead the ions to its wells.

        Args:
            waveform: What to load.
            disturb: Slew straight to its idle voltages, even if that loses the trapped ions.
            anyway: Go on even if the waveform was made for another setup or with a practice
                table, is predicted to fail, or is spoiled by the shim. The limits still hold.
            progress: Called with the bytes sent and the bytes in all.
        """

    @abstractmethod
    def keep(self, name: str, waveform: Waveform, *, anyway: bool = False) -> None:
        """Check a waveform and keep it for `switch`, also through a restart. No output changes.

        Args:
            name: Its name. An earlier waveform of that name is replaced.
            waveform: What to keep.
            anyway: As for `upload`.
        """

    @abstractmethod
    def switch(
        self,
        name: str,
        *,
        disturb: bool = False,
        anyway: bool = False,
        progress: Progress | None = None,
    ) -> None:
        """Load a waveform that the device keeps, and lead the ions to its wells.

        Args:
            name: The name that `keep` gave it.
            disturb: As for `upload`.
            anyway: As for `upload`.
            progress: As for `upload`.
        """

    @abstractmethod
    def forget(self, name: str) -> None:
        """Stop keeping a waveform. If it is loaded, it stays so.

        Args:
            name: The name that `keep` gave it.
        """
