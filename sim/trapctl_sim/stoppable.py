"""Long computations that can be stopped from another thread, with no help from their code."""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TypeVar

_Result = TypeVar("_Result")
_POLL_S = 0.05
_UNWINDING_S = 1.0
"""How long to wait for stopped work to get out of a call to compiled code."""


class Stopped(BaseException):
    """The work was stopped. Like `KeyboardInterrupt`, this passes handlers of ordinary errors."""


def run_until(stop: threading.Event, work: Callable[[], _Result]) -> _Result:
    """Do `work` and return its result, but raise `Stopped` soon after `stop` is set.

    Args:
        stop: Any thread may set it.
        work: It runs on a thread of its own, and must be safe to interrupt as by Ctrl-C.
    """
    outcome: Future[_Result] = Future()

    def attempt() -> None:
        with suppress(Stopped):
            try:
                if outcome.set_running_or_notify_cancel():
                    outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

    thread = threading.Thread(target=attempt, name="trapctl simulation", daemon=True)
    try:
        thread.start()  # the work may begin, and Ctrl-C come, before this returns
        while not wait([outcome], _POLL_S).done:
            if stop.is_set():
                raise Stopped
    except BaseException:  # Ctrl-C in this thread too
        if not outcome.cancel() and outcome.running():
            # Python delivers signals only to the main thread. This is its way to reach another.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident or 0), ctypes.py_object(Stopped)
            )
            thread.join(_UNWINDING_S)
        raise
    return outcome.result()
