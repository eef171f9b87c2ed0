"""ARTIQ result files from ndscan, as sheets: a column for each axis and each result channel."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from trapctl.errors import InputError
from trapctl.files.cells import Cell
from trapctl.files.headings import scale_of
from trapctl.files.sheets import Sheet
from trapctl_calibration.files.headings import ALL, FREQUENCY, SIGNAL

_MARK = "ndscan_schema_revision"


class _Series(NamedTuple):
    name: str
    unit: str
    cells: list[Cell]
    is_axis: bool
    error_of: str

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def is_known(self) -> bool:
        return any(quantity.unit_in(self.heading) is not None for quantity in ALL)

    @property
    def is_response(self) -> bool:
        """Whether its name is that of a signal, or ends in one, as `readout_p` does."""
        names = self.name, self.name.rpartition("_")[2]
        return any(SIGNAL.unit_in(name) is not None for name in names)


def read_ndscan(path: Path) -> Sheet:
    """The points of the scan in an HDF5 file. One that was cut off keeps its whole points."""
    try:
        with h5py.File(path, "r") as file:
            datasets = file.get("datasets", {})
            marks = sorted((key for key in datasets if key.endswith(_MARK)), key=len)
            if not marks and "ndscan.axes" not in datasets:
                raise InputError("this HDF5 file holds no ndscan results.")
            series = _read(datasets, marks[0].removesuffix(_MARK) if marks else "ndscan.")
            started = file["start_time"][()] if "start_time" in file else None
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the ndscan results are damaged or cut short: {error}.") from None
    rows = tuple(zip(*(column.cells for column in series), strict=False))
    if not rows:
        raise InputError("the scan has no points.")
    header = _headings(series)
    if started is not None and not any(heading.lower().startswith("time") for heading in header):
        header, rows = (*header, "time (s)"), tuple((*row, float(started)) for row in rows)
    return Sheet(header, rows, tuple(f"point {index}" for index in range(len(rows))), "")


def _read(datasets: Any, prefix: str) -> list[_Series]:
    series = []
    for index, axis in enumerate(json.loads(datasets[f"{prefix}axes"][()])):
        parameter = axis["param"]
        name = parameter.get("fqn", "").rpartition(".")[2] or parameter["description"]
        points = datasets[f"{prefix}points.axis_{index}"]
        series.append(_series(name, points, parameter.get("spec", {}), is_axis=True))
    key = f"{prefix}channels"
    channels = json.loads(datasets[key][()]) if key in datasets else {}
    start = f"{prefix}points.channel_"
    for key in datasets:
        if key.startswith(start) and datasets[key].ndim == 1:
            name = key.removeprefix(start)
            series.append(_series(name, datasets[key], channels.get(name, {}), is_axis=False))
    return series


def _series(name: str, points: Any, spec: Mapping[str, Any], *, is_axis: bool) -> _Series:
    unit = spec.get("unit") or ""
    cells: list[Cell]
    if h5py.check_string_dtype(points.dtype):
        cells = [text.strip("\"'") for text in points.asstr()[()]]
    else:
        # A stored value is in `unit` once divided by `scale`. Without a scale it is in SI units.
        implied = (scale_of(unit, base) for base in ("Hz", "V", "s"))
        scale = spec.get("scale") or next(filter(None, implied), 1.0)
        values = np.asarray(points, float) / (scale if unit else 1.0)
        cells = ["" if np.isnan(value) else value for value in values.tolist()]
    error_of = spec.get("display_hints", {}).get("error_bar_for", "").rpartition("/")[2]
    return _Series(name, unit, cells, is_axis, error_of)


def _headings(series: list[_Series]) -> tuple[str, ...]:
    """Labs name their parameters freely, so units and roles stand in for names that are unknown."""
    in_hz = [s for s in series if scale_of(s.unit, "Hz") and not s.error_of]
    named = [s for s in series if FREQUENCY.unit_in(s.heading) is not None]
    frequencies = named or [s for s in in_hz if s.is_axis or not s.is_known]
    names = {}
    if len(frequencies) == 1:
        frequency = frequencies[0]
        names[frequency.name] = FREQUENCY.names[0]
        names |= {s.name: "error" for s in series if s.error_of == frequency.name}
        plain = [s for s in series if not (s.is_axis or s.is_known or s.error_of)]
        signals = [s for s in plain if not s.name.endswith(("_err", "_error"))]
        responses = [s for s in series if not s.is_axis and s.is_response]
        if frequency.is_axis and (responses or len(signals) == 1):
            # A readout often has several channels, and each shows the same line.
            first, *others = responses or signals
            names |= {first.name: SIGNAL.names[0]} | {s.name: f"other {s.name}" for s in others}
    return tuple(s._replace(name=names.get(s.name, s.name)).heading for s in series)
