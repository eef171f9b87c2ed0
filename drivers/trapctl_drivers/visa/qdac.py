"""QDevil QDAC-II. The DC generator holds the idle level, and the AWG generator adds the rest.

An upload sets the range, mode, slew limits, the other generators and their triggers, the trigger
output and the clock. Unless a channel is static, it sets its filter and current range too. It
refuses a trace that is armed or playing on an output outside the setup.

The maker's driver reads back none of a generator's settings, so those queries may not exist. What
cannot be read is sent again at the end of each upload, and before each play.
"""

import time
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from trapctl.errors import DeviceError, UnreachableError, located
from trapctl_drivers.visa.driver import Driver, OutputColumn, Part, samples
from trapctl_drivers.visa.glide import SettingChange
from trapctl_drivers.visa.link import RefusedError, Tally
from trapctl_drivers.visa.settings import Setting, apply, correct, first_unmet, level, unproven

SERIAL_BAUD = 921_600
MOST_TRACES = 24
LONGEST_TRACE_S = 6.3
LEVEL_TOLERANCE = 1e-4
"""How far in volts an output may read off its level. VOLT? gives the DAC's calibrated step."""
SLEW_RANGE = (0.01, 2e7)
"""The lowest and the highest slew limit that an output takes, in V/s."""
_OTHER_GENERATORS = ("SINE", "SQU", "TRI", "LIST", "SWE")
_SLOWEST_BEHIND_DC_FILTER = 40.0
"""The lowest slew limit, in V/s, that an output takes while its filter is set to DC."""
_SPARE_TRIGGER = 14
"""The last of the internal triggers, which other programs are least likely to use."""


class Qdac(Driver):
    """The driver of a QDAC-II."""

    idle_output = "the level of the DC generator"
    level_node = "VOLT"

    def size(self, part: Part) -> int:
        return 4 * len(part.playing) * sum(step.block.length for step in part.steps)

    def must_drop(self, part: Part) -> bool:
        return any(map(self._must_drop, part.tracks))

    def present_volts(self, track: OutputColumn) -> float:
        return self.link.ask_number(f"SOUR{track.port}:VOLT?")

    def check_loadable(self, part: Part) -> None:
        ours = {track.port for track in part.tracks}
        for port in self._all_ports if part.playing else ():
            if port not in ours and self.link.ask_number(f"SOUR{port}:AWG:NCL?"):
                raise UnreachableError(
                    f"output {port}, which is not in the setup, is playing a trace, and an upload "
                    f"has to clear all traces. Stop it first (SOUR{port}:AWG:ABOR)."
                )

    def stage(self, part: Part, tally: Tally) -> None:
        if not part.playing:
            return
        kept = self._clear_traces()
        if len(kept | {_trace(part, track) for track in part.playing}) > MOST_TRACES:
            raise DeviceError(
                f"it refuses to clear its {len(kept)} traces (TRAC:REM:ALL), and has no room for "
                f"{len(part.playing)} more. Switch it off and on, which takes its outputs to 0 V."
            )
        block = part.steps[0].block
        for track in part.playing:
            name, scale = _trace(part, track), track.volts(1) / self.instrument.span
            values = samples(block, track, scale, "<f4", shift=_middle(part, track))
            if name not in kept:
                self.link.send(f'TRAC:DEF "{name}",{block.length}')
            self.link.send_block(f'TRAC:DATA "{name}",', 4 * block.length, values, tally)

    def synchronise(self, rack: Mapping[Driver, Part]) -> None:
        """One QDAC-II gives its clock to the others, with the commands of the maker's driver."""
        units = [unit for unit, part in rack.items() if isinstance(unit, Qdac) and part.playing]
        if self is not min(units, key=lambda unit: unit.role.external_clock, default=None):
            return
        correct(self.link, self._clock_source())
        followers = [unit for unit in units if unit is not self]
        if followers or self.role.has_followers:
            self.link.send("SYST:CLOC:SEND ON")
        for unit in followers:
            with located(f"its follower {unit.instrument.name}"):
                if unit.role.external_clock:
                    unit._check_cable_from(self, rack[unit])
                apply(unit.link, unit._clock_source())
        # A follower waits from this command until the pulse, so nothing is left to refuse now.
        if locked := [unit for unit in followers if unit.role.external_clock]:
            for unit in (*locked, self):
                unit.link.send("SYST:CLOC:SYNC")
            self.link.send("OUTP:SYNC:SIGN")

    def way_down(self, part: Part) -> list[SettingChange]:
        return [self._move(part, track, 0.0) for track in filter(self._must_drop, part.tracks)]

    def install(self, part: Part, tally: Tally) -> None:
        for track in part.tracks:
            if first_unmet(self.link, self._relays(track)):
                # A relay makes the output jump, unless that has arrived at 0 V.
                self._wait_for([self._output(track, 0.0)])
                correct(self.link, self._relays(track))
            if track.plays:
                self.link.send(f"SOUR{track.port}:AWG:TRIG:SOUR HOLD")
                apply(self.link, self._generator(part, track))
        apply(self.link, self._trigger_output(part))

    def way_up(self, part: Part) -> list[SettingChange]:
        return [self._move(part, track, part.idle_volts(track)) for track in part.tracks]

    def settle(self, part: Part) -> None:
        """Send the idle voltages and wait for them.

        Levels a few steps apart would read the same.
        """
        outputs = [self._output(track, part.idle_volts(track)) for track in part.tracks]
        apply(self.link, outputs)
        self._wait_for(outputs)
        self._send_unreadable(part)

    def difference(self, part: Part, *, read_back: bool) -> str | None:
        """Compare the settings and the traces' names, since their samples cannot be read back."""
        traces = self.link.ask_names("TRAC:CAT?")
        settings = self._triggered(part) + (self._clock_source() if part.playing else [])
        for track in part.tracks:
            if self._is_busy(track):
                return f"another generator is running on output {track.port}"
            if track.plays and _trace(part, track) not in traces:
                return f"the trace of output {track.port} is missing"
            settings += [
                *self._relays(track),
                Setting(f"SOUR{track.port}:VOLT:MODE", "FIX"),
                # An output that has only just been told to slew away still reads right.
                *(self._output(track, part.idle_volts(track), node) for node in ("", ":LAST")),
            ]
        return first_unmet(self.link, settings)

    def arm(self, part: Part) -> None:
        self._send_unreadable(part)
        source = "INT1" if self.role.leads else "EXT1"
        for track in part.playing:
            generator = f"SOUR{track.port}:AWG"
            self.link.send(f"{generator}:TRIG:SOUR {source}", f"{generator}:INIT")

    def fire(self) -> None:
        self.link.send("TINT 1")

    def disarm(self, ports: Collection[int]) -> None:
        deadline = time.monotonic() + LONGEST_TRACE_S
        for generator in (f"SOUR{port}:AWG" for port in ports):
            # Aborting a trace that is playing would be a jump.
            while (left := self.link.ask_number(f"{generator}:NCL?")) == 1:
                if time.monotonic() > deadline:
                    break
                time.sleep(0.002)
            if left == 0:
                self.link.send(f"{generator}:INIT:CONT OFF", f"{generator}:ABOR")

    def _check_part(self, part: Part) -> None:
        """Refuse voltages beyond an output's range, which the instrument would silently clip."""
        for track in part.tracks:
            limit = f"SOUR{track.port}:RANG:{self._range}"
            least, most = (self.link.ask_number(f"{limit}:{end}?") for end in ("MIN", "MAX"))
            low, high = part.extreme_volts(track)
            if low < least or high > most:
                raise UnreachableError(
                    f"electrode {track.line.output.name} needs {low:.6g} to {high:.6g} V from "
                    f"output {track.port}, which reaches {least:.6g} to {most:.6g} V. "
                    "Narrow min_v and max_v under [limits], and compile again."
                )

    def _check_cable_from(self, leader: "Qdac", part: Part) -> None:
        """Have the leader's Out 4 start an endless trace here, at a scale of 0, through In 3."""
        track = part.playing[0]
        generator = f"SOUR{track.port}:AWG"
        apply(self.link, self._generator(part, track))
        try:
            silent = ("SCAL 0", "OFFS 0", "COUN -1", "TRIG:SOUR EXT3", "INIT")
            self.link.send(*(f"{generator}:{command}" for command in silent))
            leader.link.send("OUTP:TRIG4:POL NORM", "OUTP:TRIG4:DEL 0")
            leader.link.send(f"OUTP:TRIG4:SOUR INT{_SPARE_TRIGGER}", f"TINT {_SPARE_TRIGGER}")
            has_started = self.link.ask_number(f"{generator}:NCL?") != 0
        finally:
            self.link.send(f"{generator}:ABOR", f"{generator}:TRIG:SOUR HOLD")
        apply(self.link, self._generator(part, track))
        if not has_started:
            raise DeviceError(
                f"no pulse from Out 4 of {leader.instrument.name} reaches its In 3, so their "
                "clocks cannot be brought into step. Connect the two, and leave the cable in place."
            )

    def _send_unreadable(self, part: Part) -> None:
        apply(self.link, (one for one in self._triggered(part) if not one.is_readable(self.link)))

    @property
    def _all_ports(self) -> range:
        return range(1, self.instrument.traits.outputs + 1)

    def _clear_traces(self) -> set[str]:
        """Remove all traces, as there is no command for one, and give the names of any that stay.

        One lab's driver says that traces stay while one is assigned, and tries an empty name.
        """
        generators = [f"SOUR{port}:AWG" for port in self._all_ports]
        for generator in generators:
            self.link.send_together([f"{generator}:INIT:CONT OFF", f"{generator}:ABOR"])
        try:
            self.link.send("TRAC:REM:ALL")
        except RefusedError:
            with suppress(RefusedError):
                self.link.send(*(f'{generator}:DEF ""' for generator in generators), "TRAC:REM:ALL")
        return set(self.link.ask_names("TRAC:CAT?"))

    def _output(self, track: OutputColumn, volts: float, node: str = "") -> Setting:
        return Setting(f"SOUR{track.port}:VOLT{node}", volts, tolerance=LEVEL_TOLERANCE)

    def _wait_for(self, outputs: Iterable[Setting]) -> None:
        """Wait until the `outputs` have slewed to their settings."""
        deadline = time.monotonic() + self.link.timeout
        for output in outputs:
            while unmet := first_unmet(self.link, [output]):
                if time.monotonic() > deadline:
                    raise DeviceError(f"an output does not settle: {unmet}.")
                time.sleep(0.002)

    @property
    def _range(self) -> str:
        return "HIGH" if self.instrument.span == self.instrument.traits.spans[-1] else "LOW"

    def _relays(self, track: OutputColumn) -> list[Setting]:
        """The settings that switch relays.

        A static channel keeps its user's filter and current range.
        """
        settings = [Setting(f"SOUR{track.port}:RANG", self._range)]
        if not track.line.static:
            # The low current range narrows the bandwidth too.
            settings += [
                Setting(f"SOUR{track.port}:FILT", "HIGH"),
                Setting(f"SENS{track.port}:RANG", "HIGH"),
            ]
        return settings

    def _is_busy(self, track: OutputColumn) -> bool:
        cycles = (f"SOUR{track.port}:{name}:NCL?" for name in ("AWG", *_OTHER_GENERATORS))
        return any(map(self.link.ask_number, cycles))

    def _must_drop(self, track: OutputColumn) -> bool:
        switches = first_unmet(self.link, self._relays(track)) is not None
        is_live = not self._output(track, 0.0).is_met(self.link)
        return self._is_busy(track) or (switches and is_live)

    def _move(self, part: Part, track: OutputColumn, volts: float) -> SettingChange:
        """Hand the output to the DC generator, whose own slew limit smooths the steps."""
        source = f"SOUR{track.port}"
        slew = part.limits.idle_slew_v_per_s / track.at_electrode(1.0)
        if Setting(f"{source}:FILT", "DC").is_met(self.link):
            slew = max(slew, _SLOWEST_BEHIND_DC_FILTER)
        correct(self.link, _ignoring_triggers(track, "DC", "SINE", "SQU", "TRI", "AWG"))
        self.link.send(f"{source}:ALL:ABOR", f"{source}:VOLT:MODE FIX")
        self.link.send(f"{source}:VOLT:SLEW {min(max(slew, SLEW_RANGE[0]), SLEW_RANGE[1])}")
        now = self.present_volts(track)
        return SettingChange(f"{source}:VOLT", now, volts, track.at_electrode(volts - now))

    def _generator(self, part: Part, track: OutputColumn) -> list[Setting]:
        generator = f"SOUR{track.port}:AWG"
        offset = track.volts(_middle(part, track)) - part.idle_volts(track)
        return unproven(
            Setting(f"{generator}:INIT:CONT", False),
            Setting(f"{generator}:DEF", f'"{_trace(part, track)}"'),
            Setting(f"{generator}:SCAL", self.instrument.span),
            level(f"{generator}:OFFS", offset),
            Setting(f"{generator}:SLEW", "INF", infinity=SLEW_RANGE[1]),
            Setting(f"{generator}:COUN", 1),
            Setting(f"{generator}:DEL", 0),
        )

    def _triggered(self, part: Part) -> list[Setting]:
        """All the settings that decide what a trigger does."""
        settings = self._trigger_output(part)
        for track in part.tracks:
            settings += _ignoring_triggers(track, "DC", "SINE", "SQU", "TRI")
            settings += (
                self._generator(part, track) if track.plays else _ignoring_triggers(track, "AWG")
            )
        return settings

    def _trigger_output(self, part: Part) -> list[Setting]:
        if not (part.playing and self.role.has_followers):
            return []
        return [
            *unproven(Setting("OUTP:TRIG1:SOUR", "INT1")),
            Setting("OUTP:TRIG1:POL", "NORM"),
            Setting("OUTP:TRIG1:DEL", 0),
        ]

    def _clock_source(self) -> list[Setting]:
        return unproven(Setting("SYST:CLOC:SOUR", "EXT" if self.role.external_clock else "INT"))


def _ignoring_triggers(track: OutputColumn, *generators: str) -> list[Setting]:
    """Settings that keep these `generators` of an output from starting at a trigger.

    All generators of an output add up, and one that is armed does not show as running.
    """
    return unproven(*(Setting(f"SOUR{track.port}:{name}:TRIG:SOUR", "HOLD") for name in generators))


def _trace(part: Part, track: OutputColumn) -> str:
    """The name of an output's trace, which may have at most 15 characters."""
    return f"t{part.tag[:11].lower()}_{track.port}"


def _middle(part: Part, track: OutputColumn) -> int:
    """The code that a trace counts from, which keeps its values within ±1."""
    return int(part.codes.extremes[:, track.column].sum()) // 2
