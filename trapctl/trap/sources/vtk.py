"""Legacy VTK volumes, in ASCII or binary, as NIST's bem and ParaView write them."""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.files.text import read_bytes
from trapctl.trap.sources.quantities import Array, named_samples, objections_to, potentials_among
from trapctl.trap.sources.samples import UNNAMED, Samples

_GRIDS = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID", "UNSTRUCTURED_GRID")
_TYPES = {"float": ">f4", "double": ">f8", "int": ">i4", "char": "i1", "unsigned_char": "u1"}
_TYPES |= {"vtktypeint32": ">i4", "vtktypeint64": ">i8"}
_LINE = re.compile(rb"\s*([^\r\n]*)(?:\r?\n|\r|$)")
_PREAMBLE = re.compile(rb"(?:\xef\xbb\xbf)?# vtk .*\n.*\n\s*(ASCII|BINARY)\s+DATASET (\w+)", re.I)
_METADATA = re.compile(rb"\s*METADATA.*?\n\r?\n", re.DOTALL)
_KEYWORD = re.compile(rb"^[ \t]*(?!nan\b|inf\b)[a-z_]", re.IGNORECASE | re.MULTILINE)


def is_vtk_mesh(path: Path) -> bool:
    """Whether the file at `path` is a VTK mesh: a surface, or cells with no values at points."""
    data = read_bytes(path)
    preamble = _PREAMBLE.match(data)
    kind = preamble[2].upper() if preamble else b""
    return kind == b"POLYDATA" or (kind == b"UNSTRUCTURED_GRID" and b"POINT_DATA" not in data)


def read_vtk(path: Path) -> Samples:
    """The array `potential` in the file at `path`, or else `field`, or an array per electrode."""
    if is_vtk_mesh(path):
        raise InputError("this is a solver's mesh, with no potential in a volume. Leave it out.")
    data = read_bytes(path)
    preamble = _PREAMBLE.match(data)
    if preamble is None or preamble[2].decode().upper() not in _GRIDS:
        raise InputError(f"this is not a legacy VTK file of the kind {', '.join(_GRIDS)}.")
    reader = _Reader(data, preamble.end(), binary=preamble[1].upper() == b"BINARY")
    geometry: dict[str, Floats] = {}
    try:
        arrays = dict(_point_arrays(reader, geometry))
        points = _points(geometry, max(map(len, arrays.values()), default=0))
    except (ValueError, IndexError, KeyError):
        raise InputError("the file is damaged or cut short. Export it again.") from None

    shaped = {name: array for name, array in arrays.items() if len(array) == len(points)}
    scalars = [Array(name, array[:, 0]) for name, array in shaped.items() if array.shape[1] == 1]
    vectors = {name: array for name, array in shaped.items() if array.shape[1] == 3}
    if not scalars and not vectors:
        raise InputError("the file holds no potential or field at its points. Export POINT_DATA.")
    potentials = potentials_among(scalars)
    for array in potentials:
        if array.name == "potential" or (len(potentials) == 1 and array.is_generic):
            return Samples(points, {UNNAMED: array.values})
    if "field" in vectors:
        return Samples(points, {UNNAMED: vectors["field"]})
    columns = {array.name: array.values for array in potentials} | vectors
    if not columns:
        return named_samples(points, scalars)
    if len(columns) == 1:
        return Samples(points, {UNNAMED: next(iter(columns.values()))})
    in_order = {name: columns[name] for name in shaped if name in columns}
    return Samples(points, in_order, others=objections_to(scalars))


class _Reader:
    """Lines of keywords, with blocks of numbers between them."""

    def __init__(self, data: bytes, place: int, *, binary: bool) -> None:
        self._data, self._place, self._binary = data, place, binary

    def words(self) -> list[str]:
        """The next line, or nothing at the end of the file."""
        if skipped := _METADATA.match(self._data, self._place):
            self._place = skipped.end()
        line = _LINE.match(self._data, self._place)
        assert line is not None  # the pattern matches an empty line too
        self._place = line.end()
        return line[1].decode().split()

    def skip_cells(self, sizes: list[int]) -> None:
        """Pass over how the points are joined, which from version 5 on takes a block a size."""
        if not self._data.startswith(b"OFFSETS", self._place):
            self.numbers(sizes[-1], "int")
            return
        for size in sizes:
            self.numbers(size, self.words()[1])

    def numbers(self, count: int, kind: str) -> Floats:
        if self._binary:
            values = np.frombuffer(self._data, _TYPES[kind], count, self._place)
            self._place += values.nbytes
            return values.astype(float)
        following = _KEYWORD.search(self._data, self._place)
        start, self._place = self._place, following.start() if following else len(self._data)
        return np.array(self._data[start : self._place].split(), dtype=float).reshape(count)


def _point_arrays(reader: _Reader, geometry: dict[str, Floats]) -> Iterator[tuple[str, Floats]]:
    """Yield each array (M, components) on the points, and note the grid in `geometry`."""
    count, on_points = 0, False
    while words := reader.words():
        found: list[tuple[str, Floats]] = []
        match [words[0].upper(), *words[1:]]:
            case ["DIMENSIONS" | "ORIGIN" | "SPACING" | "ASPECT_RATIO" as key, x, y, z]:
                geometry[key.replace("ASPECT_RATIO", "SPACING")] = np.array([x, y, z], dtype=float)
            case ["X_COORDINATES" | "Y_COORDINATES" | "Z_COORDINATES" as key, size, kind]:
                geometry[key[0]] = reader.numbers(int(size), kind)
            case ["POINTS", size, kind]:
                geometry["POINTS"] = reader.numbers(3 * int(size), kind).reshape(-1, 3)
            case ["CELLS" | "CELL_TYPES", *sizes]:
                reader.skip_cells([int(size) for size in sizes])
            case ["POINT_DATA" | "CELL_DATA" as key, size]:
                count, on_points = int(size), key == "POINT_DATA"
            case ["SCALARS", name, kind, *components]:
                reader.words()  # the name of a colour table
                width = int(components[0]) if components else 1
                found = [(name, reader.numbers(count * width, kind).reshape(-1, width))]
            case ["VECTORS", name, kind]:
                found = [(name, reader.numbers(count * 3, kind).reshape(-1, 3))]
            case ["FIELD", _, arrays]:
                found = [_field_array(reader) for _ in range(int(arrays))]
            case _:
                raise ValueError(words[0])
        yield from found if on_points else ()


def _field_array(reader: _Reader) -> tuple[str, Floats]:
    name, width, count, kind = reader.words()
    return name, reader.numbers(int(width) * int(count), kind).reshape(-1, int(width))


def _points(geometry: dict[str, Floats], count: int) -> Floats:
    """The grid's `count` points, with x running fastest."""
    if not count:
        return np.empty((0, 3))
    if "POINTS" in geometry:
        return geometry["POINTS"].reshape(count, 3)
    sizes = [int(size) for size in geometry["DIMENSIONS"]]
    if prod(sizes) != count:
        raise ValueError(count)
    if "X" in geometry:
        axes = [geometry[key] for key in "XYZ"]
    else:
        steps = zip(geometry["ORIGIN"], geometry["SPACING"], sizes, strict=True)
        axes = [origin + spacing * np.arange(size) for origin, spacing, size in steps]
    z, y, x = np.meshgrid(*axes[::-1], indexing="ij")
    return np.column_stack([x.ravel(), y.ravel(), z.ravel()])
