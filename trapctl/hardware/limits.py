"""The checks that stand between a waveform and a chip. Nothing is ever clipped."""

import numpy as np

from trapctl.arrays import Bools, Ints
from trapctl.errors import InputError, UnreachableError, located
from trapctl.hardware.artiq.throughput import check_keeps_up
from trapctl.hardware.codes import Codes
from trapctl.hardware.instruments import Instrument
from trapctl.hardware.sequencing import sequence
from trapctl.hardware.wiring import Wiring
from trapctl.units import MHZ, US


def check_playable(codes: Codes, wiring: Wiring) -> None:
    """Refuse what `check_limits` refuses, and codes with which an ARTIQ crate would not keep up.

    Args:
        codes: The waveform.
        wiring: The lab, with its lines in the order of the waveform's columns.
    """
    check_limits(codes, wiring)
    check_keeps_up(codes, wiring)


def check_limits(codes: Codes, wiring: Wiring) -> None:
    """Refuse codes that were made for other DACs, or that break a limit of this wiring.

    Args:
        codes: The waveform.
        wiring: The lab, with its lines in the order of the waveform's columns.
    """
    _check_same_dacs(codes, wiring)
    check_levels(codes.extremes, wiring)
    _check_steps(codes.largest_steps, wiring)
    for instrument, columns in wiring.columns.items():
        with located(f"instrument {instrument.name}"):
            _check_instrument(codes, instrument, columns)


def check_levels(extremes: Ints, wiring: Wiring) -> None:
    """Refuse the lowest and the highest codes (2, C) if they break a voltage limit of `wiring`."""
    low, high = wiring.code_range
    for extreme, broken in zip(extremes, (np.less, np.greater), strict=True):
        limit = low if broken is np.less else high
        if (channel := _first(broken(extreme, limit))) is not None:
            raise UnreachableError(
                f"electrode {wiring.names[channel]} would get "
                f"{wiring.volts(extreme)[channel]:.4g} V "
                f"(limit {wiring.volts(limit)[channel]:.4g} V)."
            )


def _check_instrument(codes: Codes, instrument: Instrument, columns: list[int]) -> None:
    if not codes.largest_steps[columns].any():
        return
    if not instrument.traits.keeps_last_sample and (codes.final != codes.idle)[columns].any():
        raise UnreachableError(
            f"the waveform ends at other voltages than it starts, and the {instrument.model} "
            "would jump back. End the program with every ion at its first place and frequency."
        )
    if instrument.memory is not None:
        sequence(codes, instrument.memory)


def _check_same_dacs(codes: Codes, wiring: Wiring) -> None:
    remedy = "Give the --setup that it was compiled for, or compile the program again."
    if not np.isclose(codes.tick, wiring.tick, rtol=1e-12, atol=0):
        raise InputError(
            f"the waveform runs at {1 / codes.tick / MHZ:g} MS/s, "
            f"but the setup at {1 / wiring.tick / MHZ:g} MS/s. {remedy}"
        )
    if codes.outputs != wiring.outputs:
        raise InputError(f"the waveform was made for other channels or another DAC. {remedy}")


def _check_steps(steps: Ints, wiring: Wiring) -> None:
    if (channel := _first(wiring.static & (steps > 0))) is not None:
        raise UnreachableError(f"electrode {wiring.names[channel]} is static, but would change.")
    slew = steps * np.abs(wiring.volts_per_code) / wiring.tick
    if (channel := _first(slew > wiring.slew)) is not None:
        raise UnreachableError(
            f"electrode {wiring.names[channel]} would slew at {slew[channel] * US:.3g} V/µs "
            f"(limit {wiring.slew[channel] * US:.3g} V/µs)."
        )


def _first(broken: Bools) -> int | None:
    return int(broken.argmax()) if broken.any() else None
