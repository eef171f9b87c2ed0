"""Plain tables of what the DACs put out, before any gain or filter."""

import re
from pathlib import Path

import numpy as np

from trapctl.arrays import Ints
from trapctl.errors import InputError
from trapctl.files.atomic import atomic_path
from trapctl.files.spreadsheet import write_csv
from trapctl.hardware.codes import Codes
from trapctl.units import US
from trapctl_drivers.export.cards import Arrays

MAX_VALUES = 10**8
_DECIMALS = 9
"""A nanovolt: far finer than any DAC, so that every code can be told from its voltage."""


def arrays(codes: Codes, expand: bool) -> Arrays:
    """A row for each tick of a ramp, and one for each hold unless that is expanded."""
    rows, ticks = _rows(codes, expand)
    return {
        "names": np.array([output.name for output in codes.outputs]),
        "time_s": (ticks.cumsum() - ticks) * codes.tick,
        "ticks": ticks,
        "codes": rows,
        "volts": codes.volts(rows),
    }


def write_table(path: Path, codes: Codes, title: str, expand: bool) -> None:
    """Write the voltages of `codes` as CSV, with one row for a hold unless `expand` is set."""
    table = arrays(codes, expand)
    times = np.column_stack([table["time_s"], table["ticks"] * codes.tick]) / US
    rows = np.column_stack([times, table["volts"]]).round(_DECIMALS)
    header = ["time_us", "duration_us", *table["names"].tolist()]
    write_csv(path, header, (row.tolist() for row in rows), [title])


def write_sandia(path: Path, codes: Codes, title: str) -> None:
    """A voltage file of Sandia's IonControl. Its rows are evenly spaced, so holds are expanded."""
    names = [output.name for output in codes.outputs]
    for name in names:
        # The format has no quoting, and is often opened in a spreadsheet.
        if re.search(r'[=#"]|[^\S ]|^[ +\-@]| $', name):
            raise InputError(
                f"{path}: a Sandia file cannot hold the electrode name {name!r}. "
                "Rename the electrode, or export CSV."
            )
    volts = codes.volts(_rows(codes, expand=True)[0])
    header = "\n".join(
        [f"# {title}", "# dt is in us", f"dt={codes.tick / US:.9g}", "\t".join(names)]
    )
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="\n") as file:
        np.savetxt(file, volts, f"%.{_DECIMALS}f", "\t", header=header, comments="")


def _rows(codes: Codes, expand: bool) -> tuple[Ints, Ints]:
    """Rows of codes (R, C), and the ticks (R,) for which each lasts."""
    count = codes.ticks if expand else sum(len(segment.codes) for segment in codes.segments)
    if count * len(codes.outputs) > MAX_VALUES:
        remedy = "Export CSV or npz with one row for each hold" if expand else "Split the program"
        raise InputError(
            f"{count:,} rows of {len(codes.outputs)} channels are more than the limit of "
            f"{MAX_VALUES:,} values. {remedy}."
        )
    rows = np.concatenate([segment.codes for segment in codes.segments])
    ticks = np.concatenate(
        [np.full(len(one.codes), one.ticks // len(one.codes), np.int64) for one in codes.segments]
    )
    return (rows.repeat(ticks, axis=0), np.ones(count, np.int64)) if expand else (rows, ticks)
