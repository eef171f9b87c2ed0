"""Exports as columns of text: COMSOL's spreadsheets, columns under headings, and bare x y z V."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.files.cells import is_number
from trapctl.files.headings import WIDE_BRACKETS
from trapctl.files.text import read_text
from trapctl.trap.sources import comsol
from trapctl.trap.sources.harmonics import fit_harmonics
from trapctl.trap.sources.names import numbered
from trapctl.trap.sources.quantities import (
    Array,
    field_among,
    objections_to,
    potentials_among,
    titled,
)
from trapctl.trap.sources.samples import UNNAMED, Samples, length_unit, number_rows

_ROW = re.compile(r'[\s"]*[-+]?\.?\d[-+.\deE]*"?([\s,;]+"?[-+]?(\.?\d|nan)|\s*$)', re.IGNORECASE)
_AXIS = r"""(?:\s*[(\[]([^)\]]*)[)\]]|[_/](\w+))?"?"""
_AXES = re.compile(rf'[\s"%#]*x{_AXIS}[\s,"]+y{_AXIS}[\s,"]+z{_AXIS}(?:[\s,]+(.*))?', re.IGNORECASE)
_NEIGHBOURS = 200
"""The samples from which a potential's gradient is fitted, to compare it with other columns."""
_SAME_DIRECTION = 0.999
"""Three columns are that gradient if the cosine of their angle with it exceeds this."""


def read_table(path: Path) -> Samples:
    """The potentials in the text file at `path`. Bare columns start with x, y and z."""
    lines = read_text(path, wanted="a solver's export").replace("−", "-").split("\n")
    header = list(takewhile(lambda line: not _is_row(line), lines))
    table = number_rows(lines[len(header) :], len(header) + 1)
    header = [line.translate(WIDE_BRACKETS) for line in header if line.strip()]
    if header:
        header[-1], table = _axes_first(header[-1], table)
    titles = next(filter(None, (_AXES.fullmatch(h.replace(";", ",")) for h in header[::-1])), None)
    # Without its titles, a table of x, y, V and |E| would pass for one of x, y, z and V.
    has_other_titles = any(re.match(r'[\s"%#]*[xyzr]\b.*\b[xyzV]\b', h, re.I) for h in header[-1:])
    if table.shape[1] < 4 or (titles is None and (has_other_titles or comsol.wrote(header))):
        raise InputError(
            "expected the columns x, y, z and a potential. Export a volume, with a row for each "
            "point: in COMSOL, a 3D data set in the spreadsheet format."
        )
    points, values = table[:, :3], table[:, 3:]
    stated = {*filter(None, titles.groups()[:6] if titles else ())} or comsol.length_units(header)
    if len(stated) > 1:
        raise InputError("x, y and z have different units. Export them in one.")
    unit = length_unit(stated.pop()) if stated else None
    if titles is None or not titles[7]:
        return _bare(points, values, unit)
    if "@" in titles[7] or comsol.wrote(header):
        groups = comsol.columns(titles[7], values)
    else:
        groups = {UNNAMED: _under_headings(titles[7], values)}
    columns = {
        name: column
        for electrode, arrays in groups.items()
        for name, column in _chosen(electrode, arrays, unit).items()
    }
    others = objections_to([array for arrays in groups.values() for array in arrays])
    return Samples(points, columns, unit, field_in_si=True, others=others)


def _is_row(line: str) -> bool:
    """Whether a line holds a point, even if one of its numbers is spoilt."""
    cells = re.split(r"[\s,;]+", line.strip())
    numbers = sum(map(is_number, cells))
    is_spoilt = numbers >= 3 and 2 * numbers > len(cells) and is_number(cells[0])
    return is_spoilt or bool(_ROW.match(line))


def _axes_first(titles: str, table: Floats) -> tuple[str, Floats]:
    """The titles and the table with x, y and z in front, wherever the file has them."""
    headings = _headings(titles.replace(";", ",").lstrip("%# "))
    axes = [
        index
        for axis in "xyz"
        for index, heading in enumerate(headings)
        if re.fullmatch(axis + _AXIS, heading, re.IGNORECASE)
    ]
    if len(headings) != table.shape[1] or len(axes) != 3 or axes == [0, 1, 2]:
        return titles, table
    order = axes + [index for index in range(len(headings)) if index not in axes]
    return ",".join(headings[index] for index in order), table[:, order]


def _headings(titles: str) -> list[str]:
    between = "," if "," in titles else r"\t" if "\t" in titles else r"\s+(?![(\[])"
    return [heading.strip(' "') for heading in re.split(between, titles.strip(", \t"))]


def _under_headings(titles: str, values: Floats) -> list[Array]:
    headings = _headings(titles)
    if len(headings) != values.shape[1]:
        raise InputError(
            f"there are {len(headings) + 3} headings, but the rows hold {values.shape[1] + 3} "
            "numbers. Give each column one heading."
        )
    return list(map(titled, headings, values.T))


def _chosen(electrode: str, arrays: Sequence[Array], unit: float | None) -> dict[str, Floats]:
    """An electrode's potential or field, or the potentials of the electrodes that head columns."""
    potentials = potentials_among(arrays)
    if not potentials:
        return {electrode: field_among(arrays, unit)}
    if len(potentials) == 1:
        return {electrode: potentials[0].volts}
    names = [array.name for array in potentials]
    if electrode or any(array.is_generic for array in potentials) or len(set(names)) < len(names):
        raise InputError(
            f"both {names[0]!r} and {names[1]!r} may be the potential. Export only one, or head "
            "each column with the name of its electrode."
        )
    return {array.name: array.volts for array in potentials}


def _bare(points: Floats, values: Floats, unit: float | None) -> Samples:
    count = values.shape[1]
    if count > 1 and not (count in (4, 5) and _is_gradient(points, values[:, 0], values[:, 1:4])):
        other = {3: "the three components of a field", 4: "a potential and its field"}
        raise InputError(
            f"the {count} columns after x, y and z may be {count} electrodes, or "
            f"{other.get(count, 'one potential beside other quantities')}. Add a line of "
            "headings, such as `x y z RF DC1 DC2` or `x y z V Ex Ey Ez`."
        )
    # Some solvers write one electrode after another, each on the same points.
    repeats = max(1, int(np.count_nonzero((points == points[0]).all(axis=1))))
    if repeats == 1 or len(points) % repeats:
        return Samples(points, {UNNAMED: values[:, 0]}, unit)
    grids = points.reshape(repeats, -1, 3)
    if not (grids == grids[0]).all():
        return Samples(points, {UNNAMED: values[:, 0]}, unit)
    blocks = enumerate(values[:, 0].reshape(repeats, -1), 1)
    return Samples(grids[0], {numbered(number): block for number, block in blocks}, unit)


def _is_gradient(points: Floats, potential: Floats, vectors: Floats) -> bool:
    """Whether `vectors` (M, 3) are a multiple of the potential's gradient, amid the points."""
    known = np.flatnonzero(np.isfinite(np.column_stack([points, potential, vectors])).all(axis=1))
    if len(known) < 27 or not np.ptp(points[known], axis=0).all():
        return False
    offsets = (points[known] - np.median(points[known], axis=0)) / np.ptp(points[known], axis=0)
    near = known[np.argsort(np.linalg.norm(offsets, axis=1))[:_NEIGHBOURS]]
    fit = fit_harmonics(points[near[0]], points[near], potential[near, None])
    if fit is None:
        return False
    gradients = np.ravel([fit.jets(point, 1)[0, 1:] for point in points[near[:20]]])
    given = vectors[near[:20]].ravel()
    sizes = np.linalg.norm(gradients) * np.linalg.norm(given)
    return bool(abs(gradients @ given) > _SAME_DIRECTION * sizes)
