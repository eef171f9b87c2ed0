"""A verified upload of 100 MB beside bare pyzmq. Each server has a process of its own."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection

import zmq

from benchmarks.large_waveform import large_waveform
from benchmarks.result import Row, best_time
from trapctl import Setup, Waveform
from trapctl_drivers import Device, Identity, Progress, Status, connect, serving

CHANNELS = 28
MEGABYTES = 100
ROUNDS = 9


class _Memory(Device):
    """It only keeps the waveform, so that the time is that of the link and the controller."""

    held: Waveform | None = None

    def identify(self) -> Identity:
        return Identity("memory", simulated=True, idle_output="nothing")

    def upload(
        self, waveform: Waveform, *, disturb: bool = False, progress: Progress | None = None
    ) -> None:
        self.held = waveform

    def verify(self, waveform: Waveform) -> bool:
        return self.held is waveform

    def status(self) -> Status:
        return Status("loaded", self.held.checksum) if self.held else Status("empty")

    def arm(self) -> None:
        """It has no outputs."""

    trigger = abort = arm


def _controller(pipe: Connection) -> None:
    with serving(_Memory()) as address:
        pipe.send(address)
        pipe.recv()


def _bare_server(pipe: Connection) -> None:
    """Keep each message up to an empty one, and answer that."""
    socket = zmq.Context().socket(zmq.PAIR)
    pipe.send(f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}")
    while True:
        kept = [socket.recv(copy=False)]
        while len(kept[-1]):
            kept.append(socket.recv(copy=False))
        socket.send(b"")


@contextmanager
def _running(server: Callable[[Connection], None]) -> Iterator[str]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=server, args=[theirs])
    process.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        process.terminate()
        process.join()


def measure() -> list[Row]:
    electrodes = [f"E{number}" for number in range(CHANNELS)]
    waveform = large_waveform(Setup(), electrodes, MEGABYTES * 10**6 // (4 * CHANNELS))
    data = waveform.codes.segments[0].codes.data.cast("B")
    with (
        _running(_controller) as address,
        _running(_bare_server) as bare_address,
        connect(address) as device,
        zmq.Context() as context,
        context.socket(zmq.PAIR) as socket,
    ):
        socket.connect(bare_address)

        def upload() -> None:
            device.upload(waveform)
            assert device.verify(waveform)

        def send(size: int) -> None:
            for start in range(0, len(data), size):
                socket.send(data[start : start + size], copy=False)
            socket.send(b"")
            socket.recv()

        peers = {"one message": partial(send, len(data)), "1 MiB messages": partial(send, 2**20)}
        # In turns, so that all meet the same load on the machine.
        works: list[Callable[[], None]] = [upload, *peers.values()]
        times = [[best_time(work, 1, time.perf_counter) for work in works] for _ in range(ROUNDS)]
    ours, *others = map(min, zip(*times, strict=True))
    return [
        Row(
            f"ZMQ upload of {MEGABYTES} MB, checked and verified",
            f"{MEGABYTES / ours:.0f} MB/s",
            f"bare pyzmq, {peer}: {MEGABYTES / bare:.0f} MB/s",
            f"{bare / ours:.2f}×",
        )
        for peer, bare in zip(peers, others, strict=True)
    ]
