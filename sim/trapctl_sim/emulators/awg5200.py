"""An emulated Tektronix AWG5200 with the sequencer and high-voltage options."""

from math import inf

from trapctl.arrays import Floats
from trapctl_sim.emulators.instrument import PlayedOutputs, Trace
from trapctl_sim.emulators.playlists import SHORTEST, EmulatedStep, Playlist, Playlists
from trapctl_sim.emulators.scpi import ScpiError
from trapctl_sim.emulators.tree import Call, StoredSetting, handles
from trapctl_sim.emulators.values import Number, choice, integer, quoted, string, switch, text

AMPLITUDES = {"DCHB": (0.025, 0.75), "DCHV": (0.01, 5.0)}
"""Volts from peak to peak, by output path."""
_LEVEL = "[SOURce#]:VOLTage[:LEVel][:IMMediate]"
_TRIGGERS = choice("ATRigger", "BTRigger", "ITRigger")
_MODES = choice("CONTinuous", "TRIGgered", "TCONtinuous", "GATed")
_FLAGS = choice("AFLag", "BFLag", "CFLag", "DFLag")
_OFF = (0,)


class EmulatedAwg5200(Playlists):
    """All outputs that play a sequence follow the steps of the first of them."""

    STORED = (
        StoredSetting("OUTPut#[:STATe]", switch, 0, "on"),
        StoredSetting("OUTPut#:PATH", choice(*AMPLITUDES), "DCHB", "path"),
        StoredSetting(
            "OUTPut#:WVALue[:ANALog][:STATe]", choice("FIRSt", "ZERO"), "ZERO", "waiting"
        ),
        StoredSetting("OUTPut#:SVALue[:ANALog][:STATe]", choice("OFF", "ZERO"), "ZERO"),
        StoredSetting(f"{_LEVEL}[:AMPLitude]", Number(0.01, 5), 0.5, "amplitude"),
        StoredSetting(f"{_LEVEL}:OFFSet", Number(-2, 2), 0.0, "offset"),
        StoredSetting("[SOURce#]:DAC:RESolution", Number(12, 16, whole=True), 16, neutral=(16,)),
        StoredSetting("[SOURce#]:DMODe", choice("NRZ", "MIX", "RZ"), "NRZ", neutral=("NRZ",)),
        StoredSetting("[SOURce#]:DDR", switch, 0, neutral=_OFF),
        StoredSetting("[SOURce#]:SKEW", Number(-2e-9, 2e-9), 0.0, neutral=(0.0,)),
        StoredSetting("[SOURce]:RCCouple", switch, 0, "run modes coupled"),
        StoredSetting("OUTPut:OFF", switch, 0, "all off"),
        StoredSetting("AUXoutput@:SOURce", _FLAGS, "AFL", "flag"),
        StoredSetting("AUXoutput@:SOURce:CMAPping", Number(1, 8, whole=True), 1, "flag output"),
        StoredSetting("TRIGger:SOURce", choice("EXTernal", "INTernal"), "EXT", neutral=("EXT",)),
        StoredSetting("TRIGger:SLOPe", choice("POSitive", "NEGative"), "POS", neutral=("POS",)),
        StoredSetting("SYNChronize:ENABle", switch, 0, neutral=_OFF),
        StoredSetting("CLOCk:JITTer", switch, 0, neutral=_OFF),
        StoredSetting("[SOURce#]:RMODe", _MODES, "CONT", "mode"),
        StoredSetting("[SOURce#]:TINPut", _TRIGGERS, "ATR", "input"),
        StoredSetting("CLOCk:SRATe", Number(298, 2.5e9), 2.5e9, "rate"),
        StoredSetting("CLOCk:SOURce", choice("INTernal", "EFIXed", "EVARiable", "EXTernal"), "INT"),
        StoredSetting("INSTrument:MODE", choice("AWG", "FGEN"), "AWG", neutral=("AWG",)),
        StoredSetting(
            "INSTrument:COUPle:SOURce", choice("NONE", "ALL", "PAIR"), "NONE", "coupling"
        ),
        StoredSetting("MMEMory:CDIRectory", text, '"\\"'),
    )
    ERROR_FORMAT = '{},"{}"'
    QUEUE_DEPTH = 32
    READINGS = (
        *Playlists.READINGS,
        "late_jump_leaves_endless_step",
        "jump_leaves_waiting_step",
        "answers_every_query",
    )

    late_jump_leaves_endless_step = False
    """With JTIM END a jump comes after the present repetition. Otherwise it waits for the last."""
    jump_leaves_waiting_step = True
    """An event also leaves a step that is still waiting for its trigger."""
    answers_every_query = True
    """Whether it answers SOUR:RCC? and CLOC:JITT?, which the maker's drivers never ask."""

    def _has_query(self, setting: StoredSetting) -> bool:
        return self.answers_every_query or not setting.pattern.endswith(("RCCouple", "JITTer"))

    def _identity(self) -> str:
        return f"TEKTRONIX,{self.model},B000000,FV:6.0.0233.0"

    def _power_on(self) -> None:
        super()._power_on()
        self._assets: dict[int, tuple[str, int | None]] = {}
        """By output: a waveform, or a sequence with its track."""
        self._running = False
        self._position: int | None = None
        self._waiting = False

    @property
    def _playlist(self) -> Playlist | None:
        names = (name for name, track in self._assets.values() if track)
        return next((self._sequences[name] for name in names), None)

    def _level(self, port: int) -> float:
        if not (self._running and self._is_live(port) and port in self._assets):
            return 0.0
        in_sequence = self._assets[port][1] is not None
        waits = self._waiting if in_sequence else self._get("mode", port) != "CONT"
        if (in_sequence and self._position is None) or (
            waits and self._get("waiting", port) == "ZERO"
        ):
            return 0.0
        return float(self._volts(port, self._position, slice(1))[0])

    def _is_live(self, port: int) -> bool:
        return bool(self._get("on", port) and not self._get("all off"))

    def _volts(self, port: int, step: int | None, which: slice = slice(None)) -> Floats:
        name, track = self._assets[port]
        if track and step:
            name = self._sequences[name].steps[step].waveforms[track]
        samples: Floats = self._waveforms[name][which].astype(float)
        return samples * float(self._get("amplitude", port)) / 2 + float(self._get("offset", port))

    def _stored(self, name: str, call: Call) -> None:
        others = self._coupled(name, call)
        for other in others:
            self._put(name, other, value=self._get(name, call.port))
        if name in ("amplitude", "path"):
            asked = self._get("amplitude", call.port)
            for port in [call.port, *others]:
                low, high = AMPLITUDES[self._get("path", port)]
                self._put(
                    "amplitude", port, value=min(max(self._get("amplitude", port), low), high)
                )
            if name == "amplitude" and self._get("amplitude", call.port) != asked:
                raise ScpiError(-222, "amplitude clipped to the limit of the output path")

    def _coupled(self, name: str, call: Call) -> list[int]:
        """The outputs that a setting reaches by coupling."""
        if name in ("mode", "input") and self._get("run modes coupled"):
            return list(self.ports)
        if name not in ("amplitude", "offset", "path", "waiting"):
            return []
        first = call.port - (call.port - 1) % 2
        groups = {"NONE": [], "PAIR": [first, first + 1], "ALL": list(self.ports)}
        return groups[self._get("coupling")]

    def _removed(self, name: str) -> None:
        """Deleting what is loaded stops the run, and turns the output off."""
        for port, (asset, track) in list(self._assets.items()):
            steps = self._sequences[asset].steps.values() if track else ()
            if name == asset or any(name in step.waveforms.values() for step in steps):
                del self._assets[port]
                self._put("on", port, value=0)
                self._running = False

    @handles("*OPT?")
    def _options(self, call: Call) -> str:
        return "25,HV" + ",SEQ" * self.has_sequencer

    @handles("[SOURce#]:CASSet:WAVeform")
    def _assign_waveform(self, call: Call) -> None:
        (name,) = call.take(1)
        if len(self._waveform(name)) < SHORTEST:
            raise ScpiError(-221, f"a waveform needs {SHORTEST} points")
        self._assets[call.port], self._running = (string(name), None), False

    @handles("[SOURce#]:CASSet:SEQuence")
    def _assign_sequence(self, call: Call) -> None:
        name, track = call.take(2)
        number = integer(track, 1, self._sequence(name).tracks)
        self._assets[call.port], self._running = (string(name), number), False

    @handles("[SOURce#]:CASSet?")
    def _asset(self, call: Call) -> str:
        name, track = self._assets.get(call.port, ("", None))
        return quoted(f"{name},{track}" if track else name)

    @handles("[SOURce#]:SCSTep?")
    def _current_step(self, call: Call) -> str:
        return quoted(str(self._position or "END") if self._running and self._playlist else "")

    @handles("AWGControl:RSTate?")
    def _run_state(self, call: Call) -> int:
        waits = self._waiting if self._playlist else bool(self._triggered_ports())
        return 0 if not self._running else 1 if waits else 2

    @handles("AWGControl:STOP[:IMMediate]")
    def _stop(self, call: Call) -> None:
        self._running = False

    @handles("AWGControl:RUN[:IMMediate]")
    def _run(self, call: Call) -> None:
        if not self._assets:
            raise ScpiError(-221, "nothing is assigned to an output")
        if not self._running:
            self._check_sequences()
            self._running = True
            self._go(1)

    def _check_sequences(self) -> None:
        tracks = [(self._sequences[name], n) for name, n in self._assets.values() if n]
        for step in range(1, max((sequence.length for sequence, _ in tracks), default=0) + 1):
            names = (sequence.steps[step].waveforms.get(n, "") for sequence, n in tracks)
            lengths = {len(self._waveforms.get(name, ())) for name in names}
            if len(lengths) > 1 or min(lengths) < SHORTEST:
                raise ScpiError(-221, f"step {step} needs equal waveforms of {SHORTEST} points")

    @handles("TRIGger[:SEQuence][:IMMediate]", "*TRG")
    def _force_trigger(self, call: Call) -> None:
        (name,) = call.take(0, 1) or ("ATR",)
        self._announce(self._trigger(str(_TRIGGERS(name))))

    @handles("[SOURce#]:JUMP:FORCe")
    def _force_jump(self, call: Call) -> None:
        if not (self._running and self._playlist):
            raise ScpiError(-221, "no sequence is running")
        self._go(integer(call.take(1)[0], 1, self._playlist.length))

    def _external_trigger(self) -> PlayedOutputs | None:
        return self._trigger("ATR")

    def _triggered_ports(self) -> list[int]:
        plain = [port for port, (_, track) in self._assets.items() if track is None]
        return [port for port in plain if self._get("mode", port) == "TRIG"]

    def _trigger(self, name: str) -> PlayedOutputs | None:
        if not self._running:
            return None
        ports = [port for port in self._triggered_ports() if self._get("input", port) == name]
        traces: dict[int, Trace] = {port: [(self._volts(port, None), 1)] for port in ports}
        pulses, playlist = False, self._playlist
        if playlist and self._position:
            step = playlist.steps[self._position]
            here = step.properties
            if self._waiting and here["WINPut"] == name:
                played = self._go(self._position, triggered=True)
                for port in (port for port, (_, track) in self._assets.items() if track):
                    traces[port] = [(self._volts(port, number), n) for number, n in played]
                pulses = self._raises_first_aux(step)
            elif here["EJINput"] == name and self._can_jump(playlist):
                self._go(playlist.after(self._position, "EJUMp"))
        traces = {port: trace for port, trace in traces.items() if self._is_live(port)}
        return self._playback(1 / self._get("rate"), traces, pulses)

    def _can_jump(self, playlist: Playlist) -> bool:
        """From the present step, which either waits or is endless."""
        if self._waiting:
            return self.jump_leaves_waiting_step
        return playlist.jump_timing == "IMM" or self.late_jump_leaves_endless_step

    def _raises_first_aux(self, step: EmulatedStep) -> bool:
        """A track's flag leaves only through an auxiliary output that is routed to it."""
        _, track = self._assets.get(self._get("flag output", 1), ("", None))
        return self._get("flag", 1) == "AFL" and step.flags.get(track or 0) in ("PULS", "HIGH")

    def _go(self, step: int | None, *, triggered: bool = False) -> list[tuple[int, int]]:
        """Follow the sequence until it waits, loops or ends. Return the steps with their counts."""
        playlist, played = self._playlist, dict[int, int]()
        self._position, self._waiting = step, False
        while playlist and step and step not in played:
            here = playlist.steps[step]
            self._waiting = here.properties["WINPut"] != "OFF" and not (triggered and not played)
            if self._waiting or here.repeats == inf:
                break
            if not triggered:
                self._note_levels()
            played[step] = int(here.repeats)
            self._position = step = playlist.after(step, "GOTO")
        if playlist and step in played:
            self._waiting = playlist.steps[step].properties["WINPut"] != "OFF"
        return list(played.items())
