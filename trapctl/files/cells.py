"""The cells of one column as numbers or times. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import permutations

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.headings import Quantity, checked_scale
from trapctl.files.spreadsheet import BLANKS, MONTHS, is_marked

Cell = str | float
"""Text, or a number that a workbook stored as one."""

_VALUE = re.compile(r"([+-]?[\d.,]+(?:[ '’]\d{3}[\d.,]*)*)(e[+-]?\d+)? ?([^\W\d]\D*)?", re.I)
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?=.*\d)(\d*|[1-9]\d{{0,2}}([{group} '’])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?"
    )
    for mark, group in (".,", ",.")
}
_DATE = re.compile(r"(\d{1,4})([./-])(\d{1,2})\2(\d{1,4})[ ,T]*(.*)")
_NAMED_DATES = [
    re.compile(rf"{first}[ ,.-]+{second}[ ,.-]+(?P<year>\d{{4}})", re.I)
    for first, second in permutations((r"(?P<day>\d\d?)", f"(?P<month>{'|'.join(MONTHS)})[a-z]*"))
]
_CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.I)
_DAY = 86400.0


def is_blank(cell: Cell) -> bool:
    """Whether a cell is empty, or holds one of the usual marks for a missing value."""
    return isinstance(cell, str) and cell.casefold() in BLANKS


def is_number(cell: Cell) -> bool:
    """Whether a cell holds a bare number, with either decimal mark."""
    parts = _parts(cell)
    return not isinstance(cell, str) or bool(parts and not parts[2] and _readings(parts[0]))


def decimal_marks(cells: Iterable[Cell]) -> frozenset[str]:
    """The decimal marks that these cells prove to be in use."""
    readings = (_readings(parts[0]) for parts in map(_parts, set(cells)) if parts)
    return frozenset(mark for reading in readings if len(reading) == 1 for mark in reading)


@dataclass(frozen=True)
class Column:
    """The cells under one heading."""

    heading: str
    quantity: Quantity
    unit: str
    """The unit as the heading spells it, which may be empty."""
    cells: tuple[Cell, ...]
    places: tuple[str, ...]
    """Where each cell stands, such as "line 7"."""
    marks: frozenset[str]
    """The decimal marks that the rest of the sheet uses."""

    def texts(self) -> list[str]:
        """The cells as text, without the apostrophe that marks one as text."""
        texts = (cell if isinstance(cell, str) else f"{cell:.15g}" for cell in self.cells)
        return [text[1:] if is_marked(text) else text for text in texts]

    def numbers(self) -> Floats:
        """The values in SI units, with NaN for blank cells."""
        own = decimal_marks(self.cells)
        values = np.full(len(self.cells), np.nan)
        for row, cell in enumerate(self.cells):
            if not is_blank(cell):
                with located(self.place(row)):
                    values[row] = self._number(cell, own)
        return values

    def times(self) -> Floats:
        """Seconds, from numbers with a unit, from dates (since 1970) or from times of day."""
        texts = [_with_numeric_month(text) for text in self.texts()]
        if not any(":" in text or _DATE.fullmatch(text) for text in texts):
            return self.numbers()
        day_first = self._day_comes_first(texts)
        values = np.full(len(texts), np.nan)
        for row, text in enumerate(texts):
            if not is_blank(text):
                with located(self.place(row)):
                    values[row] = _moment(text, day_first)
        known = np.isfinite(values)
        if values[known].max() < _DAY:  # times of day, which may run past midnight
            values[known] += _DAY * np.cumsum(np.diff(values[known], prepend=0) < -_DAY / 2)
        return values

    def place(self, row: int) -> str:
        return f"{self.places[row]}, column {self.heading!r}"

    def _number(self, cell: Cell, own: frozenset[str]) -> float:
        value, unit = cell, ""
        if isinstance(value, str):
            digits, exponent, unit = _parts(cell) or ("", "", "")
            readings = _readings(digits)
            if not readings or (unit and not self.quantity.unit):
                raise InputError(f"{cell!r} is not a number. Correct it, or clear the cell.")
            value = float(self._choose(digits, readings, own) + exponent)
        if not np.isfinite(value):
            raise InputError(f"{cell!r} is not a finite number.")
        if not self.quantity.unit:
            return value
        return value * checked_scale(unit or self.unit, self.quantity)

    def _choose(self, digits: str, readings: dict[str, str], own: frozenset[str]) -> str:
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        if len(own) == 1:
            return readings[next(iter(own))]
        # Other columns may vouch for a decimal mark, but not for a factor of a thousand.
        mark = "." if "." in digits else ","
        if not own and self.marks == {mark}:
            return readings[mark]
        small, large = sorted(readings.values(), key=lambda text: abs(float(text)))
        raise InputError(
            f"{digits!r} is ambiguous: it may mean {float(small):g} or {large}. "
            "Write numbers without thousands separators, or with a fourth decimal."
        )

    def _day_comes_first(self, texts: list[str]) -> bool:
        dates = [found for found in map(_DATE.fullmatch, texts) if found and len(found[1]) < 3]
        pairs = {(int(found[1]), int(found[3])) for found in dates}
        if all(found[2] == "." for found in dates) or any(first > 12 for first, _ in pairs):
            return True
        # Only differences of time matter, and within one day both readings give the same.
        if len(pairs) == 1 or any(second > 12 for _, second in pairs):
            return False
        raise InputError(
            f"{self.place(texts.index(dates[0][0]))}: the date {dates[0][0]!r} is ambiguous: the "
            "day or the month may come first. Write dates as in 2025-03-31 14:05."
        )


def _parts(cell: Cell) -> tuple[str, str, str] | None:
    """The digits, exponent and unit of a number in text."""
    if not isinstance(cell, str):
        return None
    found = _VALUE.fullmatch(re.sub("[−–]", "-", unicodedata.normalize("NFKC", cell)))
    return (found[1], found[2] or "", found[3] or "") if found else None


def _readings(digits: str) -> dict[str, str]:
    """The digits as Python would write them, for each decimal mark under which they are valid."""
    return {
        mark: re.sub(rf"[^\d{mark}-]", "", digits).replace(",", ".")
        for mark, form in _FORMS.items()
        if form.fullmatch(digits)
    }


def _with_numeric_month(text: str) -> str:
    """Rewrite 31 Mar 2025 and March 31, 2025 as 2025-3-31."""
    for form in _NAMED_DATES:
        if found := form.match(text):
            month = MONTHS.index(found["month"].lower()) + 1
            return f"{found['year']}-{month}-{found['day']}{text[found.end() :]}"
    return text


def _moment(text: str, day_first: bool) -> float:
    try:
        if _CLOCK.fullmatch(text):
            return _time_of_day(text)
        date = _DATE.fullmatch(text)
        if date and (len(date[1]) < 4 or not date[5] or _CLOCK.fullmatch(date[5])):
            first, second, third = int(date[1]), int(date[3]), int(date[4])
            month, day = (second, first) if day_first else (first, second)
            year = third if third > 99 else third + 2000
            start = (first, second, third) if len(date[1]) == 4 else (year, month, day)
            return datetime(*start, tzinfo=UTC).timestamp() + _time_of_day(date[5] or "0:00")
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is not a time. Write it as in 2025-03-31 14:05.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _time_of_day(text: str) -> float:
    clock = _CLOCK.fullmatch(text)
    if not clock or int(clock[1]) > 24 or int(clock[2]) > 59:
        raise ValueError(text)
    hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
    return 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
