"""The controller's socket: where it binds, whom it admits, and the loop that serves it."""

import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import SimpleQueue

import zmq
from zmq.utils import z85

from trapctl import DeviceError, InputError, Setup
from trapctl_drivers.device import Device
from trapctl_drivers.remote.address import Address
from trapctl_drivers.remote.controller import Controller
from trapctl_drivers.remote.dispatch import Dispatcher
from trapctl_drivers.remote.keys import KeyPair, load_allow_list
from trapctl_drivers.remote.playlog import PlayLog
from trapctl_drivers.remote.protocol import MAX_FRAME_BYTES

_LEASE_CHECK_MS = 100
"""How often the loop looks for a client that has fallen silent."""
_QUEUED_MESSAGES = 32
"""ZMQ stops reading from a client once this many of its messages wait, which bounds the memory."""


@contextmanager
def serving(
    device: Device,
    setup: Setup | None = None,
    *,
    bind: str = "tcp://127.0.0.1:*",
    key: str | Path | None = None,
    allow: Sequence[str | Path] = (),
    insecure: bool = False,
    log: str | Path | None = None,
) -> Iterator[str]:
    """Serve a device over ZMQ inside a `with` block, which gets the address to connect to.

    Args:
        device: What plays the uploads. It ends at idle.
        setup: The device's lab. Every upload must have been made for it, keep to its limits, and
            keep the ions in its trap. Without one, the default limits hold.
        bind: Where to listen. By default on a free port of this computer alone.
        key: The file with the controller's secret key. Off loopback one is required.
        allow: With a `key`, the files or folders with the public keys of the clients that get in.
        insecure: Listen off loopback without a key.
        log: A file to which whatever is played is appended.
    """
    address = Address.parse(bind)
    check_access(address, key, allow, insecure)
    keys, allowed = KeyPair.load(key) if key else None, load_allow_list(allow)
    play_log = PlayLog(Path(log)) if log else None
    with ExitStack() as stack:
        context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        loop = stack.enter_context(closing(_Loop(context, keys, allowed)))
        endpoint = loop.bind(address)
        if play_log:
            play_log.check()
        controller = Controller(device, setup, play_log)
        dispatcher = stack.enter_context(closing(Dispatcher(controller)))
        thread = threading.Thread(target=loop.run, args=[dispatcher], daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(loop.stop)
        yield endpoint


def check_access(
    address: Address, key: str | Path | None, allow: Sequence[str | Path], insecure: bool
) -> None:
    """Refuse to open the electrodes to more people than the user can have meant."""
    if bool(key) != bool(allow):
        raise InputError(
            "CURVE needs both the controller's secret key (--key) and the public keys of its "
            "clients (--allow). Make them with `trapctl keys`."
        )
    if not (address.is_loopback or key or insecure):
        raise InputError(
            f"{address} is not a loopback address, so anyone on the network could drive the "
            "electrodes. Make CURVE keys with `trapctl keys` and give --key and --allow, "
            "or accept the risk with --insecure."
        )


class _Loop:
    """The loop that serves the ZMQ sockets, which only the thread in `run` may touch.

    Other threads put their replies into a queue, and wake the loop through a pair of plain sockets.
    """

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], keys: KeyPair | None, allow: frozenset[bytes]
    ) -> None:
        self._allow = allow
        self._outbox: SimpleQueue[list[bytes]] = SimpleQueue()
        self._stopped = False
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        self._router = context.socket(zmq.ROUTER)
        self._router.maxmsgsize = MAX_FRAME_BYTES
        self._router.rcvhwm = _QUEUED_MESSAGES
        # Without a handler at this address, CURVE admits every key (ZeroMQ RFC 27).
        self._authenticator = context.socket(zmq.REP)
        if keys:
            self._authenticator.bind("inproc://zeromq.zap.01")
            self._router.curve_secretkey = keys.secret
            self._router.curve_server = True

    def bind(self, address: Address) -> str:
        self._router.ipv6 = address.is_ipv6
        try:
            self._router.bind(str(address))
        except zmq.ZMQError as error:
            raise DeviceError(
                f"{address}: cannot listen there: {zmq.strerror(error.errno or 0)}. "
                "Choose a free port, and an IP address of this computer."
            ) from None
        return self._router.getsockopt_string(zmq.LAST_ENDPOINT)

    def run(self, dispatcher: Dispatcher) -> None:
        poller = zmq.Poller()
        for source in (self._router, self._authenticator, self._wake_reader.fileno()):
            poller.register(source, zmq.POLLIN)
        while not self._stopped:
            ready = dict(poller.poll(_LEASE_CHECK_MS))
            dispatcher.watch_lease()
            if self._authenticator in ready:
                self._admit()
            if self._router in ready:
                self._receive(dispatcher)
            if self._wake_reader.fileno() in ready:
                self._wake_reader.recv(4096)
            while not self._outbox.empty():
                self._router.send_multipart(self._outbox.get())

    def stop(self) -> None:
        self._stopped = True
        self._wake()

    def close(self) -> None:
        self._wake_reader.close()
        self._wake_writer.close()

    def _receive(self, dispatcher: Dispatcher) -> None:
        frames = [frame.buffer for frame in self._router.recv_multipart(copy=False)]
        # A REQ socket puts an empty frame before its request, and wants it back.
        start = 2 if len(frames) > 2 and not frames[1] else 1
        envelope = [bytes(frame) for frame in frames[:start]]
        dispatcher.handle(frames[start:], partial(self._post, envelope))

    def _post(self, envelope: list[bytes], reply: bytes) -> None:
        self._outbox.put([*envelope, reply])
        self._wake()

    def _wake(self) -> None:
        # If the socket is full, the loop is being woken already.
        with suppress(BlockingIOError):
            self._wake_writer.send(b"!")

    def _admit(self) -> None:
        version, request_id, *_, key = self._authenticator.recv_multipart()
        status = b"200" if z85.encode(key) in self._allow else b"400"
        self._authenticator.send_multipart([version, request_id, status, b"", b"", b""])
