"""A rack: several instruments that play one waveform together, as one device."""

import hashlib
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from trapctl import Setup, Waveform
from trapctl.arrays import Ints
from trapctl.errors import DeviceError, InputError, UnreachableError, located
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.limits import check_playable
from trapctl.hardware.wiring import Wiring, playing
from trapctl.progress import Progress
from trapctl.units import MHZ
from trapctl.waveform.suitability import check_outputs_as_recorded
from trapctl_drivers.device import NO_WAY_BACK, ROUND_TRIP, Identity, Status
from trapctl_drivers.ions.guard import Load, LocalDevice
from trapctl_drivers.ions.memory import DeviceNotes, State, state_folder
from trapctl_drivers.ions.trapped import KnownTrap, Trapped
from trapctl_drivers.visa.account import UNTOUCHED, account, append, on_failure
from trapctl_drivers.visa.driver import Driver, OutputColumn
from trapctl_drivers.visa.glide import stairs
from trapctl_drivers.visa.upload import InstrumentShare, Upload, each, place_of

_SETTLING_S = 0.002
"""The seconds that are waited beyond a waveform's duration, for its padding and the trigger's lag.
"""
_LEFT_SO = "The rack was left so:"


class Rack(LocalDevice):
    """Instruments behind VISA. Nothing is sent until all of them have passed every check.

    Args:
        drivers: One for each instrument.
        setup: The lab, or None for a lone instrument that no setup describes.
        wire: Gives the lines that play a waveform, in the order of its columns.
    """

    def __init__(
        self, drivers: Sequence[Driver], setup: Setup | None, wire: Callable[[Waveform], Wiring]
    ) -> None:
        self._drivers, self._setup = drivers, setup or Setup()
        super().__init__(KnownTrap(setup), DeviceNotes(_folder(drivers, self._setup)))
        self._wire = wire
        self._shares: Sequence[InstrumentShare] = ()
        self._state = Status("empty")
        self._ends_at = 0.0

    def identify(self) -> Identity:
        instruments = [driver.instrument for driver in self._drivers]
        players = playing(instruments, self._setup.channels) or instruments
        memories = [player.memory for player in players if player.memory]
        counts = Counter(instrument.model for instrument in instruments)
        return Identity(
            model=", ".join(f"{n} × {model}" if n > 1 else model for model, n in counts.items()),
            simulated=False,
            idle_output="; ".join(dict.fromkeys(driver.idle_output for driver in self._drivers)),
            channels=sum(instrument.traits.outputs for instrument in instruments),
            span_v=min(instrument.span * abs(instrument.gain) for instrument in instruments),
            bits=min(instrument.traits.bits for instrument in instruments),
            max_rate_msps=min(player.traits.rates[-1] for player in players) / MHZ,
            memory_samples=min(memory.samples for memory in memories),
            min_segment_samples=max(memory.min_length for memory in memories),
            segment_granularity=max(memory.granularity for memory in memories),
        )

    @property
    def is_simulated(self) -> bool:
        return False

    def _check_suitable(self, waveform: Waveform) -> None:
        super()._check_suitable(waveform)
        if self.model.setup is None:
            check_outputs_as_recorded(waveform, self._wire(waveform))

    def _check_limits(self, played: Waveform, way: Ints | None = None) -> None:
        check_playable(played.codes, self._wire(played))
        super()._check_limits(played, way)

    def _prepare(self, played: Trapped, disturb: bool, progress: Progress | None) -> Load:
        waveform = played.waveform
        with on_failure(UNTOUCHED):
            shares = self._plan(waveform.codes, waveform.way_back, self._wire(waveform))
            upload = Upload(shares, self._setup.limits, disturb=disturb, progress=progress)
            present = None if disturb else upload.present_codes()

        def run(old: Trapped | None, way: Ints) -> None:
            self._load(shares, upload, way[1:-1])
            self._state = replace(self._state, checksum=waveform.checksum)

        return Load(run, present)

    def _resume(self, played: Waveform, state: State) -> None:
        self._shares, self._state = (), replace(self._state, state="empty", checksum=None)
        with on_failure(UNTOUCHED):
            shares = self._plan(played.codes, played.way_back, self._wire(played))
            if each(shares, lambda share: share.driver.difference(share.part, read_back=False)):
                return
        self._shares, self._state = shares, replace(self._state, checksum=played.checksum)
        self._state = replace(self._state, state="armed" if state.armed else "loaded")

    def hold(self, wiring: Wiring, row: Ints) -> None:
        """Slew to fixed voltages, through 0 V if need be. This is for a rack without ions.

        Args:
            wiring: The lines of the rack.
            row: A code for each line.
        """
        codes = Codes(wiring.tick, wiring.outputs, (Segment.hold(row, 1),))
        with on_failure(UNTOUCHED):
            shares = self._plan(codes, np.array([row, row]), wiring)
            upload = Upload(shares, self._setup.limits, disturb=True, progress=None)
        self._recalled()
        self._note(checksum=None, way=[], armed=False)
        self._played = None
        self._load(shares, upload, np.empty((0, len(row)), int))

    def _verify(self, waveform: Waveform) -> bool:
        with on_failure(f"The check has moved no output. They are {self._whereabouts}."):
            try:
                shares = self._plan(waveform.codes, waveform.way_back, self._wire(waveform))
            except (InputError, UnreachableError):
                return False
            return not each(
                shares, lambda share: share.driver.difference(share.part, read_back=True)
            )

    def _arm(self) -> None:
        if self._state.state not in ("loaded", "armed"):
            raise DeviceError("the rack holds no whole waveform. Upload one first.")
        with self._disarming_on_failure():
            # If it is armed already, a pulse from outside may or may not have come since.
            each(self._players, InstrumentShare.disarm)
            each(self._shares, _check_unchanged)
            self._rewind()
            # The leader first: whatever its trigger output does then, no follower listens yet.
            players = sorted(self._players, key=lambda share: not share.driver.role.leads)
            each(players, lambda share: share.driver.arm(share.part))
        self._state = replace(self._state, state="armed")

    def _check_can_trigger(self) -> None:
        if self._players and not self._leaders:
            raise UnreachableError(
                "the rack is armed and waits for a pulse from outside. For a trigger from here, "
                'give one instrument trigger = "software".'
            )

    def _trigger(self) -> None:
        """Play once, and return when the waveform has ended."""
        duration = self._shares[0].part.codes.duration + _SETTLING_S
        self._state = replace(self._state, state="playing", plays=self._state.plays + 1)
        with self._disarming_on_failure():
            try:
                each(self._leaders, lambda share: share.driver.fire())
            finally:
                self._ends_at = time.monotonic() + duration
            time.sleep(duration)
            each(self._players, _check_played)
            each(self._players, InstrumentShare.disarm)
        self._state = replace(self._state, state="loaded")

    def _status(self) -> Status:
        return self._state

    def abort(self, unreached: Mapping[str, str] = {}) -> None:
        """Disarm. A waveform that has begun plays to its end, since stopping would be a jump.

        Args:
            unreached: Why other instruments of the rack could not be opened, by their place.
        """
        # Disarming comes first, and must not wait for what the instruments say of their waveform.
        try:
            self._abort(unreached)
        finally:
            with suppress(DeviceError):
                self._recalled()
            self._note(armed=False)
        self._note(at_end=False)
        if self._state.state == "armed":
            self._state = replace(self._state, state="loaded")

    def _abort(self, unreached: Mapping[str, str] = {}) -> bool:
        time.sleep(max(0.0, self._ends_at - time.monotonic()))
        was = self._state.state
        self._state = replace(self._state, state="fault")
        self._disarm(self._shares, unreached)
        # An instrument that is known only by its address may be part of a larger rack.
        if self._shares or self._setup.instruments:
            self._rewind()
        self._state = replace(self._state, state="loaded" if was in ("armed", "playing") else was)
        return True

    def close(self) -> None:
        for driver in self._drivers:
            driver.link.close()

    @property
    def _players(self) -> list[InstrumentShare]:
        return [share for share in self._shares if share.part.playing]

    @property
    def _leaders(self) -> list[InstrumentShare]:
        return [share for share in self._players if share.driver.role.leads]

    @property
    def _whereabouts(self) -> str:
        """Where the outputs are while nothing plays."""
        if not self._shares:
            return "at the voltages that they had"
        codes = self._shares[0].part.codes
        if (codes.final == codes.idle).all():
            return "at the idle voltages"
        return "at the idle or the final voltages, or on the way back"

    def _load(self, shares: Sequence[InstrumentShare], upload: Upload, via: Ints) -> None:
        self._shares, self._state = (), replace(self._state, state="fault", checksum=None)
        self._disarm(shares)
        upload.run(via)
        self._shares = shares
        self._rewind()
        self._state = replace(self._state, state="loaded")

    def _ports(self, driver: Driver, shares: Sequence[InstrumentShare]) -> Collection[int]:
        """The outputs that are ours: those in use, else those of the setup, else all."""
        instrument, channels = driver.instrument, self._setup.channels
        return (
            {port for share in shares if share.driver is driver for port in share.ports}
            or {one.output for one in channels if one.output and one.instrument == instrument.name}
            or range(1, instrument.traits.outputs + 1)
        )

    def _disarm(self, shares: Sequence[InstrumentShare], unreached: Mapping[str, str] = {}) -> None:
        """Disarm every instrument that answers, and only then report those that did not."""
        failures, states = dict(unreached), {}
        for driver in self._drivers:
            place = place_of(driver)
            try:
                with located(place):
                    driver.disarm(self._ports(driver, shares))
                states[place] = f"disarmed, with its outputs {self._whereabouts}"
            except DeviceError as error:
                failures[place] = str(error)
        if failures:
            lost = f"may still be armed, and its outputs should be {self._whereabouts}"
            states |= dict.fromkeys(failures, lost)
            raise DeviceError("\n".join([*failures.values(), account(_LEFT_SO, states)]))

    def _rewind(self) -> None:
        """Go back to idle, if the waveform has ended elsewhere. The instruments keep in step."""
        left = {}
        with on_failure(f"The rack is disarmed, with its outputs {self._whereabouts}."):
            for driver in self._drivers:
                with located(place_of(driver)):
                    left[driver] = driver.stairs_left(self._ports(driver, self._shares))
            while most := max(left.values(), default=0):
                for driver in [driver for driver in left if left[driver] == most]:
                    with located(place_of(driver)):
                        left[driver] = driver.step_back(self._ports(driver, self._shares))
                time.sleep(self._setup.limits.idle_step_time)

    def _plan(self, codes: Codes, way_back: Ints | None, wiring: Wiring) -> list[InstrumentShare]:
        check_playable(codes, wiring)
        if way_back is None:
            raise UnreachableError(f"{NO_WAY_BACK} {ROUND_TRIP}")
        shares, down = [], stairs(way_back, wiring, self._setup.limits)
        for driver in self._drivers:
            with located(place_of(driver)):
                tracks = _tracks(codes, wiring, driver)
                part = driver.plan(codes, tracks, self._setup.limits, down)
            shares.append(InstrumentShare(driver, part))
        return shares

    @contextmanager
    def _disarming_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as failure:
            if isinstance(failure, DeviceError) and self._state.state == "playing":
                append(failure, "The waveform may have played, on some instruments or on all.")
            try:
                self.abort()
                outcome = "The rack is disarmed, with its outputs at the idle voltages."
            except DeviceError as error:
                outcome = str(error)
            if isinstance(failure, DeviceError):
                append(failure, outcome)
                self._state = replace(self._state, state="fault", checksum=None)
            raise


def _folder(drivers: Sequence[Driver], setup: Setup) -> Path:
    """Where a rack notes what it holds. Two traps may share an instrument, so outputs count too."""
    instruments = setup.instruments or [driver.instrument for driver in drivers]
    outputs = sorted(
        (
            str(one.address),
            sorted(x.output or 0 for x in setup.channels if x.instrument == one.name),
        )
        for one in instruments
    )
    return state_folder() / f"rack-{hashlib.sha256(repr(outputs).encode()).hexdigest()[:16]}"


def _tracks(codes: Codes, wiring: Wiring, driver: Driver) -> list[OutputColumn]:
    moving = codes.largest_steps > 0
    tracks = [
        OutputColumn(line.port, column, line, bool(moving[column]))
        for column, line in enumerate(wiring.lines)
        if line.port and line.instrument == driver.instrument
    ]
    if driver.role.has_followers and moving.any() and not any(track.plays for track in tracks):
        # The leader has to play something in order to pass the trigger on.
        return [replace(track, plays=not track.line.static) for track in tracks]
    return tracks


def _check_unchanged(share: InstrumentShare) -> None:
    if difference := share.driver.difference(share.part, read_back=False):
        raise DeviceError(f"it has changed since the upload: {difference}. Upload again.")


def _check_played(share: InstrumentShare) -> None:
    if share.driver.has_missed_trigger(share.part):
        raise DeviceError("it missed the trigger, so the run is void. Check its trigger cable.")
