"""What a benchmark returns, and how it times its work."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One line of the table. The figures carry their units."""

    work: str
    ours: str
    peer: str = ""
    ratio: str = ""


def best_time(
    work: Callable[[], object], repeats: int = 3, clock: Callable[[], float] = time.process_time
) -> float:
    """The shortest time of `work`, in seconds. By default that is CPU time, whatever else runs."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)
