"""The measurements that are worth making by hand, as a sheet to fill in."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from trapctl import InputError, Program, Setup, UnreachableError
from trapctl.arrays import Floats, Ints
from trapctl.files.spreadsheet import write_csv
from trapctl.hardware.wiring import Wiring
from trapctl.setup.table import Reading
from trapctl.units import MHZ
from trapctl_calibration.belief import volts_of
from trapctl_calibration.design import Slope, choose_slopes, operating_point
from trapctl_calibration.files.voltages import read_voltages, voltages_beside, write_voltages
from trapctl_calibration.predictor import Probes
from trapctl_calibration.start import start_from

_BETWEEN_REFERENCES = 8
"""After this many slopes the operating point is measured again, which shows any drift."""
_HEADER = ("electrode", "offset_v", "ion", "frequency_mhz", "error_hz", "time", "expected_mhz")


@dataclass(frozen=True, eq=False)
class Plan:
    """Frequencies to measure, in order. Each has the value that the model expects."""

    readings: tuple[Reading, ...]
    electrodes: tuple[str, ...]
    volts: Floats
    """(C,): the operating point."""
    warnings: tuple[str, ...]

    def save(self, path: str | Path, *, replace: bool = False) -> None:
        """Write the sheet, and the operating point beside it.

        Args:
            path: The CSV file.
            replace: Replace a file that exists, which is otherwise an error.
        """
        path = Path(path)
        if path.suffix.lower() != ".csv":
            raise InputError(f"{path}: a plan is written as CSV. End the name in .csv.")
        if path.exists() and not replace:
            raise InputError(
                f"{path}: the file exists, and may hold measurements. Use another name."
            )
        beside = voltages_beside(path)
        rows = [
            (*next(iter(r.offsets_v.items()), ("", 0)), r.ion, "", "", "", round(r.value / MHZ, 4))
            for r in self.readings
        ]
        remarks = (
            f"Set the voltages of {beside.name}. Add each row's offset and measure its ion.",
            "Fill in frequency_mhz. If you can also fill in error_hz and the time of day.",
        )
        write_voltages(beside, self.electrodes, self.volts)
        write_csv(path, _HEADER, rows, remarks)


def plan_measurements(
    program: Program,
    setup: Setup | None = None,
    *,
    slopes: int | None = None,
    precision: float = 100.0,
    voltages: str | Path | None = None,
) -> Plan:
    """Choose the measurements that are worth making by hand, the best first.

    Args:
        program: The ions.
        setup: The lab. By default the reference trap.
        slopes: The most pairs of measurements.
        precision: How well a frequency can be measured, in Hz.
        voltages: A sheet with the operating point. By default where the compiler would idle.
    """
    start = start_from(setup or Setup(), program)
    belief, wiring = start.belief, start.nominal.wiring
    ions = [group[0] for group in start.nominal.start.groups]
    if voltages is None:
        row = operating_point(belief.apparatus, program.omega, program.omega)
    else:
        row = _within_limits(read_voltages(Path(voltages), wiring), wiring)
    chosen = choose_slopes(belief, [row], precision, slopes or belief.parameters.near.size, ions)
    references = [(ion, dict[str, float]()) for ion in ions]
    wanted = list(references)
    for first in range(0, len(chosen), _BETWEEN_REFERENCES):
        block = chosen[first : first + _BETWEEN_REFERENCES]
        wanted += [(s.ion, _offset(s, sign, wiring)) for s in block for sign in (1, -1)]
        wanted += references
    blank = [Reading(ion=ion, offsets_v=offsets, value=0) for ion, offsets in wanted]
    volts = wiring.volts(row)
    probes = Probes.of([(volts_of(r, [volts], wiring.names), r.ion, "frequency") for r in blank])
    expected = belief.linearise(probes)[0].tolist()
    readings = (r.model_copy(update={"value": f}) for r, f in zip(blank, expected, strict=True))
    return Plan(tuple(readings), wiring.names, volts, start.warnings)


def _offset(slope: Slope, sign: int, wiring: Wiring) -> dict[str, float]:
    """A whole number of codes, since any other offset would not be the one that is applied."""
    volts = sign * slope.codes * wiring.volts_per_code[slope.channel]
    return {wiring.names[slope.channel]: round(float(volts), 8)}


def _within_limits(volts: Floats, wiring: Wiring) -> Ints:
    row = np.rint(wiring.codes(volts)).astype(int)
    low, high = wiring.code_range
    for line in np.flatnonzero((row < low) | (row > high))[:1]:
        raise UnreachableError(
            f"electrode {wiring.names[line]} cannot have {volts[line]:g} V: see its limits."
        )
    return np.asarray(row)
