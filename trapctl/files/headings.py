"""Column headings as people write them: `frequency_mhz`, `Frequency (kHz)`, `Offset / mV`."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from trapctl.errors import InputError

_PREFIXES = {"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "k": 1e3, "g": 1e9}
_SPELLINGS = (
    ("hertz", "hz"),
    ("volts?", "v"),
    ("sec(onds?)?", "s"),
    ("√|root|rt(?<!sqrt)", "sqrt"),
    ("^nano", "n"),
    ("^micro", "u"),
    ("^milli|^mega", "m"),
    ("^kilo", "k"),
)
_LONG_TIMES = {"min": 60.0, "minutes": 60.0, "h": 3600.0, "hr": 3600.0, "hours": 3600.0}
_EXAMPLES = {"Hz": "MHz", "s": "us"}
WIDE_BRACKETS = str.maketrans("（）［］【】", "()[][]")
"""Turns the full-width brackets of Chinese and Japanese keyboards into plain ones."""
_BRACKETS = re.compile(r"[(\[{<]([^)\]}>]*)[)\]}>]\W*$")


@dataclass(frozen=True)
class Quantity:
    """What a column holds: the names that it goes by, the usual one first, and its SI unit.

    With no unit, its cells are labels or plain numbers.
    """

    names: tuple[str, ...]
    unit: str = ""

    @property
    def example(self) -> str:
        """A heading for this quantity, to be shown as an example in a message."""
        unit = _EXAMPLES.get(self.unit, self.unit)
        return f"{self.names[0]} ({unit})" if unit else self.names[0]

    def unit_in(self, heading: str) -> str | None:
        """The unit that `heading` gives, which may be empty. None if it names another thing."""
        name, bracketed = split_heading(heading)
        words = _words(name)
        for count in range(len(words), 0, -1):
            if "".join(words[:count]) not in _keys(self.names):
                continue
            rest = "".join(words[count:])
            if not rest:
                return bracketed
            if any(scale_of(rest, unit) for unit in (self.unit, "V", "Hz", "s") if unit):
                return "mHz" if name.endswith("mHz") else rest
        return None


def split_heading(heading: str) -> tuple[str, str]:
    """A heading without the brackets at its end, and what they hold."""
    found = _BRACKETS.search(heading.translate(WIDE_BRACKETS))
    return (heading[: found.start()].strip(), found[1].strip()) if found else (heading, "")


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split any `heading` into its name and its unit.

    A unit that is not in brackets is recognised only if it is a multiple of V, Hz or s.
    """
    name, unit = split_heading(heading)
    parts = re.fullmatch(r"(.+?)(?: in |[ _/]+)([^ _/]+)", heading)
    if not unit and parts and any(scale_of(parts[2], base) for base in ("V", "Hz", "s")):
        return parts[1], parts[2]
    return name, unit


def scale_of(written: str, unit: str) -> float | None:
    """The size of the unit `written` in the SI `unit`, or None if it is no multiple of that.

    The letter case is ignored, so mhz is read as MHz.
    """
    key, base = _unit_key(written), _unit_key(unit)
    if unit == "s" and key in _LONG_TIMES:
        return _LONG_TIMES[key]
    if not key.endswith(base):
        return None
    prefix = key.removesuffix(base)
    return 1e6 if prefix == "m" and base.startswith("hz") else _PREFIXES.get(prefix)


def checked_scale(written: str, quantity: Quantity) -> float:
    """The size of the unit `written` in SI. Refuse one that is missing, unknown or ambiguous."""
    remedy = f"Give the unit in the heading, as in {quantity.example!r}."
    if not written:
        raise InputError(f"the unit is missing. {remedy}")
    if written == "mHz":
        raise InputError("mHz may mean millihertz or megahertz. Write MHz, or convert to Hz.")
    scale = scale_of(written, quantity.unit)
    if scale is None:
        raise InputError(f"{written!r} is not a known multiple of {quantity.unit}. {remedy}")
    return scale


def _words(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    words = re.findall(r"[^\W_]+|[√±]", spaced.casefold())
    return words[:1] + [word for word in words[1:] if word not in ("in", "per")]


@lru_cache(maxsize=256)
def _keys(names: tuple[str, ...]) -> frozenset[str]:
    return frozenset("".join(_words(name)) for name in names)


@lru_cache(maxsize=256)
def _unit_key(written: str) -> str:
    key = "".join(_words(written)).removeprefix("in")
    for pattern, short in _SPELLINGS:
        key = re.sub(pattern, short, key)
    return key
