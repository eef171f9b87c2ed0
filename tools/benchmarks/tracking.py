"""How well tracking keeps a gate through a day of drift, in practice labs with every error."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

import trapctl_cli
from benchmarks.result import Row
from trapctl import Program, Setup, Waveform
from trapctl.setup.practice import Practice
from trapctl_calibration import Tracker, calibrate, save_calibrated_setup
from trapctl_sim import PracticeLab, dry_run
from trapctl_sim.practice.lab import COOLING

EXAMPLES = Path(trapctl_cli.__file__).parent / "examples"
SEEDS = 5
DRIFTING = Practice(
    curvature_v_per_mm2=0.3,
    misplacement_um=0.3,
    filter_percent=3.0,
    rf_drift_ppm_per_h=10.0,
    field_drift_v_per_m_per_h=1.0,
)


@dataclass(frozen=True)
class TrackedDay:
    """The infidelity of a gate through a day, with the setup's noise."""

    at_first: float
    """Straight after the calibration."""
    hourly: list[float]
    """After each hour, at the end of the lab's own shots, when the correction is at its oldest."""
    untracked: float
    """At the end, had the first waveform been kept."""
    share: float
    """That of tracking among all shots."""
    seconds_a_step: float
    """The CPU time, with that of the practice lab."""


def drifting(lab: str, seed: int) -> Setup:
    """The example setup of the name `lab`, with the hidden errors and the drift of a `seed`."""
    practice = DRIFTING.model_copy(update={"seed": seed})
    return Setup.load(EXAMPLES / lab).model_copy(update={"practice": practice})


def calibrated_in(folder: Path, program: Program, setup: Setup) -> Setup:
    """Calibrate the practice lab of `setup`, which drifts meanwhile, and keep it in `folder`."""
    lab = PracticeLab(setup, program)
    table = calibrate(program, setup, lab)
    return save_calibrated_setup(setup, table, folder / "lab.toml", practice=lab.practice)


def tracked_day(program: Program, calibrated: Setup, hours: int = 8) -> TrackedDay:
    """Let the practice lab play `program` for so many `hours`, and track it between its shots."""
    lab = PracticeLab(calibrated, program)

    def infidelity(waveform: Waveform) -> float:
        now = calibrated.model_copy(update={"practice": lab.practice})
        return dry_run(waveform, now).infidelity

    with TemporaryDirectory() as folder:
        tracker = Tracker(program, calibrated, lab, table_path=Path(folder, "tracked.json"))
        first, start = tracker.waveform, lab.practice.age_h
        at_first, hourly, seconds, taken, own = infidelity(first), [], [], 0, 0
        for hour in range(1, hours + 1):
            while lab.practice.age_h < start + hour:
                clock = process_time()
                step = tracker.after(tracker.shots_until_step)
                seconds.append(process_time() - clock)
                if step is None or step.due or step.time_s is None:
                    raise RuntimeError(f"tracking has stopped with {step}")
                taken, own = taken + (step.shots or 0), own + tracker.shots_until_step
                lab.resume(step.time_s + tracker.shots_until_step * (COOLING + first.duration))
            hourly.append(infidelity(tracker.waveform))
    share = taken / (taken + own)
    return TrackedDay(at_first, hourly, infidelity(first), share, float(np.mean(seconds)))


def measure() -> list[Row]:
    """Calibrate and track the optimised gate of the cryogenic lab, for each seed."""
    program, days = Program.load(EXAMPLES / "hom_optimised.toml"), []
    for seed in range(1, SEEDS + 1):
        with TemporaryDirectory() as folder:
            setup = calibrated_in(Path(folder), program, drifting("cryogenic.toml", seed))
            days.append(tracked_day(program, setup))
    growth = [max(day.hourly) / day.at_first for day in days]
    tracked = (
        f"{np.median([day.at_first for day in days]):.1e} at first, "
        f"{np.median([max(day.hourly) for day in days]):.1e} in the worst hour, "
        f"with {max(day.share for day in days):.1%} of the shots"
    )
    untracked = f"untracked, {np.median([day.untracked for day in days]):.2g}"
    ratio = f"grows by {np.median(growth):.2f} (worst {max(growth):.2f})"
    return [Row("the close gate through eight hours of drift", tracked, untracked, ratio)]
