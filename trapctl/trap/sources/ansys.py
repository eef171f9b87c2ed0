"""The `.fld` export of the Ansys field calculator."""

import re
from itertools import takewhile
from pathlib import Path

from trapctl.errors import InputError
from trapctl.files.text import read_text
from trapctl.trap.sources.samples import UNNAMED, Samples, length_unit, number_rows


def read_fld(path: Path) -> Samples:
    """A potential or a field. The rows are in metres, whatever units the grid's limits bear."""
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
    values = table[:, 3] if table.shape[1] == 4 else table[:, 3:] * unit  # a field is in V/m
    return Samples(table[:, :3], {UNNAMED: values}, unit)
