"""An emulated Keysight 33500B or 33600A."""

from math import inf

import numpy as np

from trapctl.arrays import Floats
from trapctl_sim.emulators.arbs import DEFAULT, ArbChannel, Arbs, ArbStep, name_in
from trapctl_sim.emulators.instrument import Emulator, PlayedOutputs, Trace
from trapctl_sim.emulators.scpi import ScpiError
from trapctl_sim.emulators.tree import Call, Reply, StoredSetting, handles
from trapctl_sim.emulators.trueform_settings import ARB, COUPLINGS, SHAPES, STORED
from trapctl_sim.emulators.values import Number, array, keyword, number, quoted

PEAK = 10.0
"""Volts into an open circuit, as are all levels inside this emulator."""
LEAST_AMPLITUDE = 0.002
FULL_WORD = 32767
LONGEST_LIST = 65536
_LEVEL = "[SOURce#]:VOLTage"


class EmulatedTrueform(Emulator):
    STORED = (*STORED, *COUPLINGS)
    ERROR_FORMAT = '{:+d},"{}"'
    READINGS = (
        *Emulator.READINGS,
        "amplitude_spans_data",
        "offset_is_mid_data",
        "least_amplitude_is_fixed",
        "full_range_reads_two",
        "levels_are_coarse",
    )

    amplitude_spans_data = True
    """Whether the amplitude spans only the data. Otherwise it spans the whole range of words."""
    offset_is_mid_data = False
    """If the amplitude spans the data, the offset is at their middle, and not at word 0."""
    least_amplitude_is_fixed = False
    """Whether the least amplitude is the same for all data.

    Otherwise it shrinks for data that do not fill the words, as the largest does.
    """
    full_range_reads_two = False
    """DATA:ATTR:PTP? gives 2 for data that fill the words, and not 1."""
    levels_are_coarse = False
    """The output has only four digits of each level, and an offset that is 0.05 % too large.

    The levels still read back as they were set.
    """

    def _identity(self) -> str:
        return f"Agilent Technologies,{self.model},MY00000000,4.00-1.19-2.00-58-00"

    def _power_on(self) -> None:
        assert self.traits.memory is not None
        self._memory = self.traits.memory
        self._channels = {port: ArbChannel(Arbs(self._memory)) for port in self.ports}

    def _level(self, port: int) -> float:
        if not self._get("on", port):
            return 0.0
        others = [other for other in self.ports if other != port]
        fed = [other for other in others if self._get("feed", port) == f"CH{other}"]
        return float(np.clip(sum(map(self._signal, [port, *fed])), -PEAK, PEAK))

    def _signal(self, port: int) -> float:
        """What a channel generates while nothing plays, whether its output is on or not."""
        channel = self._channels[port]
        if self._get("function", port) != "ARB":
            return self._true_levels(port)[1]
        if not channel.steps:
            return float(self._volts(port, channel.arbs.samples(channel.selected)[:1])[0])
        return float(self._volts(port, channel.steps[channel.step].samples[-1:])[0])

    def _volts(self, port: int, samples: Floats) -> Floats:
        (amplitude, offset), (middle, half) = self._true_levels(port), self._extent(port)
        sign = -1 if self._get("polarity", port) == "INV" else 1
        return offset + sign * amplitude / 2 * (samples - middle) / half

    def _true_levels(self, port: int) -> tuple[float, float]:
        """The amplitude and the offset that the output really has."""
        amplitude, offset = self._channels[port].amplitude, self._channels[port].offset
        if self.levels_are_coarse:
            return float(f"{amplitude:.4g}"), 1.0005 * float(f"{offset:.4g}")
        return amplitude, offset

    def _extent(self, port: int) -> tuple[float, float]:
        """The sample that the offset refers to, and half the width that the amplitude spans."""
        if not self.amplitude_spans_data or self._get("function", port) != "ARB":
            return 0.0, 1.0
        low, high = self._channels[port].arbs.extremes(self._channels[port].selected)
        return (high + low) / 2 if self.offset_is_mid_data else 0.0, (high - low) / 2 or 1.0

    def _shown(self, port: int) -> float:
        """The share of a level that the stated load would see."""
        return float(1 / (1 + 50 / self._get("load", port)))

    def _bounds(self, port: int) -> tuple[float, float]:
        """The lowest and the highest level that may be set."""
        if not self._get("guarded", port):
            return -PEAK, PEAK
        low, high = (self._get(end, port) / self._shown(port) for end in ("floor", "ceiling"))
        return max(low, -PEAK), min(high, PEAK)

    def _amplitudes(self, port: int, offset: float) -> tuple[float, float]:
        """The least and the largest amplitude about an offset."""
        if self._get("function", port) == "DC":
            return LEAST_AMPLITUDE, 2 * PEAK
        (low, high), filled = self._bounds(port), self._extent(port)[1]
        least = LEAST_AMPLITUDE * (1.0 if self.least_amplitude_is_fixed else filled)
        return least, max(2 * min(high - offset, offset - low, PEAK * filled), least)

    def _set_levels(self, port: int, amplitude: float, offset: float) -> None:
        """A level that is out of range is not refused, but moved, with an error."""
        tied = any(
            self._get("levels coupled", one) or self._get("tracked", one) != "OFF"
            for one in self.ports
        )
        clipped = False
        for one in self.ports if tied else [port]:
            channel = self._channels[one]
            channel.offset = float(np.clip(offset, *self._bounds(one)))
            channel.amplitude = float(np.clip(amplitude, *self._amplitudes(one, channel.offset)))
            clipped |= abs(channel.amplitude - amplitude) + abs(channel.offset - offset) > 1e-8
        if clipped:
            raise ScpiError(-222, "value clipped to limit")

    def _call(self, target: StoredSetting | str, call: Call) -> Reply:
        if target in COUPLINGS and len(self.ports) == 1:
            raise ScpiError(-113)
        is_load = isinstance(target, StoredSetting) and target.name == "load"
        if is_load and not call.command.is_query and self._get("guarded", call.port):
            raise ScpiError(-221, "the load cannot change while the voltage limits are on")
        return super()._call(target, call)

    def _wanted(self, call: Call, low: float, high: float) -> float:
        (argument,) = call.take(1)
        if end := keyword(argument, "MINimum", "MAXimum"):
            return low if end == "MIN" else high
        return number(argument) / self._shown(call.port)

    @handles(_LEVEL, f"{_LEVEL}?", f"{ARB}:PTPeak", f"{ARB}:PTPeak?")
    def _amplitude(self, call: Call) -> float:
        channel = self._channels[call.port]
        if call.command.is_query and not call.take(0, 1):
            return channel.amplitude * self._shown(call.port)
        amplitude = self._wanted(call, *self._amplitudes(call.port, channel.offset))
        if not call.command.is_query:
            self._set_levels(call.port, amplitude, channel.offset)
        return amplitude * self._shown(call.port)

    @handles(f"{_LEVEL}:OFFSet", f"{_LEVEL}:OFFSet?")
    def _offset(self, call: Call) -> float:
        channel = self._channels[call.port]
        if not call.command.is_query:
            self._set_levels(call.port, channel.amplitude, self._wanted(call, -PEAK, PEAK))
        return channel.offset * self._shown(call.port)

    @handles(f"{_LEVEL}:HIGH", f"{_LEVEL}:HIGH?", f"{_LEVEL}:LOW", f"{_LEVEL}:LOW?")
    def _end(self, call: Call) -> float:
        channel, sign = self._channels[call.port], 1 if call.ends_in("HIGH") else -1
        if not call.command.is_query:
            end, other = (
                self._wanted(call, -PEAK, PEAK),
                channel.offset - sign * channel.amplitude / 2,
            )
            width = max(sign * (end - other), LEAST_AMPLITUDE)
            self._set_levels(call.port, width, end - sign * width / 2)
            if width > sign * (end - other):
                raise ScpiError(-221, "the other level was moved")
        return (channel.offset + sign * channel.amplitude / 2) * self._shown(call.port)

    @handles(*(f"[SOURce#]:APPLy:{shape}" for shape in (*SHAPES, "ARBitrary")))
    def _apply(self, call: Call) -> None:
        """Carry out APPLy, which also turns the output on."""
        port, shape = call.port, keyword(call.command.header.split(":")[-1], *SHAPES) or "ARB"
        given = (*call.take(0, 3), "DEF", "DEF", "DEF")[1:3]
        amplitude, offset = (
            (default if keyword(argument, "DEFault") else number(argument)) / self._shown(port)
            for argument, default in zip(given, (0.1, 0.0), strict=True)
        )
        for name, value in (("function", shape), ("burst", 0), ("source", "IMM"), ("on", 1)):
            self._put(name, port, value=value)
        self._set_levels(port, amplitude, offset)

    @handles(f"{ARB}:SRATe?")
    def _rate(self, call: Call) -> float:
        asked = call.take(0, 1)
        return self._rates(call.port).read(*asked) if asked else float(self._get("rate", call.port))

    def _rates(self, port: int) -> Number:
        fastest = self.traits.rates[-1]
        return Number(1e-6, fastest if self._get("filter", port) == "OFF" else 4 * fastest)

    def _stored(self, name: str, call: Call) -> None:
        if (
            name in ("rate", "filter")
            and self._get("rate", call.port) > self._rates(call.port).high
        ):
            self._put("rate", call.port, value=self._rates(call.port).high)
            raise ScpiError(-222 if name == "rate" else -221, "sample rate clipped to limit")
        if name == "burst" and self._get(name, call.port) and self._channels[call.port].steps:
            self._put(name, call.port, value=0)
            raise ScpiError(-221, "a sequence cannot burst")
        in_dbm = name in ("load", "unit") and self._get("unit", call.port) == "DBM"
        if in_dbm and self._get("load", call.port) == inf:
            self._put("unit", call.port, value="VPP")
            raise ScpiError(-221, "amplitude units changed to Vpp due to high-Z load")
        if name in ("function", "guarded", "floor", "ceiling"):
            self._fit_levels(call.port)

    def _fit_levels(self, port: int) -> None:
        """Apply limits that have changed."""
        channel = self._channels[port]
        if self._get("function", port) == "DC":  # which has no use for the amplitude
            channel.amplitude = max(channel.amplitude, LEAST_AMPLITUDE)
        self._set_levels(port, channel.amplitude, channel.offset)

    @handles("[SOURce#]:DATA:ARBitrary", "[SOURce#]:DATA:ARBitrary:DAC")
    def _load(self, call: Call) -> None:
        name, *listed = call.take(1, LONGEST_LIST + 1)
        order = "<" if self._get("byte order") == "SWAP" else ">"
        dtype, full = ("i2", FULL_WORD) if call.ends_in("DAC") else ("f4", 1)
        samples = array(call.command.block, listed, order + dtype, full)
        self._channels[call.port].arbs.add(name_in(name), samples.astype(float) / full)

    @handles("[SOURce#]:DATA:SEQuence")
    def _load_sequence(self, call: Call) -> None:
        call.take(0)
        if call.command.block is None:
            raise ScpiError(-109)
        self._channels[call.port].arbs.add_sequence(call.command.block.decode("latin-1"))

    @handles("[SOURce#]:DATA:VOLatile:CLEar")
    def _clear(self, call: Call) -> None:
        channel = self._channels[call.port]
        channel.arbs, channel.selected = Arbs(self._memory), DEFAULT

    @handles("[SOURce#]:DATA:VOLatile:FREE?")
    def _free(self, call: Call) -> int:
        return self._channels[call.port].arbs.free

    @handles("[SOURce#]:DATA:VOLatile:CATalog?")
    def _catalogue(self, call: Call) -> str:
        arbs = self._channels[call.port].arbs
        return ",".join(map(quoted, [*arbs.waveforms, *arbs.sequences]))

    @handles(
        f"{ARB}:POINts?",
        *(f"[SOURce#]:DATA:ATTRibute:{what}?" for what in ("POINts", "AVERage", "PTPeak")),
    )
    def _attribute(self, call: Call) -> float:
        channel = self._channels[call.port]
        (name,) = call.take(0, 1) or (channel.selected,)
        samples = channel.arbs.samples(name_in(name))
        if call.ends_in("POINts"):
            return len(samples)
        if call.ends_in("AVERage"):
            return float(samples.mean())
        return float(np.ptp(samples)) / (1 if self.full_range_reads_two else 2)

    @handles(ARB, f"{ARB}?")
    def _select(self, call: Call) -> str:
        channel = self._channels[call.port]
        if not call.command.is_query:
            name = name_in(*call.take(1))
            channel.arbs.samples(name)
            channel.selected = name
            channel.advance(0)
            self._fit_levels(call.port)
        return quoted(channel.selected)

    @handles(f"{ARB}:SYNChronize", "[SOURce#]:PHASe:SYNChronize", "ABORt")
    def _restart(self, call: Call) -> None:
        for channel in self._channels.values():
            channel.advance(0)

    @handles("SYSTem:BEEPer[:IMMediate]", "DISPlay:TEXT:CLEar")
    def _change_no_output(self, call: Call) -> None:
        call.take(0)

    @handles("*TRG")
    def _bus_trigger(self, call: Call) -> None:
        self._announce(self._trigger([p for p in self.ports if self._get("source", p) == "BUS"]))

    @handles("TRIGger#")
    def _forced_trigger(self, call: Call) -> None:
        self._announce(self._trigger([call.port]))

    def _external_trigger(self) -> PlayedOutputs | None:
        return self._trigger([port for port in self.ports if self._get("source", port) == "EXT"])

    def _trigger(self, ports: list[int]) -> PlayedOutputs | None:
        traces: dict[int, Trace] = {}
        pulses = False
        for port in ports:
            listens = self._get("function", port) == "ARB" and self._get("listening", port)
            steps = self._play(port) if listens else []
            if steps and self._get("on", port):
                traces[port] = [(self._volts(port, step.samples), step.repeats) for step in steps]
            pulses |= bool(steps and steps[0].marker.startswith("HIGH") and self._is_synced(port))
        return self._playback(1 / self._get("rate", min(traces, default=1)), traces, pulses)

    def _is_synced(self, port: int) -> bool:
        """Whether Sync rises with the marker of this output."""
        chosen = self._get("sync") and self._get("sync source") == f"CH{port}"
        return bool(chosen and self._get("sync polarity", port) == "NORM")

    def _play(self, port: int) -> list[ArbStep]:
        channel, cycles = self._channels[port], self._get("cycles", port)
        if channel.steps:
            waiting = channel.steps[channel.step].play in ("ONCEWAITTRIG", "REPEATTILTRIG")
            return channel.advance(channel.step + 1) if waiting else []
        if self._get("burst", port) and self._get("burst mode", port) == "TRIG" and cycles < inf:
            samples = channel.arbs.samples(channel.selected)
            return [ArbStep(samples, int(cycles), "REPEAT", "HIGHATSTART")]
        return []
