"""Runs an exported experiment against stand-ins for ARTIQ, and plays what it wrote tick by tick.

The stand-ins share no code with trapctl. They follow the devices' published behaviour.
"""

import runpy
import sys
from collections import defaultdict
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import numpy as np


class Crate:
    """The core device and its DMA. `events` holds (time in ns, device, method, arguments)."""

    ref_period = 1e-9

    def __init__(self):
        self.now, self.events, self.recorded, self.started = 0, [], None, None

    def at_mu(self, time):
        self.now = int(time)

    def delay(self, seconds):
        self.now += round(seconds * 1e9)

    def reset(self):
        self.now += 125_000

    break_realtime = reset

    @contextmanager
    def record(self, name):
        outside, self.now, self.events = (self.now, self.events), 0, []
        yield
        self.recorded, (self.now, self.events) = self.events, outside

    def get_handle(self, name):
        return self.recorded

    def playback_handle(self, handle):
        self.started = self.now
        self.events += [(self.now + time, *rest) for time, *rest in handle]

    def device(self, name):
        return self if name.startswith("core") else Peripheral(self, name)


class Peripheral:
    def __init__(self, crate, name):
        self.crate, self.name = crate, name

    def __getattr__(self, method):
        def call(*arguments):
            plain = [a.item() if isinstance(a, np.generic) else a for a in arguments]
            self.crate.events.append((self.crate.now, self.name, method, plain))
            if method == "set_waveform":
                self.crate.now += 8 * (9 if "dcbias" in self.name else 14)

        return call


def run_experiment(path, consent=True):
    crate = Crate()

    class Experiment:
        def get_device(self, name):
            return crate.device(name)

        def setattr_device(self, name):
            setattr(self, name, crate.device(name))

        def setattr_argument(self, name, default):
            setattr(self, name, consent or default)

        def prepare(self):
            pass

    language = SimpleNamespace(
        EnvExperiment=Experiment,
        BooleanValue=bool,
        kernel=lambda function: function,
        at_mu=crate.at_mu,
        now_mu=lambda: crate.now,
        delay=crate.delay,
        ms=1e-3,
        us=1e-6,
        ns=1e-9,
    )
    with mock.patch.dict(sys.modules, {"artiq": language, "artiq.experiment": language}):
        experiment = runpy.run_path(str(path))["Replay"]()
    experiment.build()
    experiment.prepare()
    experiment.run()
    return crate


def spline(words, ticks):
    a0, a1, a2, a3 = words[0] << 32, words[1] << 16, words[2], words[3]
    for _ in range(ticks):
        yield ((a0 >> 32) + 2**15) % 2**16 - 2**15
        a0, a1, a2 = (a0 + a1) % 2**48, (a1 + a2) % 2**48, (a2 + a3) % 2**48


def shuttler_output(crate, card, channel, ticks):
    """The 14-bit codes from the start of the DMA playback."""
    staged, commits, free = None, [], 0
    for time, name, _, arguments in crate.events:
        if name.startswith(f"{card}_"):
            assert time >= free, "a sequence error would drop this event"
            free = time + (8 if name.endswith("trigger") else 72)
        if name == f"{card}_dcbias{channel}":
            staged = arguments
        if name == f"{card}_trigger" and arguments[0] >> channel & 1:
            commits.append((max(0, (time - crate.started) // 8), staged))
    ends = [start for start, _ in commits[1:]] + [ticks]
    pieces = zip(commits, ends, strict=True)
    return [value >> 2 for (start, words), end in pieces for value in spline(words, end - start)]


def pdq_lines(crate, card, channel):
    """(waits for the trigger, ticks, words) for each line of frame 0 that sets the output."""
    (data,) = (
        arguments[2]
        for _, name, method, arguments in crate.events
        if (name, method) == (card, "write_mem") and 3 * arguments[3] + arguments[0] == channel
    )
    place, header = 2 * int.from_bytes(data[:2], "little"), 0
    while not header >> 13 & 1:
        header, duration = np.frombuffer(data, "<u2", 2, place).tolist()
        end = place + 2 + 2 * (header & 15)
        body, place = data[place + 4 : end].ljust(18, b"\0"), end
        fields = (body[:2], body[2:6], body[6:12], body[12:])
        assert duration > 0
        if header >> 4 & 3 == 0:
            words = [int.from_bytes(field, "little", signed=True) for field in fields]
            assert duration << (header >> 9 & 15) > 11, "the next line would not be read in time"
            yield bool(header >> 6 & 1), duration << (header >> 9 & 15), words


def fastino_output(crate, card, channel, frames):
    """The signed codes from the start of the DMA playback."""
    written, rate, updates, times = None, 1, {}, defaultdict(list)
    for time, name, method, arguments in crate.events:
        times[name].append(time)
        frame = (time - crate.started) // 392
        if name == card and method == "set_dac_mu" and arguments[0] == channel:
            assert 0 <= arguments[1] <= 0xFFFF
            written = arguments[1] - 0x8000
        elif name == card and method == "stage_cic":
            rate = arguments[0]
        elif name == card and method == "apply_cic":
            assert frame % rate == 0
        elif name == card and method == "update" and arguments[0] >> channel & 1:
            updates[frame] = written
    assert np.diff(times[card]).min() >= 8
    values = [updates[min(updates)]]
    for frame in range(1 - 4 * rate, frames):
        values.append(updates.get(frame, values[-1]) if frame % rate == 0 else values[-1])
    for _ in range(3):
        values = [sum(values[max(0, n - rate + 1) : n + 1]) for n in range(len(values))]
    return [value // rate**3 for value in values[4 * rate :]]
