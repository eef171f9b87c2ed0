"""The `[crate]` table of a setup, and a model of ARTIQ's event queue.

DMA submits events one after another. Each waits in a lane until its time, and DMA stalls while
that lane is full. Events stay in one lane as long as their times rise, and otherwise go on to
the next. See "ARTIQ Real-Time I/O concepts" in ARTIQ's manual.
"""

from bisect import bisect_left
from collections import defaultdict, deque
from dataclasses import dataclass
from math import inf
from typing import Literal

from trapctl.arrays import Ints
from trapctl.files.spec import Positive, Spec

FAST_EVENT_NS = 65.0
"""The time for an event on a Kasli with burst DMA, which came after ARTIQ 8.

This and the default of `Crate.event_ns` were measured in ARTIQ's pull request 2943.
"""
SHUTTLER_LANES = 8
_DEPTH = 128
"""The number of events that a lane holds."""
_SATELLITE_WATERMARK = 96
"""With spreading, a satellite goes on to the next lane once one has this many events.

The core device fills each lane to its depth.
"""
_CORE_MARGIN_NS = 128
_SATELLITE_MARGIN_NS = 300
"""An event must be submitted this long before its time, on the core device and on a satellite."""
_ROUND_TRIP_NS = 1000
"""The time that it takes to ask a satellite how much room it has.

It is an allowance, and was not measured.
"""


class Crate(Spec):
    """How an ARTIQ crate queues events. The defaults are those of a Kasli with ARTIQ 8."""

    event_ns: Positive = 195.0
    """The time that DMA takes to submit one event."""
    lanes: Literal[1, 2, 4, 8, 16, 32] = 8
    """`sed_lanes` of the core device's gateware. A Shuttler has eight lanes of its own."""
    spread: bool = False
    """Events are spread over all lanes. Set it if `sed_spread_enable` is, or to let a Fastino's
    waveform take all lanes without that flag."""


@dataclass(frozen=True, eq=False)
class Events:
    """E events, in the order in which DMA submits them."""

    times_ns: Ints
    """(E,), from the start of the waveform, with each channel's latency compensation."""
    satellites: Ints | None = None
    """(E,): the Shuttler that each event goes to. Otherwise all stay on the core device."""


@dataclass(frozen=True)
class Fault:
    """The first event that would not play. One that is out of sequence is dropped."""

    kind: Literal["underflow", "sequence"]
    time_ns: int


def first_fault(events: Events, crate: Crate, lead_ns: float = inf) -> Fault | None:
    """Submit events to an empty queue, and give the first that fails, if any.

    Args:
        events: What DMA submits.
        crate: The crate that plays them.
        lead_ns: How long before the start of the waveform DMA begins.
    """
    times = events.times_ns.tolist()
    queues: dict[int, _CoreQueue]
    if events.satellites is None:
        queues, destinations = {0: _CoreQueue(crate.lanes, crate.spread)}, [0] * len(times)
    else:
        queues = defaultdict(lambda: _SatelliteQueue(SHUTTLER_LANES, crate.spread))
        destinations = events.satellites.tolist()
    now = -lead_ns
    for time, destination in zip(times, destinations, strict=True):
        queue = queues[destination]
        now += crate.event_ns
        if time < now + queue.margin_ns:
            return Fault("underflow", time)
        if not queue.put(time):
            return Fault("sequence", time)
        now = queue.ready(now)
    return None


def shortest_lead_ns(events: Events, crate: Crate) -> int:
    """How long before the start DMA must begin, to a microsecond.

    Args:
        events: What DMA submits. They must play without a fault if the lead is unlimited.
        crate: The crate that plays them.
    """

    def is_enough(lead_us: int) -> bool:
        return first_fault(events, crate, 1000 * lead_us) is None

    enough = 1
    while not is_enough(enough):
        enough *= 2
    return 1000 * bisect_left(range(enough), True, lo=enough // 2 + 1, key=is_enough)


class _CoreQueue:
    """The lanes of the core device. Each has one place more than its depth, at its output."""

    margin_ns = _CORE_MARGIN_NS

    def __init__(self, lanes: int, spread: bool) -> None:
        self._lanes: list[deque[int]] = [deque() for _ in range(lanes)]
        self._latest = [-inf] * lanes
        self._current, self._spread, self._must_switch = 0, spread, False

    def put(self, time: int) -> bool:
        """Add an event, unless its lane already has a later one."""
        lane = self._current
        if self._must_switch or time <= self._latest[lane]:
            lane = (lane + 1) % len(self._lanes)
        if time <= self._latest[lane]:
            return False
        self._current, self._latest[lane] = lane, time
        self._lanes[lane].append(time)
        return True

    def ready(self, now: float) -> float:
        """When the queue will take another event."""
        lane = self._lanes[self._current]
        level = _drain(lane, now)
        self._must_switch = self._spread and level >= _DEPTH
        return lane[0] if level > _DEPTH else now


class _SatelliteQueue(_CoreQueue):
    """The lanes of a satellite, such as a Shuttler.

    The core device sends as many events as the fullest lane has room for, and then asks again.
    """

    margin_ns = _SATELLITE_MARGIN_NS
    _room = 1

    def ready(self, now: float) -> float:
        current = self._lanes[self._current]
        self._must_switch = self._spread and _drain(current, now) >= _SATELLITE_WATERMARK
        self._room -= 1
        while self._room == 0:
            self._room = _DEPTH - max(_drain(lane, now) for lane in self._lanes)
            if self._room == 0:
                now = max(self._lanes, key=len)[0]
            else:
                now += _ROUND_TRIP_NS
        return now


def _drain(lane: deque[int], now: float) -> int:
    """Remove the events that have played, and count the rest."""
    while lane and lane[0] <= now:
        lane.popleft()
    return len(lane)
