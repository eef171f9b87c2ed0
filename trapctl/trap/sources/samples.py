"""What a field solver exports, before anything is known about the trap."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.units import MM, NM, UM

LENGTHS = {"m": 1.0, "meter": 1.0, "cm": 10 * MM, "mm": MM, "nm": NM, "in": 25.4 * MM}
LENGTHS |= dict.fromkeys(("um", "µm", "μm"), UM) | {"mil": 25.4 * UM}
UNNAMED = ""
"""The name of the only column of a file that does not say whose it is."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Values at M points (M, 3), in the file's own axes and length unit. NaN marks no data."""

    points: Floats
    columns: Mapping[str, Floats]
    """Each electrode's potential (M,) in volts, or its field (M, 3)."""
    unit: float | None = None
    """The length unit in metres, if the file gives it."""
    field_in_si: bool = False
    """Whether a field is in V/m. If not, it is in volts per length unit."""
    others: Mapping[str, str] = field(default_factory=dict)
    """The arrays that are no potentials, each with a clause that says what it is."""


def length_unit(name: str) -> float:
    """The unit of this name, in metres."""
    if name.lower() not in LENGTHS:
        raise InputError(f"unknown length unit {name!r}. Export in m, mm or µm.")
    return LENGTHS[name.lower()]


def number_rows(lines: Sequence[str], first: int) -> Floats:
    """The table (M, columns) in `lines`, the first of which is line `first` of its file."""
    # A spreadsheet that separates by semicolons writes decimal commas.
    # So may one that separates by tabs, and then it writes no points.
    has_decimal_commas = bool(lines) and (
        ";" in lines[0] or ("\t" in lines[0] and not re.search(r"\.|,\s", "".join(lines[:50])))
    )
    comma = "." if has_decimal_commas else " "
    plain = str.maketrans({",": comma, ";": " ", "#": "%"})
    rows = [line.translate(plain) for line in lines]
    if not any(row.strip() for row in rows):
        raise InputError("the file holds no rows of numbers.")
    try:
        return np.loadtxt(rows, ndmin=2, comments="%", quotechar='"')
    except ValueError:
        raise InputError(f"{_first_fault(rows, first)}. Export the file again.") from None


def _first_fault(rows: Sequence[str], first: int) -> str:
    width = 0
    for number, row in enumerate(rows, first):
        cells = row.partition("%")[0].split()
        width = width or len(cells)
        if cells and len(cells) != width:
            return f"line {number}: expected {width} numbers, found {len(cells)}"
        for cell in cells:
            try:
                float(cell.strip('"'))
            except ValueError:
                return f"line {number}: {cell[:40]!r} is not a real number"
    return "the rows are not a table of numbers"
