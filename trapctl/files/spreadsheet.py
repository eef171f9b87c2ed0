"""CSV that a spreadsheet opens safely: text stays text, and never becomes a formula.

An apostrophe before a cell says that the rest is text, to be taken letter for letter.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from trapctl.files.atomic import atomic_path

FORMULA_MARKS = ("=", "+", "-", "@")
COMMENT_MARKS = ("#", "%", "//")
BLANKS = frozenset({"", "-", "--", "—", "–", "?", "na", "n/a", "#n/a", "nan", "null", "none"})
"""The usual marks for a missing value."""
SUMMARIES = ("total", "totals", "sum", "mean", "average")
"""The words that start a row of totals."""
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SEPARATORS = str.maketrans(',;"', "   ")
_NEEDS_QUOTES = re.compile(r'[,;|"\t\r\n]|^ ')
_WHOLE_NUMBER = re.compile(r"0|[1-9]\d{0,10}")
_CONVERTED = re.compile(
    rf"[($.]?\d[\d.,:/ e+%)-]*([ap]m?)?|true|false|\d*[ -]?({'|'.join(MONTHS)})[ -]?\d*", re.I
)
"""What a spreadsheet turns into a number, a date or a truth value: 007, 1E3, 1-2, MAR1."""


def write_csv(
    path: str | Path,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    comments: Sequence[str] = (),
) -> None:
    """Write a table, all or nothing.

    Args:
        path: The file.
        header: The headings. One that starts like a formula gets an apostrophe before it.
        rows: The cells, with numbers as numbers and None for an empty one. Text that a
            spreadsheet or `read_sheet` would take for something else gets an apostrophe.
        comments: Lines above the header.
    """
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for comment in comments:
            # A comment is not quoted, so it must hold nothing that would start another cell.
            file.write(f"# {' '.join(comment.translate(_SEPARATORS).split())}\n")
        file.write(_line(header, _is_formula))
        file.writelines(_line(row, _is_mistakable) for row in rows)


def tidy(text: str) -> str:
    """Normalise `text`, so that texts which look the same on the screen compare equal."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def is_marked(cell: str) -> bool:
    """Whether `cell` starts with an apostrophe that is no part of its text."""
    return cell.startswith("'") and _is_mistakable(cell[1:])


def _is_formula(text: str) -> bool:
    return text.lstrip().startswith(FORMULA_MARKS) or is_marked(text)


def _is_mistakable(text: str) -> bool:
    if not text or _WHOLE_NUMBER.fullmatch(text):
        return False
    return (
        _is_formula(text)
        or text != tidy(text)
        or text.startswith(COMMENT_MARKS)
        or text.casefold() in BLANKS
        or text.casefold().rstrip(":") in SUMMARIES
        or _CONVERTED.fullmatch(text) is not None
    )


def _line(cells: Iterable[object], needs_mark: Callable[[str], bool]) -> str:
    return ",".join(_written(cell, needs_mark) for cell in cells) + "\n"


def _written(cell: object, needs_mark: Callable[[str], bool]) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = f"'{cell}" if needs_mark(cell) else cell
    # The csv module would leave a semicolon bare, where half of the world's spreadsheets split.
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
