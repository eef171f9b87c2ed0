"""What commands print. Results go to standard output, and everything else to standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from trapctl.display import Display


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def show(display: "Display", verbose: bool = False) -> None:
    """Print a result's answer, its details too if `verbose`, and then its warnings."""
    print((display.in_full() if verbose else display).text())
    print_warnings(display.warnings)


def print_result(
    display: "Display", values: Mapping[str, Any], as_json: bool, verbose: bool = False
) -> None:
    """Print a result as the user asked: its `values` as JSON, or else its `display`.

    The warnings go to standard error either way.
    """
    if as_json:
        print_json(values)
        print_warnings(display.warnings)
    else:
        show(display, verbose)


def print_facts(facts: Mapping[str, object]) -> None:
    """Print labels and their values, a pair to a line."""
    from trapctl.display import Display

    show(Display(facts))


def tell(text: str) -> None:
    """Print a line that is no part of the result, such as a word on progress, at once."""
    print(text, file=sys.stderr, flush=True)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        tell(f"warning: {warning}")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes the work done and the work in all. Only a terminal shows it."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    from trapctl.progress import showing_stages

    progress = Progress(console=Console(stderr=True), transient=True)

    @contextmanager
    def bar(label: str) -> Iterator[Callable[[int, int], None]]:
        task = progress.add_task(label, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)
        progress.remove_task(task)

    with progress, showing_stages(bar), bar(label) as update:
        yield update
