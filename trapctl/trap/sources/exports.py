"""From a field solver's files to electrodes in trapctl's axes and units."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isclose
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.trap.sources.ansys import read_fld
from trapctl.trap.sources.comsol import read_comsol
from trapctl.trap.sources.names import rf_among
from trapctl.trap.sources.npz import read_npz
from trapctl.trap.sources.sampled import Cloud, SampledElectrodes
from trapctl.trap.sources.samples import UNNAMED, Samples
from trapctl.trap.sources.vtk import read_vtk
from trapctl.units import UM

_READERS: dict[str, Callable[[Path], Samples]] = {
    ".txt": read_comsol,
    ".csv": read_comsol,
    ".dat": read_comsol,
    ".fld": read_fld,
    ".vtk": read_vtk,
    ".npz": read_npz,
}


@dataclass(frozen=True, eq=False)
class Frame:
    """How the files' coordinates become trapctl's."""

    axes: tuple[int, int, int]
    """The files' axes that become x, y and z."""
    origin: Floats
    """(3,), in metres along the files' axes."""
    unit: float | None
    """The length unit, for files that give none."""


def read_exports(
    files: Sequence[Path] | Mapping[str, Path], frame: Frame, rf: Sequence[str]
) -> SampledElectrodes:
    """Read the potentials at 1 V. A listed file with one potential gives it its own name."""
    sources: dict[str, Path] = {}
    # Electrodes on the same points share the work of a fit.
    groups: list[tuple[Floats, dict[str, Floats]]] = []
    for path, name, points, values in _columns(files, frame):
        if name in sources:
            raise InputError(f"{path}: the electrode {name} is also in {sources[name]}.")
        sources[name] = path
        for shared, columns in groups:
            if _alike(next(iter(columns.values())), values) and np.array_equal(shared, points):
                columns[name] = values
                break
        else:
            groups.append((points, {name: values}))
    clouds = [
        Cloud(str(sources[next(iter(own))]), tuple(own), points, np.stack([*own.values()], axis=-1))
        for points, own in groups
    ]
    driven = rf_among(sources, rf)
    dc = tuple(name for name in sources if name not in driven)
    return SampledElectrodes(clouds, dc, tuple(driven))


def _alike(first: Floats, second: Floats) -> bool:
    return np.array_equal(np.isfinite(first), np.isfinite(second))


def _columns(
    files: Sequence[Path] | Mapping[str, Path], frame: Frame
) -> Iterator[tuple[Path, str, Floats, Floats]]:
    """The file, name, points and values of each electrode, in trapctl's frame."""
    given = isinstance(files, Mapping)
    for file_name, path in files.items() if isinstance(files, Mapping) else _short_names(files):
        with located(path):
            samples = _read(path)
            unit = _unit(samples, frame)
            if given and len(samples.columns) > 1:
                raise InputError("the file holds several electrodes. Give files as a list.")
        points = (samples.points * unit - frame.origin)[:, frame.axes]
        for name, values in samples.columns.items():
            turned = values if values.ndim == 1 else values[:, frame.axes] / unit
            yield path, file_name if given or name == UNNAMED else name, points, turned


def _short_names(paths: Sequence[Path]) -> list[tuple[str, Path]]:
    """Each file's name without what all start with: Trap_DC1.vtk and Trap_RF.vtk give DC1, RF."""
    first = paths[0].stem
    cuts = [mark.end() for mark in re.finditer("[-_ ]", first)] if len(paths) > 1 else []
    cut = max((n for n in cuts if all(p.stem[:-1].startswith(first[:n]) for p in paths)), default=0)
    return [(path.stem[cut:], path) for path in paths]


def _read(path: Path) -> Samples:
    if path.suffix.lower() not in _READERS:
        raise InputError(f"unknown kind of file. Its name must end in {', '.join(_READERS)}.")
    samples = _READERS[path.suffix.lower()](path)
    if not np.isfinite(samples.points).all():
        raise InputError("a coordinate is not a number. Export the file again.")
    return samples


def _unit(samples: Samples, frame: Frame) -> float:
    unit = samples.unit or frame.unit
    if unit is None:
        raise InputError(
            "the file does not give its length unit. Set unit_um in [trap]: 1000 for mm, say."
        )
    if frame.unit is not None and not isclose(unit, frame.unit):
        raise InputError(
            f"the file's rows are in units of {unit / UM:g} µm, but unit_um is "
            f"{frame.unit / UM:g}. Remove unit_um."
        )
    return unit
