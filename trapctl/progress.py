"""How a long job reports its progress."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Progress = Callable[[int, int], None]
"""Called with the work done so far and the work in all."""
Bars = Callable[[str], AbstractContextManager[Progress]]
"""Shows a progress bar with a label, for as long as its block runs."""

_BARS: ContextVar[Bars | None] = ContextVar("bars", default=None)


@contextmanager
def showing_stages(bars: Bars) -> Iterator[None]:
    """Show the progress of every `stage` that runs within the block, each on one of `bars`."""
    token = _BARS.set(bars)
    try:
        yield
    finally:
        _BARS.reset(token)


def stage(label: str) -> AbstractContextManager[Progress]:
    """Open a progress bar for a long step within any job, such as solving a trap's field.

    Outside `showing_stages`, the progress is not shown.
    """
    bars = _BARS.get()
    return nullcontext(lambda done, total: None) if bars is None else bars(label)
