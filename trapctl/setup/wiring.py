"""From DAC codes to electrode voltages: the `[dac]`, `[limits]` and `[[channel]]` tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trapctl.arrays import Bools, Floats, Ints
from trapctl.errors import InputError
from trapctl.files.spec import Count, NonNegative, Positive, Real, Spec, listed
from trapctl.setup.filters import Filter, RcFilter
from trapctl.units import MHZ, NS, US
from trapctl.waveform.codes import Output


class Dac(Spec):
    """What all channels have in common."""

    bits: Count = Field(16, ge=8, le=24)
    span_v: Positive = 10.0
    """The DAC reaches ± this voltage."""
    rate_msps: Positive = 50.0
    filter: Filter = RcFilter(cutoff_mhz=(1.0,))


class Limits(Spec):
    """What an electrode may see, unless its channel says otherwise."""

    min_v: Real = -10.0
    max_v: Real = 10.0
    slew_v_per_us: Positive = 100.0
    """Applies before the filter, from one sample to the next."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min_v >= self.max_v:
            raise ValueError("min_v must be below max_v")
        return self


class Channel(Spec):
    """One DAC output. Its electrodes see gain × the output + offset_v."""

    electrodes: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(listed)]
    gain: Real = 1.0
    offset_v: Real = 0.0
    delay_ns: NonNegative = 0.0
    static: bool = False
    """The channel keeps its idle voltage throughout."""
    filter: Filter | None = None
    min_v: Real | None = None
    max_v: Real | None = None
    slew_v_per_us: Positive | None = None


@dataclass(frozen=True)
class Line:
    """A channel with every default filled in, in SI units. It is named after its first electrode."""

    output: Output
    electrodes: tuple[str, ...]
    gain: float
    offset: float
    delay: float
    static: bool
    filter: Filter
    min_volts: float
    max_volts: float
    slew: float


@dataclass(frozen=True, eq=False)
class Wiring:
    """The C lines of a lab, in the order of a waveform's columns."""

    tick: float
    lines: tuple[Line, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(line.output.name for line in self.lines)

    @property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(line.output for line in self.lines)

    @cached_property
    def volts_per_code(self) -> Floats:
        """(C,), at the electrodes."""
        return np.array([line.gain * line.output.volts_per_code for line in self.lines])

    @cached_property
    def zero_volts(self) -> Floats:
        """(C,): what the electrodes see at code 0."""
        return np.array([line.gain * line.output.zero_volts + line.offset for line in self.lines])

    @cached_property
    def static(self) -> Bools:
        return np.array([line.static for line in self.lines])

    @cached_property
    def slew(self) -> Floats:
        """(C,) in V/s."""
        return np.array([line.slew for line in self.lines])

    @cached_property
    def code_range(self) -> Ints:
        """(2, C): the lowest and highest code that both the DAC and the electrodes allow."""
        limits = np.array([(line.min_volts, line.max_volts) for line in self.lines]).T
        low, high = np.sort(self.codes(limits), axis=0)
        span = np.array([(out.min_code, out.max_code) for out in self.outputs]).T
        allowed = [np.maximum(np.ceil(low), span[0]), np.minimum(np.floor(high), span[1])]
        return np.array(allowed).astype(int)

    def volts(self, codes: Ints | Floats) -> Floats:
        """Electrode voltages (..., C) once the filters have settled."""
        return np.asarray(codes * self.volts_per_code + self.zero_volts)

    def codes(self, volts: Floats) -> Floats:
        """The codes (..., C), not yet rounded, that give these electrode voltages."""
        return (volts - self.zero_volts) / self.volts_per_code


def wire(electrodes: Sequence[str], dac: Dac, limits: Limits, listed: Sequence[Channel]) -> Wiring:
    """Give every electrode a line: its listed channel, or else a channel of its own."""
    owners: dict[str, Channel] = {}
    for number, channel in enumerate(listed, 1):
        for name in channel.electrodes:
            if name not in electrodes:
                raise InputError(f"channel {number}: the trap has no electrode {name!r}.")
            if name in owners:
                raise InputError(f"channel {number}: electrode {name!r} is on two channels.")
            owners[name] = channel
    channels = [owners.get(name) or Channel(electrodes=(name,)) for name in electrodes]
    lines = [
        _line(channel, dac, limits)
        for name, channel in zip(electrodes, channels, strict=True)
        if name == channel.electrodes[0]
    ]
    return Wiring(1 / (dac.rate_msps * MHZ), tuple(lines))


def _line(channel: Channel, dac: Dac, limits: Limits) -> Line:
    half = 2 ** (dac.bits - 1)
    return Line(
        Output(channel.electrodes[0], dac.span_v / half, 0.0, -half, half - 1),
        channel.electrodes,
        channel.gain,
        channel.offset_v,
        channel.delay_ns * NS,
        channel.static,
        channel.filter or dac.filter,
        limits.min_v if channel.min_v is None else channel.min_v,
        limits.max_v if channel.max_v is None else channel.max_v,
        (channel.slew_v_per_us or limits.slew_v_per_us) / US,
    )
