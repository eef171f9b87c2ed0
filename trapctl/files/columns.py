"""Columns of numbers from a sheet."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.cells import Column
from trapctl.files.headings import Quantity, scale_of
from trapctl.files.naming import assign, read_named
from trapctl.files.sheets import NoHeaderError

_SHORT_NAMES = {"time": ("t",), "frequency": ("freq", "f")}
_SI_IF_BARE = Quantity(("density",))
"""A column of this name that states no unit is taken to be in SI units, as a spectrum analyser
saves it.

Times and frequencies are written in many units, so they must state theirs.
"""


def read_columns(
    path: Path,
    required: Mapping[str, str],
    optional: Mapping[str, str] | None = None,
    names: object = None,
) -> dict[str, Floats]:
    """The columns of a sheet, by name.

    Args:
        path: The sheet.
        required: The name of each column, with the SI unit to give it in. "" accepts any unit.
        optional: The names and units of columns that may be absent.
        names: A document's `columns`: the headings that the sheet should have had, as a list, or
            as a table by the heading or the number that each has.
    """
    needed, wanted = (
        [Quantity((name, *_SHORT_NAMES.get(name, ())), unit) for name, unit in units.items()]
        for units in (required, optional or {})
    )
    example = ", ".join(f'"{quantity.example}"' for quantity in (*needed, *wanted[:1]))
    try:
        sheet = read_named(path, [*needed, *wanted], _checked(names, example))[0]
    except NoHeaderError as error:
        raise InputError(f"{error} Or write columns = [{example}] beside the file.") from None
    with located(path):
        if sheet.rest:
            raise InputError(f"{sheet.rest}: a second table starts here. Keep one to a file.")
        columns = assign(sheet, needed, wanted)
        return {quantity.names[0]: _filled(column) for quantity, column in columns.items()}


def _checked(names: object, example: str) -> dict[str, str]:
    if isinstance(names, list | tuple):
        names = dict(enumerate(names, 1))
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not all(isinstance(n, str) for n in names.values()):
        raise InputError(f"columns should list the headings, as in [{example}].")
    return {str(source): meaning for source, meaning in names.items()}


def _filled(column: Column) -> Floats:
    if not column.unit and _SI_IF_BARE.unit_in(column.heading) is not None:
        column = replace(column, unit=column.quantity.unit)
    if not column.quantity.unit and scale_of(column.unit, "V"):
        column = replace(column, quantity=replace(column.quantity, unit="V"))
    values = column.numbers()
    if (missing := np.isnan(values)).any():
        row = int(missing.argmax())
        raise InputError(
            f"{column.place(row)}: the value is missing. Fill it in, or remove the row."
        )
    return values
