"""The noise and linearity that have been published for each model of instrument.

A figure that was not found is left out. The sources were read in this way:

- Linearity is the typical figure of the DAC chip. An AD5542A may have 1 LSB, and its glitch is that
  before the card's amplifier. The AD9117's source doubts its INL.
- The Fastino's 80 and 12 nV/√Hz, the Zotino's 1 nV/√Hz and the QDAC-II's figures are upper bounds.
- The Fastino's 1/f noise comes from a trace below 10 Hz.
- The Zotino's source shows a bump near 2 MHz, but gives no figure for it.
- The QDAC-II's noise is taken to arise before its own filter.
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
