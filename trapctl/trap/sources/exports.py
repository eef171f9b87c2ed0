"""From a field solver's files to electrodes in trapctl's axes and units."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isclose
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.kinds import kind_of
from trapctl.trap.sources.ansys import read_fld
from trapctl.trap.sources.drawings import DRAWINGS, unread_drawing
from trapctl.trap.sources.laplace import upward_curvature
from trapctl.trap.sources.names import RfChoice, called_rf, rf_among
from trapctl.trap.sources.npz import read_npz
from trapctl.trap.sources.quantities import REMEDY
from trapctl.trap.sources.runs import check_one_run_by_name
from trapctl.trap.sources.sampled import Cloud, SampledElectrodes
from trapctl.trap.sources.samples import UNNAMED, Samples
from trapctl.trap.sources.tables import read_table
from trapctl.trap.sources.vtk import is_vtk_mesh, read_vtk
from trapctl.units import UM

_READERS: dict[str, Callable[[Path], Samples]] = {
    **dict.fromkeys((".txt", ".csv", ".tsv", ".dat"), read_table),
    ".fld": read_fld,
    ".vtk": read_vtk,
    ".npz": read_npz,
}
_NO_POTENTIAL = 0.5
"""Samples with more than this ratio of ∇²φ to the whole curvature are refused as no potential."""
_DOUBTFUL = 0.15
"""Above this ratio they get only a warning, since one large element of a mesh can reach it."""


@dataclass(frozen=True, eq=False)
class Frame:
    """How the files' coordinates become trapctl's."""

    axes: tuple[int, int, int]
    """The files' axes that become x, y and z."""
    origin: Floats
    """(3,), in metres along the files' axes."""
    unit: float | None
    """The length unit, for files that give none."""


def holds_no_potential(path: Path) -> bool:
    """Whether `path` is one of the meshes, drawings and logs that lie beside a solver's exports."""
    if not path.is_file() or path.suffix.lower() not in _READERS or kind_of(path) in DRAWINGS:
        return True
    return path.suffix.lower() == ".vtk" and is_vtk_mesh(path)


def read_exports(
    files: Sequence[Path] | Mapping[str, Path], frame: Frame, rf: RfChoice
) -> SampledElectrodes:
    """Read each electrode's potential at 1 V.

    Args:
        files: Files by the name of their electrode, or a list of them. A listed file with one
            potential gives it its own name.
        frame: How their coordinates become trapctl's.
        rf: The electrodes that carry the RF. By default those whose names start with RF.
    """
    sources: dict[str, Path] = {}
    others: dict[str, str] = {}
    # Electrodes on the same points share the work of a fit.
    groups: list[tuple[Floats, dict[str, Floats]]] = []
    for path, name, points, values in _columns(files, frame, others):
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
    _check_volume(clouds, has_rf=bool(rf or called_rf(sources)))
    doubts = [doubt for cloud in clouds for doubt in _judge(cloud, sources)]
    for name in rf or called_rf(sources) or called_rf(others):
        if name in others and name not in sources:
            raise InputError(f"{others[name]}. {REMEDY}")
    if not rf and not called_rf(sources):
        check_one_run_by_name(sources)
    driven = rf_among(sources, rf)
    dc = tuple(name for name in sources if name not in driven)
    return SampledElectrodes(clouds, dc, driven, tuple(doubts), sources)


def _check_volume(clouds: Sequence[Cloud], *, has_rf: bool) -> None:
    """Refuse a cut line or a cut plane, which does not fix the curvatures across it."""
    for cloud in clouds:
        if (dimensions := cloud.dimensions) < 3:
            where = ("at one point", "along a line", "in a plane")[dimensions]
            rf = "" if has_rf else " The RF electrode's potential is needed too."
            raise InputError(
                f"{cloud.source}: these are potentials {where}, which do not give the curvatures "
                f"in all directions. Export a volume around the ions.{rf}"
            )


def _judge(cloud: Cloud, sources: Mapping[str, Path]) -> list[str]:
    """Refuse what is clearly no potential, and give warnings for what may not be one."""
    doubts = []
    for name, share in zip(cloud.names, upward_curvature(cloud), strict=True):
        fault = (
            "does not obey Laplace's equation, and curves upwards everywhere as a pseudopotential "
            f"or the magnitude of a field does. {REMEDY}"
        )
        if share > _NO_POTENTIAL:
            raise InputError(f"{sources[name]}: {name} is no potential: it {fault}")
        if share > _DOUBTFUL:
            doubts.append(f"{name} may be no potential: it {fault}")
    return doubts


def _alike(first: Floats, second: Floats) -> bool:
    return np.array_equal(np.isfinite(first), np.isfinite(second))


def _columns(
    files: Sequence[Path] | Mapping[str, Path], frame: Frame, others: dict[str, str]
) -> Iterator[tuple[Path, str, Floats, Floats]]:
    """The file, name, points and values of each electrode, in trapctl's frame.

    The arrays that are no potentials are noted in `others`, each with what it is.
    """
    given = isinstance(files, Mapping)
    for file_name, path in files.items() if isinstance(files, Mapping) else _short_names(files):
        with located(path):
            samples = _read(path)
            unit = _unit(samples, frame)
            if given and len(samples.columns) > 1:
                raise InputError("the file holds several electrodes. Give files as a list.")
        others |= {name: f"{path}: {clause}" for name, clause in samples.others.items()}
        field_unit = 1.0 if samples.field_in_si else unit
        points = (samples.points * unit - frame.origin)[:, frame.axes]
        for name, values in samples.columns.items():
            turned = values if values.ndim == 1 else values[:, frame.axes] / field_unit
            yield path, file_name if given or name == UNNAMED else name, points, turned


def _short_names(paths: Sequence[Path]) -> list[tuple[str, Path]]:
    """Each file's name without what all start with: Trap_DC1.vtk and Trap_RF.vtk give DC1, RF."""
    first = paths[0].stem
    cuts = [mark.end() for mark in re.finditer("[-_ ]", first)] if len(paths) > 1 else []
    cut = max((n for n in cuts if all(p.stem[:-1].startswith(first[:n]) for p in paths)), default=0)
    return [(path.stem[cut:], path) for path in paths]


def _read(path: Path) -> Samples:
    if kind_of(path) in DRAWINGS:
        raise InputError(unread_drawing(kind_of(path)))
    if path.suffix.lower() not in _READERS:
        what = f"this is {kind_of(path)}" if path.is_file() else "there is no such file"
        raise InputError(
            f"{what}. Potentials are read from files that end in {', '.join(_READERS)}."
        )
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
