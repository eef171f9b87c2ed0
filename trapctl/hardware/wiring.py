"""From DAC codes to electrode voltages: the `[dac]`, `[limits]` and `[[channel]]` tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trapctl.arrays import Bools, Floats, Ints
from trapctl.errors import InputError
from trapctl.files.spec import Count, DataFile, NonNegative, Positive, Real, Spec, listed
from trapctl.hardware.codes import Output
from trapctl.hardware.converters import Converter, DataSheet, Ladder
from trapctl.hardware.crate import Crate
from trapctl.hardware.filters import Filter, RcFilter
from trapctl.hardware.instruments import Instrument, natural_rate
from trapctl.hardware.levels import read_levels
from trapctl.units import MHZ, NS, US


class Dac(DataSheet):
    """What all channels have in common. An instrument has bits and a span of its own."""

    bits: Count = Field(16, ge=8, le=24)
    """The resolution of the DAC."""
    span_v: Positive = 10.0
    """The DAC reaches ± this voltage."""
    rate_msps: Positive | None = None
    """The rate at which the DAC takes new codes. By default it is 50, unless an instrument has a
    fixed clock."""
    filter: Filter = RcFilter(cutoff_mhz=(1.0,))
    """The low-pass filter between each DAC and its electrodes."""

    def rate(self, playing: Sequence[Instrument]) -> float:
        """The sample rate in Hz, given the instruments that are `playing`."""
        return self.rate_msps * MHZ if self.rate_msps else natural_rate(playing)


class Limits(Spec):
    """What an electrode may see, unless its channel says otherwise."""

    min_v: Real = -10.0
    """The lowest voltage that an electrode may see, before the filter."""
    max_v: Real = 10.0
    """The highest voltage that an electrode may see, before the filter."""
    slew_v_per_us: Positive = 100.0
    """The fastest change from one sample to the next, before the filter."""
    idle_slew_v_per_s: Positive = 20.0
    """How fast a rack moves from its present voltages to other idle voltages."""
    idle_step_v: Positive = 0.05
    """The largest step that a rack takes on its way to other idle voltages."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min_v >= self.max_v:
            raise ValueError("min_v must be below max_v")
        return self

    @property
    def idle_step_time(self) -> float:
        """How long, in seconds, a rack waits after a step of `idle_step_v`."""
        return self.idle_step_v / self.idle_slew_v_per_s

    def idle_step_codes(self, volts_per_code: Floats) -> Floats:
        """`idle_step_v` in whole codes (C,), at least one, on channels with `volts_per_code`."""
        return np.maximum(self.idle_step_v // np.abs(volts_per_code), 1)


class Channel(DataSheet):
    """One DAC output. Its electrodes see gain × the output + offset_v.

    Each figure of its data sheet replaces that of `[dac]`.
    """

    electrodes: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(listed)]
    """The name of one electrode, or a list of several that are wired together."""
    instrument: str | None = None
    """The name of the `[[instrument]]` that has this output, if the setup lists a rack."""
    output: Count | None = Field(None, ge=1)
    """The number of the output on that instrument, counted from 1."""
    gain: Real = 1.0
    """The gain of the amplifier between the output and the electrodes."""
    offset_v: Real = 0.0
    """The voltage that the electrodes see when the output is at 0 V."""
    delay_ns: NonNegative = 0.0
    """How much later than the others this channel acts. The compiler plays it that much earlier."""
    static: bool = False
    """The channel keeps its idle voltage throughout."""
    filter: Filter | None = None
    """The filter of this channel, in place of that of `[dac]`."""
    min_v: Real | None = None
    """The lowest voltage of its electrodes, in place of that of `[limits]`."""
    max_v: Real | None = None
    """The highest voltage of its electrodes, in place of that of `[limits]`."""
    slew_v_per_us: Positive | None = None
    """The slew limit of its electrodes, in place of that of `[limits]`."""
    levels: DataFile | None = None
    """A sheet of the voltages that the DAC was measured to put out, before `gain`."""

    @model_validator(mode="after")
    def _is_connected(self) -> Self:
        if self.gain == 0:
            raise ValueError("the gain cannot be 0. List an unconnected electrode under grounded")
        if (self.instrument is None) != (self.output is None):
            raise ValueError("give both instrument and output, or neither")
        return self


@dataclass(frozen=True)
class Line:
    """A channel with every default filled in, in SI units, named after its first electrode."""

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
    instrument: Instrument | None = None
    port: int | None = None
    """The output of that instrument, counted from 1."""
    converter: Converter | None = None
    """The DAC's uneven steps and glitches, or None if it is perfect."""


@dataclass(frozen=True, eq=False)
class Wiring:
    """The C lines of a lab, in the order of a waveform's columns."""

    tick: float
    lines: tuple[Line, ...]
    measured_rows: tuple[Ints, ...] = ()
    """Rows of codes (C,) at which a calibration has measured the ions' frequencies."""
    crate: Crate = field(default_factory=Crate)
    """The crate of the ARTIQ cards among the lines, if there are any."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(line.output.name for line in self.lines)

    @property
    def outputs(self) -> tuple[Output, ...]:
        return tuple(line.output for line in self.lines)

    @cached_property
    def volts_per_code(self) -> Floats:
        """The change (C,) of each electrode's voltage for one code, with the amplifier's gain."""
        return np.array([line.gain * line.output.volts_per_code for line in self.lines])

    @cached_property
    def zero_volts(self) -> Floats:
        """(C,): what the electrodes see at code 0."""
        return np.array([line.gain * line.output.zero_volts + line.offset for line in self.lines])

    @cached_property
    def static(self) -> Bools:
        """Whether each channel (C,) keeps its idle voltage throughout."""
        return np.array([line.static for line in self.lines])

    @cached_property
    def slew(self) -> Floats:
        """The slew limit (C,) of each channel, in V/s."""
        return np.array([line.slew for line in self.lines])

    @cached_property
    def code_range(self) -> Ints:
        """(2, C): the lowest and highest code that both the DAC and the electrodes allow."""
        limits = np.array([(line.min_volts, line.max_volts) for line in self.lines]).T
        low, high = np.sort(self.codes(limits), axis=0)
        span = np.array([(out.min_code, out.max_code) for out in self.outputs]).T
        allowed = [np.maximum(np.ceil(low), span[0]), np.minimum(np.floor(high), span[1])]
        return np.array(allowed).astype(int)

    @cached_property
    def columns(self) -> dict[Instrument, list[int]]:
        """The columns that each instrument plays. Empty if the setup has no rack."""
        columns: dict[Instrument, list[int]] = {}
        for column, line in enumerate(self.lines):
            if line.instrument is not None:
                columns.setdefault(line.instrument, []).append(column)
        return columns

    @cached_property
    def converters(self) -> dict[int, Converter]:
        """The DACs that are not perfect, by column."""
        return {column: line.converter for column, line in enumerate(self.lines) if line.converter}

    @property
    def knows_levels(self) -> bool:
        """Whether any DAC's uneven levels were measured or fitted."""
        return any(one.measured or one.sizes is not None for one in self.converters.values())

    @cached_property
    def level_scatter(self) -> Floats:
        """(C,): the rms error in LSB of a level that nobody has measured."""
        return np.array(
            [line.converter.level_scatter if line.converter else 0.0 for line in self.lines]
        )

    def with_steps(self, sizes: Mapping[str, Sequence[float]]) -> Self:
        """Copy the wiring with known errors of its DACs: each source's size in LSB, by channel."""

        def fitted(line: Line) -> Line:
            if line.output.name not in sizes:
                return line
            converter = line.converter or Converter(Ladder.of(line.output), DataSheet())
            own = np.array(sizes[line.output.name])
            if len(own) != converter.ladder.size:
                raise InputError(f"the step errors of {line.output.name} are those of another DAC.")
            return replace(line, converter=replace(converter, sizes=own))

        return replace(self, lines=tuple(map(fitted, self.lines))) if sizes else self

    def volts(self, codes: Ints | Floats) -> Floats:
        """The electrode voltages (..., C) that `codes` stand for, on DACs with equal steps."""
        volts = codes * self.volts_per_code
        volts += self.zero_volts
        return volts

    def levels(self, codes: Ints | Floats) -> Floats:
        """The electrode voltages (..., C) that `codes` really give, once the filters have settled.

        A fractional code belongs to a DAC with no steps, and so has no error.
        """
        return self.volts(codes + self.level_errors(codes) if self.converters else codes)

    def level_errors(self, codes: Ints | Floats) -> Floats:
        """How far (..., C) in LSB the levels of `codes` are known to lie from equal steps."""
        errors = np.zeros(codes.shape)
        for column, converter in self.converters.items():
            whole = np.round(codes[..., column]).astype(int)
            errors[..., column] = np.where(whole == codes[..., column], converter.errors(whole), 0)
        return errors

    def glitches(self, rows: Ints | Floats) -> Floats:
        """The areas (T − 1, C) in V·s of the spikes between consecutive `rows` (T, C) of codes."""
        areas = np.zeros((len(rows) - 1, len(self.lines)))
        for column, converter in self.converters.items():
            whole = np.round(rows[:, column]).astype(int)
            areas[:, column] = converter.glitches(whole) * self.lines[column].gain
        return areas

    def codes(self, volts: Floats) -> Floats:
        """The codes (..., C), not yet rounded, that give these electrode voltages."""
        codes = volts - self.zero_volts
        codes /= self.volts_per_code
        return codes


def wire(
    electrodes: Sequence[str],
    dac: Dac,
    limits: Limits,
    listed: Sequence[Channel],
    instruments: Sequence[Instrument] = (),
    grounded: Sequence[str] = (),
) -> Wiring:
    """Give every electrode a line: its listed channel, or else, with no rack, one of its own."""
    owners = {name: channel for channel in listed for name in channel.electrodes}
    _check_names(electrodes, listed, grounded)
    driven = [name for name in electrodes if name not in grounded]
    if instruments and (loose := [name for name in driven if name not in owners]):
        raise InputError(
            f"no channel drives {', '.join(loose)}. "
            "Give each a [[channel]] on an instrument, or list it under grounded."
        )
    channels = [owners.get(name) or Channel(electrodes=(name,)) for name in driven]
    by_name = {instrument.name: instrument for instrument in instruments}
    lines = [
        _line(channel, dac, limits, by_name.get(channel.instrument or ""))
        for name, channel in zip(driven, channels, strict=True)
        if name == channel.electrodes[0]
    ]
    if not lines:
        raise InputError("every electrode is grounded.")
    return Wiring(1 / dac.rate(playing(instruments, listed)), tuple(lines))


def playing(instruments: Sequence[Instrument], channels: Sequence[Channel]) -> list[Instrument]:
    """The instruments with a channel that is not static. They share one rate and one trigger."""
    names = {channel.instrument for channel in channels if not channel.static}
    return [instrument for instrument in instruments if instrument.name in names]


def _check_names(known: Sequence[str], listed: Sequence[Channel], grounded: Sequence[str]) -> None:
    places = [(f"channel {n}", channel.electrodes) for n, channel in enumerate(listed, 1)]
    for place, names in [*places, ("grounded", grounded)]:
        for name in names:
            if name not in known:
                guesses = get_close_matches(name.upper(), known, n=1)
                hint = f" Did you mean {guesses[0]!r}?" if guesses else ""
                raise InputError(f"{place}: the trap has no electrode {name!r}.{hint}")


def _line(channel: Channel, dac: Dac, limits: Limits, instrument: Instrument | None) -> Line:
    name, half = channel.electrodes[0], 2 ** (dac.bits - 1)
    line = Line(
        Output(name, dac.span_v / half, 0.0, -half, half - 1),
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
    if line.min_volts >= line.max_volts:
        raise InputError(f"the channel of electrode {name}: min_v must be below max_v.")
    if instrument is not None:
        line = replace(
            line,
            output=instrument.output(name),
            gain=line.gain * instrument.gain,
            filter=instrument.filtered(line.filter),
            instrument=instrument,
            port=channel.output,
        )
    figures = (instrument.figures if instrument else {}) | dac.figures | channel.figures
    return _with_converter(line, DataSheet(**figures), channel.levels)


def _with_converter(line: Line, sheet: DataSheet, levels: Path | None) -> Line:
    """Give `line` the errors of its DAC, from its data `sheet` and any measured `levels`.

    The straight line through measured levels goes into the line's gain and offset, so that the
    voltage limits are checked with it.
    """
    ladder = Ladder.of(line.output)
    if levels is None:
        is_perfect = not any(sheet.figures.values())
        return line if is_perfect else replace(line, converter=Converter(ladder, sheet))
    transfer = read_levels(levels, line.output)
    return replace(
        line,
        gain=line.gain * transfer.gain,
        offset=line.offset + line.gain * transfer.offset,
        converter=Converter(ladder, sheet, transfer.levels),
    )
