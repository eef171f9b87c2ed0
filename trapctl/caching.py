"""A cache for the results of a method, which is freed as soon as its object is."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, ParamSpec, TypeVar, cast
from weakref import WeakMethod

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def cached_method(
    method: Callable[_Arguments, _Result], size: int | None = None
) -> Callable[_Arguments, _Result]:
    """Wrap a bound `method` so that it remembers its last `size` results, or all of them.

    The method's object keeps the wrapper, and the wrapper refers to the object only weakly. A cycle
    of references would keep large arrays alive until the next garbage collection.
    """
    reference: Any = WeakMethod(method)
    return cast(Callable[_Arguments, _Result], lru_cache(size)(lambda *given: reference()(*given)))
