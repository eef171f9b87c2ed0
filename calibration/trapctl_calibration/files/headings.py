"""The columns that a sheet of measurements may have."""

from trapctl.files.headings import Quantity

_FREQUENCY = ("frequency", "freq", "f")
_ERROR = (
    *("error", "err", "sigma", "σ", "1σ", "uncertainty", "unc", "±", "error bar", "fit error"),
    *("std", "sd", "stderr", "std dev", "stdev", "standard error", "standard deviation"),
)

ELECTRODE = Quantity(("electrode", "electrode name", "electrode id", "channel"))
OFFSET = Quantity(("offset", "voltage offset", "offset voltage", "dv", "δv", "delta v"), "V")
ION = Quantity(("ion", "ion index", "ion number", "ion no", "ion nr", "ion id"))
FREQUENCY = Quantity(
    (*_FREQUENCY, *(f"{kind} {name}" for kind in ("mode", "measured") for name in _FREQUENCY)), "Hz"
)
DRIVE = Quantity(
    tuple(f"{kind} {name}" for kind in ("drive", "tickle", "probe") for name in _FREQUENCY), "Hz"
)
ERROR = Quantity(
    (
        *_ERROR,
        *(f"{name} {error}" for name in _FREQUENCY for error in _ERROR),
        *(f"{error} {name}" for name in _FREQUENCY for error in _ERROR),
    ),
    "Hz",
)
TIME = Quantity(
    ("time", "t", "timestamp", "date time", "time of day", "unix time", "elapsed", "elapsed time"),
    "s",
)
DATE = Quantity(("date",), "s")
SIGNAL = Quantity(
    (
        *("signal", "counts", "pmt counts", "photon counts", "fluorescence", "bright", "dark"),
        *("excitation", "excited", "probability", "excitation probability", "population"),
        *("p", "p excited", "p bright", "p dark"),
    )
)
SHOTS = Quantity(("shots", "repetitions"))
SCAN = Quantity(("scan", "scan id", "scan number"))
EXPECTED = Quantity(("expected",), "Hz")

ALL = (
    *(ELECTRODE, OFFSET, ION, FREQUENCY),
    *(DRIVE, ERROR, TIME, DATE, SIGNAL, SHOTS, SCAN, EXPECTED),
)
