"""The dialogue with whoever holds the voltmeter's probe."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from math import nan

from trapctl_cli.output import tell
from trapctl_drivers.voltmeter.check import OutputCheck
from trapctl_drivers.voltmeter.diagnosis import Finding

_READING = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?) *(m?v)?")


class QuitError(Exception):
    """The user has asked to stop, or the input has ended."""


def ask(question: str) -> str:
    """Ask a `question` on standard error, clear of any JSON, and give the answer in lower case."""
    print(question, end=" ", file=sys.stderr, flush=True)
    line = sys.stdin.readline()
    if not sys.stdin.isatty():
        tell(line.strip())
    answer = line.strip().lower()
    if not line or answer in ("q", "quit"):
        raise QuitError
    return answer


def consents(check: OutputCheck) -> bool:
    """Whether the user says, in a whole word, that the trap is disconnected."""
    low, high = check.extremes
    tell(
        f"This moves every output of the rack, to between {low:.3g} and {high:.3g} V at the pins "
        "if the setup is right.\nIt unloads any waveform, and ends at 0 V. Trapped ions would be "
        "lost, and a miswired chip could be harmed."
    )
    try:
        return ask("Is the trap disconnected? Type yes to go on:") == "yes"
    except QuitError:
        return False


def typed_reading() -> float:
    """Read a voltage from the keyboard, with either decimal mark.

    It is NaN if it does not settle.
    """
    while True:
        answer = ask("  The meter reads (V):").replace(",", ".").replace("−", "-")
        if answer == "?":
            return nan
        if found := _READING.fullmatch(answer):
            return float(found[1]) * (1e-3 if found[2] == "mv" else 1.0)
        tell("  Type a number such as -1.998 or 3.2 mV, ? if it does not settle, or q to stop.")


def visit(
    check: OutputCheck, electrodes: Sequence[str], meter: Callable[[], float]
) -> Iterator[Finding]:
    """Guide the probe from pin to pin. A pin that is tried again gives another finding."""
    for number, electrode in enumerate(electrodes, 1):
        question = f"[{number}/{len(electrodes)}] Put the probe on {electrode}."
        if _choose(f"{question} Enter measures, s skips, q stops:", "skip"):
            continue
        while True:
            finding = check.examine(electrode, meter)
            yield finding
            if finding.verdict == "good":
                tell(f"  good: {finding.slope:.5f} × the setup's voltage {finding.shift:+.4f} V")
                break
            tell(f"  {finding.verdict}: {finding.detail}")
            if not _choose("  Enter goes on, r repeats this pin:", "repeat"):
                break


def _choose(question: str, word: str) -> bool:
    """Ask until the answer is `word` or its first letter, which give True, or Enter alone."""
    while (answer := ask(question)) not in ("", word[0], word):
        pass
    return bool(answer)
