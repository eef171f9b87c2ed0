"""Saying where a failure has left the outputs."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from trapctl.errors import DeviceError

UNTOUCHED = "No output has been changed."


def account(heading: str, states: Mapping[str, str]) -> str:
    """The heading, and under it a line for each instrument."""
    return "\n".join([heading, *(f"  {place}: {state}" for place, state in states.items())])


def append(error: DeviceError, text: str) -> None:
    error.args = (f"{error}\n{text}",)


@contextmanager
def on_failure(text: str) -> Iterator[None]:
    """Put `text` after the message of any `DeviceError` raised inside."""
    try:
        yield
    except DeviceError as error:
        append(error, text)
        raise
