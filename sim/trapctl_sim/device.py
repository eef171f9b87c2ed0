"""The simulated device: a DAC, filters, a trap and ions behind the interface of a real one."""

import threading
from contextlib import suppress
from dataclasses import replace
from functools import partial

from trapctl import DeviceError, Program, Setup, UnreachableError, Waveform
from trapctl.compiler.way_back import ions_follow
from trapctl.hardware.codes import Codes
from trapctl.hardware.limits import check_playable
from trapctl.model.apparatus import Apparatus
from trapctl.progress import Progress
from trapctl_drivers.device import NO_WAY_BACK, ROUND_TRIP, Device, Identity, Status
from trapctl_sim.dryrun import report_on
from trapctl_sim.practice.truth import true_apparatus
from trapctl_sim.report import Report, Solver
from trapctl_sim.stoppable import Stopped, run_until

_LOST_ON_THE_WAY = "in this lab the ions do not follow the waveform's way back. Calibrate the trap."


class SimulatedDevice(Device):
    """Plays codes in its own lab, which may differ from the one that they were compiled for.

    A waveform's program says which ions are loaded and in which states, and its schedule what the
    outcome is compared with. After a waveform that leaves them at other places, it follows them
    along the way back, and stays where it is if they would be lost.

    Args:
        setup: The lab. By default the reference trap.
        apparatus: A lab that is already put together, in place of the setup's.
        solver: As for `dry_run`.
    """

    follows_way_back = True

    def __init__(
        self,
        setup: Setup | None = None,
        *,
        apparatus: Apparatus | None = None,
        solver: Solver = "harmonic",
    ) -> None:
        self._setup, self._apparatus = setup or Setup(), apparatus
        self._solver = solver
        self._loaded: tuple[Waveform, Apparatus] | None = None
        self._armed = self._at_end = False
        self._keeps_ions: bool | None = None
        """Whether they follow the loaded waveform's way back, once that has been tried."""
        self._plays = 0
        self._interrupted = threading.Event()
        self._report: Report | None = None

    @property
    def report(self) -> Report | None:
        """What the last run did to the ions. An upload clears it."""
        return self._report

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
        self, waveform: Waveform, *, disturb: bool = False, progress: Progress | None = None
    ) -> None:
        apparatus = self._lab(waveform.program)
        check_playable(waveform.codes, apparatus.wiring)
        start = self._loaded[0].schedule.start.whereabouts if self._loaded else None
        if waveform.schedule.start.whereabouts == start and not disturb:
            self._go_back()
        if progress:
            size = sum(segment.codes.nbytes for segment in waveform.codes.library[0])
            progress(size, size)
        self._loaded, self._armed, self._report = (waveform, apparatus), False, None
        self._at_end, self._keeps_ions = False, None

    def verify(self, waveform: Waveform) -> bool:
        return self._loaded is not None and self._loaded[0].checksum == waveform.checksum

    def arm(self) -> None:
        if self._loaded is None:
            raise DeviceError("the simulated device holds no waveform. Upload one first.")
        self._go_back()
        self._armed = True
        self._interrupted.clear()

    def trigger(self) -> None:
        if self._loaded is None or not self._armed:
            raise DeviceError("the simulated device is not armed. Arm it before each trigger.")
        self._armed, self._at_end = False, True
        self._plays += 1
        # The same codes in the same lab do the same, so only the first trigger is simulated.
        if self._report is None:
            simulate = partial(report_on, *self._loaded, self._setup.total_noise, self._solver)
            try:
                self._report = run_until(self._interrupted, simulate)
            except Stopped:
                raise DeviceError("the simulated run was aborted, and has no report.") from None

    def status(self) -> Status:
        if self._loaded is None:
            return Status("empty")
        return Status(
            "armed" if self._armed else "loaded",
            self._loaded[0].checksum,
            self._plays,
            self._report.to_dict() if self._report else None,
        )

    def abort(self) -> None:
        """Disarm. The outputs stay at the last voltages if the way back would lose the ions."""
        self._armed = False
        with suppress(UnreachableError):
            self._go_back()

    def interrupt(self) -> None:
        self._interrupted.set()

    def play(self, codes: Codes, intent: Waveform) -> Report:
        """Play bare codes, such as those in an instrument's memory.

        Args:
            codes: What the DACs put out.
            intent: The waveform by which the run is judged.
        """
        lab = self._lab(intent.program)
        return report_on(replace(intent, codes=codes), lab, self._setup.total_noise, self._solver)

    def _go_back(self) -> None:
        """Bring the outputs from the last voltages to the first, or refuse."""
        if not (self._loaded and self._at_end and self._loaded[0].schedule.ends_elsewhere):
            return
        waveform, lab = self._loaded
        if self._keeps_ions is None:
            way, near = waveform.way_back, lab.places(waveform.schedule.end)
            self._keeps_ions = way is not None and ions_follow(lab, way, near)
        if not self._keeps_ions:
            cause = NO_WAY_BACK if waveform.way_back is None else _LOST_ON_THE_WAY
            raise UnreachableError(
                f"{cause} The outputs have stayed at its last voltages. Upload one that starts "
                f"there, or pass --disturb (disturb=True) to start with fresh ions. {ROUND_TRIP}"
            )
        self._at_end = False

    def _lab(self, program: Program) -> Apparatus:
        return self._apparatus or true_apparatus(self._setup, program)
