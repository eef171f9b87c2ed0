"""The unit that the name of a key states, as `ramp_us` states microseconds."""

_UNITS = {
    "v_per_m_per_h": "V/m/h",
    "nv_per_rthz": "nV/√Hz",
    "ppm_per_rthz": "ppm/√Hz",
    "quanta_per_s": "quanta/s",
    "ppm_per_h": "ppm/h",
    "v_per_mm2": "V/mm²",
    "v_per_us": "V/µs",
    "v_per_m": "V/m",
    "v_per_s": "V/s",
    "per_s": "1/s",
    "nv_s": "nV·s",
    "percent": "%",
    "quanta": "quanta",
    "msps": "MS/s",
    "mhz2": "MHz²",
    "mhz": "MHz",
    "khz": "kHz",
    "hz": "Hz",
    "ppm": "ppm",
    "lsb": "LSB",
    "deg": "degrees",
    "pi": "π",
    "gb": "GB",
    "um": "µm",
    "uv": "µV",
    "mv": "mV",
    "v": "V",
    "ns": "ns",
    "us": "µs",
    "ms": "ms",
    "s": "s",
    "h": "hours",
}
"""The unit that each ending of a key stands for. A longer ending comes before any within it."""


def unit_of(key: str) -> str:
    """The unit in which `key` is given, or an empty string if it is a plain number."""
    return next((unit for ending, unit in _UNITS.items() if key.endswith(f"_{ending}")), "")
