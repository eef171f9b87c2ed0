"""A stand-in for ARTIQ's core device, on which exported kernels run as plain Python.

It shares no code with trapctl. It models what ARTIQ's own gateware did in simulation: lanes of
128 events, a DMA engine that stalls on a full one, and events dropped when out of sequence.
Its cache and its DMA memory follow the firmware of a Kasli, or of a Kasli-SoC.
"""

import sys
from collections import defaultdict, deque
from contextlib import contextmanager
from functools import cache, partial
from types import SimpleNamespace

import pytest

from tests.drivers.export.gateware import Fastino, Pdq, Shuttler, Ttl, Zotino

CPU_EVENT_NS = 600
compiled = cache(partial(compile, filename="expcontent", mode="exec"))


class RTIOUnderflow(Exception):  # noqa: N818
    """As ARTIQ's host gets it. The firmware reports the late event's channel and its time."""

    def __init__(self, *message, time=0):
        super().__init__(*message)
        self.artiq_core_exception = SimpleNamespace(params=[0, time, 0])


class Crate:
    """`core`, `core_dma` and `core_cache` in one. A card's name starts with its kind.

    With `soc`, the cache gives copies, which stay on the heap. Each question to the other CPU
    counts as one of the `trips`, and takes `trip_ns`.
    """

    ref_multiplier = 8
    coarse_ref_period = 8e-9

    def __init__(self, event_ns=195, phase=0, soc=False, trip_ns=0):
        self.event_ns, self.phase, self.soc, self.trip_ns = event_ns, phase, soc, trip_ns
        self.trips = self.epoch = 0
        self.now = self.wall = self.dropped = 0
        self.cut_after = None
        self.traces, self.recording, self.cache, self.borrowed = {}, None, {}, set()
        self.lanes = defaultdict(lambda: deque(deque() for _ in range(8)))
        self.cards = {}

    def get_device(self, name):
        if name.startswith("core"):
            return self
        card, _, part = name.partition("_")
        kinds = {"fastino": Fastino, "shuttler": Shuttler, "pdq": Pdq, "zotino": Zotino}
        if name == "pdq_trigger":
            return self.cards.setdefault(name, Ttl(self))
        card = self.cards.setdefault(card, kinds[card.rstrip("0123456789")](self))
        return card.part(part) if part else card

    def output(self, card, address, data, latency=0):
        event = (self.now + latency, card, address, data)
        if self.recording is None:
            self.submit(*event, CPU_EVENT_NS)
        else:
            self.recording.append(event)

    def submit(self, time, card, address, data, cost):
        """The current lane is the first of its device's. Each keeps its latest event."""
        self.wall += cost
        if time < self.wall + 100:
            raise RTIOUnderflow(time=time)
        lanes = self.lanes[card if isinstance(card, Shuttler) else "core"]
        if lanes[0] and time // 8 <= lanes[0][-1] // 8:
            if lanes[1] and time // 8 <= lanes[1][-1] // 8:
                self.dropped += 1
                return
            lanes.rotate(-1)
        lanes[0].append(time)
        card.events.append((time // 8, address, data))
        if len(lanes[0]) > 128:
            self.wall = max(self.wall, lanes[0].popleft())

    def read(self, channel):
        self.wait_until_mu(self.now)
        return self.input

    def at_mu(self, time):
        self.now = int(time)

    def delay_mu(self, time):
        self.now += int(time)

    def delay(self, seconds):
        self.now += round(seconds * 1e9)

    def get_rtio_counter_mu(self):
        return self.wall

    def wait_until_mu(self, time):
        self.wall = max(self.wall, int(time))

    def break_realtime(self):
        self.now = max(self.now, self.wall + 125_000)

    def reset(self):
        self.lanes.clear()
        for card in self.cards.values():
            if isinstance(card, Shuttler):
                card.reset()
        self.now = self.wall + 125_000

    def ask_other_cpu(self):
        self.trips += 1
        self.wall += self.trip_ns

    @contextmanager
    def record(self, name):
        outside, self.now, self.recording = self.now, 0, []
        self.epoch += 1
        yield
        self.traces[name] = self.recording, self.now
        self.now, self.recording = outside, None

    def erase(self, name):
        self.epoch += 1
        self.traces.pop(name, None)

    def get_handle(self, name):
        self.ask_other_cpu()
        return self.epoch, *self.traces[name]

    def playback_handle(self, handle):
        epoch, events, duration = handle
        assert epoch == self.epoch, "DMAError: invalid handle"
        for number, (time, *rest) in enumerate(events):
            if number == self.cut_after:
                raise RTIOUnderflow(time=self.now + time)
            self.submit(self.now + time, *rest, self.event_ns)
        self.now += duration

    def get(self, key):
        self.ask_other_cpu()
        if self.soc:
            return list(self.cache.get(key, []))
        if key in self.cache:
            self.borrowed.add(key)
        return self.cache.get(key, [])

    def put(self, key, value):
        assert key not in self.borrowed, "CacheError"
        self.cache[key] = list(value)

    def next_kernel(self):
        """ARTIQ loads the host's attributes anew, and has copied back all but the invariants."""
        self.borrowed.clear()
        self.trapctl_shared_1.is_read = [False]

    def next_experiment(self):
        """Only the crate itself remembers anything. Give what `resume` needs to go back."""
        self.borrowed.clear()
        return vars(self).pop("trapctl_shared_1")

    def resume(self, experiment):
        self.trapctl_shared_1 = experiment
        self.next_kernel()

    def language(self):
        """All that ARTIQ's modules give an experiment."""
        return SimpleNamespace(
            EnvExperiment=Experiment,
            BooleanValue=bool,
            RTIOUnderflow=RTIOUnderflow,
            kernel=lambda function: function,
            at_mu=self.at_mu,
            now_mu=lambda: self.now,
            delay=self.delay,
            delay_mu=self.delay_mu,
            rtio_input_data=self.read,
            AD53XX_READ_OFS0="offset",
            AD53XX_READ_OFS1="offset",
            ms=1e-3,
            us=1e-6,
            ns=1e-9,
        )

    def load(self, path, **modules):
        """The names in an exported file, as when it is submitted by content."""
        drivers = [f".coredevice.{name}" for name in ("ad53xx", "ad9910", "rtio")]
        for name in ["", ".experiment", ".coredevice", *drivers]:
            modules[f"artiq{name}"] = self.language()
        names = {}
        with pytest.MonkeyPatch.context() as patch:
            for name, module in modules.items():
                patch.setitem(sys.modules, name, module)
            exec(compiled(path.read_text("utf-8")), names)
        return SimpleNamespace(**names)

    def gate(self, path):
        gate = self.load(path).Gate(self)
        gate.init()
        return gate

    def shot(self, gate):
        """Play with the least slack that the gate asks for, and give the start."""
        self.wait_until_mu(self.now)
        self.delay_mu(gate.lead_mu)
        return gate.play()

    def replay(self, path, consent=True):
        experiment = self.load(path).Replay(self, consent)
        experiment.build()
        experiment.run()


class Experiment:
    def __init__(self, crate, consent):
        self.get_device, self.consent = crate.get_device, consent

    def setattr_device(self, name):
        setattr(self, name, self.get_device(name))

    def setattr_argument(self, name, default):
        setattr(self, name, self.consent if name == "may_jump_to_idle" else default)
