"""Sheets as labs keep them: delimited text in any dialect, or an Excel workbook."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, zip_longest
from pathlib import Path

from trapctl.errors import InputError, located
from trapctl.files.cells import Cell, Column, decimal_marks, is_number
from trapctl.files.headings import Quantity, name_and_unit, scale_of
from trapctl.files.kinds import DOCUMENTS, Kind, kind_of
from trapctl.files.spreadsheet import COMMENT_MARKS, SUMMARIES, is_marked, tidy
from trapctl.files.text import read_bytes, read_text, wrong_kind

MAX_SHEET_BYTES = 256 * 2**20
MAX_TITLE_ROWS = 500
_DELIMITERS = ("\t", ";", ",", "|", " ")
_BLOCK = 3
"""A table of numbers starts where this many rows of equal length follow each other."""
_WANTED = "a sheet, saved as CSV or .xlsx"
_FAILED_FORMULA = re.compile(r"#([A-Z/0]+[!?]|N/A)")
_Row = tuple[str, list[Cell]]
"""A place in the file, and the cells there."""


class NoHeaderError(InputError):
    """Nothing says what the columns of a sheet hold."""


@dataclass(frozen=True)
class Sheet:
    """The rows under a header, each as long as the header."""

    header: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]
    places: tuple[str, ...]
    delimiter: str
    rest: str = ""
    """Where a table of another width follows, which is not among the rows."""

    def find_all(self, quantity: Quantity) -> list[Column]:
        """Every column that holds `quantity`."""
        units = {i: quantity.unit_in(heading) for i, heading in enumerate(self.header)}
        return [self.column(i, quantity, unit) for i, unit in units.items() if unit is not None]

    def find(self, quantity: Quantity) -> Column | None:
        """The column that holds `quantity`, if there is one."""
        found = self.find_all(quantity)
        if len(found) > 1:
            raise InputError(
                f"the columns {found[0].heading!r} and {found[1].heading!r} both hold the "
                f"{quantity.names[0]}. Rename or remove one of them."
            )
        return found[0] if found else None

    def require(self, quantity: Quantity) -> Column:
        column = self.find(quantity)
        if column is None:
            raise InputError(
                f"there is no column {quantity.example!r}. "
                f"The columns are {', '.join(map(repr, self.header))}."
            )
        return column

    def column(self, index: int, quantity: Quantity, unit: str) -> Column:
        """The column at `index`, read as `quantity` written in `unit`."""
        cells = tuple(row[index] for row in self.rows)
        return Column(self.header[index], quantity, unit, cells, self.places, self._marks)

    @cached_property
    def _marks(self) -> frozenset[str]:
        proven = decimal_marks(cell for row in self.rows[:MAX_TITLE_ROWS] for cell in row)
        # Semicolons are a sign of decimal commas, so they leave a point in doubt.
        return proven or frozenset("" if self.delimiter == ";" else ".")


def read_sheet(path: Path, expected: Sequence[Quantity]) -> Sheet:
    """Read the table whose header names the most of `expected`, wherever it starts."""
    return next(read_sheets(path, expected))


def read_sheets(
    path: Path, expected: Sequence[Quantity], *, numbered: bool = False
) -> Iterator[Sheet]:
    """Read the table whose header names the most of `expected`, and then any others like it.

    The others are those on a workbook's further pages whose headers name over half as much.

    Args:
        path: The sheet. If no row names anything, the header is the row above the numbers.
        expected: What the columns may hold.
        numbered: The caller knows the columns by number, so the header may be missing.
    """
    with located(path):
        found, is_sure = [], False
        for delimiter, rows in _grids(path):
            top = list(islice(rows, MAX_TITLE_ROWS))
            scores = [_score(cells, expected) for _, cells in top]
            if score := max(scores, default=0):
                found.append((score, delimiter, chain(top[scores.index(score) :], rows)))
                is_sure |= _is_surely_header(top[scores.index(score)][1], score)
        if numbered or not is_sure:
            block = _block_of_numbers(path)
            if block and (numbered or _score(block.header, expected) or _has_units(block)):
                yield block
                return
            if block and not any(block.header):
                found = []
        if not found:
            if kind_of(path) not in (Kind.WORKBOOK, Kind.SHEET, Kind.TEXT, Kind.EMPTY):
                raise wrong_kind(path, _WANTED)
            examples = ", ".join(repr(quantity.example) for quantity in expected[:4])
            raise NoHeaderError(f"no row names the columns. Add a header such as {examples}.")
        (best, delimiter, table), *others = sorted(found, key=lambda grid: -grid[0])
        yield _sheet(list(table), delimiter)
        if not delimiter:
            pages = (list(table) for score, _, table in others if 2 * score > best)
            yield from (_sheet(page, "") for page in pages if len(page) > 1)


def _is_surely_header(cells: Sequence[Cell], score: int) -> bool:
    """Whether a row of `cells` with this `score` cannot be anything but the header.

    One or two known words may just as well stand in a title, or in an instrument's preamble.
    """
    has_units = any(name_and_unit(str(cell))[1] for cell in cells)
    return score > 1 and (has_units or score > 2 or not _is_remark(cells))


def _has_units(sheet: Sheet) -> bool:
    return any(name_and_unit(heading)[1] for heading in sheet.header)


def _block_of_numbers(path: Path) -> Sheet | None:
    """The first table of numbers, under the row above it or else under empty headings."""
    found = []
    for delimiter, grid in _grids(path):
        rows = list(grid)
        data = [index for index, (_, cells) in enumerate(rows) if not _is_remark(cells)]
        runs = ([rows[i][1] for i in data[at : at + _BLOCK]] for at in range(len(data)))
        at = next((at for at, run in enumerate(runs) if _starts_block(run)), None)
        if at == 1 and len(rows[data[0]][1]) == len(rows[data[1]][1]):
            # A first row with a slip in it is still a row, and no header.
            at = 0 if any(map(is_number, rows[data[0]][1])) else at
        if at is not None:
            cells = rows[data[at]][1]
            share = sum(map(is_number, cells)) / len(cells)
            found.append((share, delimiter, rows[: data[at]], [rows[i] for i in data[at:]]))
    if not found:
        return None
    _, delimiter, above, body = max(found, key=lambda block: block[0])
    above, width = [row for row in above if not _is_ruled(row[1])], len(body[0][1])
    runs = ([cells for _, cells in body[at : at + _BLOCK]] for at in range(len(body) - _BLOCK + 1))
    ends = (at for at, run in enumerate(runs) if len(run[0]) != width and _starts_block(run))
    end = next(ends, len(body))
    titles = above[-2:] if len(above) > 1 and _holds_units(above[-1][1]) else above[-1:]
    titles = [row for row in titles if len(row[1]) == width or _is_wider_header(row[1], width)]
    if titles and any(map(is_number, titles[-1][1])):
        titles = []
    if len(titles) == 2 and any(name_and_unit(str(cell))[1] for cell in titles[1][1]):
        del titles[0]
    blank: list[Cell] = [""] * width
    sheet = _sheet([*(titles or [("", blank)]), *body[:end]], delimiter)
    return replace(sheet, rest=body[end][0] if end < len(body) else "")


def _is_wider_header(cells: Sequence[Cell], width: int) -> bool:
    """Whether `cells` head rows of `width` numbers, and further columns that those leave empty."""
    return len(cells) > width and all(name_and_unit(str(cell))[1] for cell in cells[:width])


def _starts_block(rows: Sequence[Sequence[Cell]]) -> bool:
    widths = {len(cells) for cells in rows}
    is_numeric = all(2 * sum(map(is_number, cells)) > len(cells) for cells in rows)
    return len(widths) == 1 and min(widths) > 1 and is_numeric


def _grids(path: Path) -> Iterator[tuple[str, Iterator[_Row]]]:
    """Each way to read the file as rows, with its delimiter. A workbook's pages have none."""
    data = read_bytes(path, MAX_SHEET_BYTES)
    if path.suffix.lower() == ".toml" and kind_of(path) in DOCUMENTS:
        raise wrong_kind(path, _WANTED)
    if not data.startswith(b"PK\3\4"):
        return _dialects(read_text(path, wanted=_WANTED, verbatim=True))
    if kind_of(path) not in (Kind.WORKBOOK, Kind.BINARY):
        raise wrong_kind(path, _WANTED)
    return _workbook(data)


def _score(cells: Sequence[Cell], expected: Sequence[Quantity]) -> int:
    """How much a row looks like the header. A heading with its unit counts double."""
    headings = [cell for cell in cells if isinstance(cell, str) and cell[-1:] and len(cell) < 80]
    found = ({quantity.unit_in(heading) for heading in headings} - {None} for quantity in expected)
    return sum(1 + any(units) for units in found if units)


def _sheet(rows: list[_Row], delimiter: str) -> Sheet:
    (_, first), *body = rows
    header = [str(cell).lstrip("#% ") for cell in first]
    if body and _holds_units(body[0][1]):
        units = [str(cell).strip("()[]") for cell in body.pop(0)[1]]
        pairs = zip_longest(header, units, fillvalue="")
        header = [f"{name} ({unit})" if unit.strip("-") else name for name, unit in pairs]
    body = [(place, cells) for place, cells in body if cells != first and not _is_remark(cells)]
    for place, cells in body:
        if delimiter and len(cells) > len(header) and not str(cells[len(header)]).startswith("#"):
            hint = " Put decimal commas in quotes, or use semicolons." if delimiter == "," else ""
            raise InputError(
                f"{place}: there are {len(cells)} cells, but {len(header)} headings.{hint}"
            )
    if not body:
        raise InputError("there are no rows under the header.")
    padded = (tuple([*cells, *[""] * len(header)][: len(header)]) for _, cells in body)
    return Sheet(tuple(header), tuple(padded), tuple(place for place, _ in body), delimiter)


def _holds_units(cells: Sequence[Cell]) -> bool:
    texts = [str(cell) for cell in cells]
    has_unit = any(scale_of(text, unit) for text in texts for unit in ("V", "Hz", "s"))
    return has_unit and not any(re.search(r"\d", text) for text in texts)


def _is_remark(cells: Sequence[Cell]) -> bool:
    """Whether a row is a comment, a ruled line or a row of totals."""
    first = str(cells[0])
    if len(cells) > 1 and _FAILED_FORMULA.fullmatch(first):
        return False
    is_total = first.casefold().rstrip(":") in SUMMARIES
    return _is_ruled(cells) or first.startswith(COMMENT_MARKS) or is_total


def _is_ruled(cells: Sequence[Cell]) -> bool:
    """Whether a row holds only the dashes that underline a header, or that stand for no units."""
    return not "".join(map(str, cells)).strip("-=:+` ")


def _trimmed(cells: Sequence[Cell]) -> list[Cell]:
    kept = [tidy(c) if isinstance(c, str) and not is_marked(c) else c for c in cells]
    while kept and kept[-1] == "":
        kept.pop()
    return kept


def _dialects(text: str) -> Iterator[tuple[str, Iterator[_Row]]]:
    for delimiter in _DELIMITERS:
        if delimiter in text or delimiter == ",":
            yield delimiter, _text_rows(text, delimiter)


def _text_rows(text: str, delimiter: str) -> Iterator[_Row]:
    if delimiter == " ":
        # Keep a unit in brackets with its heading, and a header out of its comment mark.
        text = io.StringIO(text, newline=None).read()
        text = re.sub(r"(?m) +(?=[(\[])|^ +| +$|(?<=^[#%]) +", "", text)
    lines_read = 0

    def lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text, newline="")):
            # A stray quote in a comment must not swallow the lines that follow it.
            is_comment = number == lines_read and line.startswith(COMMENT_MARKS)
            yield line.replace('"', "") if is_comment else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            lines_read = reader.line_num
            if kept := _trimmed(cells):
                yield f"line {reader.line_num}", kept
    except csv.Error:
        raise InputError(
            f"line {reader.line_num}: a cell is too long. Is a quote left open?"
        ) from None


def _workbook(data: bytes) -> Iterator[tuple[str, Iterator[_Row]]]:
    from openpyxl import load_workbook  # slow to import, and seldom needed

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            pages = load_workbook(io.BytesIO(data), data_only=True).worksheets
    except Exception:  # a damaged workbook raises whatever its zip and XML readers raise
        raise InputError(
            "this is not a readable Excel workbook. Save it as .xlsx or CSV."
        ) from None
    for page in pages:
        rows = (
            (f"sheet {page.title!r}, row {number}", _trimmed([_cell(value) for value in row]))
            for number, row in enumerate(page.iter_rows(values_only=True), 1)
        )
        yield "", iter([(place, cells) for place, cells in rows if cells])


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
