"""The files that a job depends on, noted as it reads them or as its documents name them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_NOTED: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def noting_inputs() -> Iterator[None]:
    """Make the block one job, whose inputs `check_outputs` protects."""
    token = _NOTED.set(set())
    try:
        yield
    finally:
        _NOTED.reset(token)


def note_input(path: Path) -> None:
    """Count the file at `path` among the inputs of the present job, if there is one."""
    noted = _NOTED.get()
    if noted is not None:
        noted.add(path.absolute())


def noted_inputs() -> frozenset[Path]:
    """The inputs of the present job so far."""
    return frozenset(_NOTED.get() or ())
