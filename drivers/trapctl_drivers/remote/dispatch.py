"""From a request to its reply. The device works on a thread of its own, so replies never stop."""

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from functools import partial

from trapctl import DeviceError, TrapctlError
from trapctl.waveform import hdf5
from trapctl_drivers.remote import protocol
from trapctl_drivers.remote.controller import Controller
from trapctl_drivers.remote.protocol import (
    Begin,
    Chunk,
    Commit,
    Forget,
    Hello,
    Plain,
    Play,
    RefusalError,
    Reply,
    Request,
    Result,
    Shim,
    Switch,
    Verify,
)
from trapctl_drivers.remote.sessions import AcceptedRequest, Session, Sessions
from trapctl_drivers.remote.transfer import Incoming

Send = Callable[[bytes], None]
_Work = Callable[[], Result | None]
_NEEDS_CONTROL = ("begin", "chunk", "commit", "switch", "shim", "forget", "arm", "trigger", "abort")
_log = logging.getLogger(__name__)


class Dispatcher:
    """Answers the requests of all sessions, and hands the device's work to one thread."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._sessions = Sessions()
        self._device_thread = ThreadPoolExecutor(1, "trapctl device")
        self._loading = AcceptedRequest()

    def handle(self, frames: Sequence[memoryview], send: Send) -> None:
        """Call `send` exactly once: now, or later from the device's thread."""
        # The lease is checked before the request counts as a sign of life. Otherwise a controller
        # that has stalled could fire a trigger which its client has long given up on.
        arrived = time.monotonic()
        self.watch_lease()
        try:
            request, payload = protocol.decode_request(frames)
            if isinstance(request, Hello):
                send(_answer(request.id, partial(self._greet, request)))
                return
            session = self._sessions.find(request.session)
            session.heard = max(session.heard, arrived)
            if request.id in session.jobs:
                send(_repeat(request.id, session.jobs[request.id]))
                return
            job = session.take_on(request.id)
        except RefusalError as error:
            send(protocol.failure(protocol.id_of(frames), error).encode())
            return
        job.reply.add_done_callback(lambda reply: send(reply.result()))
        self._start(request, payload, session, job)

    def watch_lease(self) -> None:
        if lapsed := self._sessions.lapse():
            _log.warning("%s fell silent, and has lost control.", lapsed.client)
            self._device_thread.submit(self._abandon, lapsed.client)

    def close(self) -> None:
        """Drop the requests that wait, and leave the device at idle."""
        self._loading.cancelled = True
        self._controller.device.interrupt()
        self._device_thread.shutdown(cancel_futures=True)
        self._controller.shut_down()

    def _greet(self, hello: Hello) -> Result:
        return {
            "session": self._sessions.open(hello.client),
            "lease_s": protocol.LEASE,
            "max_frame_bytes": protocol.MAX_FRAME_BYTES,
            "max_upload_bytes": protocol.MAX_UPLOAD_BYTES,
            "waveform_version": hdf5.VERSIONS[-1],
            "further_ops": ["shim", "switch", "forget"],
        }

    def _start(
        self, request: Request, payload: memoryview, session: Session, job: AcceptedRequest
    ) -> None:
        try:
            if request.op in _NEEDS_CONTROL:
                self._sessions.claim(session)
            work = self._device_work(request, session, job)
        except RefusalError as error:
            job.reply.set_result(protocol.failure(request.id, error).encode())
            return
        if work:
            self._device_thread.submit(_finish, request.id, work, session, job)
        else:
            at_once = partial(self._session_work, request, payload, session)
            job.reply.set_result(_answer(request.id, at_once))

    def _session_work(self, request: Request, payload: memoryview, session: Session) -> Result:
        """Carry out a request that does not concern the device."""
        match request:
            case Begin():
                session.upload = Incoming(request)
            case Chunk():
                upload = _upload(session)
                upload.add(request.offset, payload)
                return {"received": upload.received}
            case Plain(op="bye"):
                self._sessions.release(session)
        return {}

    def _device_work(
        self, request: Request, session: Session, job: AcceptedRequest
    ) -> _Work | None:
        """What the device's thread has to do for a request, if anything."""
        controller, client = self._controller, session.client
        match request:
            case Plain(op="identify"):
                return lambda: asdict(controller.device.identify())
            case Plain(op="status"):
                return lambda: asdict(controller.status())
            case Verify(checksum=sent):
                return lambda: {"verified": bool(controller.verify(sent))}
            case Commit():
                upload, session.upload, self._loading = _upload(session), None, job
                return lambda: controller.commit(client, upload.waveform(), request, job.report)
            case Switch():
                self._loading = job
                return partial(controller.switch, client, request, job.report)
            case Shim():
                return partial(controller.shim, client, request)
            case Forget(name=name):
                return partial(controller.forget, client, name)
            case Play(op=op, checksum=checksum):
                act = controller.arm if op == "arm" else controller.trigger
                return partial(act, client, checksum)
            case Plain(op="abort"):
                session.upload, self._loading.cancelled = None, True
                controller.device.interrupt()
                return partial(controller.abort, client)
        return None

    def _abandon(self, client: str) -> None:
        try:
            self._controller.abandon(client)
        except TrapctlError as error:
            _log.error("The device may still be armed: %s", error)


def _upload(session: Session) -> Incoming:
    if session.upload is None:
        raise RefusalError(
            "state", "no upload is under way, or it was dropped after a silence. Upload again."
        )
    return session.upload


def _finish(request_id: int, work: _Work, session: Session, job: AcceptedRequest) -> None:
    reply = _answer(request_id, work)
    session.heard = time.monotonic()  # waiting for the device is not silence
    job.reply.set_result(reply)


def _repeat(request_id: int, job: AcceptedRequest) -> bytes:
    if job.reply.done():
        return job.reply.result()
    return Reply(id=request_id, pending=job.progress).encode()


def _answer(request_id: int, work: _Work) -> bytes:
    try:
        return Reply(id=request_id, result=work() or {}).encode()
    except TrapctlError as error:
        return protocol.failure(request_id, error).encode()
    except Exception as error:
        # A bug in a driver must neither leave the client waiting nor take the controller down.
        _log.exception("A request failed unexpectedly.")
        cause = DeviceError(f"the controller failed: {error!r}. Its console has the details.")
        return protocol.failure(request_id, cause).encode()
