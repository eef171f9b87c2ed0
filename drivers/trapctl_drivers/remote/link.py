"""The client's socket: a session in which each request is answered once, or fails in time."""

import os
import socket
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from math import ceil

import zmq
from pydantic import ValidationError
from zmq.utils.monitor import recv_monitor_message

from trapctl import DeviceError
from trapctl.progress import Progress
from trapctl_drivers.remote.address import Address
from trapctl_drivers.remote.keys import KeyPair
from trapctl_drivers.remote.protocol import LEASE, Reply, Result, encode_request

TIMEOUT = LEASE + 2
"""The default timeout in seconds.

It is longer than the lease, so a controller that has stalled disarms before it can fire a trigger
which the client has given up on.
"""
CONNECT_TIMEOUT = 2.0
"""The seconds for which a client waits for a controller that is just starting."""
RESEND_AFTER = 0.2
"""The seconds after which a request without a reply is sent again."""
PING_EVERY = 0.5
"""The seconds between pings. Several can be lost before the lease runs out."""
_MAX_REPLY_BYTES = 2**28
_NOT_A_CONTROLLER = "something listens there, but it answers as no controller does. Check the port."
_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class SilenceError(DeviceError):
    """No reply came, so the request may or may not have been carried out."""


class ControllerLink:
    """A session with a controller, which any thread may use.

    Between calls, a thread of its own pings the controller to keep the session's lease.
    """

    def __init__(
        self, address: Address, curve: tuple[KeyPair, bytes] | None, timeout: float
    ) -> None:
        self._timeout = timeout
        self._ids = count()
        self._session: dict[str, str] = {}
        self._in_touch = False
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.DEALER)
        try:
            self._connect(address, curve)
            client = f"process {os.getpid()} on {socket.gethostname()}"[:200]
            self.greeting = self.call("hello", {"client": client})
            token = self.greeting.get("session")
            if not isinstance(token, str):
                raise DeviceError(_NOT_A_CONTROLLER)
            self._session = {"session": token}
        except BaseException:
            self._context.destroy(linger=0)
            raise
        threading.Thread(target=self._keep_lease, daemon=True).start()

    def call(
        self, op: str, fields: Mapping[str, object] = {}, progress: Progress | None = None
    ) -> Result:
        """Send a request until it is answered. The controller runs it once, whatever is lost."""
        with self._lock:
            reply = self._exchange(op, fields, self._timeout, progress)
        if reply.error:
            raise reply.error.exception()
        return reply.result or {}

    def post_chunks(self, chunks: Iterable[tuple[int, bytes | memoryview]]) -> None:
        """Send without waiting. The next call tells how much has arrived."""
        with self._lock:
            for offset, payload in chunks:
                self._send(self._header(next(self._ids), "chunk", {"offset": offset}), payload)

    def close(self) -> None:
        """Hand back control. After a silence it is left to lapse, which disarms the device."""
        with self._lock:
            if self._closed.is_set():
                return
            try:
                if self._in_touch:
                    with suppress(SilenceError):
                        self._exchange("bye", {}, min(self._timeout, 1.0))
            finally:
                self._closed.set()
                self._context.destroy(linger=0)

    def _connect(self, address: Address, curve: tuple[KeyPair, bytes] | None) -> None:
        # Without this, a request that is made while the controller is down would be queued, and
        # would reach the next controller to start.
        self._socket.immediate = True
        self._socket.maxmsgsize = _MAX_REPLY_BYTES
        self._socket.ipv6 = address.is_ipv6
        if curve:
            keys, self._socket.curve_serverkey = curve
            self._socket.curve_publickey, self._socket.curve_secretkey = keys.public, keys.secret
        events = zmq.EVENT_CONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _HANDSHAKE_FAILED
        with self._socket.get_monitor_socket(events) as monitor:
            try:
                self._socket.connect(str(address))
                # A short wait is for a controller that is just starting.
                event = _next_event(monitor, min(self._timeout, CONNECT_TIMEOUT))
                if event == zmq.EVENT_CONNECTED:
                    event = _next_event(monitor, self._timeout) or event
            except zmq.ZMQError:
                event = None
            finally:
                self._socket.disable_monitor()
        if event != zmq.EVENT_HANDSHAKE_SUCCEEDED:
            raise DeviceError(_why_not_connected(event, encrypted=curve is not None))
        self._socket.poll(_ms(RESEND_AFTER), zmq.POLLOUT)

    def _exchange(
        self,
        op: str,
        fields: Mapping[str, object],
        timeout: float,
        progress: Progress | None = None,
    ) -> Reply:
        if self._closed.is_set():
            raise DeviceError("the connection has been closed. Connect again.")
        request_id = next(self._ids)
        header = self._header(request_id, op, fields)
        self._in_touch = False
        heard = resend = time.monotonic()
        # If we were the ones held up, the reply may be waiting.
        while (now := time.monotonic()) < heard + timeout or self._socket.poll(0):
            if now >= resend:
                self._send(header)
                resend = now + RESEND_AFTER
            reply = self._receive(resend - now)
            if reply is None and now >= heard + timeout:
                break
            if reply is None:
                continue
            # Even the reply to an earlier chunk shows that a slow link is moving.
            heard = time.monotonic()
            if reply.id == request_id and reply.pending is None:
                self._in_touch = True
                return reply
            if reply.id == request_id and reply.pending and reply.pending[1] and progress:
                progress(*reply.pending)
        raise SilenceError(
            f"the controller has not answered for {timeout:g} s. "
            "Check that `trapctl serve` still runs there, and the network."
        )

    def _header(self, request_id: int, op: str, fields: Mapping[str, object]) -> bytes:
        return encode_request(request_id, op, {**self._session, **fields})

    def _send(self, *frames: bytes | memoryview) -> None:
        with suppress(zmq.Again):  # as good as lost on the way, and made up for in the same way
            self._socket.send_multipart(frames, zmq.DONTWAIT, copy=False)

    def _receive(self, wait: float) -> Reply | None:
        if not self._socket.poll(_ms(wait)):
            return None
        try:
            reply = Reply.model_validate_json(self._socket.recv_multipart()[-1])
        except ValidationError:
            return None
        understood = reply.result is not None or reply.error or reply.pending
        return reply if understood and reply.id is not None else None

    def _keep_lease(self) -> None:
        while not self._closed.wait(PING_EVERY):
            with self._lock:
                if self._in_touch and not self._closed.is_set():
                    while self._socket.poll(0):
                        self._socket.recv_multipart()
                    self._send(self._header(next(self._ids), "ping", {}))


def _ms(seconds: float) -> int:
    return ceil(1000 * seconds)


def _next_event(monitor: zmq.Socket[bytes], wait: float) -> int | None:
    return recv_monitor_message(monitor)["event"] if monitor.poll(_ms(wait)) else None


def _why_not_connected(event: int | None, encrypted: bool) -> str:
    if event is None:
        return "no controller is listening. Check the address, or start one with `trapctl serve`."
    if event == zmq.EVENT_CONNECTED:
        return _NOT_A_CONTROLLER
    if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return "the controller does not admit this key. Add its .key file to the --allow list."
    if encrypted:
        return (
            "the handshake failed. Check that the controller uses CURVE, and that --server-key "
            "is its public key."
        )
    return (
        "the handshake failed. If this is a controller with CURVE, give --key and --server-key. "
        "Otherwise check the port."
    )
