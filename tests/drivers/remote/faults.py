"""One upload and trigger between two real processes, through a relay that causes one fault."""

import json
import logging
import multiprocessing
import os
import signal
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass

import zmq

from tests.drivers.remote.bench import Recorder, content, eventually, noise_waveform
from trapctl import DeviceError
from trapctl_drivers import connect, serving
from trapctl_drivers.remote import link, sessions, transfer

KINDS = (
    "lost request",
    "lost reply",
    "late request",
    "late reply",
    "repeated request",
    "corrupt chunk",
    "link cut",
    "server killed",
    "server stalled",
    "client killed",
    "client stalled",
    "ctrl-c",
    "second client",
    "device error",
)
WAVEFORM = noise_waveform(rows=5000)
CHUNKS = 20
ENDINGS = {0: "success", 3: "error", 130: "interrupted", -9: "killed"}
PATIENCE = 60


@dataclass(frozen=True)
class Fault:
    """It strikes at the request `op`, after `skip` of those have passed."""

    kind: str
    op: str
    skip: int = 0
    position: int = 0
    lease: float = 1.0

    @property
    def timeout(self):
        return 1.6 * self.lease


@dataclass(frozen=True)
class Run:
    ending: str
    struck: bool
    diary: list[list[str]]
    intruder: str | None

    @property
    def events(self):
        return [event for event, _ in self.diary]

    @property
    def plays(self):
        return self.events.count("trigger")

    def check(self):
        """What must hold whatever went wrong."""
        assert self.plays <= 1
        assert {held for _, held in self.diary} <= {content(WAVEFORM), "None"}
        if self.ending == "success":
            assert self.events[-3:] == ["upload", "arm", "trigger"]
        if self.ending == "interrupted" and self.events:
            assert self.events[-1] in ("abort", "trigger")


def _hurry(fault):
    """The same timing rules on a shorter scale, and many chunks from a small waveform."""
    sessions.LEASE = fault.lease
    link.PING_EVERY = link.RESEND_AFTER = fault.lease / 8
    transfer.CHUNK_BYTES = 4096


def _serve(fault, diary, pipe):
    _hurry(fault)
    logging.disable(logging.WARNING)
    fails = {"commit": "upload"}.get(fault.op, fault.op) if fault.kind == "device error" else None
    with serving(Recorder(diary, fails)) as address:
        pipe.send(address)
        pipe.poll(PATIENCE)


def _play(fault, address):
    _hurry(fault)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with connect(address, timeout=fault.timeout) as device:
            device.upload(WAVEFORM)
            if not device.verify(WAVEFORM):
                raise DeviceError("not verified")
            device.arm()
            device.trigger()
            device.status()
    except DeviceError:
        sys.exit(3)
    except KeyboardInterrupt:
        sys.exit(130)


class _Relay:
    def __init__(self, fault, context, server, address):
        self.fault, self.context, self.server, self.address = fault, context, server, address
        self.front, self.back = context.socket(zmq.ROUTER), context.socket(zmq.DEALER)
        self.port = self.front.bind_to_random_port("tcp://127.0.0.1")
        self.back.connect(address)
        self.client = self.route = self.target = self.intruder = None
        self.seen, self.cut, self.delayed = set(), False, []

    def run(self):
        poller = zmq.Poller()
        poller.register(self.front, zmq.POLLIN)
        poller.register(self.back, zmq.POLLIN)
        deadline = time.monotonic() + PATIENCE
        while self.client.is_alive() or self.delayed:
            assert time.monotonic() < deadline, "the client hangs"
            ready = dict(poller.poll(5))
            if self.front in ready:
                self.route, *frames = self.front.recv_multipart()
                self._request(frames)
            if self.back in ready:
                self._reply(self.back.recv())
            if self.delayed and time.monotonic() > self.delayed[0][0]:
                self.delayed.pop()[1]()

    def _forward(self, frames):
        if not self.cut:
            self.back.send_multipart(frames)

    def _later(self, delay, act):
        self.delayed.append((time.monotonic() + delay, act))

    def _request(self, frames):
        header = json.loads(frames[0])
        counts = header["op"] == self.fault.op and (header["op"] != "chunk" or len(frames) == 2)
        if counts and self.target is None:
            self.seen.add(header["id"])
            if len(self.seen) > self.fault.skip:
                self.target, self.answered = header["id"], False
                return self._strike(frames)
        return self._forward(frames)

    def _strike(self, frames):
        fault = self.fault
        match fault.kind:
            case "lost request":
                return None
            case "late request":
                return self._later(fault.lease / 3, lambda: self._forward(frames))
            case "repeated request":
                self._forward(frames)
            case "corrupt chunk":
                damaged = bytearray(frames[1])
                damaged[fault.position // 8 % len(damaged)] ^= 1 << fault.position % 8
                frames = [frames[0], damaged]
            case "link cut":
                self.cut = True
            case "second client":
                self._intrude()
            case _:
                self._signal()
        return self._forward(frames)

    def _signal(self):
        kind = self.fault.kind
        process = self.server if kind.startswith("server") else self.client
        if kind.endswith("killed"):
            process.kill()
        elif kind.endswith("stalled"):
            os.kill(process.pid, signal.SIGSTOP)
            time.sleep(self.fault.lease / 2)  # on a busy machine its threads run on for a moment
            self._later(1.3 * self.fault.timeout, lambda: os.kill(process.pid, signal.SIGCONT))
        elif kind == "ctrl-c":
            os.kill(process.pid, signal.SIGINT)

    def _intrude(self):
        with self.context.socket(zmq.REQ) as other:
            other.rcvtimeo = 1000 * PATIENCE
            other.connect(self.address)
            other.send_json({"protocol": 1, "id": 0, "op": "hello"})
            session = other.recv_json()["result"]["session"]
            other.send_json({"protocol": 1, "id": 1, "op": "trigger", "session": session})
            self.intruder = other.recv_json().get("error", {}).get("code", "admitted")
            other.send_json({"protocol": 1, "id": 2, "op": "bye", "session": session})
            other.recv()

    def _reply(self, frame):
        def deliver():
            if not self.cut:
                self.front.send_multipart([self.route, frame])

        reply = json.loads(frame)
        if reply["id"] == self.target and "pending" not in reply and not self.answered:
            self.answered = True
            if self.fault.kind == "lost reply":
                return None
            if self.fault.kind == "late reply":
                return self._later(self.fault.lease / 3, deliver)
        return deliver()


def run(fault, diary):
    """Cause the fault, and wait until the controller has left nothing armed."""
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["pytest", "trapctl_drivers", __name__])
    diary.write_text("")

    def start(target, *arguments):
        process = processes.Process(target=target, args=(fault, *arguments))
        process.start()
        stack.callback(process.join)
        stack.callback(process.kill)
        return process

    def entries():
        return [line.split() for line in diary.read_text().splitlines()]

    with ExitStack() as stack:
        ours, theirs = processes.Pipe()
        server = start(_serve, diary, theirs)
        assert ours.poll(PATIENCE)
        context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        relay = _Relay(fault, context, server, ours.recv())
        relay.client = start(_play, f"tcp://127.0.0.1:{relay.port}")
        relay.run()
        if fault.kind != "server killed" or relay.target is None:
            _drain(relay.address)
            # A client that says goodbye may leave the device armed on purpose.
            if fault.kind != "device error":
                eventually(lambda: [event for event, _ in entries()[-1:]] != ["arm"])
        return Run(
            ENDINGS[relay.client.exitcode], relay.target is not None, entries(), relay.intruder
        )


def _drain(address):
    """Let the controller work off what is queued. It must have survived, too."""
    with connect(address, timeout=PATIENCE) as device:
        for _ in range(CHUNKS + 20):
            device.status()
