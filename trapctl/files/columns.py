"""Columns of numbers from a sheet."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.cells import Column
from trapctl.files.headings import Quantity
from trapctl.files.sheets import read_sheet

_SHORT_NAMES = {"time": ("t",), "frequency": ("freq", "f")}
_SI_IF_BARE = ("density",)
"""Times and frequencies are written in many units, but an analyser saves a density in SI."""


def read_columns(
    path: Path, required: Mapping[str, str], optional: Mapping[str, str] | None = None
) -> dict[str, Floats]:
    """The columns of a sheet, by name.

    Args:
        path: The sheet.
        required: The name of each column, with the SI unit to give it in. "" accepts any unit.
        optional: The same for columns that may be absent.
    """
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
    if not column.unit and column.quantity.names[0] in _SI_IF_BARE:
        column = replace(column, unit=column.quantity.unit)
    values = column.numbers()
    for row in np.flatnonzero(np.isnan(values))[:1]:
        raise InputError(
            f"{column.place(row)}: the value is missing. Fill it in, or remove the row."
        )
    return values
