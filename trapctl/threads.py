"""Linear algebra on one thread.

The matrices here are small. Threads gain nothing on them and lose much on a busy machine, and they
sum in another order on another machine, which now and then rounds a code another way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

# SciPy brings a BLAS of its own, which must be loaded to be found.
import scipy.linalg  # noqa: F401
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


@contextmanager
def one_thread() -> Iterator[None]:
    """Also a decorator."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
