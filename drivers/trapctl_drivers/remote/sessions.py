"""Who is connected, what each was last told, and which of them is in control."""

import secrets
import time
from concurrent.futures import Future
from dataclasses import dataclass, field

from trapctl_drivers.remote.protocol import LEASE, RefusalError
from trapctl_drivers.remote.transfer import Incoming

MAX_SESSIONS = 256
CACHED_REPLIES = 32


@dataclass
class AcceptedRequest:
    """A request that was taken on. Its reply is kept, for a client that asks again."""

    reply: Future[bytes] = field(default_factory=Future)
    progress: tuple[int, int] = (0, 0)
    cancelled: bool = False

    def report(self, done: int, total: int) -> None:
        """The `Progress` of a device, and the point at which an abort can stop its upload."""
        if self.cancelled:
            raise RefusalError("state", "the upload was aborted.")
        self.progress = int(done), int(total)


@dataclass
class Session:
    """One client: when it was last `heard`, its latest requests, and any unfinished upload."""

    client: str
    heard: float = field(default_factory=time.monotonic)
    jobs: dict[int, AcceptedRequest] = field(default_factory=dict)
    """The latest requests, by their ids in rising order."""
    upload: Incoming | None = None

    @property
    def waiting(self) -> bool:
        return any(not job.reply.done() for job in self.jobs.values())

    def take_on(self, request_id: int) -> AcceptedRequest:
        """The job for a new request. An id that may have run before never runs again."""
        if request_id <= max(self.jobs, default=-1):
            raise RefusalError("stale", f"request {request_id} comes after a later one.")
        if len(self.jobs) == CACHED_REPLIES:
            oldest = next(iter(self.jobs))
            if not self.jobs[oldest].reply.done():
                raise RefusalError("busy", "too many requests wait for the device.")
            del self.jobs[oldest]
        job = self.jobs[request_id] = AcceptedRequest()
        return job


class Sessions:
    """All open sessions, of which at most one is in control."""

    def __init__(self) -> None:
        self._open: dict[str, Session] = {}
        self._owner: Session | None = None

    def open(self, client: str) -> str:
        """A new session's token. It means nothing to a controller that is started later."""
        if len(self._open) == MAX_SESSIONS:
            others = (token for token, session in self._open.items() if session is not self._owner)
            del self._open[min(others, key=lambda token: self._open[token].heard)]
        token = secrets.token_hex(16)
        self._open[token] = Session(client)
        return token

    def find(self, token: str) -> Session:
        if token not in self._open:
            raise RefusalError(
                "session",
                "the controller does not know this session, so it has probably been restarted. "
                "Connect and upload again.",
            )
        return self._open[token]

    def claim(self, session: Session) -> None:
        """Give `session` control, unless another has it."""
        if self._owner is not None and self._owner is not session:
            raise RefusalError(
                "busy",
                f"the controller is in use by {self._owner.client}. Try again when that is done.",
                silent_s=0.0 if self._owner.waiting else time.monotonic() - self._owner.heard,
            )
        self._owner = session

    def release(self, session: Session) -> None:
        session.upload = None
        if self._owner is session:
            self._owner = None

    def lapse(self) -> Session | None:
        """Take control from a client that has fallen silent, and return its session."""
        owner = self._owner
        if owner is None or owner.waiting or time.monotonic() - owner.heard < LEASE:
            return None
        self.release(owner)
        return owner
