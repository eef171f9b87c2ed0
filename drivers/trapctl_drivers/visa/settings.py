"""Settings of an instrument, stated once and then both sent and read back."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import isclose

from trapctl_drivers.visa.link import ScpiLink

INFINITY = 9.9e37
"""The number by which SCPI writes infinity."""
VOLT_TOLERANCE = 5e-6
_RELATIVE_TOLERANCE = 1e-6
"""How far a number may read back off, for a reply of seven digits.

No instrument's time base or gain is better than this.
"""


@dataclass(frozen=True)
class Setting:
    """One SCPI setting. Its value is a number, a switch, a short keyword, or a name in quotes."""

    header: str
    value: float | bool | str
    subject: str = ""
    """An argument that comes first, in both the command and the query."""
    query_header: str = ""
    """The header of its query, if that is not the command's."""
    tolerance: float = 0.0
    """How far a number may read off, in its own unit."""
    infinity: float = INFINITY
    """The least number that stands for the keyword INF."""
    query_is_unproven: bool = False
    """The maker's own driver never asks for it, so the instrument may have no such query."""

    @property
    def command(self) -> str:
        value = ("ON" if self.value else "OFF") if isinstance(self.value, bool) else self.value
        return f"{self.header} {self.subject}{',' * bool(self.subject)}{value}"

    @property
    def query(self) -> str:
        return f"{self.query_header or self.header}? {self.subject}".rstrip()

    def is_readable(self, link: ScpiLink) -> bool:
        return not self.query_is_unproven or link.has_query(self.query)

    def needs_sending(self, link: ScpiLink) -> bool:
        """Whether the instrument has another value, or cannot say which it has."""
        return not (self.is_readable(link) and self.is_met(link))

    def is_met(self, link: ScpiLink) -> bool:
        reply = link.ask(self.query).upper()
        if isinstance(self.value, bool):
            return reply in (("1", "+1", "ON") if self.value else ("0", "+0", "OFF"))
        try:
            number = float(reply)
        except ValueError:
            number = float("nan")
        if not isinstance(self.value, str):
            return isclose(number, self.value, rel_tol=_RELATIVE_TOLERANCE, abs_tol=self.tolerance)
        wanted, word = _plain(self.value.upper()), _plain(reply)
        if wanted == "INF" and number >= self.infinity:
            return True
        # A keyword may come back in its long form.
        return word.startswith(wanted) if wanted.isalpha() else word == wanted


def level(header: str, volts: float) -> Setting:
    """A voltage, which may read back rounded."""
    return Setting(header, volts, tolerance=VOLT_TOLERANCE)


def unproven(*settings: Setting) -> list[Setting]:
    """Mark settings whose queries the instrument may lack."""
    return [replace(setting, query_is_unproven=True) for setting in settings]


def apply(link: ScpiLink, settings: Iterable[Setting]) -> None:
    link.send(*(setting.command for setting in settings))


def correct(link: ScpiLink, settings: Iterable[Setting]) -> None:
    """Send, in turn, only the settings that differ. Some switch a relay, or conflict, if sent."""
    for setting in settings:
        if setting.needs_sending(link):
            link.send(setting.command)


def first_unmet(link: ScpiLink, settings: Iterable[Setting]) -> str | None:
    """The first setting that the instrument is known not to have, in words."""
    for setting in settings:
        if setting.is_readable(link) and not setting.is_met(link):
            wanted = setting.command.removeprefix(f"{setting.header} ")
            return f"{setting.query} gives {link.ask(setting.query)[:60]}, not {wanted}"
    return None


def _plain(text: str) -> str:
    return text.replace('"', "").replace(" ", "")
