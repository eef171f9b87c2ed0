"""A sheet of the voltages that a DAC was measured to put out at its codes."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.errors import InputError, located
from trapctl.files.headings import Quantity, scale_of
from trapctl.hardware.codes import Output
from trapctl.hardware.converters import Levels

_CODE = Quantity(("code", "dac code"))
_VOLTAGE = Quantity(("voltage", "volts", "level", "output"), "V")
_LARGEST_ERROR = 0.1
"""A level that is off by more than this share of the span belongs to other hardware."""
_LARGEST_GAIN_ERROR = 0.2
"""A sheet whose slope is off by more than this share is taken to include an amplifier's gain."""


@dataclass(frozen=True)
class Transfer:
    """A DAC puts out gain × (its nominal voltage at code + error) + offset."""

    gain: float
    offset: float
    levels: Levels


def read_levels(path: Path, output: Output) -> Transfer:
    """The straight line through the levels in a sheet, and how far each lies from it.

    Args:
        path: A sheet with the columns code and voltage. A code that is repeated is averaged.
        output: The DAC's nominal scale. The sheet may also count its codes from zero up.
    """
    stamp = (path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else None
    written, measured = _columns(path, stamp)
    with located(path):
        if len(np.unique(written)) < 2:
            raise InputError("the levels of at least two codes are needed.")
        codes, places = np.unique(_signed(written, measured, output), return_inverse=True)
        volts = np.bincount(places, measured) / np.bincount(places)
        nominal = codes * output.volts_per_code + output.zero_volts
        gain, offset = np.polyfit(nominal, volts, 1)
        span = (output.max_code - output.min_code) * output.volts_per_code
        worst = np.abs(volts - nominal).argmax()
        if (
            abs(volts[worst] - nominal[worst]) > _LARGEST_ERROR * span
            or abs(gain - 1) > _LARGEST_GAIN_ERROR
        ):
            raise InputError(
                f"code {codes[worst]} has {volts[worst]:.6g} V, where this DAC should put out "
                f"{nominal[worst]:.6g} V. Give the levels at the DAC's own output, before the "
                "channel's gain, and check the unit, and the setup's bits and span_v."
            )
    errors = ((volts - offset) / gain - nominal) / output.volts_per_code
    return Transfer(float(gain), float(offset), Levels(codes, errors))


def _signed(codes: Floats, volts: Floats, output: Output) -> Ints:
    """The codes as a waveform counts them. Their voltages tell if they are in offset binary."""
    broken = codes[codes != np.round(codes)]
    if len(broken):
        raise InputError(f"a code is a whole number, and {broken[0]:g} is not.")
    half = (output.max_code - output.min_code + 2) // 2
    excess = np.median(codes - (volts - output.zero_volts) / output.volts_per_code)
    shift = half if codes.min() >= 0 and excess > half / 2 else 0
    outside = codes[(codes - shift < -half) | (codes - shift >= half)]
    if len(outside):
        raise InputError(
            f"this DAC has no code {outside[0]:.0f}. Count from {-half} to {half - 1}, or from 0 "
            f"to {2 * half - 1}, and check the setup's bits."
        )
    return np.asarray(codes - shift, int)


@lru_cache(maxsize=128)
def _columns(path: Path, stamp: object) -> tuple[Floats, Floats]:
    """The codes and the volts of a sheet, which is read again if its `stamp` has changed."""
    if stamp is not None and (plain := _plain_columns(path)):
        return plain
    from trapctl.files.naming import assign
    from trapctl.files.sheets import read_sheet

    sheet = read_sheet(path, (_CODE, _VOLTAGE))
    with located(path):
        columns = assign(sheet, (_CODE, _VOLTAGE))
        codes, volts = columns[_CODE].numbers(), columns[_VOLTAGE].numbers()
        measured = ~np.isnan(volts)
        if np.isnan(codes[measured]).any():
            raise InputError("a voltage has no code beside it. Fill it in, or remove the row.")
    return codes[measured], volts[measured]


def _plain_columns(path: Path) -> tuple[Floats, Floats] | None:
    """Read the codes and the volts of a bare CSV file with NumPy, or give None for any other sheet.

    For 65,536 rows that is a hundred times faster than the general reader.
    """
    try:
        with path.open(encoding="utf-8-sig") as file, warnings.catch_warnings(action="error"):
            code, voltage = file.readline().strip().split(",")
            codes, volts = np.loadtxt(file, delimiter=",", ndmin=2, unpack=True)
    except (OSError, ValueError, UserWarning):
        return None
    scale = scale_of(_VOLTAGE.unit_in(voltage) or "", _VOLTAGE.unit)
    if _CODE.unit_in(code) is None or scale is None or not np.isfinite([codes, volts]).all():
        return None
    return codes, volts * scale
