"""The CSV files that oscilloscopes save.

Every maker writes a preamble of its own, and then rows of numbers. So the columns are found from
the end of the file, and the rows just above them give their names and units. The time is a column,
or else the preamble gives its start and its step, as on Rigol's scopes.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.headings import name_and_unit, scale_of
from trapctl.files.kinds import Kind, kind_of
from trapctl.files.sheets import MAX_SHEET_BYTES, read_sheets
from trapctl.files.text import read_text

_WANTED = "an oscilloscope's trace, saved as CSV"
_FEWEST_SAMPLES = 20
_FOOTER_ROWS = 50
"""So many rows at the end show which columns hold numbers. A few may be blank, or remarks."""
_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_TIME_NAMES = re.compile(r"t|x|time.*|seconds?|x-axis|x\(.*\)|in s|sequence|counter", re.I)
_START_AND_STEP = re.compile(rf"t0 *= *({_NUMBER}) *s.*?tInc *= *({_NUMBER})", re.I)
_Row = list[str]


@dataclass(frozen=True, eq=False)
class Trace:
    """What one input of an oscilloscope has recorded."""

    name: str
    """The heading of its column, without the unit."""
    times: Floats
    """(T,): in seconds after the scope's trigger."""
    values: Floats
    """(T,): in the file's own unit, since only the shape of a step matters."""


def read_traces(path: Path) -> list[Trace]:
    """The traces in the file at `path`, in the order of its columns."""
    lines = _lines(path)
    with located(path):
        delimiter, columns = _numeric_columns(lines)
        first, last = _extent(lines, delimiter, columns)
        table = _numbers(lines, first, last, delimiter, columns)
        above = _preamble(lines[:first], delimiter, columns)
        times, traces = _stated_times(above, table), list[Trace]()
        for values, headings in zip(table.T, _headings(above, columns), strict=True):
            if not _is_time(values, headings):
                name = name_and_unit(headings[0])[0] if headings else f"column {len(traces) + 2}"
                traces.append(Trace(name, _checked(times, first), _unclipped(values, name)))
            elif not _has_start_and_increment(above):
                times = values * _seconds_per_unit(headings)
        if not traces:
            raise InputError("it has a column of times, but none of plain numbers beside it.")
        return traces


def _lines(path: Path) -> list[str]:
    """The lines of a text file, or the rows of a workbook with tabs between their cells."""
    if kind_of(path) is not Kind.WORKBOOK:
        return read_text(path, MAX_SHEET_BYTES, _WANTED).replace("−", "-").splitlines()
    sheet = next(read_sheets(path, (), numbered=True))
    return ["\t".join(map(str, row)) for row in (sheet.header, *sheet.rows)]


def _cells(line: str, delimiter: str) -> _Row:
    if delimiter == " ":
        return re.split(r"\s+(?![(\[])", line.strip().lstrip("#% "))
    return [cell.strip() for cell in next(csv.reader([line.lstrip("#%")], delimiter=delimiter), [])]


def _numeric(row: _Row) -> tuple[int, ...]:
    """The columns in which a `row` has numbers. Tektronix writes a clipped sample as infinite."""
    pattern = rf"{_NUMBER}|[+-]?inf"
    return tuple(i for i, cell in enumerate(row) if re.fullmatch(pattern, cell, re.I))


def _numeric_columns(lines: Sequence[str]) -> tuple[str, tuple[int, ...]]:
    """The delimiter, and the columns that hold numbers in most of the last rows."""
    footer = [line for line in lines[-_FOOTER_ROWS:] if line.strip()]
    for delimiter in "\t;, ":
        found = [_numeric(_cells(line, delimiter)) for line in footer if delimiter in line.strip()]
        if 2 * len(found) > len(footer) and (columns := max(found, key=found.count)):
            return delimiter, columns
    if footer and _numeric(footer[-1:]):
        return ",", (0,)
    raise InputError(f"it does not end in rows of numbers. What is wanted here is {_WANTED}.")


def _extent(lines: Sequence[str], delimiter: str, columns: tuple[int, ...]) -> tuple[int, int]:
    """The first line of the samples, and that after the last. Keysight leaves some cells blank."""

    def is_sample(index: int) -> bool:
        return set(columns) <= set(_numeric(_cells(lines[index], delimiter)))

    first = next(filter(is_sample, range(len(lines))))
    last = next(filter(is_sample, reversed(range(len(lines))))) + 1
    if last - first < _FEWEST_SAMPLES:
        raise InputError(f"it has {last - first} samples, and a step needs {_FEWEST_SAMPLES}.")
    return first, last


def _numbers(
    lines: Sequence[str], first: int, last: int, delimiter: str, columns: tuple[int, ...]
) -> Floats:
    """The samples (T, K) in some `columns` of the lines from `first` up to `last`."""
    body = "\n".join(lines[first:last])
    if delimiter != ",":
        body = body.replace(",", ".")
    elif '"' in body:
        body = re.sub(r'"([+-]?\d+),([\dEe+-]+)"', r"\1.\2", body)
    rows = [row for row in body.splitlines() if row.strip(" \t,;")]
    separator = delimiter.strip(" ") or None
    try:
        return np.loadtxt(rows, delimiter=separator, usecols=columns, quotechar='"', ndmin=2)
    except ValueError as error:
        cells = {n: _cells(lines[n], delimiter) for n in range(first, last) if lines[n].strip()}
        wrong = (n for n, row in cells.items() if not set(columns) <= set(_numeric(row)))
        if (line := next(wrong, None)) is None:
            raise InputError(f"its numbers cannot be read: {error}") from None
        raise InputError(
            f"line {line + 1}: {lines[line][:60]!r} is not a row of {len(columns)} numbers like "
            "the others. Save the trace again."
        ) from None


def _preamble(lines: Sequence[str], delimiter: str, columns: tuple[int, ...]) -> list[_Row]:
    """The rows of the `lines` above the samples, without any incomplete samples at their end."""
    rows = [_cells(line, delimiter) for line in lines if line.strip()]
    while rows and set(columns) & set(_numeric(rows[-1])) and not _names_time(rows[-1][0]):
        rows.pop()
    return rows


def _names_time(heading: str) -> bool:
    return any(map(_TIME_NAMES.fullmatch, (heading, name_and_unit(heading)[0])))


def _headings(above: Sequence[_Row], columns: tuple[int, ...]) -> list[list[str]]:
    """For each of the `columns`, its heading and then any unit that stands in a row below that."""
    titles = above[-2:]
    has_row_of_units = len(titles) == 2 and any(scale_of(cell, "V") for cell in titles[1])
    if not (has_row_of_units and (titles[0][0] == "Source" or _names_time(titles[0][0]))):
        titles = above[-1:]
    return [[row[c] for row in titles if c < len(row) and row[c]] for c in columns]


def _has_start_and_increment(above: Sequence[_Row]) -> bool:
    """Whether the first column counts samples, whose start and step stand in the header."""
    return len(above) > 1 and {"start", "increment"} <= {cell.casefold() for cell in above[-2]}


def _stated_times(above: Sequence[_Row], table: Floats) -> Floats | None:
    """The times (T,) of the samples in `table` (T, K), if the rows `above` give them."""
    if _has_start_and_increment(above):
        stated = dict(zip(map(str.casefold, above[-2]), above[-1], strict=False))
        texts, counts = [stated.get("start", ""), stated.get("increment", "")], table[:, 0]
    elif above and (found := _START_AND_STEP.search(" ".join(above[-1]))):
        texts, counts = list(found.groups()), np.arange(len(table), dtype=float)
    else:
        return None
    if _numeric(texts) != (0, 1):
        raise InputError("its header has no numbers for the start and the increment of the time.")
    start, step = (float(text.replace(",", ".")) for text in texts)
    return start + step * counts


def _is_time(values: Floats, headings: Sequence[str]) -> bool:
    """Whether a column is named as the time, or rises as steadily as only a time does."""
    if any(map(_names_time, headings)):
        return True
    return bool(
        np.isfinite(values).all() and np.diff(values).min() > np.ptp(values) / len(values) / 2
    )


def _seconds_per_unit(headings: Sequence[str]) -> float:
    """The unit of a column of times. A scope that names none means seconds."""
    units = (unit.strip("()[]") for one in headings for unit in (name_and_unit(one)[1], one))
    return next(filter(None, (scale_of(unit, "s") for unit in units)), 1.0)


def _checked(times: Floats | None, first_line: int) -> Floats:
    if times is None:
        raise InputError("no column before the voltages holds the time. Save the trace with it.")
    if (backwards := ~(np.diff(times) >= 0)).any():
        raise InputError(
            f"line {first_line + int(backwards.argmax()) + 2}: the time runs backwards. Save a "
            "single acquisition, not a sequence of segments."
        )
    return times


def _unclipped(values: Floats, name: str) -> Floats:
    if not np.isfinite(values).all():
        raise InputError(f"{name} leaves the screen. Record it again with more volts per division.")
    return values
