"""GDSII layouts."""

import struct
import warnings
from collections.abc import Sequence
from datetime import datetime
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import gdstk
import numpy as np

from trapctl.errors import InputError, located
from trapctl.files.atomic import atomic_path
from trapctl.files.kinds import Kind, kind_of
from trapctl.files.text import read_bytes
from trapctl.trap.sources import outlines
from trapctl.trap.sources.artwork import Artwork, GdsLayer
from trapctl.trap.sources.drawings import DRAWINGS, unread_drawing
from trapctl.trap.sources.labels import Label
from trapctl.trap.sources.layout import Layout
from trapctl.units import NM, UM

MAX_SHAPES = 200_000
"""A cell with more shapes is taken for a whole wafer, and is refused before it is flattened."""
_END_OF_LIBRARY = 4
_LAST_RECORD = bytes([0, 4, _END_OF_LIBRARY, 0])
_MAX_VERTICES = 8190
"""The most vertices that one GDSII record holds."""


def read_gds(
    path: Path, *, cell: str | None = None, label_layers: Sequence[int] | None = None
) -> Artwork:
    """The shapes and labels of a layout, in the file's own (x, y) but in metres.

    Cell references, arrays and paths are flattened.

    Args:
        path: The GDSII file.
        cell: The top cell. By default the only one.
        label_layers: The layers whose labels count. By default all.
    """
    with located(path):
        top = _top_cell(_library(path), cell)
        drawn = [polygon for polygon in top.get_polygons() if polygon.area() > 0]
        if not drawn:
            raise InputError(f"the cell {top.name} holds no electrodes.")
        return Artwork(
            [np.asarray(polygon.points) * UM for polygon in drawn],
            [GdsLayer(polygon.layer, polygon.datatype) for polygon in drawn],
            *_labels(top, label_layers),
        )


def write_gds(path: Path, layout: Layout) -> None:
    """Write the regions on layer 0 and their names on layer 2, with (x, z) as the file's (x, y)."""
    library = gdstk.Library(unit=UM, precision=NM)
    cell = library.new_cell("TRAP")
    for name, region in layout.regions.items():
        for polygon in region:
            cell.add(*outlines.as_gdstk([polygon / UM]))
            x, z = outlines.inner_point([polygon]) / UM
            cell.add(gdstk.Label(name, (x, z), layer=2))
    with atomic_path(path) as scratch:
        scratch.touch()  # where this fails, gdstk would not say why
        # A fixed date keeps the fingerprint of a setup that names this file.
        library.write_gds(scratch, max_points=_MAX_VERTICES, timestamp=datetime(2000, 1, 1))
        if not scratch.read_bytes().endswith(_LAST_RECORD):  # gdstk ignores a failed write
            raise OSError("it was cut short, so the disk may be full")


def _library(path: Path) -> gdstk.Library:
    data = read_bytes(path)
    if (kind := kind_of(path)) not in (Kind.GDS, Kind.DESIGNED_GDS):
        if kind in DRAWINGS:
            raise InputError(unread_drawing(kind))
        raise InputError(f"this is not a GDSII file, but {kind}. Export the layout as GDSII.")
    _check_records(data)
    try:
        with warnings.catch_warnings(action="ignore"):
            return gdstk.read_gds(path, unit=UM)
    except (OSError, RuntimeError, MemoryError) as error:
        raise InputError(f"cannot read the layout: {error} Export it again as GDSII.") from None


def _check_records(data: bytes) -> None:
    place = 0
    while place + 4 <= len(data):
        length, kind = struct.unpack_from(">HB", data, place)
        if kind == _END_OF_LIBRARY:
            return
        if length < 4:
            break
        place += length
    raise InputError("the file is damaged or cut short. Copy or export it again.")


def _top_cell(library: gdstk.Library, name: str | None) -> gdstk.Cell:
    cells = {cell.name: cell for cell in library.cells if isinstance(cell, gdstk.Cell)}
    uses = {key: [use.cell_name for use in cell.references] for key, cell in cells.items()}
    sizes: dict[str, int] = {}
    try:
        for key in TopologicalSorter(uses).static_order():
            if key not in cells:
                raise InputError(f"the cell {key} is used but is not in the file. Export it too.")
            cell = cells[key]
            sizes[key] = len(cell.polygons) + len(cell.paths) + len(cell.labels)
            for use in cell.references:
                sizes[key] += sizes[use.cell_name] * max(1, use.repetition.size)
    except CycleError as error:
        raise InputError(f"the cell {error.args[1][0]} contains itself.") from None

    if name is None:
        # KLayout keeps its own records in a cell whose name starts with $$$.
        real = [key for key in cells if sizes[key] and not key.startswith("$$$")]
        tops = [key for key in real if not any(key in uses[other] for other in real)]
        if not tops:
            raise InputError("the layout is empty.")
        if len(tops) > 1:
            raise InputError(f"there are several top cells. Set cell to one of {', '.join(tops)}.")
        name = tops[0]
    if name not in cells:
        raise InputError(f"there is no cell {name!r}. Choose from {', '.join(cells)}.")
    if sizes[name] > MAX_SHAPES:
        raise InputError(
            f"the cell {name} holds {sizes[name]} shapes; the limit is {MAX_SHAPES}. "
            "Export the electrodes alone, or set cell to one that holds only them."
        )
    return cells[name]


def _labels(cell: gdstk.Cell, layers: Sequence[int] | None) -> tuple[list[Label], list[int]]:
    """The labels on these `layers`, and the layer of each."""
    found = [label for label in cell.get_labels() if layers is None or label.layer in layers]
    try:
        found = [label for label in found if label.text.strip()]
        return [(x.text.strip(), np.array(x.origin) * UM) for x in found], [x.layer for x in found]
    except (TypeError, UnicodeDecodeError):
        raise InputError(
            "a label is not UTF-8 text. Retype it, or leave its layer out of label_layer."
        ) from None
