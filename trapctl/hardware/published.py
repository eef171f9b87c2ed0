"""The noise and linearity that have been published for each model of instrument.

A figure that was not found is left out. docs/hardware.md says how each source was read.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from trapctl.hardware.converters import DataSheet
from trapctl.units import KHZ, MHZ


@dataclass(frozen=True)
class Published:
    """The figures of one output, at the instrument's connector."""

    source: str
    sheet: DataSheet = field(default_factory=DataSheet)
    noise: Mapping[str, float] = field(default_factory=dict)
    """Keys of `[noise.voltage]`."""
    spectrum: Mapping[float, float] = field(default_factory=dict)
    """The density in nV/√Hz at rising frequencies in Hz."""


_SLOWEST = 1e-3
"""A level that is stated up to some frequency is taken to hold from this one, in Hz."""

PUBLISHED = {
    "Fastino": Published(
        "github.com/sinara-hw: Fastino issue 51, and meta issue 12 for its AD5542A",
        DataSheet(dnl_lsb=0.5, inl_lsb=0.5, glitch_nv_s=1.1),
        {"flicker_nv_per_rthz": 1200},
        {_SLOWEST: 80, 500 * KHZ: 80, 2 * MHZ: 12, 10 * MHZ: 4},
    ),
    "Zotino": Published(
        "github.com/sinara-hw: Zotino issue 27",
        spectrum={_SLOWEST: 200, 75 * KHZ: 200, 1 * MHZ: 4.6, 4 * MHZ: 1, 10 * MHZ: 1},
    ),
    "Shuttler": Published(
        "github.com/sinara-hw: FMC_Shuttler issue 13, for its AD9117",
        DataSheet(dnl_lsb=0.5, inl_lsb=0.5),
    ),
    "PDQ": Published("github.com/sinara-hw: meta issue 13, for its AD9726", DataSheet(dnl_lsb=0.5)),
    "QDAC-II": Published(
        "docs.quantum-machines.co, the page QDAC", noise={"white_nv_per_rthz": 10, "drift_uv": 2}
    ),
}
