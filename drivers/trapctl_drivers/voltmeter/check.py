"""A rack that steps its outputs for a voltmeter."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import isfinite

import numpy as np

from trapctl import InputError, Setup
from trapctl.arrays import Ints
from trapctl.hardware.wiring import Wiring
from trapctl_drivers.visa.rack import Rack
from trapctl_drivers.voltmeter.diagnosis import Finding, ProbingLevels, diagnose

_LEAST_STEP = 10
"""In tolerances. A smaller step could not tell a weak channel from a dead one."""


class OutputCheck:
    """Making one moves nothing. `examine` and `rest` do, so disconnect the trap first.

    Args:
        rack: The open rack of `setup`.
        setup: What the rack is believed to be.
        volts: How far to move each electrode's pin, either way.
        tolerance: A change of fewer volts than this counts as none.
    """

    def __init__(self, rack: Rack, setup: Setup, volts: float, tolerance: float) -> None:
        if not all(isfinite(value) and value > 0 for value in (volts, tolerance)):
            raise InputError("the test voltage and the tolerance must be above 0 V.")
        self._rack = rack
        self._tolerance = tolerance
        self._wiring = _wiring_from_zero(setup)
        self._levels = ProbingLevels.of(self._wiring, volts)
        self._held: Ints | None = None
        steps = self._levels.steps
        if steps.min() < _LEAST_STEP * tolerance:
            raise InputError(
                f"electrode {self._wiring.names[steps.argmin()]} would move by only "
                f"{steps.min():.3g} V, less than {_LEAST_STEP} times the tolerance. "
                "Raise --volts, or lower --tolerance."
            )

    @property
    def extremes(self) -> tuple[float, float]:
        """The lowest and the highest voltage that any pin should get."""
        volts = self._wiring.volts(np.array([self._levels.low, self._levels.high]))
        return float(volts.min()), float(volts.max())

    def examine(self, electrode: str, meter: Callable[[], float]) -> Finding:
        """Step the outputs for one pin, and return them to 0 V.

        Args:
            electrode: The one whose pin the probe is on.
            meter: Gives the volts at the probe, or NaN if they do not settle.
        """

        def read(row: Ints) -> float:
            self._hold(row)
            return meter()

        finding = diagnose(electrode, read, self._levels, self._tolerance)
        self.rest()
        return finding

    def rest(self) -> None:
        """Slew every output of the setup to 0 V."""
        self._hold(np.zeros(len(self._wiring.lines), int))

    def _hold(self, row: Ints) -> None:
        if self._held is not None and (self._held == row).all():
            return
        self._held = None
        self._rack.hold(self._wiring, row)
        self._held = row


def driven_electrodes(setup: Setup) -> list[str]:
    """The electrodes of a setup's channels, in its order."""
    return [name for channel in setup.channels for name in channel.electrodes]


def chosen_electrodes(setup: Setup, only: Sequence[str]) -> list[str]:
    """The electrodes named in `only`, or else all. An entry may list several with commas."""
    known = driven_electrodes(setup)
    names = [name.strip() for one in only for name in ([one] if one in known else one.split(","))]
    for name in names:
        if name not in known:
            raise InputError(f"no channel drives {name!r}. Choose from {', '.join(known)}.")
    return list(dict.fromkeys(names)) or known


def _wiring_from_zero(setup: Setup) -> Wiring:
    """With limits that take in an output of 0 V, where the check starts and ends."""
    wiring = setup.wiring([*driven_electrodes(setup), *setup.grounded])
    lines = (
        replace(line, min_volts=min(line.min_volts, zero), max_volts=max(line.max_volts, zero))
        for line, zero in zip(wiring.lines, wiring.zero_volts.tolist(), strict=True)
    )
    return Wiring(wiring.tick, tuple(lines))
