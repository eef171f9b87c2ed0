"""From what the voltmeter found to a copy of the setup with the measured gains and offsets."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from statistics import fmean

from trapctl import Setup
from trapctl.files.atomic import write_text
from trapctl.files.editing import text_like
from trapctl.hardware.wiring import Channel
from trapctl_drivers.voltmeter.check import driven_electrodes
from trapctl_drivers.voltmeter.diagnosis import Finding

_USUAL_GAIN_ERROR = 0.05
_USUAL_OFFSET_V = 0.1
_MEASURED = "Gains and offsets measured by `trapctl check-outputs`"
_EARLIER_HEADING = re.compile(rf"\A# {_MEASURED}.*\n(# (FAULT|Warning|Not checked).*\n)*\s*")
"""What an earlier check wrote above a setup. It would list faults that have since been mended."""


@dataclass(frozen=True)
class Corrections:
    """The outcome of a check."""

    setup: Setup
    """With the measured gain and offset on each channel in `measured`."""
    measured: tuple[Channel, ...]
    faults: tuple[str, ...]
    warnings: tuple[str, ...]
    unchecked: tuple[str, ...]
    """The electrodes that the probe did not visit."""

    @property
    def text(self) -> str:
        """The setup as TOML, under comments that say what is still open."""
        return self._heading + text_like(self.setup, Path(), None)

    def save(self, path: str | Path, like: str | Path | None = None) -> None:
        """Write the corrected setup, under comments that say what is still open.

        Args:
            path: The file, which is replaced all or nothing.
            like: The file of the setup that was checked. Its comments and its order are then kept,
                and only the measured gains and offsets differ.
        """
        edited = text_like(self.setup, path, like)
        write_text(path, self._heading + _EARLIER_HEADING.sub("", edited))

    @property
    def _heading(self) -> str:
        notes = [f"{_MEASURED} on {date.today()}."]
        notes += [f"FAULT, left as it was: {fault}" for fault in self.faults]
        notes += [f"Warning: {warning}" for warning in self.warnings]
        if self.unchecked:
            notes.append(f"Not checked in this run: {', '.join(self.unchecked)}.")
        lines = ("".join(c if c.isprintable() else " " for c in note) for note in notes)
        return "".join(f"# {line}\n" for line in lines) + "\n"


def corrections(
    setup: Setup, findings: Mapping[str, Finding], volts: float, tolerance: float
) -> Corrections:
    """Correct each channel whose checked pins are all good, and agree.

    Args:
        setup: The one that was checked.
        findings: By electrode.
        volts: The test voltage.
        tolerance: The volts by which two pins of one channel may differ there.
    """
    channels, measured, faults, warnings = [], [], [], []
    for channel in setup.channels:
        pins = [findings[name] for name in channel.electrodes if name in findings]
        wrong = [f"{x.electrode} is {x.verdict}: {x.detail}" for x in pins if x.verdict != "good"]
        wrong = wrong or _disagreement(pins, volts, tolerance)
        faults += wrong
        if wrong or not pins:
            channels.append(channel)
            continue
        slope, shift = map(fmean, zip(*map(_line_of, pins), strict=True))
        warnings += _surprises(", ".join(channel.electrodes), slope, shift)
        channels.append(_corrected(channel, slope, shift))
        measured.append(channels[-1])
    corrected = setup.model_copy(update={"channels": tuple(channels)})
    if setup.calibration and corrected.fingerprint != setup.fingerprint:
        corrected = corrected.model_copy(update={"calibration": None})
        warnings.append(
            f"the table {setup.calibration.name} was fitted with the former gains, so the copy "
            "leaves it out. Calibrate again."
        )
    unchecked = tuple(name for name in driven_electrodes(setup) if name not in findings)
    return Corrections(corrected, tuple(measured), tuple(faults), tuple(warnings), unchecked)


def _corrected(channel: Channel, slope: float, shift: float) -> Channel:
    """slope × (gain × output + offset) + shift, to the seven digits of a good bench meter."""
    gain = float(f"{slope * channel.gain:.7g}")
    offset = round(slope * channel.offset_v + shift, 6) or 0.0  # and not −0.0
    return channel.model_copy(update={"gain": gain, "offset_v": offset})


def _line_of(pin: Finding) -> tuple[float, float]:
    assert pin.slope is not None
    assert pin.shift is not None
    return pin.slope, pin.shift


def _disagreement(pins: Sequence[Finding], volts: float, tolerance: float) -> list[str]:
    """Pins that share a channel share one gain and one offset."""
    lines = list(map(_line_of, pins))
    ends = [[slope * end + shift for slope, shift in lines] for end in (-volts, volts)]
    gap = max(max(end) - min(end) for end in ends) if pins else 0.0
    if gap <= tolerance:
        return []
    names = " and ".join(pin.electrode for pin in pins)
    return [f"{names} share a channel, but differ by {gap:.3f} V. Look for a leak to ground."]


def _surprises(names: str, slope: float, shift: float) -> list[str]:
    surprises = []
    if slope < 0:
        surprises.append(f"{names}: the sign is not the setup's. Are the meter's leads swapped?")
    if abs(abs(slope) - 1) > _USUAL_GAIN_ERROR:
        surprises.append(
            f"{names}: the gain is {abs(slope):.3g} times the setup's. "
            "Check the amplifier, and the 50 Ω load."
        )
    if abs(shift) > _USUAL_OFFSET_V:
        surprises.append(f"{names}: the offset is {shift:+.3f} V from the setup's.")
    return surprises
