"""Finding the columns of a sheet whose headings are not the names that trapctl expects.

Either the user says what such a column holds, or its unit shows it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from trapctl.errors import InputError, located
from trapctl.files.cells import Column
from trapctl.files.headings import Quantity, name_and_unit, scale_of, split_heading
from trapctl.files.sheets import Sheet, read_sheets

Names = Mapping[str, str]
"""For a column's heading, or its number from 1, the heading that it should have had."""
UNUSED = "unused"


def read_named(path: Path, expected: Sequence[Quantity], names: Names) -> list[Sheet]:
    """The tables of a file as `read_sheets` finds them, with their columns renamed.

    Args:
        path: The sheet. It needs no header if `names` gives its columns by number.
        expected: What the columns may hold.
        names: What the user says that they hold.
    """
    own = [Quantity((split_heading(source)[0],)) for source in names if not source.isdecimal()]
    sheets = read_sheets(path, [*expected, *own], numbered=len(own) < len(names))
    with located(path):
        first, *others = sheets
        header = _renamed(first.header, expected, names)
    alike = (replace(s, header=header) if s.header == first.header else s for s in others)
    return [replace(first, header=header), *alike]


def new_heading(old: str, meaning: str) -> str:
    """The heading for a column that the user has named. A column that is not used has none.

    Args:
        old: Its heading in the file, whose unit it keeps.
        meaning: What the user says that it holds.
    """
    if meaning.casefold() == UNUSED:
        return ""
    own, (name, given) = name_and_unit(old)[1], name_and_unit(meaning)
    for unit in ("Hz", "V", "s"):
        if scale_of(own, unit) and given and scale_of(own, unit) != scale_of(given, unit):
            raise InputError(
                f"the file gives {old!r} in {own}, not in {given}. Call it {name!r}, with no unit."
            )
    return f"{name} ({given or own})" if given or own else name


def rivals(heading: str, others: Sequence[str], expected: Sequence[Quantity]) -> bool:
    """Whether `heading` names one of the `expected` quantities that `others` name too."""
    held = (quantity for quantity in expected if quantity.unit_in(heading) is not None)
    return any(quantity.unit_in(other) is not None for quantity in held for other in others)


def assign(
    sheet: Sheet, required: Sequence[Quantity], optional: Sequence[Quantity] = ()
) -> dict[Quantity, Column]:
    """Find the column of each quantity.

    It is the one with the quantity's name. If there is none, it is the only one in the quantity's
    unit, and failing that the only column that is left over.

    Args:
        sheet: The table.
        required: The quantities that must be there.
        optional: The quantities that may be absent. They never get a column that is left over.
    """
    found = {q: column for q in (*required, *optional) if (column := sheet.find(q))}

    def free() -> dict[int, str]:
        taken = {"", *(column.heading for column in found.values())}
        return {i: name_and_unit(h)[1] for i, h in enumerate(sheet.header) if h not in taken}

    has_optional = any(quantity in found for quantity in optional)
    for quantity in (*required, *(() if has_optional else optional)):
        if quantity not in found and quantity.unit:
            alike = {i: unit for i, unit in free().items() if scale_of(unit, quantity.unit)}
            if len(alike) == 1:
                index, unit = alike.popitem()
                found[quantity] = sheet.column(index, quantity, unit)
    missing, left = [quantity for quantity in required if quantity not in found], free()
    # Remarks are no rival to a column of numbers.
    left = {i: unit for i, unit in left.items() if _has_numbers(sheet, i)} or left
    if len(missing) == 1 and len(left) == 1:
        index, unit = left.popitem()
        is_taken = any(scale_of(unit, quantity.unit) for quantity in found if quantity.unit)
        if not is_taken and (unit or not missing[0].unit):
            found[missing[0]] = sheet.column(index, missing[0], unit)
    elif len(missing) == 1 and left:
        choices = " or ".join(repr(sheet.header[index]) for index in left)
        raise InputError(
            f"there is no column {missing[0].example!r}, and it could be {choices}. "
            "Give the right one that name."
        )
    return found | {q: sheet.require(q) for q in required if q not in found}


def _has_numbers(sheet: Sheet, index: int) -> bool:
    return any(re.match(r"[-+−.,]*\d", str(row[index])) for row in sheet.rows)


def _renamed(header: Sequence[str], expected: Sequence[Quantity], names: Names) -> tuple[str, ...]:
    places = {_index(header, source): meaning for source, meaning in names.items()}
    new = {index: new_heading(header[index], meaning) for index, meaning in places.items()}
    kept = ("" if rivals(old, list(new.values()), expected) else old for old in header)
    return tuple(new.get(index, heading) for index, heading in enumerate(kept))


def _index(header: Sequence[str], source: str) -> int:
    if source.isdecimal() and 1 <= int(source) <= len(header):
        return int(source) - 1
    for spellings in (header, [name_and_unit(heading)[0] for heading in header]):
        found = [i for i, text in enumerate(spellings) if text.casefold() == source.casefold()]
        if len(found) == 1:
            return found[0]
    listed = ", ".join(
        f"{i} {heading!r}" if heading else str(i) for i, heading in enumerate(header, 1)
    )
    raise InputError(f"{source!r} names no single column. The columns are {listed}.")
