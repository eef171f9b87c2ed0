"""Keysight 33500B and 33600A. Each output plays a sequence that rests on its first step.

An upload sets the load, unit, polarity, gating, modulation, sum, burst, sweep, tracking, coupling,
combining, phase, filter, trigger, Sync and reference clock. It refuses voltage limits that the
waveform would break, or that were set for a finite load. Those guard a chip, and so stay on.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain
from math import isclose

import numpy as np

from trapctl.errors import DeviceError, UnreachableError
from trapctl.hardware.sequencing import Memory
from trapctl_drivers.visa.driver import Driver, OutputColumn, Part
from trapctl_drivers.visa.glide import SettingChange
from trapctl_drivers.visa.link import Tally
from trapctl_drivers.visa.settings import Setting, apply, correct, first_unmet, level
from trapctl_drivers.visa.trueform_scale import FULL_AMPLITUDE, FULL_WORD, LEAST_AMPLITUDE, Scale
from trapctl_drivers.visa.trueform_sequence import OutputSequence

FULL_PEAK_TO_PEAK = (1, 2)
"""What DATA:ATTR:PTP? may answer for data that fill the code range."""
_HOLDING_RATE = 1e6
"""Samples a second on an output that does not move. Any rate that every model has will do."""
_MODES = ("AM", "FM", "PM", "FSK", "BPSK", "PWM", "SUM", "BURS", "SWE")
"""Each of these, if it is on, changes what an output plays."""
_LIMIT_TOLERANCE = 1e-3
"""The instrument states its limits to four digits."""


class Trueform(Driver):
    """The driver of a Keysight 33500B or 33600A."""

    idle_output = "the first sample, held by a sequence step that waits for the trigger"
    level_node = "VOLT:OFFS"

    def size(self, part: Part) -> int:
        return sum(sequence.size for sequence in self._sequences(part))

    def must_drop(self, part: Part) -> bool:
        live = [track for track in part.tracks if self._is_on(track)]
        return not all(self._is_steady(part, track) for track in live)

    def present_volts(self, track: OutputColumn) -> float:
        return self.link.ask_number(f"SOUR{track.port}:VOLT:OFFS?") if self._is_on(track) else 0.0

    def stage(self, part: Part, tally: Tally) -> None:
        """Send nothing yet, since loading samples while an output is on can send it to 10 V."""

    def way_down(self, part: Part) -> list[SettingChange]:
        correct(self.link, self._uncoupled())
        moves = []
        for track in filter(self._is_on, part.tracks):
            correct(self.link, _units(track))
            # If the amplitude spans only the data, a sample can lie far outside it. The largest
            # amplitude is then smaller in proportion, which bounds how far.
            reach = FULL_AMPLITUDE / max(self._limit(track, "MAX"), LEAST_AMPLITUDE)
            least = min(self.link.ask_number(f"SOUR{track.port}:VOLT?"), LEAST_AMPLITUDE)
            moves += self._scaling(track, least, 0.0, reach)
        return moves

    def install(self, part: Part, tally: Tally) -> None:
        fresh = [t for t in part.tracks if not (self._is_on(t) and self._is_steady(part, t))]
        correct(self.link, self._uncoupled())
        self.link.send(*(f"OUTP{track.port} OFF" for track in fresh))
        for track in fresh:
            source, scale = f"SOUR{track.port}", self._scale(part, track)
            correct(self.link, self._plain(track))
            # Other data may not allow the present amplitude, so that comes down first.
            self.link.send(f"{source}:VOLT:RANG:AUTO ON", f"{source}:FUNC DC")
            self.link.send(f"{source}:VOLT {LEAST_AMPLITUDE}", f"{source}:VOLT:OFFS 0")
            self.link.send(f"TRIG{track.port}:SOUR BUS")
            if scale.needs_samples:
                self._load(OutputSequence(part, scale), tally)
            correct(self.link, self._function(part, track))
            self._check_amplitudes(scale)
            # Try the levels while the output is off, and keep their range, whose relays glitch.
            apply(self.link, self._level_settings(part, track))
            least = min(self._amplitude(part, track), LEAST_AMPLITUDE)
            self.link.send(f"{source}:VOLT:RANG:AUTO OFF")
            self.link.send(f"{source}:VOLT {least}", f"{source}:VOLT:OFFS 0")
        correct(self.link, self._rack_settings(part))
        if flaw := self._flaw(part):
            raise DeviceError(f"the upload did not arrive whole: {flaw}.")

    def way_up(self, part: Part) -> list[SettingChange]:
        self.link.send(*(f"OUTP{track.port} ON" for track in part.tracks))
        moves = []
        for track in part.tracks:
            offset = self._scale(part, track).offset
            moves += self._scaling(track, self._amplitude(part, track), offset)
        return moves

    def difference(self, part: Part, *, read_back: bool) -> str | None:
        outputs = [Setting(f"OUTP{track.port}", True) for track in part.tracks]
        levels = (setting for t in part.tracks for setting in self._level_settings(part, t))
        return first_unmet(self.link, outputs) or self._flaw(part) or first_unmet(self.link, levels)

    def arm(self, part: Part) -> None:
        if any(self._scale(part, track).is_fixed for track in part.playing):
            self.link.send("ABOR")  # The sequences start again at the step that waits.
        source = "BUS" if self.role.leads else "EXT"
        self.link.send(*(f"TRIG{track.port}:SOUR {source}" for track in part.playing))

    def fire(self) -> None:
        self.link.send("*TRG")

    def disarm(self, ports: Collection[int]) -> None:
        for port in ports:
            if Setting(f"TRIG{port}:SOUR", "EXT").is_met(self.link):
                self.link.send(f"TRIG{port}:SOUR BUS")

    def _fastest(self, tracks: Sequence[OutputColumn]) -> float:
        return self.link.ask_number(f"SOUR{tracks[0].port}:FUNC:ARB:SRAT? MAX")

    def _memory(self, tracks: Sequence[OutputColumn]) -> Memory:
        # What is free now is a lower bound, since all that is loaded will be cleared.
        memory = super()._memory(tracks)
        free = min(self.link.ask_number(f"SOUR{t.port}:DATA:VOL:FREE?") for t in tracks)
        return replace(memory, samples=max(memory.samples, int(free) - 2 * memory.page))

    def _check_part(self, part: Part) -> None:
        """Refuse a waveform beyond the instrument's own limits, which guard a chip and stay on."""
        for track in part.tracks:
            if (guard := self._guard(track)) is None:
                continue
            name = f"the voltage limits of output {track.port} (SOUR{track.port}:VOLT:LIM)"
            if not Setting(f"OUTP{track.port}:LOAD", "INF").is_met(self.link):
                raise UnreachableError(
                    f"{name} are on, and were set for a load that an electrode is not. "
                    "Switch them off, or set them again with the load at high impedance."
                )
            scale = self._scale(part, track)
            low = min(scale.offset - scale.amplitude / 2, -LEAST_AMPLITUDE / 2)
            high = max(scale.offset + scale.amplitude / 2, LEAST_AMPLITUDE / 2)
            if low < guard[0] or high > guard[1]:
                raise UnreachableError(
                    f"{name} allow {guard[0]:g} to {guard[1]:g} V, but electrode "
                    f"{track.line.output.name} needs {low:.4g} to {high:.4g} V from it, counting "
                    "the way up from 0 V. Widen them, or switch them off."
                )

    def _scale(self, part: Part, track: OutputColumn) -> Scale:
        """Fixed levels, unless the setup says otherwise or they would cost the lab something."""
        span, is_fixed = self._span(track), self.instrument.fixed_levels
        if is_fixed is None:
            low, high = self._guard(track) or (-span, span)
            is_fixed = (
                # Voltages that only stand still can change without a drop, by the offset.
                bool(part.codes.largest_steps.any())
                # A pulse sequencer expects a play at every pulse, without arming in between.
                and not (track.plays and self.role.started_from_outside)
                and low <= -span
                and span <= high
            )
        return Scale.fixed(track, span) if is_fixed else Scale.fitted(part, track)

    def _sequences(self, part: Part) -> list[OutputSequence]:
        scales = (self._scale(part, track) for track in part.tracks)
        return [OutputSequence(part, scale) for scale in scales if scale.needs_samples]

    def _guard(self, track: OutputColumn) -> tuple[float, float] | None:
        """The lowest and highest voltage that the instrument's own limits allow, if they are on."""
        limit = f"SOUR{track.port}:VOLT:LIM"
        if Setting(f"{limit}:STAT", False).is_met(self.link):
            return None
        return self.link.ask_number(f"{limit}:LOW?"), self.link.ask_number(f"{limit}:HIGH?")

    def _limit(self, track: OutputColumn, end: str) -> float:
        """The least ("MIN") or largest ("MAX") amplitude, with the present data and offset."""
        return self.link.ask_number(f"SOUR{track.port}:VOLT? {end}")

    def _check_amplitudes(self, scale: Scale) -> None:
        """Check how the samples were understood, by the amplitude's limits at an offset of 0."""
        if scale.swing == 0:
            return
        track = scale.track
        low, high = self._guard(track) or (-np.inf, np.inf)
        room = min(FULL_AMPLITUDE, -2 * low, 2 * high)
        largest = self._limit(track, "MAX")
        has_room = largest >= room * (1 - _LIMIT_TOLERANCE)
        if not scale.is_faint:
            if not has_room:
                raise DeviceError(
                    f"output {track.port} allows an amplitude of {largest:g} V, and not "
                    f"{room:g} V, for data that fill its range. Its voltages cannot be trusted."
                )
            return
        spans_words = has_room and room > FULL_AMPLITUDE * scale.swing / scale.amplitude
        reaches_swing = isclose(self._limit(track, "MIN"), scale.swing, rel_tol=_LIMIT_TOLERANCE)
        if not (spans_words or reaches_swing):
            raise DeviceError(
                f"electrode {track.line.output.name} moves by {1e3 * scale.swing:.2g} mV, less "
                f"than the least amplitude of output {track.port}. Give its channel "
                "static = true, and compile again."
            )

    def _amplitude(self, part: Part, track: OutputColumn) -> float:
        """The amplitude to set.

        A very small swing is scaled for the instrument's least amplitude.
        """
        scale = self._scale(part, track)
        return self._limit(track, "MIN") if scale.is_faint else scale.amplitude

    def _level_settings(self, part: Part, track: OutputColumn) -> list[Setting]:
        header = f"SOUR{track.port}:VOLT"
        return [
            level(f"{header}:OFFS", self._scale(part, track).offset),
            level(header, self._amplitude(part, track)),
        ]

    def _is_on(self, track: OutputColumn) -> bool:
        return self.link.ask_number(f"OUTP{track.port}?") != 0

    def _is_steady(self, part: Part, track: OutputColumn) -> bool:
        """Whether a bare offset follows a bare offset, so that the output can stay on."""
        bare = [*self._plain(track), Setting(f"SOUR{track.port}:FUNC", "DC")]
        return not self._scale(part, track).needs_samples and first_unmet(self.link, bare) is None

    def _load(self, sequence: OutputSequence, tally: Tally) -> None:
        data = f"SOUR{sequence.scale.track.port}:DATA"
        self.link.send("FORM:BORD SWAP", f"{data}:VOL:CLE")
        for name, words in sequence.blocks():
            self.link.send_block(f"{data}:ARB:DAC {name},", words.nbytes, [words.tobytes()], tally)
        text = sequence.text().encode()
        self.link.send_block(f"{data}:SEQ ", len(text), [text], lambda _: None)

    def _uncoupled(self) -> list[Setting]:
        """Settings under which a change of one output leaves the other alone. They move neither."""
        if self.instrument.traits.outputs == 1:
            return []
        couplings = ("TRAC", "VOLT:COUP:STAT", "FREQ:COUP:STAT", "RATE:COUP:STAT")
        return [Setting(f"SOUR{port}:{name}", False) for name in couplings for port in (1, 2)]

    def _plain(self, track: OutputColumn) -> list[Setting]:
        """An output that puts out its function and nothing else."""
        source = f"SOUR{track.port}"
        settings = [
            *_units(track),
            Setting(f"OUTP{track.port}:POL", "NORM"),
            Setting(f"OUTP{track.port}:MODE", "NORM"),
            *(Setting(f"{source}:{mode}:STAT", False) for mode in _MODES),
            Setting(f"{source}:FREQ:MODE", "CW"),
        ]
        if self.instrument.traits.outputs > 1:
            settings.append(Setting(f"{source}:COMB:FEED", "NONE"))
        return settings

    def _function(self, part: Part, track: OutputColumn) -> list[Setting]:
        source, trigger = f"SOUR{track.port}", f"TRIG{track.port}"
        scale = self._scale(part, track)
        if not scale.needs_samples:
            return [Setting(f"{source}:FUNC", "DC")]
        return [
            Setting(f"{source}:PHAS", 0),
            Setting(f"{source}:FUNC:ARB", f'"{OutputSequence(part, scale).name}"'),
            Setting(f"{source}:FUNC", "ARB"),
            Setting(f"{source}:FUNC:ARB:ADV", "SRAT"),
            Setting(
                f"{source}:FUNC:ARB:SRAT", 1 / part.codes.tick if track.plays else _HOLDING_RATE
            ),
            Setting(f"{source}:FUNC:ARB:FILT", "OFF"),
            Setting(f"{trigger}:DEL", 0),
            Setting(f"{trigger}:SLOP", "POS"),
            Setting(f"INIT{track.port}:CONT", True),
        ]

    def _rack_settings(self, part: Part) -> list[Setting]:
        if not part.playing:
            return []
        settings = [
            # Otherwise it would silently go over to its own clock if the cable came loose.
            Setting("ROSC:SOUR:AUTO", False),
            Setting("ROSC:SOUR", "EXT" if self.role.external_clock else "INT"),
            # Otherwise Ext Trig would be an output, and would drive the trigger line of the rack.
            Setting("OUTP:TRIG", False),
        ]
        if self.role.has_followers:
            port = part.playing[0].port
            settings += [
                Setting(f"OUTP{port}:SYNC:MODE", "MARK"),
                Setting(f"OUTP{port}:SYNC:POL", "NORM"),
                Setting("OUTP:SYNC:SOUR", f"CH{port}"),
                Setting("OUTP:SYNC", True),
            ]
        return settings

    def _flaw(self, part: Part) -> str | None:
        settings = self._uncoupled() + self._rack_settings(part)
        for track in part.tracks:
            settings += self._plain(track) + self._function(part, track)
        flaws = chain(
            map(self._trigger_flaw, part.playing), map(self._data_flaw, self._sequences(part))
        )
        return first_unmet(self.link, settings) or next(filter(None, flaws), None)

    def _trigger_flaw(self, track: OutputColumn) -> str | None:
        query = f"TRIG{track.port}:SOUR?"
        source = self.link.ask(query).upper()
        if source.startswith(("BUS", "EXT")):
            return None
        return f"{query} gives {source[:20]}, so output {track.port} plays by itself"

    def _data_flaw(self, sequence: OutputSequence) -> str | None:
        """Compare the count, the mean and the range of the samples, which cannot be read back."""
        track = sequence.scale.track
        data = f"SOUR{track.port}:DATA"
        loaded = {name.upper() for name in self.link.ask_names(f"{data}:VOL:CAT?")}
        for name, words in sequence.blocks():
            if name not in loaded:
                return f"output {track.port} lacks the block {name}"
            count, mean, spread = (
                self.link.ask_number(f"{data}:ATTR:{what}? {name}")
                for what in ("POIN", "AVER", "PTP")
            )
            values = words / FULL_WORD
            spreads = np.ptp(values) / 2 * np.array(FULL_PEAK_TO_PEAK)
            errors = abs(mean - values.mean()), np.abs(spread - spreads).min()
            if count != len(words) or not all(error < 0.25 / FULL_WORD for error in errors):
                return f"the block {name} on output {track.port} holds other samples"
        return None


def _units(track: OutputColumn) -> list[Setting]:
    """Settings that say what the voltages mean. For a 50 Ω load they would mean half as much."""
    # In this order, since dBm conflicts with an open circuit.
    return [Setting(f"SOUR{track.port}:VOLT:UNIT", "VPP"), Setting(f"OUTP{track.port}:LOAD", "INF")]
