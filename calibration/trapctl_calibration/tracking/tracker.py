"""The `Tracker`, which a lab calls between its own shots to keep a calibration up to date."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from trapctl import InputError, Program, Setup, TrapctlError, Waveform, compile_program
from trapctl.files.atomic import check_writable
from trapctl.hardware.codes import Segment
from trapctl.model.apparatus import Apparatus
from trapctl.model.assembly import assemble
from trapctl.setup.history import Due, HistoryEntry, ProbeReadings, Tracking, thinned
from trapctl.setup.table import Table
from trapctl.threads import one_thread
from trapctl.units import HOUR, PPM
from trapctl.waveform.origin import origin_of
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.tables.history import date_after, history_of
from trapctl_calibration.tracking.aims import Aims
from trapctl_calibration.tracking.correction import Corrector
from trapctl_calibration.tracking.drift import HOURLY_RF
from trapctl_calibration.tracking.estimator import Estimator
from trapctl_calibration.tracking.levels import LARGEST_OFFSET, UnknownLevels
from trapctl_calibration.tracking.probes import TableProbes, rows_of, slopes_of
from trapctl_calibration.tracking.step import TrackingStep
from trapctl_drivers.lab import Lab

_PROBE_SHOTS, _FEWEST_PROBE_SHOTS = 800, 400
"""The shots for one probe. The first give its frequency to about 2 Hz, and with fewer than the
second the fringes that only count turns would leave none for the longest."""
_FIRST_BATCHES, _LATEST_BATCHES = 4, 44
"""A table keeps so many batches of readings. The first tie the probes to the table, and the latest
hold all that still matters of the drift."""


class Tracker:
    """Follows the drift of a calibrated trap, and keeps a program's waveform true.

    Tell it of the lab's own shots with `after`. Whenever that takes a step, upload `waveform`
    again, since the step has played other voltages. Each step is saved in the table, so a new
    `Tracker` goes on where the last one has stopped.

    Args:
        program: What the lab plays. The correction is chosen for its waveform.
        setup: The lab, which names its table.
        lab: Runs the experiments.
        share: The share of all shots that tracking may take.
        shots: About how many one step takes. By default 4,000 for each well, and up to twice as
            many if the ions travel.
        table_path: Where to keep the tracked table. By default in the setup's own table.
    """

    @one_thread()
    def __init__(
        self,
        program: Program,
        setup: Setup,
        lab: Lab,
        *,
        share: float = 0.05,
        shots: int | None = None,
        table_path: str | Path | None = None,
    ) -> None:
        program, setup = Program.checked(program), Setup.checked(setup)
        if not 0 < share <= 1:
            raise InputError(f"the share of the shots must be above 0 and at most 1, not {share}.")
        table, source = _table_to_track(setup, lab)
        # Here, codes count from those of the table as it was made.
        self._apparatus, self._untracked = _as_calibrated(program, setup, table, source)
        _check_same_stray_field(table, self._apparatus)
        no_offsets = [0] * len(self._apparatus.wiring.lines)
        self._tracking = table.tracking or Tracking(offset_codes=no_offsets)
        self._path = Path(table_path or source).absolute()
        check_writable(self._path)
        self._saved = self._path.read_bytes() if self._path.exists() else None
        self._program, self._lab, self._share, self._owed = program, lab, share, 0
        self._image_blur: float | None = None
        self._origin = origin_of(setup, program, trial=True)

        self.table: Table = table
        """The calibration, with the history and the correction as of the last step."""
        self.setup: Setup = setup
        """The setup that names this table. Any program compiled with it has the correction."""
        self.waveform: Waveform = _with_offsets(self._untracked, self._tracking.offset_codes)
        """The program's waveform, as of the last step."""

        self._estimator, self._corrector = self._take_up()
        count = len(self._estimator.probes)
        if shots is not None and shots < _FEWEST_PROBE_SHOTS * count:
            raise InputError(
                f"{shots} shots are too few for a step. Allow {_FEWEST_PROBE_SHOTS * count}."
            )
        self._probe_shots = shots // count if shots else _PROBE_SHOTS

    @property
    def shots_until_step(self) -> int:
        """How many shots of its own the lab should take before the next step. At first none."""
        return max(self._owed, 0)

    def after(self, shots: int) -> HistoryEntry | None:
        """Count shots that the lab has taken itself, and take a step if one is then due.

        Args:
            shots: How many it has taken since the last call.

        Returns:
            What `step` returns, or None if it is not yet time for one.
        """
        if shots < 0:
            raise InputError(f"a lab cannot have taken {shots} shots.")
        self._owed -= shots
        return None if self.shots_until_step else self.step()

    @one_thread()
    def step(self) -> HistoryEntry:
        """Measure the drift now, save the table, and bring `waveform` up to date.

        This takes one batch of experiments, and a few more after a long pause or a surprise.

        Returns:
            The step's entry in the table's history. Its `due` says if a full run is needed.
        """
        self._check_table_is_ours()
        budget = self._probe_shots * len(self._estimator.probes)
        connection = LabConnection(self._lab, self._program, self._apparatus, self._origin, budget)
        connection.image_blur = self._image_blur
        history = history_of(self.table)
        step = TrackingStep(
            connection, self._estimator, self._corrector, self._tracking, history, self._probe_shots
        )
        try:
            due = step.run()
        finally:
            self._owed = self.shots_until_step + ceil(connection.spent * (1 / self._share - 1))
            with suppress(TrapctlError):
                connection.park(self._untracked.codes.idle + step.offsets)
        # What a jump has changed stays changed, however well the later readings agree.
        entry = self._entry(step, due or (history[-1].due if history[-1].due == "jump" else None))
        tracking = Tracking(
            offset_codes=step.offsets.tolist(),
            age_s=step.age,
            batches=_kept([*self._tracking.batches, *step.batches]),
        )
        update = {"history": thinned([*history, entry]), "tracking": tracking}
        self._save(self.table.model_copy(update=update))
        self._estimator, self._tracking = step.estimator, tracking
        self._image_blur = connection.image_blur
        self.waveform = _with_offsets(self._untracked, tracking.offset_codes)
        return entry

    def _take_up(self) -> tuple[Estimator, Corrector]:
        """Choose the probes, or find those that are in use, and go through their readings."""
        apparatus, batches = self._apparatus, self._tracking.batches
        aims = Aims.of(self._untracked, apparatus)
        made = [entry for entry in history_of(self.table) if entry.kind != "track"]
        readings = TableProbes(self.table, apparatus, made[-1].time_s, self._lab.travels)
        in_use = dict.fromkeys(index for batch in batches for index in batch.probes)
        probes = readings.at(list(in_use)) or readings.best(aims)
        # With those at home last, a batch ends with the ions where the lab needs them.
        probes.sort(key=lambda probe: (-len(probe.approach), probe.placement, probe.index))
        levels = UnknownLevels(apparatus.wiring, np.vstack([aims.held_rows, rows_of(probes)]))
        slopes = slopes_of(probes, apparatus, aims.potentials)
        estimator = Estimator.at_start(probes, slopes, levels, aims)
        for batch in batches:
            if explained := estimator.given_any(batch):
                estimator, _ = explained
        ways = [row for probe in probes for row in probe.approach]
        played = np.vstack([self._untracked.codes.extremes, rows_of(probes), *ways])
        room = apparatus.wiring.code_range - [played.min(axis=0), played.max(axis=0)]
        for channel in apparatus.wiring.converters:
            room[:, channel] = room[:, channel].clip(-LARGEST_OFFSET, LARGEST_OFFSET)
        return estimator, Corrector(aims, levels, room)

    def _entry(self, step: TrackingStep, due: Due | None) -> HistoryEntry:
        """The record of a finished `step`, rounded to what the readings can tell."""
        aims, time = self._corrector.aims, step.connection.time
        state, _ = step.estimator.drift(step.age / HOUR)
        drift = state[: len(aims.potentials.kinds)]
        fields = aims.potentials.fields(self._apparatus.sites) @ drift
        played = np.array(self._tracking.offset_codes)
        return HistoryEntry(
            date=date_after(history_of(self.table)[-1], time, simulated=self._lab.simulated),
            kind="track",
            time_s=time,
            shots=step.connection.spent,
            drift_hz=np.round(aims.in_hz.by_drift[: len(fields)] @ drift, 1).tolist(),
            missed_hz=round(self._corrector.missed_hz(state, played), 2),
            rf_ppm=round(drift[0] * HOURLY_RF / PPM, 2),
            field_v_per_m=np.round(fields.mean(axis=0), 3).tolist(),
            due=due,
        )

    def _check_table_is_ours(self) -> None:
        """Refuse to go on if a run, a trim or another tracker has written the table meanwhile."""
        if self._path.exists() and self._path.read_bytes() != self._saved:
            raise InputError(
                f"{self._path}: something else has replaced this table while it was being "
                "tracked, and it is left as it is. Start tracking again to follow the new one."
            )

    def _save(self, table: Table) -> None:
        self._check_table_is_ours()
        table.save(self._path)
        self.table, self._saved = table, self._path.read_bytes()
        self.setup = self.setup.model_copy(update={"calibration": self._path})


def _table_to_track(setup: Setup, lab: Lab) -> tuple[Table, Path]:
    """The setup's table and its file. Refuse one that was not measured in such a `lab`."""
    path = setup.calibration
    if path is None or not path.exists():
        raise InputError(
            "there is no calibration to track: the setup names no table that exists. "
            "Run `trapctl calibrate run` with --save-setup."
        )
    table = Table.load(path)
    if table.simulated and not lab.simulated:
        raise InputError(
            f"{path}: this table was measured on a simulated lab, and cannot guide a real one. "
            "Run `trapctl calibrate run` with --lab."
        )
    if lab.simulated and not table.simulated:
        raise InputError(
            f"{path}: this table was measured, and a simulated lab may not change it. "
            "Name the real lab with --lab."
        )
    return table, path


def _as_calibrated(
    program: Program, setup: Setup, table: Table, path: Path
) -> tuple[Apparatus, Waveform]:
    """The lab and the waveform that the `table` at `path` gave before it was tracked.

    With the offsets in the table, round-off could break a tie in the rounding another way. Other
    codes would then meet other errors of the DACs than the calibration has measured.
    """
    with TemporaryDirectory() as folder:
        untracked = Path(folder, path.name)
        table.model_copy(update={"tracking": None}).save(untracked)
        setup = setup.model_copy(update={"calibration": untracked})
        try:
            return assemble(setup, program), compile_program(program, setup)
        except TrapctlError as error:
            error.args = (str(error).replace(str(untracked), str(path)),)
            raise


def _check_same_stray_field(table: Table, apparatus: Apparatus) -> None:
    """Refuse a shim that was saved after the table, since tracking would add it a second time."""
    made = [entry for entry in history_of(table) if entry.kind != "track"]
    then = made[-1].stray_v_per_m if made else None
    if then is not None and not np.allclose(then, apparatus.stray_field):
        raise InputError(
            "the setup's [stray] has changed since its table was made, and tracking would undo "
            "the same field a second time. Set it back, or run `trapctl calibrate run`."
        )


def _with_offsets(waveform: Waveform, offsets: Sequence[int]) -> Waveform:
    """A copy of `waveform` with `offsets` (C,) added to every row of its codes and its way back."""
    distinct, order = waveform.codes.library
    moved = [Segment(np.add(segment.codes, offsets), segment.ticks) for segment in distinct]
    codes = replace(waveform.codes, segments=tuple(moved[place] for place in order))
    waypoints = tuple(tuple(np.add(row, offsets).tolist()) for row in waveform.waypoints)
    return replace(waveform, codes=codes, waypoints=waypoints)


def _kept(batches: Sequence[ProbeReadings]) -> list[ProbeReadings]:
    """The first and the latest of the `batches`."""
    return [*batches[:_FIRST_BATCHES], *batches[_FIRST_BATCHES:][-_LATEST_BATCHES:]]
