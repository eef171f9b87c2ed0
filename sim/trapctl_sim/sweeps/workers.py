"""Where the points run: in this process, in others on this computer, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from trapctl import DeviceError, InputError

Task = Callable[[], Any]
_SCHEDULER_TIMEOUT = 5
_FIRST_WORKER_TIMEOUT = 60


class Workers(ABC):
    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks may be under way at once."""

    @abstractmethod
    def submit(self, task: Task) -> Future[Any]: ...

    @abstractmethod
    def crashed(self, future: Future[Any]) -> bool:
        """Whether a finished task took its process down. Raises if the workers are at fault."""

    @abstractmethod
    def close(self) -> None:
        """Stop at once, whatever is under way."""


def open_workers(count: int | None, scheduler: str | None, points: int) -> Workers:
    if count is not None and (count < 1 or scheduler):
        raise InputError("give either a number of workers of at least 1, or a scheduler.")
    if scheduler:
        return _Cluster(scheduler)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return _ThisProcess() if count == 1 else _Processes(min(count or cores or 1, points))


class _ThisProcess(Workers):
    slots = 1

    def submit(self, task: Task) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(task())
        return future

    def crashed(self, future: Future[Any]) -> bool:
        return False

    def close(self) -> None:
        """Nothing runs in the background."""


class _Processes(Workers):
    """A pool for each process, because a crash fails every task in its pool."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._context = multiprocessing.get_context("spawn")
        self._lifeline, self._our_end = self._context.Pipe(duplex=False)
        self._free: list[ProcessPoolExecutor] = []
        self._busy: dict[Future[Any], tuple[ProcessPoolExecutor, Future[int] | None]] = {}

    @property
    def slots(self) -> int:
        return self._count

    def submit(self, task: Task) -> Future[Any]:
        started = None
        if self._free:
            pool = self._free.pop()
        else:
            pool = ProcessPoolExecutor(1, self._context, _follow_parent, (self._lifeline,))
            with _ctrl_c_held_back():
                started = pool.submit(os.getpid)
        try:
            future = pool.submit(task)
        except BrokenProcessPool:  # it died while it had nothing to do
            if started:
                raise _cannot_start() from None
            return self.submit(task)
        self._busy[future] = pool, started
        return future

    def crashed(self, future: Future[Any]) -> bool:
        pool, started = self._busy.pop(future)
        if started and started.exception():
            raise _cannot_start()
        if isinstance(future.exception(), BrokenProcessPool):
            return True
        self._free.append(pool)
        return False

    def close(self) -> None:
        self._our_end.close()
        for pool in (*self._free, *(pool for pool, _ in self._busy.values())):
            pool.shutdown()
        self._lifeline.close()


def _cannot_start() -> InputError:
    return InputError(
        "a worker process could not start. In a script, make this call under "
        '`if __name__ == "__main__":`, or give workers=1.'
    )


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A process that starts meanwhile inherits that, so no Ctrl-C breaks into its imports."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent(lifeline: Connection) -> None:
    """Leave Ctrl-C to the parent, and end as soon as it lets go or is killed."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Cluster(Workers):
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('a scheduler needs Dask: pip install "trapctl[dask]".') from None
        self._address = address
        try:
            self._client = Client(address, timeout=_SCHEDULER_TIMEOUT, set_as_default=False)
        except ValueError as error:
            raise InputError(f"{address}: this is not a scheduler's address: {error}.") from None
        except OSError:
            raise DeviceError(f"{address}: no Dask scheduler answers. Check the address.") from None
        self._executor = self._client.get_executor(pure=False)
        try:
            self._client.wait_for_workers(1, _FIRST_WORKER_TIMEOUT)
        except TimeoutError:
            self.close()
            raise DeviceError(f"{address}: the cluster has no workers. Start some.") from None

    @property
    def slots(self) -> int:
        """Twice the cluster's threads, so that none waits for us. Workers may come and go."""
        return 2 * max(1, int(self._client.scheduler_info().get("total_threads", 1)))

    def submit(self, task: Task) -> Future[Any]:
        future: Future[Any] = self._executor.submit(task)
        return future

    def crashed(self, future: Future[Any]) -> bool:
        from distributed import KilledWorker

        error = "the task was cancelled" if future.cancelled() else future.exception()
        if error is None or isinstance(error, KilledWorker):
            return error is not None
        raise DeviceError(
            f"{self._address}: the cluster failed: {error}. Check that it runs, with this release "
            "of trapctl on its workers, and repeat the command to resume."
        )

    def close(self) -> None:
        self._client.close()
