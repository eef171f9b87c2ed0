"""An emulated QDevil QDAC-II. Its periodic generators run and stop, but add no voltage."""

import re
import time
from dataclasses import replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.units import US
from trapctl_sim.emulators.instrument import Emulator, PlayedOutputs, Trace
from trapctl_sim.emulators.qdac_settings import (
    FASTEST_SLEW,
    GENERATORS,
    SOURCE,
    STORED,
    each_generator,
)
from trapctl_sim.emulators.scpi import ScpiError
from trapctl_sim.emulators.tree import Call, Reply, StoredSetting, handles
from trapctl_sim.emulators.values import Number, array, choice, integer, keyword, quoted, string

RANGES = {"LOW": 2.0, "HIGH": 10.0}
MOST_TRACES = 24
LONGEST_NAME = 15
LONGEST_LIST = 65536
_LATENCY_S = 0.01
_UNPROVEN_QUERY = re.compile(r":AWG:|:SOURce$|:CONTinuous$")
_CHANNEL_LIST = re.compile(r"\(@(\d\d?(:\d\d?)?(,\s*\d\d?(:\d\d?)?)*)\)", re.A)


class EmulatedQdac(Emulator):
    STORED = STORED
    ERROR_FORMAT = '{}, "{}"'
    READINGS = (
        *Emulator.READINGS,
        "reads_present_output",
        "infinite_slew_is_a_number",
        "keeps_assigned_traces",
        "takes_empty_trace_name",
        "answers_every_query",
    )

    reads_present_output = False
    """VOLT? gives a calibrated step of the DAC, and lags behind a slew. Otherwise the setting."""
    infinite_slew_is_a_number = True
    """A slew of INF reads back as 2e7."""
    keeps_assigned_traces = False
    """TRAC:REM:ALL is refused while a generator has a trace, even if it is not armed."""
    takes_empty_trace_name = True
    """AWG:DEF "" takes a generator's trace away. Otherwise it is an error."""
    answers_every_query = True
    """Whether a generator's settings, and the sources of the clock and triggers, can be read."""
    has_sync_cable = True
    """Its In 3 is connected to Out 4 of the other units."""

    def _has_query(self, setting: StoredSetting) -> bool:
        return self.answers_every_query or not _UNPROVEN_QUERY.search(setting.pattern)

    def _identity(self) -> str:
        return "QDevil, QDAC-II, 0, 11-1.14"

    def _power_on(self) -> None:
        self._traces: dict[str, Floats] = {}
        self._lists: dict[int, Floats] = dict.fromkeys(self.ports, np.empty(0))
        self._dc = dict.fromkeys(self.ports, 0.0)
        self._slewing: dict[int, tuple[float, float]] = {}
        """By output: the level that it left, and when it arrives at the new one."""
        self._ranges = dict.fromkeys(self.ports, "HIGH")
        self._armed: set[tuple[int, str]] = set()
        self._endless: set[tuple[int, str]] = set()
        self._phase: object | None = object()
        """Units with the same one take their samples in step. None while it waits for a pulse."""

    def _level(self, port: int) -> float:
        return self._dc[port]

    def _span(self, port: int) -> float:
        return RANGES[self._ranges[port]]

    def _calls(self, call: Call) -> list[Call]:
        """A channel list after the last argument repeats the command for each channel."""
        *others, last = call.command.arguments or ("",)
        if not last.startswith("(") or not call.numbers:
            return [call]
        if (match := _CHANNEL_LIST.fullmatch(last)) is None:
            raise ScpiError(-224)
        runs = [[int(end) for end in run.split(":")] for run in match[1].split(",")]
        ports = [port for run in runs for port in range(run[0], run[-1] + 1)]
        if not ports or not set(ports) <= set(self.ports):
            raise ScpiError(-222)
        command = replace(call.command, arguments=tuple(others))
        return [Call(command, (port,)) for port in ports]

    def _call(self, target: StoredSetting | str, call: Call) -> Reply:
        if (
            isinstance(target, StoredSetting)
            and target.name == "AWG trace"
            and not call.command.is_query
        ):
            name = string(*call.take(1))
            if name not in self._traces and (name or not self.takes_empty_trace_name):
                raise ScpiError(-224, "no such trace")
        return super()._call(target, call)

    def _stored(self, name: str, call: Call) -> None:
        generator, _, key = name.partition(" ")
        if key == "slew" and self.infinite_slew_is_a_number:
            self._put(name, call.port, value=min(self._get(name, call.port), FASTEST_SLEW))
        if generator in GENERATORS:
            self._endless.discard((call.port, generator))
            if key in ("source", "continuous") and self._get(f"{generator} continuous", call.port):
                self._initiate(call.port, generator)

    @handles(f"{SOURCE}[:DC]:VOLTage[:LEVel][:IMMediate][:AMPLitude]")
    def _set_level(self, call: Call) -> None:
        span = self._span(call.port)
        before, after = self._dc[call.port], Number(-span, span).read(*call.take(1))
        self._dc[call.port] = after
        if after != before and (slew := self._get("slew", call.port)) < FASTEST_SLEW:
            arrival = time.monotonic() + abs(after - before) / slew + _LATENCY_S
            self._slewing[call.port] = before, arrival

    @handles(f"{SOURCE}[:DC]:VOLTage[:LEVel][:IMMediate][:AMPLitude]?")
    def _get_level(self, call: Call) -> float:
        if not self.reads_present_output:
            return self._dc[call.port]
        before, arrival = self._slewing.get(call.port, (0.0, 0.0))
        volts = before if time.monotonic() < arrival else self._dc[call.port]
        # Calibration shifts the steps of each output by a part of one.
        step, shift = self._span(call.port) / self.traits.full_scale, call.port % 5 / 5
        return (round(volts / step - shift) + shift) * step

    @handles(f"{SOURCE}:VOLTage:LAST?")
    def _get_last_level(self, call: Call) -> float:
        return self._dc[call.port]

    @handles(f"{SOURCE}[:VOLTage]:RANGe", f"{SOURCE}[:VOLTage]:RANGe?")
    def _range(self, call: Call) -> str:
        if not call.command.is_query:
            # The DAC keeps its code, so the voltage jumps unless it is 0.
            code = self._dc[call.port] / self._span(call.port)
            self._ranges[call.port] = str(choice(*RANGES)(*call.take(1)))
            self._dc[call.port] = code * self._span(call.port)
        return self._ranges[call.port]

    @handles(
        *(f"{SOURCE}:RANGe:{name}:{end}?" for name in RANGES for end in ("MINimum", "MAXimum"))
    )
    def _range_end(self, call: Call) -> float:
        span = RANGES["LOW" if ":LOW:" in call.command.header else "HIGH"]
        return span if call.ends_in("MAXimum") else -span

    @handles("READ#?")
    def _current(self, call: Call) -> float:
        """Report no current, since an electrode draws none."""
        return 0.0

    @handles("TRACe:DEFine")
    def _define(self, call: Call) -> None:
        assert self.traits.memory is not None
        argument, points = call.take(2)
        name = string(argument)
        length = integer(points, self.traits.memory.min_length, self.traits.memory.samples)
        if length % 2 or not 0 < len(name) <= LONGEST_NAME:
            raise ScpiError(-224, f"an even length, and a name of 1 to {LONGEST_NAME} characters")
        if len(self._traces.keys() | {name}) > MOST_TRACES:
            raise ScpiError(-225)
        self._traces[name] = np.zeros(length, "<f4")

    @handles("TRACe:DATA")
    def _fill(self, call: Call) -> None:
        name, *listed = call.take(1, 1 + LONGEST_LIST)
        values = array(call.command.block, listed, "<f4", 1)
        if len(values) != len(self._traces.get(string(name), ())) or not len(values):
            raise ScpiError(-224, "no trace of that name and length")
        self._traces[string(name)] = values

    @handles("TRACe:CATalog?")
    def _catalogue(self, call: Call) -> str:
        return ",".join(map(quoted, self._traces))

    @handles("TRACe:REMove:ALL")
    def _remove(self, call: Call) -> None:
        if any(generator == "AWG" for _, generator in self._armed | self._endless):
            raise ScpiError(-221, "a trace is in use")
        assigned = (string(self._get("AWG trace", port)) for port in self.ports)
        if self.keeps_assigned_traces and any(assigned):
            raise ScpiError(-221, "a trace is assigned")
        self._traces.clear()

    @handles(f"{SOURCE}[:DC]:LIST:VOLTage", f"{SOURCE}[:DC]:LIST:VOLTage:APPend")
    def _set_list(self, call: Call) -> None:
        volts = array(call.command.block, call.take(0, LONGEST_LIST), "<f4", self._span(call.port))
        kept = self._lists[call.port] if call.ends_in("APPend") else np.empty(0)
        if len(kept) + len(volts) > LONGEST_LIST:
            raise ScpiError(-223)
        self._lists[call.port] = np.concatenate([kept, volts])

    @handles(f"{SOURCE}[:DC]:LIST:VOLTage?")
    def _get_list(self, call: Call) -> str:
        return ",".join(f"{volts:.7g}" for volts in self._lists[call.port])

    @handles(f"{SOURCE}[:DC]:LIST:POINts?")
    def _list_length(self, call: Call) -> int:
        return len(self._lists[call.port])

    @handles(*each_generator("NCLeft?"), f"{SOURCE}:LIST:NCLeft?", f"{SOURCE}:SWEep:NCLeft?")
    def _cycles_left(self, call: Call) -> int:
        """0 both when it has finished and when it is armed."""
        return -((call.port, _generator(call)) in self._endless)

    @handles(*each_generator("ABORt"), f"{SOURCE}:ALL:ABORt", "ABORt")
    def _abort(self, call: Call) -> None:
        every = not call.numbers or ":ALL:" in call.command.header
        for port in call.numbers or self.ports:
            for generator in GENERATORS if every else [_generator(call)]:
                self._armed.discard((port, generator))
                self._endless.discard((port, generator))
                self._put(f"{generator} continuous", port, value=0)

    @handles(*each_generator("INITiate[:IMMediate]"))
    def _initiate_once(self, call: Call) -> None:
        self._initiate(call.port, _generator(call))

    def _initiate(self, port: int, generator: str) -> None:
        if generator == "AWG" and string(self._get("AWG trace", port)) not in self._traces:
            raise ScpiError(-221, "the generator has no trace")
        self._armed.add((port, generator))
        self._announce(self._trigger("IMM"))

    @property
    def _others(self) -> list["EmulatedQdac"]:
        return [unit for unit in self.rack if isinstance(unit, EmulatedQdac) and unit is not self]

    @handles("SYSTem:CLOCk:SYNChronize")
    def _await_sync_pulse(self, call: Call) -> None:
        call.take(0)
        self._phase = None

    @handles("OUTPut:SYNChronize:SIGNal")
    def _send_sync_pulse(self, call: Call) -> None:
        call.take(0)
        phase = object()
        for unit in [self, *(unit for unit in self._others if unit.has_sync_cable)]:
            unit._phase = unit._phase or phase

    def _clock_faults(self) -> list[str]:
        if self._phase is None:
            return ["SYST:CLOC:SYNC and no pulse after it"]
        follows = self._get("clock") == "EXT"
        leaders = [u for u in self._others if u._get("sends clock") and u._get("clock") == "INT"]
        if follows and leaders and all(unit._phase is not self._phase for unit in leaders):
            return ["SYST:CLOC:SOUR EXT, out of step with its leader"]
        return []

    @handles("*TRG")
    def _bus_trigger(self, call: Call) -> None:
        self._announce(self._trigger("BUS"))

    @handles("TINT[:SIGNal]")
    def _internal_trigger(self, call: Call) -> None:
        source = f"INT{integer(call.take(1)[0], 1, 14)}"
        self._announce(self._trigger(source))
        for unit in self._others:
            if self._pulses(4, source) and unit.has_sync_cable:
                unit._announce(unit._trigger("EXT3"))

    def _pulses(self, output: int, source: str) -> bool:
        """Whether a trigger output sends a plain pulse at once, upon the trigger `source`."""
        settings = [self._get(f"trigger {key}", output) for key in ("output", "polarity", "delay")]
        return settings == [source, "NORM", 0]

    def _external_trigger(self) -> PlayedOutputs | None:
        return self._trigger("EXT1")

    def _trigger(self, source: str) -> PlayedOutputs | None:
        traces: dict[int, Trace] = {}
        started = []
        for port, generator in sorted(self._armed):
            if self._get(f"{generator} source", port) != source:
                continue
            again, count = (
                self._get(f"{generator} {key}", port) for key in ("continuous", "count")
            )
            if not again or source == "IMM":
                self._armed.discard((port, generator))
            if generator not in ("AWG", "DC"):
                started.append((port, generator))
            if count < 0 or (again and source == "IMM"):
                self._endless.add((port, generator))
            elif count and (trace := self._play(port, generator, count)):
                traces[port] = trace
        playback = self._playback(US, traces, self._pulses(1, source))
        added = [f"SOUR{port}:{generator}:INIT" for port, generator in started if port in traces]
        added += self._clock_faults()
        return playback and replace(playback, spoilers=(*playback.spoilers, *added))

    def _play(self, port: int, generator: str, count: int) -> Trace:
        span = self._span(port)
        if generator == "AWG":
            values = self._traces.get(string(self._get("AWG trace", port)), np.zeros(1))
            added = values.astype(float) * self._get("AWG scale", port) + self._get(
                "AWG offset", port
            )
            return [(np.clip(self._dc[port] + added, -span, span), count)]  # with no error
        if generator == "DC" and self._get("mode", port) == "LIST" and len(self._lists[port]):
            volts = self._lists[port][:: 1 if self._get("direction", port) == "UP" else -1]
            self._dc[port], dwell = float(volts[-1]), round(self._get("dwell", port) / US)
            return [(level, dwell) for level in volts[:, None]] * min(
                count, LONGEST_LIST // len(volts)
            )
        return []


def _generator(call: Call) -> str:
    """The generator that a header names. Lists and sweeps belong to the DC generator."""
    return keyword(call.command.header.split(":")[2], *GENERATORS.values()) or "DC"
