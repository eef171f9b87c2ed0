"""The `.fld` export of the Ansys field calculator."""

import re
from itertools import takewhile
from pathlib import Path

from trapctl.errors import InputError
from trapctl.files.text import read_text
from trapctl.trap.sources.quantities import REMEDY, Array
from trapctl.trap.sources.samples import UNNAMED, Samples, length_unit, number_rows


def read_fld(path: Path) -> Samples:
    """The potential or field at `path`. Rows are in metres, whatever unit the limits bear."""
    lines = read_text(path).split("\n")
    header = list(takewhile(lambda line: not re.match(r"\s*[-+.\d]", line), lines))
    table = number_rows(lines[len(header) :], len(header) + 1)
    stated = re.search(r'Unit:\s*"([^"]*)"', " ".join(header))
    unit = length_unit(stated[1]) if stated else 1.0
    if table.shape[1] not in (4, 6):
        raise InputError(
            f"expected x, y, z and a potential or a field, but the rows hold {table.shape[1]} "
            "numbers. Export a real quantity, with the points."
        )
    named = re.search(r'(?:Scalar|Vector) data\s*"(.*?)"', " ".join(header))
    name = named[1] if named else ""
    if table.shape[1] == 6:
        if re.search(r"<[BDHJ]x|^[BDHJ](_Vector)?$|Vector_[BDHJ]", name):
            raise InputError(f"{name!r} is no electric field. {REMEDY}")
        return Samples(table[:, :3], {UNNAMED: table[:, 3:]}, unit, field_in_si=True)
    scalar = Array(name, table[:, 3])
    if scalar.other_meaning:
        raise InputError(f"{scalar.objection}. {REMEDY}")
    return Samples(table[:, :3], {UNNAMED: scalar.values}, unit)
