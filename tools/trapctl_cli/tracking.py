"""The work of `trapctl calibrate track`: its steps, the files that they keep up, and its report."""

import time
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path
from typing import Any

from trapctl import InputError, Program, Setup, Waveform
from trapctl.display import Display, Listing
from trapctl.files.editing import save_like
from trapctl.files.kinds import Kind
from trapctl.files.outputs import check_outputs
from trapctl.setup.history import HistoryEntry
from trapctl.setup.table_summary import drift_facts, drift_summary, history_rows, listing
from trapctl.units import HOUR
from trapctl_calibration import Tracker, save_calibrated_setup
from trapctl_calibration.tables.saving import check_no_measured_table_in
from trapctl_cli.labs import for_practice, note_lab_file, opened_lab
from trapctl_cli.output import progress_bar
from trapctl_sim import dry_run
from trapctl_sim.practice.lab import COOLING, PracticeLab

_MOST_HOURS = 24 * 366
"""Longer than a year is taken for a slip, such as seconds given for hours."""


@dataclass
class TrackingJob:
    """One call of the command. It may be stopped anywhere, since each step updates every file."""

    program_path: Path
    setup_path: Path
    table_path: Path | None
    """Where the tracked table goes, if not into the setup's own."""
    new_setup_path: Path | None
    waveform_path: Path | None
    plot_path: Path | None
    steps: list[HistoryEntry] = field(default_factory=list)
    own_shots: int = 0
    """The shots that the lab has had, or is to have, for itself after those steps."""
    infidelities: dict[str, float] = field(default_factory=dict)
    """The gate's infidelity in the practice lab: `at_first`, and at the end `tracked` and
    `untracked`.
    """

    def run(
        self,
        lab_name: str | None,
        hours: float | None,
        share: float,
        shots: int | None,
        force: bool,
    ) -> Tracker:
        """Take one step, or steps for so many `hours`, and stop early if a full run is due."""
        if hours is not None and not (isfinite(hours) and 0 < hours <= _MOST_HOURS):
            raise InputError(f"--hours must be above 0 and at most {_MOST_HOURS}, not {hours:g}.")
        program, setup = Program.load(self.program_path), Setup.load(self.setup_path)
        note_lab_file(lab_name)
        self._check_outputs(setup, force)
        if lab_name is None:
            setup = for_practice(setup, self.setup_path, None)
        with opened_lab(lab_name, setup, program) as lab:
            if lab.simulated and self.new_setup_path:
                check_no_measured_table_in(self.new_setup_path)
            tracker = Tracker(
                program, setup, lab, share=share, shots=shots, table_path=self.table_path
            )
            try:
                if isinstance(lab, PracticeLab):
                    self._practise(tracker, lab, hours)
                else:
                    self._follow(tracker, share, hours)
            finally:
                if self.steps and self.plot_path:
                    from trapctl_plots import plot_drift, save_figure

                    save_figure(plot_drift(tracker.table), self.plot_path)
        return tracker

    def _check_outputs(self, setup: Setup, force: bool) -> None:
        """Settle where the table goes, and refuse now what could not be written."""
        if self.new_setup_path and not self.table_path:
            self.table_path = self.new_setup_path.with_suffix(".json")
        own = setup.calibration and setup.calibration.resolve()
        if self.table_path and self.table_path.resolve() == own:
            self.table_path = None
        if self.new_setup_path and self.new_setup_path.resolve() == self.setup_path.resolve():
            if self.table_path:
                raise InputError(
                    f"{self.setup_path}: leave out --save-setup and -o to track this setup's own "
                    "table, or give the new setup another name."
                )
            self.new_setup_path = None
        check_outputs(
            (self.table_path, Kind.TABLE),
            (self.new_setup_path, Kind.CALIBRATED_SETUP),
            (self.waveform_path, Kind.WAVEFORM),
            (self.plot_path, Kind.PICTURE),
            force=force,
        )

    def _follow(self, tracker: Tracker, share: float, hours: float | None) -> None:
        """Track a real lab, whose own shots are not seen. The steps get a `share` of its time."""
        end = time.monotonic() + (hours or 0.0) * HOUR
        while True:
            start = time.monotonic()
            self._step(tracker)
            self._write(tracker, tracker.setup)
            next_step = start + (time.monotonic() - start) / share
            if self.steps[-1].due or next_step >= end:
                return
            time.sleep(max(next_step - time.monotonic(), 0.0))

    def _practise(self, tracker: Tracker, lab: PracticeLab, hours: float | None) -> None:
        """Track the practice lab. With `hours`, its clock also runs through its own shots."""

        def now() -> Setup:
            return tracker.setup.model_copy(update={"practice": lab.practice})

        def infidelity(waveform: Waveform) -> float:
            return dry_run(waveform, now()).infidelity

        first, start = tracker.waveform, lab.practice.age_h
        if hours:
            self.infidelities["at_first"] = infidelity(first)
        with progress_bar("hours") as progress:
            while True:
                entry, own_shots = self._step(tracker)
                assert entry.time_s is not None
                if hours and not entry.due:
                    lab.resume(entry.time_s + own_shots * (COOLING + first.duration))
                self._write(tracker, now())
                if not hours or entry.due or lab.practice.age_h - start >= hours:
                    break
                progress(int(100 * (lab.practice.age_h - start)), int(100 * hours))
        if hours:
            self.infidelities["tracked"] = infidelity(tracker.waveform)
            self.infidelities["untracked"] = infidelity(first)

    def _step(self, tracker: Tracker) -> tuple[HistoryEntry, int]:
        """Take a step, and give its record and the shots that the lab should then have."""
        entry = tracker.after(tracker.shots_until_step)
        assert entry is not None
        self.steps.append(entry)
        self.own_shots += tracker.shots_until_step
        return entry, tracker.shots_until_step

    def _write(self, tracker: Tracker, setup: Setup) -> None:
        """Write the files besides the table. A practice lab's `setup` says how old it has grown."""
        if self.new_setup_path:
            path, table_path = self.new_setup_path, setup.calibration
            save_calibrated_setup(
                setup, tracker.table, path, table_path=table_path, like=self.setup_path
            )
        elif not self.table_path and setup != Setup.load(self.setup_path):
            save_like(setup, self.setup_path, self.setup_path)
        if self.waveform_path:
            tracker.waveform.with_notes(program_file=self.program_path.name).save(
                self.waveform_path
            )

    def summary(self, tracker: Tracker) -> dict[str, Any]:
        """What `--json` prints."""
        shots = sum(step.shots or 0 for step in self.steps)
        return {
            "table": str(tracker.setup.calibration),
            "simulated": tracker.table.simulated,
            "steps": len(self.steps),
            "shots": shots,
            "share": shots / (shots + self.own_shots),
            "shots_until_step": tracker.shots_until_step,
            **drift_summary(tracker.table),
            "infidelity": self.infidelities or None,
        }

    def display(self, tracker: Tracker) -> Display:
        """Whether a run is due and what has drifted. The details list the steps."""
        table, values = tracker.table, self.summary(tracker)
        facts = drift_facts(table)
        if self.infidelities:
            facts["infidelity"] = (
                "{tracked:.1e} now, {at_first:.1e} at first, {untracked:.1e} if untracked "
                "(simulated)"
            ).format(**self.infidelities)
        steps = "1 step" if len(self.steps) == 1 else f"{len(self.steps)} steps"
        facts["taken"] = f"{steps}, with {values['shots']} shots"
        if not self.steps[-1].due:
            facts["next step"] = (
                f"after {tracker.shots_until_step} of the lab's own shots, "
                f"so that tracking takes {100 * values['share']:.2g} %"
            )
        assert table.tracking is not None
        assert table.model is not None
        offsets = zip(table.model.electrodes, table.tracking.offset_codes, strict=True)
        listings = [
            listing(history_rows(table)[-len(self.steps) :]),
            Listing(("channel", "offset (codes)"), list(offsets)),
        ]
        return Display(facts, details=Display({"table": values["table"]}, listings))
