"""Stand-ins for ARTIQ's drivers and the cards behind them, with no code of trapctl's.

Each keeps the `events` (tick, address, data) that reached it. `played(channel, start, count)`
gives the signed codes of `count` samples from the time `start`, without the card's fixed latency.
`levels(channel)` gives the successive codes of an output, where they are constant for a while.
"""

from bisect import bisect_right
from collections import deque
from functools import partial
from itertools import dropwhile, groupby
from types import SimpleNamespace

import numpy as np


def signed(value, bits):
    return (value + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)


def spline(words, ticks):
    """Four accumulators, each of which adds the value that the next had a tick before."""
    values = np.full(ticks, words[3], np.int64)
    for start in (words[2], words[1] << 16, words[0] << 32):
        values = start + values.cumsum() - values
    return signed(values >> 32, 16)


def spliced(pieces, start, count):
    """`count` values from tick `start` of splines (tick, words) that each run until the next."""
    values = np.zeros(count, np.int64)
    ends = [tick for tick, _ in pieces[1:]] + [start + count]
    for (tick, words), end in zip(pieces, ends, strict=True):
        first, last = max(tick, start), min(end, start + count)
        if first < last:
            played = spline(words, last - tick)[first - tick :] if any(words[1:]) else words[0]
            values[first - start : last - start] = played
    return values


def distinct(values):
    return [value for value, _ in groupby(values)]


class Device:
    def __init__(self, crate):
        self.crate, self.events = crate, []


class Ttl(Device):
    def off(self):
        self.crate.output(self, 0, 0)

    def pulse(self, duration):
        self.crate.output(self, 0, 1)
        self.crate.delay(duration)
        self.off()


class Zotino(Device):
    offset = 8192

    def read_reg(self, channel, register):
        return self.offset

    def write_dac_mu(self, channel, code):
        self.crate.output(self, int(channel), int(code))
        self.crate.delay_mu(808)

    def load(self):
        self.crate.output(self, "load", 0)

    def levels(self, channel):
        written, levels = None, []
        for _, address, code in sorted(self.events, key=lambda event: event[0]):
            if address == channel:
                written = code - 0x8000
            elif address == "load" and written is not None:
                levels.append(written)
        return distinct(levels)

    def played(self, channel, start, count):
        """The code that was loaded last."""
        since_load = dropwhile(lambda event: event[1] != "load", reversed(self.events))
        return np.full(count, next(code for _, to, code in since_load if to == channel) - 0x8000)


class Shuttler(Device):
    """A word takes effect 17 ticks after its time, and a trigger loads what is there by then."""

    gain, offset = 0x0123, 0xFFF0  # as a calibration has left them

    def __init__(self, crate):
        super().__init__(crate)
        self.forget()

    def forget(self):
        self.staged, self.started = np.zeros((16, 9), "<u2"), [[] for _ in range(16)]
        self.simulated, self.until = 0, -np.inf

    def reset(self):
        """The splines and the calibration are in the clock domain that core.reset() clears."""
        self.gain = self.offset = 0
        tick = self.crate.wall // 8
        self.events = [event for event in self.events if event[0] < tick - 17]
        self.events += [(tick, f"dcbias{n}", (word, 0)) for n in range(16) for word in range(9)]
        self.events.append((tick, "trigger", 0xFFFF))
        self.forget()

    def read(self, register, channel):
        self.crate.output(self, "config", channel)
        self.crate.wait_until_mu(self.crate.now + 5000)
        return getattr(self, register)

    def part(self, name):
        if name == "config":
            gain, offset = partial(self.read, "gain"), partial(self.read, "offset")
            return SimpleNamespace(get_gain=gain, get_offset=offset)
        if name == "trigger":
            return SimpleNamespace(trigger=lambda mask: self.crate.output(self, name, int(mask)))
        return SimpleNamespace(set_waveform=partial(self.stage, name))

    def stage(self, name, *words):
        sizes = (1, 2, 3, 3) if "dcbias" in name else (1, 2, 3, 3, 1, 2, 2)
        halves = [int(w) >> 16 * k for w, n in zip(words, sizes, strict=True) for k in range(n)]
        for place, half in enumerate(halves):
            self.crate.output(
                self, name, (place, half & 0xFFFF), latency=17 * 8 * (len(sizes) == 4)
            )
            self.crate.delay_mu(8)

    def pieces(self, channel):
        """The (tick, words) of each spline that has started. Only new events are worked through."""
        if any(_acts_at(event) <= self.until for event in self.events[self.simulated :]):
            self.forget()
        for event in sorted(self.events[self.simulated :], key=_acts_at):
            (tick, name, data), self.until = event, _acts_at(event)
            if name.startswith("dcbias"):
                self.staged[int(name.removeprefix("dcbias")), data[0]] = data[1]
            elif name == "trigger":
                for number in np.flatnonzero(data >> np.arange(16) & 1):
                    self.started[number].append((tick, spline_words(self.staged[number].tobytes())))
        self.simulated = len(self.events)
        return self.started[channel]

    def played(self, channel, start, count):
        pieces = self.pieces(channel)
        first = max(bisect_right(pieces, start // 8, key=lambda piece: piece[0]) - 1, 0)
        return spliced(pieces[first:], start // 8, count) >> 2

    def levels(self, channel):
        return distinct(words[0] >> 2 for _, words in self.pieces(channel) if not any(words[1:]))


def _acts_at(event):
    return event[0] + 17.5 * (event[1] == "trigger")


def spline_words(raw):
    fields = (raw[:2], raw[2:6], raw[6:12], raw[12:])
    return [int.from_bytes(field, "little", signed=True) for field in fields]


class Fastino(Device):
    """Every 49 ticks, from the crate's `phase`, a frame takes whatever has been written."""

    width, channel = 1, 0
    answers = True

    def __init__(self, crate):
        super().__init__(crate)
        for name in ("update", "set_hold", "set_leds", "set_continuous", "stage_cic", "apply_cic"):
            setattr(self, name, partial(self.set_dac_mu, name))
        self.boot()

    def set_dac_mu(self, address, data):
        self.crate.output(self, address if isinstance(address, str) else int(address), int(data))

    def frame_after(self, tick):
        return (tick - self.crate.phase) // 49 + 1

    def write(self, address, data):
        """A status word is renewed every 16th frame. Word 3 has the LEDs of two frames before."""
        renewed = self.frame_after(self.crate.now // 8) - 1
        renewed -= (renewed - address) % 16
        leds = [
            d for t, a, d in self.events if a == "set_leds" and self.frame_after(t) < renewed - 1
        ]
        self.crate.input = leds[-1] if address == 0x83 and self.answers else 0

    def boot(self):
        """The registers then hold code 0, which is −10 V, and the outputs are at 0 V."""
        self.written = np.full(32, -0x8000)
        self.masks = {"set_hold": 0, "set_continuous": 0, "stage_cic": 1}
        self.history, self.weights = deque([self.written.copy()]), np.ones(1, int)
        self.rate, self.applied = 1, -9
        self.frames, self.rows = [-1], [np.zeros(32, int)]
        self.frame = self.simulated = 0

    def simulate(self):
        """Extend the `frames` in which outputs were updated, and the `rows` (32,) from each."""
        if any(self.frame_after(e[0]) < self.frame for e in self.events[self.simulated :]):
            self.boot()
        fresh = (event for event in self.events[self.simulated :] if event[1] != "set_leds")
        events, quiet = deque(sorted(fresh, key=lambda event: event[0])), np.inf
        while events or quiet < 8 * self.rate:
            if quiet >= 8 * self.rate:
                self.frame = self.frame_after(events[0][0])
            enabled, quiet = self.masks["set_continuous"], quiet + 1
            while events and self.frame_after(events[0][0]) <= self.frame:
                enabled, quiet = enabled | self.take(*events.popleft()[1:]), 0
            age = self.frame - self.applied
            is_settled = age > 3 * self.rate
            takes_input = is_settled and age % self.rate == 0
            self.history.append(self.written.copy() if takes_input else self.history[-1])
            self.history.popleft()
            if enabled and is_settled:
                codes = self.weights @ np.array(self.history) // self.rate**3
                self.frames.append(self.frame)
                self.rows.append(np.where(enabled >> np.arange(32) & 1, codes, self.rows[-1]))
            self.frame += 1
        self.simulated = len(self.events)

    def take(self, address, data):
        """Act on an event, and give the mask of the channels that it updates."""
        if address in self.masks:
            self.masks[address] = data
        elif address == "update":
            return data
        elif address == "apply_cic":
            self.rate, self.applied = self.masks["stage_cic"], self.frame
            box = np.ones(self.rate, int)
            self.weights = np.convolve(np.convolve(box, box), box)
            self.history = deque([self.history[-1]] * len(self.weights))
        else:
            self.written[address] = data - 0x8000
            return 1 << address & ~self.masks["set_hold"]
        return 0

    def played(self, channel, start, count):
        self.simulate()
        frames = self.frame_after(start // 8 + 32) + np.arange(count)
        first = bisect_right(self.frames, frames[0]) - 1
        last = bisect_right(self.frames, frames[-1])
        rows = np.array(self.rows[first:last])
        return rows[np.searchsorted(self.frames[first:last], frames, "right") - 1, channel]

    def levels(self, channel):
        self.simulate()
        return distinct(int(row[channel]) for row in self.rows)[1:]


class Pdq(Device):
    """A stack. Its events are the times at which the host enabled it, with its memories."""

    def __init__(self, crate):
        super().__init__(crate)
        self.memory, self.is_enabled = {}, False

    def write_mem(self, dac, address, data, board):
        assert (address, self.is_enabled) == (0, False)
        self.memory[3 * board + dac] = data

    def set_reg(self, register, value, board):
        if register == 0:
            self.is_enabled = bool(value & 4)
            if self.is_enabled:
                self.events.append(SimpleNamespace(time=self.crate.wall, memory=dict(self.memory)))
        if self.is_enabled:
            self.events[-1].next_frame = value if register == 2 else 0

    def flush(self):
        self.crate.wall += 1_000_000

    def lines(self, channel, load=-1, frame=0):
        """(waits for the trigger, ticks, words or None) for each line of a frame."""
        data = self.events[load].memory[channel]
        place, header = 2 * int.from_bytes(data[2 * frame : 2 * frame + 2], "little"), 0
        while place and not header >> 13 & 1:
            header, duration = np.frombuffer(data, "<u2", 2, place).tolist()
            end = place + 2 + 2 * (header & 15)
            body, place = data[place + 4 : end].ljust(18, b"\0"), end
            ticks, sets_output = duration << (header >> 9 & 15), header >> 4 & 3 == 0
            assert ticks > 11 * sets_output, "the next line would not be read in time"
            yield bool(header >> 6 & 1), ticks, spline_words(body) if sets_output else None

    def pieces(self, channel):
        """Each load plays frame 0, and then whichever frame is selected, until the next load."""
        pulses = [8 * t // 10 for t, _, level in self.crate.cards["pdq_trigger"].events if level]
        pieces, ends = [], [load.time // 10 for load in self.events[1:]] + [np.inf]
        for number, (load, end) in enumerate(zip(self.events, ends, strict=True)):
            tick, lines = load.time // 10, deque(self.lines(channel, number))
            again = list(self.lines(channel, number, load.next_frame))
            while lines:
                waits, ticks, words = lines.popleft()
                if waits:
                    tick = min((pulse for pulse in pulses if pulse >= tick), default=np.inf)
                if tick >= end:
                    break
                if words:
                    pieces.append((tick, words))
                tick += ticks
                if not lines and any(line[0] for line in again):
                    lines.extend(again)
        return pieces

    def played(self, channel, start, count):
        return spliced(self.pieces(channel), start // 8 * 8 // 10, count)

    def levels(self, channel):
        return distinct(words[0] for _, words in self.pieces(channel) if not any(words[1:]))
