"""Columns of numbers from a sheet."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.cells import Column
from trapctl.files.headings import Quantity
from trapctl.files.sheets import read_sheet

_SHORT_NAMES = {"time": ("t",), "frequency": ("freq", "f")}


def read_columns(
    path: Path, required: Mapping[str, str], optional: Mapping[str, str] | None = None
) -> dict[str, Floats]:
    """The columns with these names, in the SI unit given for each. A unit of "" accepts any."""
    quantities = {
        name: Quantity((name, *_SHORT_NAMES.get(name, ())), unit)
        for name, unit in {**required, **(optional or {})}.items()
    }
    sheet = read_sheet(path, list(quantities.values()))
    with located(path):
        columns = {
            name: sheet.require(quantity) if name in required else sheet.find(quantity)
            for name, quantity in quantities.items()
        }
        return {name: _filled(column) for name, column in columns.items() if column}


def _filled(column: Column) -> Floats:
    values = column.numbers()
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(
            f"{column.place(row)}: the value is missing. Fill it in, or remove the row."
        )
    return values
