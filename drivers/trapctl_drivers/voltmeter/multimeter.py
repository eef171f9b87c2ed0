"""Any multimeter that has SCPI's standard query for a DC voltage.

It uses the `backend` and `timeout_s` of the setup's first instrument, and is read until two values
in a row agree to a hundredth of the tolerance.
"""

import re
import time
from math import nan

from trapctl.errors import DeviceError, located
from trapctl_drivers.visa.link import ScpiLink

_QUERY = "MEAS:VOLT:DC?"
"""This query also resets the function, range and trigger that someone else may have left."""
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d+)?", re.IGNORECASE)
_OVERLOAD = 1e30
"""An overload reads as 9.9e37."""
_PAUSE_S = 0.1
_MOST_READINGS = 30


class Multimeter:
    """A meter behind VISA. Opening it takes one reading, to show that it works.

    Args:
        address: Its VISA resource.
        backend: The VISA library, as PyVISA names it.
        timeout: The seconds that a reading may take.
        steady: The volts within which two readings in a row count as settled.
    """

    def __init__(self, address: str, backend: str, timeout: float, steady: float) -> None:
        self._link = ScpiLink(address, backend, timeout)
        self._steady = steady
        try:
            self._read_once()
        except BaseException:
            self.close()
            raise

    def read(self) -> float:
        """The volts once the filters have settled, or NaN if they never do."""
        last = self._read_once()
        for _ in range(_MOST_READINGS):
            time.sleep(_PAUSE_S)
            volts = self._read_once()
            if abs(volts - last) <= self._steady:
                return volts
            last = volts
        return nan

    def close(self) -> None:
        self._link.close()

    def _read_once(self) -> float:
        with located("the meter"):
            reply = self._link.ask(_QUERY)
            # Some meters put a unit and a time stamp after the number.
            if not (number := _NUMBER.match(reply)):
                raise DeviceError(f"it answered {_QUERY} with {reply[:60]!r}, not a voltage.")
        volts = float(number[0])
        return volts if abs(volts) < _OVERLOAD else nan
