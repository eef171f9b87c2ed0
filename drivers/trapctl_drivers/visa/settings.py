"""Settings of an instrument, stated once and then both sent and read back."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import isclose

from trapctl_drivers.visa.link import Link

_INFINITY = 9.9e37
_VOLT_TOLERANCE = 5e-6


@dataclass(frozen=True)
class Setting:
    """A number, a switch, a keyword in its short form, or a name in quotes."""

    header: str
    value: float | bool | str
    subject: str = ""
    """An argument that comes first, in both the command and the query."""
    query_header: str = ""
    """For a setting that is read under another header."""

    @property
    def command(self) -> str:
        value = ("ON" if self.value else "OFF") if isinstance(self.value, bool) else self.value
        return f"{self.header} {self.subject}{',' * bool(self.subject)}{value}"

    @property
    def query(self) -> str:
        return f"{self.query_header or self.header}? {self.subject}".rstrip()

    def is_met(self, link: Link) -> bool:
        reply = link.ask(self.query).upper()
        if isinstance(self.value, bool):
            return reply in (("1", "ON") if self.value else ("0", "OFF"))
        try:
            number = float(reply)
        except ValueError:
            number = float("nan")
        if not isinstance(self.value, str):
            return isclose(number, self.value, rel_tol=1e-9, abs_tol=_VOLT_TOLERANCE)
        wanted, word = _plain(self.value.upper()), _plain(reply)
        if wanted == "INF" and number >= _INFINITY:
            return True
        # A keyword may come back in its long form.
        return word.startswith(wanted) if wanted.isalpha() else word == wanted


def apply(link: Link, settings: Iterable[Setting]) -> None:
    link.send(*(setting.command for setting in settings))


def first_unmet(link: Link, settings: Iterable[Setting]) -> str | None:
    """The first setting that the instrument does not have, in words."""
    for setting in settings:
        if not setting.is_met(link):
            return f"{setting.query} gives {link.ask(setting.query)[:60]}, not {setting.value}"
    return None


def _plain(text: str) -> str:
    return text.replace('"', "").replace(" ", "")
