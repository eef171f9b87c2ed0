"""The simulated device: a DAC, filters, a trap and ions behind the interface of a real one."""

import threading
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from cachetools import LRUCache

from trapctl import DeviceError, Setup, UnreachableError, Waveform
from trapctl.arrays import Floats, Ints
from trapctl.compiler.way_back import ions_follow
from trapctl.hardware.codes import Codes
from trapctl.hardware.limits import check_playable
from trapctl.hardware.wiring import playing
from trapctl.model.apparatus import Apparatus
from trapctl.progress import Progress
from trapctl.trap.crystal import IonsLostError
from trapctl.units import NM
from trapctl.waveform.suitability import check_suitable
from trapctl_drivers.device import NO_WAY_BACK, ROUND_TRIP, Identity, Status
from trapctl_drivers.ions.guard import Load, LocalDevice
from trapctl_drivers.ions.memory import DeviceNotes, State
from trapctl_drivers.ions.trapped import KnownTrap, OtherChipError, Trapped, refusing_losses
from trapctl_sim.dryrun import lost_report, report_on
from trapctl_sim.practice.truth import true_apparatus
from trapctl_sim.report import Report, Solver
from trapctl_sim.stoppable import Stopped, run_until

_LOST_ON_THE_WAY = "in this lab the ions do not follow the waveform's way back. Calibrate the trap."


class SimulatedDevice(LocalDevice):
    """Plays codes on simulated ions, in a lab that may have hidden errors.

    A waveform's program says which ions are loaded and in which states, and its schedule what the
    outcome is compared with. Ways and shims are worked out on the setup's model, as in a real lab,
    and the ions then follow them in the true one. The device refuses whatever would lose them. If
    `disturb` overrides that, every run reports the loss until the next upload, for which the trap
    is loaded afresh.

    Args:
        setup: The lab. By default the reference trap.
        apparatus: A lab that is already put together, in place of the setup's.
        solver: As for `dry_run`.
    """

    shims_at_end = True

    def __init__(
        self,
        setup: Setup | None = None,
        *,
        apparatus: Apparatus | None = None,
        solver: Solver = "harmonic",
    ) -> None:
        self._setup, self._solver = setup or Setup(), solver
        self._compared_with = setup if apparatus else self._setup
        self._truth = KnownTrap(self._setup, lambda *of: apparatus or true_apparatus(*of))
        self._has_hidden_errors = bool(self._setup.practice or (apparatus and setup))
        super().__init__(
            KnownTrap(self._setup) if self._compared_with else self._truth, DeviceNotes()
        )
        self._loaded: tuple[Waveform, Apparatus] | None = None
        self._armed = False
        self._keeps_ions: bool | None = None
        """Whether the ions follow the loaded waveform's way back, once that has been tried."""
        self._loss: str | None = None
        """How the ions were lost, if they were."""
        self._plays = 0
        self._interrupted = threading.Event()
        self._report: Report | None = None
        self._outcome: tuple[int, ...] | None = None
        self._shots = np.random.default_rng(self._setup.total_noise.seed)
        self._micromotion: LRUCache[object, Floats | None] = LRUCache(1)

    @property
    def report(self) -> Report | None:
        """What the last run did to the ions. An upload clears it."""
        return self._report

    @property
    def outcome(self) -> tuple[int, ...] | None:
        """The phonons found in each computing mode after the last trigger. Lost ions give none."""
        return self._outcome

    def identify(self) -> Identity:
        # Behind instruments, each has a span and a resolution of its own.
        dac = None if self._setup.instruments else self._setup.dac
        return Identity(
            model="trapctl simulated device",
            simulated=True,
            idle_output="the trapping voltages of the loaded waveform",
            span_v=dac.span_v if dac else None,
            bits=dac.bits if dac else None,
        )

    def upload(
        self,
        waveform: Waveform,
        *,
        disturb: bool = False,
        anyway: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self._recalled()
        loss, self._loss = self._loss, None
        try:
            super().upload(waveform, disturb=disturb, anyway=anyway, progress=progress)
        except BaseException:
            self._loss = loss
            raise

    def micromotion(self) -> Floats | None:
        """The amplitude (N, 3) in metres with which the RF now drives each ion along x, y and z.

        It vanishes when the shim cancels the stray field. It is None if no ions are trapped.
        """
        if self._loaded is None or self._loss:
            return None
        (waveform, lab), at_end = self._loaded, self.memory.state.at_end
        ions, key = Trapped(waveform, at_end), (waveform.checksum, at_end)
        if key not in self._micromotion:
            places = ions.places(lab) if lab.wiring.outputs == waveform.codes.outputs else None
            crystal = None if places is None else lab.on_path(lab.wiring.levels(ions.row), places)
            self._micromotion[key] = abs(crystal.micromotion) if crystal else None
        return self._micromotion[key]

    def interrupt(self) -> None:
        self._interrupted.set()

    def play(self, codes: Codes, intent: Waveform) -> Report:
        """Play bare codes, such as those in an instrument's memory.

        Args:
            codes: What the DACs put out.
            intent: The waveform by which the run is judged.
        """
        lab = self._truth.lab(intent)
        return report_on(replace(intent, codes=codes), lab, self._setup.total_noise, self._solver)

    def _check_suitable(self, waveform: Waveform) -> None:
        check_suitable(waveform, self._compared_with, simulated=True, any_shim=True)

    def _check_limits(self, played: Waveform, way: Ints | None = None) -> None:
        if self._compared_with or self.further_limits:
            super()._check_limits(played, way)

    def _prepare(self, played: Trapped, disturb: bool, progress: Progress | None) -> Load:
        waveform, lab = played.waveform, self._truth.lab(played.waveform)
        check_playable(waveform.codes, lab.wiring)
        if self.trapped and not disturb:
            with refusing_losses("loading this waveform"):
                self._check_outputs_stay_on(self.trapped, played)

        def run(old: Trapped | None, way: Ints) -> None:
            if old and disturb:
                self._loss = self._loss or self._loss_on_the_way(old, played)
            elif old and self._has_hidden_errors and not self._loss:
                old.follow_to(played, self._truth, way[1:-1])
            if progress:
                size = sum(segment.codes.nbytes for segment in waveform.codes.library[0])
                progress(size, size)
            self._loaded, self._armed = (waveform, lab), False
            self._report, self._outcome, self._keeps_ions = None, None, None

        return Load(run)

    def _resume(self, played: Waveform, state: State) -> None:
        """Load `played` again after a restart, since simulated outputs outlast their controller
        too.
        """
        self._loaded = played, self._truth.lab(played)
        self._note(way=[played.codes.idle.tolist()], armed=False)

    def _verify(self, played: Waveform) -> bool:
        return self._loaded is not None and self._loaded[0].checksum == played.checksum

    def _arm(self) -> None:
        if self._loaded is None:
            raise DeviceError("the simulated device holds no waveform. Upload one first.")
        if cause := self._loss_on_way_back():
            raise UnreachableError(
                f"{cause} The outputs have stayed at its last voltages. Upload one that starts "
                f"there, or pass --disturb (disturb=True) to give up these ions. {ROUND_TRIP}"
            )
        self._armed = True
        self._interrupted.clear()

    def _trigger(self) -> None:
        assert self._loaded is not None
        self._armed, self._plays = False, self._plays + 1
        if self._loss:
            self._report = lost_report(*self._loaded, self._solver, self._loss)
        # The same codes in the same lab do the same, so only the first trigger is simulated.
        if self._report is None:
            simulate = partial(report_on, *self._loaded, self._setup.total_noise, self._solver)
            try:
                self._report = run_until(self._interrupted, simulate)
            except Stopped:
                raise DeviceError("the simulated run was aborted, and has no report.") from None
        state = self._report.state
        self._outcome = tuple(state.sample(1, self._shots)[0].tolist()) if state else None

    def _abort(self) -> bool:
        """Disarm. The outputs stay at the last voltages if the way back would lose the ions."""
        self._armed = False
        return self._loaded is None or not self._loss_on_way_back()

    def _status(self) -> Status:
        if self._loaded is None:
            return Status("empty")
        amplitudes = self.micromotion()
        return Status(
            "armed" if self._armed else "loaded",
            self._loaded[0].checksum,
            self._plays,
            self._report.to_dict() if self._report else None,
            outcome=self._outcome,
            micromotion_nm=None
            if amplitudes is None
            else (*map(tuple, (amplitudes / NM).tolist()),),
        )

    def _check_outputs_stay_on(self, old: Trapped, new: Trapped) -> None:
        """Raise `IonsLostError` if an instrument would drop its outputs to take the `new` codes."""
        before, after = old.waveform.codes, new.waveform.codes
        dropping = [
            instrument.name
            for instrument, columns in self._setup.wiring_for(after).columns.items()
            if instrument.traits.drops_to_load
            and instrument in playing(self._setup.instruments, self._setup.channels)
            and (
                before.outputs != after.outputs
                or before.of(columns).checksum != after.of(columns).checksum
            )
        ]
        if dropping:
            raise IonsLostError(f"the outputs of {', '.join(dropping)} go to 0 V for a while.")

    def _follow_straight(self, old: Trapped, new: Trapped) -> None:
        """Raise `IonsLostError` unless the `old` ions come through a load that is straight."""
        self._check_outputs_stay_on(old, new)
        if old.at_end and old.waveform.schedule.ends_elsewhere:
            with suppress(IonsLostError):
                old.follow_to(new, self._truth)
                return
            if cause := self._loss_on_way_back(at_end=True):
                raise IonsLostError(cause)
            old = Trapped(old.waveform)
        old.follow_to(new, self._truth)

    def _loss_on_the_way(self, old: Trapped, new: Trapped) -> str | None:
        """Say how a load that may disturb the `old` ions leaves the `new` waveform without any."""
        try:
            self._follow_straight(old, new)
        except OtherChipError:
            pass  # Another chip is another lab, with ions of its own.
        except IonsLostError as loss:
            if not self._only_drops_spare_ions(old, new):
                return f"the ions were lost in the upload: {loss} Upload again for fresh ones."
        return None

    def _only_drops_spare_ions(self, old: Trapped, new: Trapped) -> bool:
        """Whether every `new` ion comes from an `old` one. A slow slew can be run backwards."""
        if len(new.waveform.program.ions) >= len(old.waveform.program.ions):
            return False
        try:
            self._follow_straight(new, old)
        except IonsLostError:
            return False
        return True

    def _loss_on_way_back(self, *, at_end: bool = False) -> str | None:
        """Say why the ions would not come home, if they are at the end of the loaded waveform."""
        assert self._loaded is not None
        waveform, lab = self._loaded
        if not (waveform.schedule.ends_elsewhere and (at_end or self.memory.state.at_end)):
            return None
        if waveform.way_back is None:
            return NO_WAY_BACK
        if self._keeps_ions is None:
            near = lab.places(waveform.schedule.end)
            self._keeps_ions = ions_follow(lab, waveform.way_back, near)
        return None if self._keeps_ions else _LOST_ON_THE_WAY
