import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest

from benchmarks.tracking import EXAMPLES, calibrated_in, drifting, tracked_day
from trapctl import DeviceError, InputError, Ion, Program, Setup, compile_program
from trapctl.setup.practice import Practice
from trapctl.setup.setup import Stray
from trapctl.units import ANGULAR_HZ, HOUR
from trapctl_calibration import Table, Tracker, retrim
from trapctl_drivers import connect, serving
from trapctl_drivers.lab import Resonance
from trapctl_sim import PracticeLab, SimulatedDevice
from trapctl_sim.practice.truth import Truth


@dataclass(frozen=True, eq=False)
class Scripted(Truth):
    """A truth that `change(apparatus, hours)` makes of the one that was calibrated."""

    change: object = None
    end_of_run: float = 0.0
    drifts = True

    def at(self, time):
        return self.change(self.start, (time - self.end_of_run) / HOUR)


class ScriptedLab(PracticeLab):
    """The practice lab of a `setup` from the end of its calibration on, with any drift.

    Without a `change`, it goes on drifting as it did while it was calibrated.
    """

    def __init__(self, setup, program, change=None):
        super().__init__(setup, program)
        end = Table.load(setup.calibration).history[-1].time_s
        if change:
            self._truth = Scripted(self._truth.start, 0.0, np.zeros((1, 3)), change, end)
        self.resume(end)
        self.batches = 0

    def measure_batch(self, batch):
        self.batches += 1
        return super().measure_batch(batch)

    def wait(self, seconds):
        self.resume(self._time + seconds)

    def frequencies(self, waveform):
        """The true frequencies in Hz of each ion by itself, in the waveform's longest hold."""
        hold = max(waveform.codes.segments, key=lambda segment: segment.ticks * segment.is_hold)
        truth = self._truth.at(self._time)
        return np.sqrt(truth.settled(truth.wiring.levels(hold.codes[0])).omega_squared) / ANGULAR_HZ


def drifted(apparatus, ppm=0.0, field=(0.0, 0.0, 0.0)):
    return replace(
        apparatus,
        rf_amplitude=apparatus.rf_amplitude * (1 + ppm * 1e-6),
        stray_field=apparatus.stray_field + np.asarray(field),
    )


def steady(apparatus, hours):
    return drifted(apparatus, 10 * hours, np.array([[1.0, -1, 0.5], [0.5, 0.3, -1]]) * hours)


def detunings(tracker, lab, steps):
    """How far the gate's frequencies are off in the middle of the lab's own shots, step by step."""
    aim, found = lab.frequencies(tracker.waveform), []
    for _ in range(steps):
        assert tracker.after(tracker.shots_until_step).due is None
        lab.wait(tracker.shots_until_step * 1e-3)
        found.append(lab.frequencies(tracker.waveform) - aim)
        lab.wait(tracker.shots_until_step * 1e-3)
    return np.array(found)


@pytest.fixture
def setup(calibrated, tmp_path):
    calibrated.table.model_copy(update={"simulated": True}).save(tmp_path / "table.json")
    return calibrated.setup.model_copy(update={"calibration": tmp_path / "table.json"})


def test_a_steady_drift_is_undone_with_one_batch_a_step(hom, setup, tmp_path):
    lab = ScriptedLab(setup, hom, steady)
    tracker = Tracker(hom, setup, lab)
    first, before = tracker.waveform, tracker.table
    aim = lab.frequencies(first)
    errors = detunings(tracker, lab, steps=14)
    assert np.abs(lab.frequencies(first) - aim).max() > 200
    assert np.sqrt(np.mean(errors[3:] ** 2)) < 5  # the drift is 30 Hz from one step to the next
    assert lab.batches == 14

    table = Table.load(setup.calibration)
    assert table == tracker.table
    assert (table.model, table.digest) == (before.model, before.digest)
    assert [path.name for path in tmp_path.iterdir()] == ["table.json"]
    assert [entry.kind for entry in table.history] == ["run"] + ["track"] * 14
    last, hours = table.history[-1], table.tracking.age_s / HOUR
    assert last.rf_ppm == pytest.approx(10 * hours, abs=8)
    assert last.field_v_per_m == pytest.approx(np.multiply([0.75, -0.35, -0.25], hours), abs=0.3)
    for old, new in zip(first.codes.segments, tracker.waveform.codes.segments, strict=True):
        assert (new.codes - old.codes == table.tracking.offset_codes).all()
    compiled = lab.frequencies(compile_program(hom, tracker.setup))
    assert compiled == pytest.approx(lab.frequencies(tracker.waveform), abs=2)


@pytest.mark.slow
def test_a_drift_that_swings_and_wanders_is_followed(hom, setup):
    times = np.arange(0, 4, 0.01)
    walks = np.random.default_rng(0).normal(0, 0.1, (len(times), 3)).cumsum(axis=0)
    walks -= walks[0]

    def restless(apparatus, hours):
        """The air conditioning swings the RF once an hour, and the field walks by 0.1 V/m/√h."""
        field = [0.1 * np.interp(hours, times, walk) for walk in walks.T]
        return drifted(apparatus, 15 * np.sin(2 * np.pi * hours), field)

    lab = ScriptedLab(setup, hom, restless)
    errors = detunings(Tracker(hom, setup, lab, shots=4000), lab, steps=30)
    assert np.sqrt(np.mean(errors**2)) < 13  # the swing alone has 37 Hz rms


def test_steps_take_no_more_than_their_share(hom, setup):
    tracker, own, taken = Tracker(hom, setup, ScriptedLab(setup, hom, steady), share=0.02), 0, 0
    for _ in range(100):
        if step := tracker.after(10_000):
            assert taken <= 0.02 * (own + taken)
            taken += step.shots
        own += 10_000
    assert taken == 3 * 8000


def test_a_new_tracker_goes_on_where_the_last_one_stopped(hom, setup, tmp_path):
    lab, twin = (ScriptedLab(setup, hom, steady) for _ in range(2))
    going_on = Tracker(hom, setup, twin, table_path=tmp_path / "twin.json")
    for _ in range(3):
        restarted = Tracker(hom, setup, lab)
        assert restarted.step() == going_on.step()
        lab.wait(400)
        twin.wait(400)
    assert restarted.waveform.codes.checksum == going_on.waveform.codes.checksum


def test_after_a_night_without_steps_the_ions_are_found_again(hom, setup):
    lab = ScriptedLab(setup, hom, steady)
    tracker = Tracker(hom, setup, lab)
    aim = lab.frequencies(tracker.waveform)
    lab.wait(14 * HOUR)
    drift = np.abs(lab.frequencies(tracker.waveform) - aim).max()
    assert drift > 3000
    assert tracker.step().due is None
    # The table's slopes carry the correction over to the gate. In eight labs they miss 0.2 to 2 %.
    assert lab.frequencies(tracker.waveform) == pytest.approx(aim, abs=0.03 * drift)


def test_a_lab_with_only_resonance_scans_is_tracked(hom, setup):
    lab = ScriptedLab(setup, hom, steady)
    lab.supported_experiments = {Resonance}
    errors = detunings(Tracker(hom, setup, lab), lab, steps=8)
    assert np.sqrt(np.mean(errors[3:] ** 2)) < 6


@pytest.mark.parametrize(
    ("after_a_while", "due", "is_undone"),
    [
        (lambda apparatus: drifted(apparatus, field=(0, 2.5, 0)), None, True),
        (lambda apparatus: drifted(apparatus, field=(0, 8, 4)), "jump", True),
        (lambda apparatus: drifted(apparatus, ppm=300), "jump", True),
        (lambda apparatus: drifted(apparatus, field=(0, 45, 0)), "out_of_range", False),
    ],
)
def test_a_sudden_change_makes_a_run_due_unless_it_is_small(
    hom, setup, after_a_while, due, is_undone
):
    lab = ScriptedLab(setup, hom, lambda trap, hours: after_a_while(trap) if hours > 0.3 else trap)
    tracker = Tracker(hom, setup, lab)
    aim = lab.frequencies(tracker.waveform)
    detunings(tracker, lab, steps=3)
    before = tracker.table.tracking.offset_codes
    lab.wait(200)
    assert tracker.step().due == due
    if is_undone:
        assert lab.frequencies(tracker.waveform) == pytest.approx(aim, abs=25)
    else:
        assert tracker.table.tracking.offset_codes == before
    lab.wait(400)
    assert tracker.step().due == due


def test_readings_that_no_drift_explains_change_nothing_and_are_forgotten(hom, setup):
    class Unlocked(ScriptedLab):
        is_locked = True

        def measure(self, experiment):
            counts = super().measure(experiment)
            noise = np.random.default_rng(round(counts.time * 1e3))
            hits = noise.binomial(experiment.shots, 0.5, len(counts.hits))
            if self.is_locked or isinstance(experiment, Resonance):
                return counts
            return replace(counts, hits=tuple(hits.tolist()))

    lab = Unlocked(setup, hom, steady)
    tracker = Tracker(hom, setup, lab)
    detunings(tracker, lab, steps=3)
    before, lab.is_locked = tracker.table.tracking, False
    assert tracker.step().due == "unexplained"
    assert tracker.table.tracking.offset_codes == before.offset_codes
    assert tracker.table.tracking.batches == before.batches
    lab.is_locked = True
    assert tracker.step().due is None


def test_a_step_that_fails_leaves_the_table_and_parks_the_ions(hom, setup):
    class Failing(ScriptedLab):
        def measure(self, experiment):
            if self.batches == 2:
                raise DeviceError("the laser has lost its lock.")
            return super().measure(experiment)

        def park(self, waveform):
            self.parked = waveform

    lab = Failing(setup, hom, steady)
    tracker = Tracker(hom, setup, lab)
    tracker.step()
    saved, lab.parked = setup.calibration.read_bytes(), None
    with pytest.raises(DeviceError, match="lost its lock"):
        tracker.step()
    assert setup.calibration.read_bytes() == saved
    assert (lab.parked.codes.idle == tracker.waveform.codes.idle).all()
    assert tracker.step().due is None


def test_a_running_controller_plays_the_trials_and_every_corrected_waveform(hom, setup, tmp_path):
    # The controller has its own copy of the morning's table, as on another computer.
    shutil.copy(setup.calibration, tmp_path / "copy.json")
    theirs = setup.model_copy(update={"calibration": tmp_path / "copy.json"})
    with serving(SimulatedDevice(theirs), theirs) as address, connect(address) as device:

        class Uploading(ScriptedLab):
            def measure_batch(self, batch):
                device.upload(batch[0].waveform)
                return super().measure_batch(batch)

            def park(self, waveform):
                device.upload(waveform)

        lab = Uploading(setup, hom, steady)
        tracker = Tracker(hom, setup, lab)
        device.upload(tracker.waveform)
        for _ in range(2):
            lab.wait(HOUR)
            tracker.step()
            device.upload(tracker.waveform)
            assert device.verify(tracker.waveform)
    assert any(tracker.table.tracking.offset_codes)


def test_a_trim_carries_the_history_on_and_a_stale_tracker_leaves_its_table(hom, setup, tmp_path):
    lab = ScriptedLab(setup, hom, lambda trap, hours: drifted(trap, ppm=50 * hours))
    tracker = Tracker(hom, setup, lab)
    lab.wait(2 * HOUR)
    tracked = tracker.step()
    trimmed = retrim(hom, tracker.setup, lab, quick=True)
    assert [entry.kind for entry in trimmed.history] == ["run", "track", "trim"]
    # The trim measures under new voltages, and knows the old ones only through its model.
    assert trimmed.history[-1].drift_hz == pytest.approx(tracked.drift_hz, rel=0.25)
    assert trimmed.tracking is None
    trimmed.save(setup.calibration)
    assert len(list(tmp_path.glob("table.*.json"))) == 1
    with pytest.raises(InputError, match="something else has replaced this table"):
        tracker.step()
    assert Table.load(setup.calibration) == trimmed


def test_what_cannot_be_tracked_is_refused_before_any_shot(hom, setup):
    lab = ScriptedLab(setup, hom, steady)

    def refused(message, changes=(), **options):
        with pytest.raises(InputError, match=message):
            Tracker(hom, setup.model_copy(update=dict(changes)), lab, **options)

    refused("no calibration to track", {"calibration": None})
    refused("undo the same field a second time", {"stray": Stray(shim_v_per_m=(0, 5, 0))})
    refused("too few for a step. Allow 4000", shots=100)
    refused("above 0 and at most 1", share=5)
    lab.simulated = False
    refused("cannot guide a real one")
    lab.simulated, text = True, setup.calibration.read_text()
    setup.calibration.write_text(text.replace('"simulated": true', '"simulated": false'))
    refused("a simulated lab may not change it")
    assert lab.batches == 0


@pytest.mark.slow
def test_three_ions_of_two_species_keep_their_frequencies(tmp_path):
    ions = [
        Ion(z_um=0, frequency_mhz=2.8),
        Ion(z_um=43.8, frequency_mhz=2.4, species="43Ca+"),
        Ion(z_um=87.6, frequency_mhz=2.6),
    ]
    program = Program(ions=ions)
    practice = Practice(seed=2, rf_drift_ppm_per_h=10, field_drift_v_per_m_per_h=1)
    setup = calibrated_in(tmp_path, program, Setup(practice=practice))
    lab = ScriptedLab(setup, program)
    errors = detunings(Tracker(program, setup, lab), lab, steps=40)
    assert np.sqrt(np.mean(errors[3:] ** 2)) < 5  # each reading has an error of about 2 Hz


@pytest.mark.slow
def test_on_uneven_steps_a_long_hold_stays_within_a_fraction_of_one_step_error(hom, tmp_path):
    uneven = Setup.from_dict({"dac": {"dnl_lsb": 0.5}, "practice": {"seed": 2}})
    setup = calibrated_in(tmp_path, hom, uneven)
    lab = ScriptedLab(setup, hom, steady)
    errors = detunings(Tracker(hom, setup, lab), lab, steps=60)
    assert np.sqrt(np.mean(errors**2)) < 15  # any fresh row of codes is some 100 Hz off


@pytest.mark.slow
def test_the_close_gate_stays_within_twice_its_first_figure_for_eight_hours(tmp_path):
    program = Program.load(EXAMPLES / "hom_optimised.toml")
    day = tracked_day(program, calibrated_in(tmp_path, program, drifting("cryogenic.toml", seed=1)))
    assert max(day.hourly) < 2 * day.at_first
    assert day.untracked > 0.1
    assert day.share <= 0.05
