"""What each model of instrument can do, as far as it is known without asking one."""

from dataclasses import dataclass, replace
from typing import Literal

from trapctl.hardware.sequencing import Memory
from trapctl.units import KHZ, MHZ, NS

Family = Literal["trueform", "awg5200", "qdac", "artiq"]


@dataclass(frozen=True)
class Model:
    """One model. Voltages are those at its own connectors, and rates are in samples a second."""

    family: Family
    outputs: int
    bits: int
    code_range: tuple[int, int]
    full_scale: float
    """The code that would put out the whole span."""
    spans: tuple[float, ...]
    """The spans ±V that it has, in rising order."""
    rates: tuple[float, ...]
    """The rates that it has, in rising order. With none, it only sets static voltages."""
    adjustable: bool = False
    """Whether the model also has every span and every rate between the listed ones."""
    memory: Memory | None = None
    bandwidth: float | None = None
    """The cut-off in Hz of a first-order filter of its own, if that is low enough to matter."""
    keeps_last_sample: bool = True
    """Whether the outputs stay at a waveform's last sample.

    If they snap back to the first, a waveform must end where it starts.
    """
    drops_to_load: bool = False
    """Whether its outputs have to go to 0 V while it takes a new waveform."""
    min_piece: int = 0
    """If it plays cubic splines: the ticks that it needs to load the next piece."""
    max_pieces: int | None = None
    """The most pieces in one ramp, if there is a limit."""


# The rates are those with the interpolation filter off, since a dry-run plays plain steps.
_33500 = Model(
    "trueform",
    outputs=2,
    bits=16,
    code_range=(-32767, 32767),
    full_scale=32767,
    spans=(0.01, 10.0),
    rates=(1e-6, 62.5 * MHZ),
    adjustable=True,
    # Resting before and after a waveform, and marking the range, take 3 of 512 steps and 2 pages.
    memory=Memory(1_000_000 - 256, min_length=8, page=128, max_steps=509, max_repeats=10**6),
    keeps_last_sample=False,
    drops_to_load=True,
)
# A 33600 takes the same 16-bit words, of which its DAC is assumed to use the upper 14.
_33600 = replace(
    _33500,
    bits=14,
    code_range=(-8191, 8191),
    full_scale=32767 / 4,
    rates=(1e-6, 250 * MHZ),
    memory=Memory(4_000_000 - 256, min_length=32, page=128, max_steps=509, max_repeats=10**6),
)
_AWG5200 = Model(
    "awg5200",
    outputs=8,
    bits=16,
    code_range=(-32767, 32767),
    full_scale=32767,
    spans=(0.0125, 2.5),
    rates=(300.0, 2500 * MHZ),
    adjustable=True,
    # Of 16383 steps, some are kept for resting and for the way back to the idle voltages.
    memory=Memory(2 * 10**9, min_length=2400, max_steps=15_000, max_repeats=2**20),
    drops_to_load=True,
)
_QDAC = Model(
    "qdac",
    outputs=24,
    bits=20,
    code_range=(-(2**19), 2**19 - 1),
    full_scale=2**19,
    spans=(2.0, 10.0),
    rates=(1 * MHZ,),
    memory=Memory(6_291_456, min_length=4, granularity=2),
    bandwidth=300 * KHZ,
    keeps_last_sample=False,
)


def _artiq(outputs: int, bits: int, *rates: float) -> Model:
    half = 2 ** (bits - 1)
    return Model("artiq", outputs, bits, (-half, half - 1), half, (10.0,), rates)


MODELS = {
    "33511B": replace(_33500, outputs=1),
    "33512B": _33500,
    "33521A": replace(_33500, outputs=1),
    "33521B": replace(_33500, outputs=1),
    "33522A": _33500,
    "33522B": _33500,
    "33611A": replace(_33600, outputs=1),
    "33612A": _33600,
    "33621A": replace(_33600, outputs=1),
    "33622A": _33600,
    "AWG5202": replace(_AWG5200, outputs=2),
    "AWG5204": replace(_AWG5200, outputs=4),
    "AWG5208": _AWG5200,
    "QDAC-II": _QDAC,
    # Nine words for each of 16 channels, a tick apart, and then the trigger.
    # Each piece of a ramp, and the constant after it, takes one of the card's eight event lanes.
    "Shuttler": replace(_artiq(16, 14, 100 * MHZ, 125 * MHZ), min_piece=9 * 16 + 1, max_pieces=7),
    "Fastino": _artiq(32, 16, 1 / (392 * NS)),
    # Fifteen boards, since address 15 reaches them all. A line has up to eleven words to read.
    "PDQ": replace(_artiq(45, 16, 50 * MHZ, 100 * MHZ), min_piece=16),
    "Zotino": _artiq(32, 16),
}
