"""Linear algebra on one thread.

The matrices here are small. Threads gain nothing on them and lose much on a busy machine, and they
sum in another order on another machine, which now and then rounds a code another way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

# SciPy brings a BLAS of its own, which must be loaded to be found.
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_LARGEST_REUSED_BLOCK = 31 * 2**20


@contextmanager
def one_thread() -> Iterator[None]:
    """Run the block, or a function that this decorates, with BLAS limited to one thread."""
    _keep_freed_memory()
    with _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _keep_freed_memory() -> None:
    """Have glibc reuse the memory of small arrays, and not ask the kernel for each of them anew.

    It reuses blocks up to the size of the largest that was ever freed, to at most 32 MiB: see
    M_MMAP_THRESHOLD in mallopt(3). This block is never touched, so it costs nothing anywhere.
    """
    np.empty(_LARGEST_REUSED_BLOCK, np.uint8)
