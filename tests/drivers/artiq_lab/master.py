"""A stand-in for ARTIQ's master, which runs a lab's real experiment file on a stand-in crate."""

import threading
import time
from contextlib import contextmanager
from copy import copy
from functools import wraps
from types import SimpleNamespace

import numpy as np

from tests.drivers.export.crate import Crate
from trapctl_drivers.artiq_lab import write_artiq_lab

RPC_NS = 1_000_000
RPCS = ("next_step", "integers", "long_integers", "floats", "next_calls", "note_hits", "note_ions")
PATIENCE_S = 20


class TerminationRequested(Exception):  # noqa: N818
    pass


class Scheduler:
    """Set `waiting` to a function, and it runs as another experiment once this one has paused."""

    def __init__(self):
        self.expid, self.submitted = {"arguments": {}}, []
        self.waiting, self.is_terminated = None, False

    def check_pause(self):
        return self.is_terminated or self.waiting is not None

    def pause(self):
        if self.is_terminated:
            raise TerminationRequested
        self.waiting()
        self.waiting = None

    def submit(self, expid, due_date):
        self.submitted.append((expid, due_date))


class Environment:
    def __init__(self, crate, arguments):
        self.get_device, self.arguments = crate.get_device, arguments
        self.build()

    def set_default_scheduling(self, priority):
        self.priority = priority

    def setattr_device(self, name):
        setattr(self, name, self.get_device(name))

    def setattr_argument(self, name, default):
        setattr(self, name, self.arguments.get(name, default))


class LabCrate(Crate):
    """A crate with a scheduler, precompiled kernels, and the `devices` of a lab.

    Each of its `observers` is called at every RPC, and `on_play` for every DMA playback.
    """

    ref_period = 1e-9

    def __init__(self, setup, **options):
        super().__init__(event_ns=round(setup.crate.event_ns), **options)
        self.setup, self.scheduler = setup, Scheduler()
        self.devices = {"scheduler": self.scheduler}
        self.observers = []
        self.compilations = self.kernels = 0

    def get_device(self, name):
        return self.devices[name] if name in self.devices else super().get_device(name)

    def seconds_to_mu(self, seconds):
        return int(seconds // 1e-9)

    def mu_to_seconds(self, mu):
        return mu * 1e-9

    def close(self):
        pass

    def language(self):
        return SimpleNamespace(
            **vars(super().language()) | {"EnvExperiment": Environment},
            TerminationRequested=TerminationRequested,
            NumberValue=lambda default, **_: default,
            StringValue=str,
            **dict.fromkeys(["TBool", "TFloat", "TInt32", "TInt64"]),
            TList=lambda element: None,
            PHASE_MODE_TRACKING="tracking",
            MHz=1e6,
        )

    def precompile(self, kernel):
        """Each run starts from the attributes that the kernel's objects have now."""
        player, shared = kernel.__self__, kernel.__self__.shared
        objects = [player, player.shots, player.cards, shared, *shared.memos]
        compiled = [_data_of(one) for one in objects]
        for name in RPCS:
            setattr(player.guide, name, self.as_rpc(getattr(player.guide, name)))
        self.compilations += 1

        def run():
            self.kernels += 1
            self.borrowed.clear()
            for one, data in zip(objects, compiled, strict=True):
                vars(one).update({name: copy(value) for name, value in data.items()})
            kernel()

        return run

    def as_rpc(self, function):
        @wraps(function)
        def rpc(*arguments):
            self.wall += RPC_NS
            for observer in list(self.observers):
                observer()
            return function(*arguments)

        return rpc

    def experiment(self, folder, own=None, **arguments):
        """The experiment in `folder`, built and prepared. `own` is the text of my_lab.py."""
        files = write_artiq_lab(self.setup, folder)
        if own is not None:
            files.own.write_text(own, "utf-8")
        module = self.load(files.experiment)
        self.globals = module.defines.__globals__
        # Counts carry the crate's time, which runs much faster than the test's.
        self.globals["time"] = SimpleNamespace(**vars(time) | {"time": lambda: self.wall * 1e-9})
        self.globals["POLL_S"] = 0.005
        kind = self.load(files.own, trapctl_lab=module).Calibrate
        experiment = kind(self, {"port": 0, **arguments})
        experiment.prepare()
        return experiment

    @contextmanager
    def running(self, experiment):
        """Run an `experiment` in a thread, and give the address at which it listens."""
        errors, server = [], experiment.calibration_server

        def run():
            try:
                experiment.run()
            except Exception as error:
                errors.append(error)

        self.scheduler.is_terminated = False
        self.thread = threading.Thread(target=run, daemon=True)
        self.thread.start()
        wait_for(lambda: server.listener or errors)
        try:
            yield f"artiq:{server.listener.getsockname()[1]}"
        finally:
            self.scheduler.is_terminated = True
            self.thread.join(PATIENCE_S)
        assert not errors
        assert not self.thread.is_alive()
        assert self.dropped == 0


def _data_of(one):
    kinds = (int, float, list, np.ndarray, np.generic)
    return {name: copy(value) for name, value in vars(one).items() if isinstance(value, kinds)}


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)
