"""COMSOL's spreadsheet export, as text or CSV."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from trapctl.errors import InputError
from trapctl.files.text import read_text
from trapctl.trap.sources.samples import UNNAMED, Samples, length_unit, number_rows

# An expression with its unit, and then the parameters of a sweep: `es.V (V) @ 2: DC1=0, DC2=1`.
_COLUMN = re.compile(
    r"(?<![^\s,\"])([^\s,\"=@]+) \(([^()]*)\)(?=\s*@|\s*[,\"]|\s*$|\s+[^\s=,]+ \()"
)
_PARAMETER = re.compile(r"([^\s,:=@\"]+)\s*=\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)")
_VOLTS = {"V": 1.0, "mV": 1e-3, "kV": 1e3}


def read_comsol(path: Path) -> Samples:
    """One potential, or a sweep in which each column's header holds `NAME=1`."""
    lines = read_text(path).lstrip().split("\n")
    header = list(takewhile(lambda line: line.lstrip('"').startswith("%"), lines))
    if not header:
        raise InputError(
            "this is not a COMSOL export: it has no header lines that start with %. "
            "Export in the spreadsheet format, with the header."
        )
    table = number_rows(lines[len(header) :], len(header) + 1)
    titles = re.fullmatch(r'"?%\s*x\W+y\W+z\b"?[\s,]*(.*)', header[-1].replace(";", ","), re.I)
    if titles is None or table.shape[1] < 4:
        raise InputError(
            f"line {len(header)}: expected the columns x, y, z and a potential. "
            "Export a 3D data set in the spreadsheet format."
        )
    columns = _columns(titles[1], table.shape[1] - 3)
    units = [re.match(r'"?%\s*Length unit\W+(\w+)', line) for line in header]
    return Samples(
        table[:, :3],
        {name: table[:, place] * scale for place, (name, scale) in enumerate(columns, 3)},
        next((length_unit(unit[1]) for unit in units if unit), None),
    )


def _columns(titles: str, count: int) -> list[tuple[str, float]]:
    """The electrode and the volts per unit of each of the `count` columns of values."""
    starts = list(_COLUMN.finditer(titles))
    if count == 1 and not starts:
        return [(UNNAMED, 1.0)]
    if len(starts) != count:
        raise InputError(
            f"the header names {len(starts)} potentials like `es.V (V)`, but rows hold {count}."
        )
    for start in starts:
        if start[2] not in _VOLTS:
            raise InputError(f"the column {start[0]!r} is no potential. Export only the potential.")
    ends = [start.start() for start in starts[1:]] + [len(titles)]
    sweeps = [titles[start.end() : end] for start, end in zip(starts, ends, strict=True)]
    names = _swept(sweeps) if count > 1 else [UNNAMED]
    return [(name, _VOLTS[start[2]]) for name, start in zip(names, starts, strict=True)]


def _swept(sweeps: Sequence[str]) -> list[str]:
    """The one parameter that is 1 in each column, apart from those that are 1 in all."""
    ones = [{name for name, value in _PARAMETER.findall(s) if float(value) == 1} for s in sweeps]
    constant = set.intersection(*ones)
    names: list[str] = []
    for number, found in enumerate((one - constant for one in ones), 4):
        if len(found) != 1 or found <= set(names):
            raise InputError(
                f"cannot tell whose potential column {number} is. Each column's header must hold "
                "NAME=1 for one electrode of its own."
            )
        names += found
    return names
