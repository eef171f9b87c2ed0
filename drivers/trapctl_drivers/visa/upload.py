"""Loading all the instruments of a rack: every check first, and an account of any failure.

Waveforms are named by their checksums, so no text from a file reaches SCPI.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from trapctl.arrays import Ints
from trapctl.errors import DeviceError, UnreachableError, located
from trapctl.hardware.codes import Segment
from trapctl.hardware.wiring import Limits
from trapctl.progress import Progress
from trapctl_drivers.visa.account import account, append
from trapctl_drivers.visa.driver import Driver, Part
from trapctl_drivers.visa.glide import SettingChange, glide
from trapctl_drivers.visa.link import ScpiLink


@dataclass(frozen=True)
class InstrumentShare:
    """An instrument and its share of a waveform."""

    driver: Driver
    part: Part

    @property
    def place(self) -> str:
        return place_of(self.driver)

    @property
    def ports(self) -> list[int]:
        return [track.port for track in self.part.tracks]

    @property
    def columns(self) -> list[int]:
        return [track.column for track in self.part.tracks]

    def holding(self, row: Ints) -> Part:
        """This instrument's share of a waveform that only holds the codes `row` (C,)."""
        codes = replace(self.part.codes, segments=(Segment.hold(row, 1),))
        return replace(self.part, codes=codes)

    def disarm(self) -> None:
        self.driver.disarm(self.ports)


def place_of(driver: Driver) -> str:
    return f"instrument {driver.instrument.name}"


def each(
    shares: Sequence[InstrumentShare], work: Callable[[InstrumentShare], object]
) -> list[InstrumentShare]:
    """Do `work` on each share, naming its instrument in any error. Return where it gave true."""
    chosen = []
    for share in shares:
        with located(share.place):
            if work(share):
                chosen.append(share)
    return chosen


class Upload:
    """One upload. Making it only asks questions, and `run` then changes the instruments."""

    def __init__(
        self,
        shares: Sequence[InstrumentShare],
        limits: Limits,
        *,
        disturb: bool,
        progress: Progress | None,
    ) -> None:
        self._shares = shares
        self._limits = limits
        self._stale = each(
            shares, lambda share: share.driver.difference(share.part, read_back=True)
        )
        each(self._stale, lambda share: share.driver.check_loadable(share.part))
        self._dropping = each(self._stale, lambda share: share.driver.must_drop(share.part))
        self._progress = progress
        self._sent, self._size = 0, sum(share.driver.size(share.part) for share in self._stale)
        self._via: deque[Ints] = deque()
        self._committed = False
        self._interruption: BaseException | None = None
        self._states = {share.place: "as before" for share in shares}
        each(self._dropping, _check_zero_is_allowed)
        if self._dropping and not disturb:
            names = ", ".join(share.driver.instrument.name for share in self._dropping)
            raise UnreachableError(
                f"loading takes the outputs of {names} to 0 V for a while, which loses any "
                "trapped ions. Nothing has been sent. Pass --disturb (disturb=True) to go ahead."
            )

    def present_codes(self) -> Ints:
        """Ask the instruments for the codes (C,) that their outputs are at.

        None may have to drop.
        """
        codes = self._shares[0].part.codes
        row = codes.idle.copy()
        for share in self._stale:
            with located(share.place):
                for track in share.part.tracks:
                    row[track.column] = round(share.driver.present_volts(track) / track.volts(1))
        return row

    def run(self, via: Ints) -> None:
        """Load every instrument that holds something else, and slew to idle. Disarm them first.

        Args:
            via: (K, C): rows of codes to slew through on the way.
        """
        self._via = deque(via)
        away = (via != self._shares[0].part.codes.idle).any(axis=0)
        travellers = [share for share in self._shares if away[share.columns].any()]
        each(travellers, _check_can_travel)
        self._stale = [
            share for share in self._shares if share in self._stale or share in travellers
        ]
        try:
            self._load()
        except DeviceError as error:
            append(error, self._account())
            raise
        except BaseException as interruption:
            interruption.add_note(self._account())
            raise

    def _load(self) -> None:
        each(self._stale, self._stage)
        parts = {share.driver: share.part for share in self._shares}
        each(self._shares, lambda share: share.driver.synchronise(parts))
        # Once an output has moved, the nearest idle voltages are the new ones. So from here on an
        # interruption waits for the end, unless it is the second.
        self._committed = True
        for stage in (self._lower, self._install, self._raise):
            try:
                stage()
            except KeyboardInterrupt as interruption:
                if self._interruption:
                    raise
                self._interruption = interruption
                stage()
        if self._interruption:
            raise self._interruption

    def _lower(self) -> None:
        self._mark(self._dropping, "between its former voltages and 0 V")
        self._glide(self._dropping, lambda share: share.driver.way_down(share.part))
        self._mark(self._dropping, "at 0 V")

    def _install(self) -> None:
        each(self._stale, lambda share: share.driver.install(share.part, self._tally))

    def _raise(self) -> None:
        self._mark(self._stale, "on its way to the idle voltages")
        self._travel()
        self._glide(self._stale, lambda share: share.driver.way_up(share.part))
        each(self._shares, lambda share: share.driver.settle(share.part))
        each(self._stale, _check_arrived)
        self._mark(self._stale, "at the idle voltages")

    def _travel(self) -> None:
        """Go through the rows that are left. An interruption goes on from the row that it met."""
        if not self._via:
            return
        self._glide(self._stale, lambda share: share.driver.way_up(share.holding(self._via[0])))
        while len(self._via) > 1:
            self._glide(self._stale, lambda share: _moves(share, self._via[0], self._via[1]))
            self._via.popleft()
        self._via.clear()

    def _stage(self, share: InstrumentShare) -> None:
        self._mark([share], "at its former voltages, with part of the waveform")
        share.driver.stage(share.part, self._tally)
        self._mark([share], "at its former voltages")

    def _glide(
        self,
        shares: Sequence[InstrumentShare],
        way: Callable[[InstrumentShare], list[SettingChange]],
    ) -> None:
        moves: dict[str, tuple[ScpiLink, list[SettingChange]]] = {}
        each(shares, lambda share: moves.update({share.place: (share.driver.link, way(share))}))
        glide(moves, self._limits)

    def _tally(self, count: int) -> None:
        self._sent += count
        try:
            if self._progress and not self._interruption:
                self._progress(self._sent, self._size)
        except Exception as request:  # a controller aborts an upload in this way
            if not self._committed:
                raise
            self._interruption = request

    def _mark(self, shares: Sequence[InstrumentShare], state: str) -> None:
        self._states.update((share.place, state) for share in shares)

    def _account(self) -> str:
        heading = "The rack will not play until an upload succeeds. It was left so:"
        return account(heading, self._states)


def _moves(share: InstrumentShare, start: Ints, end: Ints) -> list[SettingChange]:
    """The moves of an instrument's steady outputs from one row of codes (C,) to another."""
    moves = []
    for track in share.part.tracks:
        before, after = (track.volts(row[track.column]) for row in (start, end))
        header = f"SOUR{track.port}:{share.driver.level_node}"
        moves.append(SettingChange(header, before, after, track.at_electrode(after - before)))
    return moves


def _check_can_travel(share: InstrumentShare) -> None:
    if share.driver.level_node is None or share.driver.must_drop(share.part):
        raise UnreachableError(
            "the ions would have to be led to the new wells, and this instrument cannot change "
            "its voltages without dropping them. If they may be lost, pass --disturb."
        )


def _check_zero_is_allowed(share: InstrumentShare) -> None:
    for line in (track.line for track in share.part.tracks):
        if not line.min_volts <= line.offset <= line.max_volts:
            raise UnreachableError(
                f"loading takes its outputs to 0 V, where electrode {line.output.name} would get "
                f"{line.offset:g} V, outside its limits. Disconnect the trap and switch the "
                "outputs off, then upload."
            )


def _check_arrived(share: InstrumentShare) -> None:
    if difference := share.driver.difference(share.part, read_back=False):
        raise DeviceError(f"it does not hold what was sent: {difference}.")
