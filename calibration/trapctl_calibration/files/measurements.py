"""From files of measurements to readings."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError, located
from trapctl.files.sheets import Sheet, read_sheets
from trapctl.setup.table import Reading
from trapctl_calibration.files import headings
from trapctl_calibration.files.layouts import Labels, Point, read_points
from trapctl_calibration.peaks import MIN_POINTS, find_line

_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
_UNIX_TIME = re.compile(r"[12]\d{9}([.,]\d*)?")


def read_measurements(paths: Sequence[Path], labels: Labels) -> tuple[list[Reading], list[str]]:
    """The readings in sheets or ndscan files, and a warning for whatever gave none."""
    readings: list[Reading] = []
    warnings: list[str] = []
    for path in paths:
        with located(path):
            found, passed_over = _together(_open(path), labels)
            if not found:
                cause = passed_over[0] if passed_over else "it holds no frequency."
                raise InputError(f"there is nothing to fit: {cause}")
        readings += [r.model_copy(update={"source": f"{path.name}, {r.source}"}) for r in found]
        warnings += [f"{path.name}: {warning}" for warning in passed_over]
    readings = _one_spelling(readings)
    return readings, warnings + _far_from_zero(readings)


def _open(path: Path) -> list[Sheet]:
    if path.suffix.lower() in _HDF5_SUFFIXES and path.is_file():
        from trapctl_calibration.files.ndscan import read_ndscan  # h5py is slow to import

        return [read_ndscan(path)]
    return list(read_sheets(path, headings.ALL))


def _together(pages: Sequence[Sheet], labels: Labels) -> tuple[list[Reading], list[str]]:
    """The readings on every page that has the columns of the first."""
    first, *others = pages
    readings, warnings = _readings(first, labels)
    for page in others:
        if page.header != first.header:
            warnings.append(f"the table from {page.places[0]} on has other columns, and is unused.")
        elif labels != Labels():
            raise InputError(
                f"{page.places[0]}: --ion and --electrode would apply to this page too. "
                "Give every page those columns instead."
            )
        else:
            more, doubts = _readings(page, labels)
            readings, warnings = readings + more, warnings + doubts
    return readings, warnings


def _readings(sheet: Sheet, labels: Labels) -> tuple[list[Reading], list[str]]:
    points, unused = read_points(sheet, labels)
    filled = [point for point in points if not np.isnan(point.frequency)]
    empty = [point.place for point in points if np.isnan(point.frequency)]
    warnings = [
        f"{len(empty)} of {len(points)} frequencies are not filled in, from {first} on."
        for first in empty[:1]
    ]
    if unused:
        warnings.append(f"these columns are not understood, and are unused: {_listed(unused)}.")
    times, scans = _times(sheet), _scans(sheet, filled)
    if not scans:
        errors = _errors(sheet)
        readings = [_reading(p, p.frequency, errors[p.row], times[p.row]) for p in filled]
        return readings, warnings
    signal, readings = _signal(sheet), []
    for scan in scans:
        rows = [point.row for point in scan]
        seen = np.isfinite(signal[rows])
        line = find_line(np.array([point.frequency for point in scan])[seen], signal[rows][seen])
        if line is None:
            warnings.append(f"the scan that starts at {scan[0].place} shows no resonance.")
        else:
            readings.append(_reading(scan[0], *line, times[rows].mean()))
    return readings, warnings


def _reading(point: Point, frequency: float, sigma: float, time: float) -> Reading:
    return Reading(
        ion=point.ion,
        offsets_v=point.offsets,
        value=frequency,
        sigma=None if np.isnan(sigma) else sigma,
        time_s=None if np.isnan(time) else time,
        source=point.place,
    )


def _scans(sheet: Sheet, points: Sequence[Point]) -> list[list[Point]]:
    """The points of each raw scan, or nothing if the sheet holds results."""
    if not points:
        return []
    numbers = sheet.find(headings.SCAN)
    names = numbers.texts() if numbers else [""] * len(sheet.rows)
    scans = defaultdict(list)
    for point in points:
        scans[names[point.row], point.ion, *point.offsets.items()].append(point)
    if sheet.find(headings.SIGNAL) is None:
        # Taken for results, the drive's frequencies would give a table that looks right.
        if 2 * sum(map(_is_stepped, scans.values())) > len(scans):
            raise InputError(
                "the frequencies run in even steps, as in a raw scan, but there is no column "
                f"'signal'. Give the response that name. The columns are {_listed(sheet.header)}."
            )
        return []
    # A sheet of results may keep its counts too, but it has few rows for each setting.
    sizes = [len({point.frequency for point in scan}) for scan in scans.values()]
    return list(scans.values()) if np.median(sizes) >= MIN_POINTS else []


def _is_stepped(scan: Sequence[Point]) -> bool:
    repeats = Counter(point.frequency for point in scan)
    if len(repeats) < MIN_POINTS or len(set(repeats.values())) > 1:
        return False
    steps = np.diff(sorted(repeats))
    return bool(np.ptp(steps) < 0.1 * steps.mean())


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


def _signal(sheet: Sheet) -> Floats:
    signal, shots = sheet.require(headings.SIGNAL).numbers(), sheet.find(headings.SHOTS)
    if shots is None or not np.any(signal > 1):
        return signal
    counts = shots.numbers()
    return signal / np.where(counts > 0, counts, np.nan)


def _errors(sheet: Sheet) -> Floats:
    column = sheet.find(headings.ERROR)
    if column is None:
        return np.full(len(sheet.rows), np.nan)
    errors = column.numbers()
    for row in np.flatnonzero(errors <= 0)[:1]:
        raise InputError(f"{column.place(row)}: an error must be above zero, or left empty.")
    return errors


def _times(sheet: Sheet) -> Floats:
    time, date = sheet.find(headings.TIME), sheet.find(headings.DATE)
    if time and date and any(":" in text for text in time.texts()):
        # A workbook gives its dates a time of midnight.
        days = (text.removesuffix(" 00:00:00") for text in date.texts())
        cells = (f"{d} {t}" if d and t else "" for d, t in zip(days, time.texts(), strict=True))
        return replace(time, cells=tuple(cells)).times()
    column = time or date
    if column and not column.unit and all(map(_UNIX_TIME.fullmatch, filter(None, column.texts()))):
        column = replace(column, unit="s")
    return column.times() if column else np.full(len(sheet.rows), np.nan)


def _far_from_zero(readings: Sequence[Reading]) -> list[str]:
    """A warning if the offsets look like the voltages themselves."""
    if not all(any(reading.offsets_v.values()) for reading in readings):
        return []
    offsets = defaultdict(list)
    for reading in readings:
        for name, volts in reading.offsets_v.items():
            offsets[name].append(volts)
    return [
        f"the offsets of {name} lie between {min(v):g} and {max(v):g} V, but the table is for zero "
        "offset. If these are the voltages themselves, subtract the operating point."
        for name, v in offsets.items()
        if 0 < np.ptp(v) <= np.abs(v).min() and min(v) * max(v) > 0
    ][:1]


def _one_spelling(readings: Sequence[Reading]) -> list[Reading]:
    """Write each electrode's name in the letter case in which it first appears."""
    spellings: dict[str, str] = {}
    renamed = (
        {spellings.setdefault(name.casefold(), name): volts for name, volts in r.offsets_v.items()}
        for r in readings
    )
    return [r.model_copy(update={"offsets_v": o}) for r, o in zip(readings, renamed, strict=True)]
