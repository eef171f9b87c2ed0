"""Frequency plans: the paper's sawtooth and shifted sawtooth."""

from dataclasses import dataclass

import numpy as np

from trapctl.errors import InputError
from trapctl.program.ions import Ion
from trapctl.program.program import MAX_IONS, Program
from trapctl.trap.reference import PITCH
from trapctl.units import UM

_HIGHEST_MHZ = 1000.0
"""The highest frequency that a program takes. A larger number is in Hz or in kHz."""


@dataclass(frozen=True)
class Plan:
    """Frequencies for a chain, in MHz, as a program takes them."""

    memory_mhz: tuple[float, ...]
    gate_mhz: tuple[float, ...]
    """Entry j is the frequency at which ions j and j + 1 meet for a gate."""

    def ions(self, pitch_um: float = PITCH / UM) -> tuple[Ion, ...]:
        """The ions of the chain, from z = 0 on.

        Args:
            pitch_um: The distance between neighbours.
        """
        return tuple(
            Ion(z_um=round(index * pitch_um, 9), frequency_mhz=frequency)
            for index, frequency in enumerate(self.memory_mhz)
        )

    def program(self, species: str = "40Ca+", pitch_um: float = PITCH / UM) -> Program:
        """A program with these ions and no steps yet.

        Args:
            species: The isotope.
            pitch_um: The distance between neighbours.
        """
        return Program.from_dict({"species": species, "ion": self.ions(pitch_um)})


def even_sawtooth(
    ions: int, band_mhz: tuple[float, float] = (1.6, 2.8), period: int = 4, shifted: bool = False
) -> Plan:
    """Memory frequencies that fall through the band in `period` equal steps, and then jump back.

    Gates meet midway between two levels. `trapctl.sawtooth` starts from this plan.

    Args:
        ions: The number of ions in the chain.
        band_mhz: The lowest and the highest memory frequency.
        period: The number of different memory frequencies.
        shifted: Use the shifted sawtooth.
    """
    low, high = band_mhz
    if not 0 < low < high < np.inf:
        raise InputError("the band needs two positive frequencies, the lower one first.")
    if high > _HIGHEST_MHZ:
        raise InputError(f"the band is in MHz, and no ion swings at {high:g} MHz.")
    if not 1 <= ions <= MAX_IONS or period < 2:
        raise InputError(f"a plan needs 1 to {MAX_IONS} ions, and a period of at least 2.")
    shift = 0.25 if shifted and ions > period else 0.0
    step = (high - low) / (period - 1 + shift)
    laps, places = np.divmod(np.arange(ions), period)
    levels = low + step * (period - 1 - places)
    across_the_jump = low + step * ((period - 1) // 2 + 0.5)
    gates = np.where(places[1:] == 0, across_the_jump, levels[1:] + step / 2)
    memory = levels + shift * step * (laps % 2)
    return Plan(tuple(memory.round(6).tolist()), tuple(gates.round(6).tolist()))
