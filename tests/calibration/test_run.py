from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibration import (
    EVERY_ERROR,
    eight_ion_gates,
    infidelities,
    trial,
    true_slopes,
    two_ion_gates,
)
from trapctl import DeviceError, InputError, Program, Setup, compile_program
from trapctl.hardware.limits import check_playable
from trapctl.model.assembly import assemble
from trapctl.setup.practice import Practice
from trapctl_calibration import calibrate, retrim
from trapctl_drivers.lab import Counts, Exchange, Lab, Ramsey
from trapctl_sim.dryrun import dry_run
from trapctl_sim.practice.lab import PracticeLab


def without_table(setup):
    return setup.model_copy(update={"calibration": None})


def with_table(setup, table, folder):
    table.save(folder / "new.json")
    return setup.model_copy(update={"calibration": folder / "new.json"})


def test_gates_fail_before_a_calibration_and_work_after_it(calibrated, hom):
    assert dry_run(hom, without_table(calibrated.setup)).infidelity_after_phases > 0.5
    (_, hom_error), (_, swap_error) = infidelities(two_ion_gates(), calibrated.setup)
    assert hom_error <= 1e-3
    assert swap_error <= 1e-2


def test_the_table_agrees_with_the_hidden_truth(calibrated, hom):
    table = calibrated.table
    truth = true_slopes(calibrated.setup, hom, np.array(table.model.points_v[0])).ravel()
    found, sigmas = np.array([(e.hz_per_v, e.sigma_hz_per_v) for e in table.entries]).T
    assert 0.4 < np.std((found - truth) / sigmas) < 1.6
    assert np.abs(found - truth).max() < 0.01 * np.abs(truth).max()


def test_a_run_keeps_to_its_shots_and_to_the_limits_and_ends_at_idle(calibrated, hom):
    experiments, wiring = calibrated.lab.experiments, assemble(Setup(), hom).wiring
    taken = sum(experiment.shots * len(experiment.points) for experiment in experiments)
    assert taken == calibrated.table.shots <= calibrated.shots
    for experiment in experiments:
        check_playable(experiment.waveform.codes, wiring)
    idle = compile_program(hom, calibrated.setup).codes.idle
    assert (calibrated.lab.parked.codes.idle == idle).all()


@pytest.mark.slow
def test_an_interrupted_run_loses_nothing_and_repeats_nothing(calibrated, hom, watched, tmp_path):
    setup, journal = without_table(calibrated.setup), tmp_path / "journal"
    with pytest.raises(KeyboardInterrupt):
        calibrate(hom, setup, watched(setup, hom, 40), shots=calibrated.shots, journal=journal)
    with journal.open("a") as file:
        file.write('{"kind": "Ram')
    lab = watched(setup, hom)
    table = calibrate(hom, setup, lab, shots=calibrated.shots, journal=journal)
    assert len(lab.experiments) == len(calibrated.lab.experiments) - 40
    assert journal.read_text() == calibrated.journal.read_text()
    assert table.model == calibrated.table.model


def test_the_journal_of_another_run_is_left_alone(calibrated, hom, watched):
    setup, before = Setup(practice={"seed": 4}), calibrated.journal.read_text()
    with pytest.raises(InputError, match="journal of a run with another program, setup"):
        calibrate(hom, setup, watched(setup, hom), journal=calibrated.journal)
    assert calibrated.journal.read_text() == before


def test_a_quick_trim_follows_drift(calibrated, hom, tmp_path):
    drift = {"rf_drift_ppm_per_h": 10.0, "field_drift_v_per_m_per_h": 0.2, "age_h": 24.0}
    aged = calibrated.setup.model_copy(update={"practice": Practice(seed=3, **drift)})
    assert dry_run(hom, aged).infidelity_after_phases > 1e-2
    lab = PracticeLab(aged, hom)
    table = retrim(hom, aged, lab, quick=True)
    trimmed = with_table(aged, table, tmp_path).model_copy(update={"practice": lab.practice})
    assert dry_run(hom, trimmed).infidelity_after_phases <= 1e-3
    assert table.shots <= 30_000
    assert len(table.model.trims) == 1
    assert table.readings[0].value == calibrated.table.readings[0].value


class BeyondTheModel(PracticeLab):
    """Every gate gets further phases, and hops as if its hold were 2 % longer."""

    def measure(self, experiment):
        codes = experiment.waveform.codes
        if isinstance(experiment, Exchange):
            longest = max(codes.segments, key=lambda segment: segment.ticks * segment.is_hold)
            longer = replace(longest, ticks=round(1.02 * longest.ticks))
            segments = tuple(longer if s is longest else s for s in codes.segments)
            waveform = replace(experiment.waveform, codes=replace(codes, segments=segments))
            experiment = replace(experiment, waveform=waveform)
        elif isinstance(experiment, Ramsey) and len(codes.segments) > 1:
            extra = 0.3 * (experiment.ion == 0) + (-0.2, 0.5)[experiment.readout]
            experiment = replace(experiment, points=tuple(p - extra for p in experiment.points))
        return super().measure(experiment)


def test_a_trim_finds_what_the_model_cannot_explain(calibrated, hom):
    """The fitted model misses the gate's phases by itself too, so the two labs are compared."""
    plain, odd = (
        retrim(hom, calibrated.setup, lab(calibrated.setup, hom), shots=1_000_000).model.trims[0]
        for lab in (PracticeLab, BeyondTheModel)
    )
    assert odd.hopping_ratio == pytest.approx(1.02, abs=0.006)
    phases = [(trim.phase_before, *trim.phases_after) for trim in (odd, plain)]
    assert np.subtract(*phases) == pytest.approx((0.3, -0.2, 0.5), abs=0.04)


class Answering(Lab):
    def __init__(self, answer):
        self._answer = answer

    def measure(self, experiment):
        return self._answer(experiment)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda e: Counts((1,), 0.0), "It must return Counts with a time and 21 numbers"),
        (lambda e: Counts((e.shots + 1,) * len(e.points), 0.0), "each from 0 to"),
        (lambda e: None, "answered a Position experiment with None"),
        (lambda e: Counts((0,) * len(e.points), 0.0), "ion 0 is not within 20 µm of its site"),
    ],
)
def test_a_lab_that_answers_nonsense_is_a_device_failure(hom, answer, message):
    with pytest.raises(DeviceError, match=message):
        calibrate(hom, Setup(), Answering(answer))


def test_requests_that_cannot_work_are_refused_before_any_shot(hom):
    lab = Answering(pytest.fail)
    with pytest.raises(InputError, match=r"1000 shots are too few.*Allow 50000"):
        calibrate(hom, Setup(), lab, shots=1000)
    with pytest.raises(InputError, match="no calibration to trim"):
        retrim(hom, Setup(), lab)


@pytest.mark.slow
@pytest.mark.parametrize("errors", [{}, EVERY_ERROR], ids=["four errors", "every error"])
def test_twenty_seeds_reach_the_targets_with_honest_error_bars(errors):
    trials = [trial(two_ion_gates(), Practice(seed=seed, **errors)) for seed in range(20)]
    assert all(one.before[0, 1] > 0.1 and one.table.shots <= 240_000 for one in trials)
    assert sum(one.after[0, 1] <= 1e-3 and one.after[1, 1] <= 1e-2 for one in trials) >= 18
    assert 0.90 <= np.mean([np.abs(one.pulls) < 2 for one in trials]) <= 0.99


@pytest.mark.slow
def test_eight_ions():
    """The entries of one table share most of their error, so it takes several to judge the bars."""
    results = [trial(eight_ion_gates(), Practice(seed=seed)) for seed in range(3)]
    for result in results:
        assert result.before[0, 1] > 0.1
        assert result.after[0, 1] <= 1e-3
        assert result.after[1, 1] <= 1e-2
    assert np.mean([np.abs(result.pulls) < 2 for result in results]) >= 0.90


@pytest.mark.slow
def test_an_ion_that_is_barely_held_at_first_does_not_stop_the_fit():
    """The hidden field pushes ion 3 by 5.6 µm, to the very edge of its stiffened well."""
    result = trial(eight_ion_gates(), Practice(seed=20))
    assert result.after[0, 1] <= 1e-3
    assert result.after[1, 1] <= 1e-2


@pytest.mark.slow
def test_a_trap_whose_geometry_is_not_the_models(hom, tmp_path):
    """The true segments are 3 % longer, which is none of the errors that the fit knows by name."""
    truth = Setup(trap={"kind": "reference", "sites": 2, "pitch_um": 45.1, "first_um": -0.65})
    truth = Setup.model_validate(dict(truth) | {"practice": {"seed": 1}})
    table = calibrate(hom, Setup(), PracticeLab(truth, hom))
    waveform = compile_program(hom, with_table(Setup(), table, tmp_path))
    assert dry_run(waveform, truth).infidelity_after_phases <= 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_mirror_electrodes_on_shared_channels(hom, tmp_path, seed):
    pairs = [(f"{side}L{i}", f"{side}R{i}") for side, n in (("", 8), ("O", 2)) for i in range(n)]
    setup = Setup(channels=[{"electrodes": pair} for pair in pairs], practice={"seed": seed})
    table = calibrate(hom, setup, PracticeLab(setup, hom))
    assert any("no channel can push ion 0 along its x" in text for text in table.warnings)
    report = dry_run(hom, with_table(setup, table, tmp_path))
    assert report.gates[0].angle == pytest.approx(np.pi / 4, abs=5e-3)
    # That field stays, and through it the rounding kicks the ions. Each phonon costs about three.
    # With luck they are so few that the calibration's own error of up to 1e-4 shows beside them.
    gained = sum(ion.mean_phonons for ion in report.ions) - 2
    assert report.infidelity_after_phases == pytest.approx(3 * gained, rel=0.2, abs=1e-4)
    assert report.infidelity_after_phases < 1e-3
    assert gained < 2e-3


@pytest.mark.slow
def test_a_lasting_change_of_frequency_is_measured_too():
    ion = {"z_um": 0, "frequency_mhz": 2.8, "state": {"coherent": 2}}
    steps = [
        {"gate": "frequency", "ions": 0, "frequency_mhz": 2.3},
        {"gate": "wait", "duration_us": 500},
    ]
    result = trial([Program.from_dict({"ion": [ion], "step": steps})], Practice(seed=1))
    assert result.after[0, 0] <= 1e-3


@pytest.mark.slow
def test_a_program_with_two_gates_on_three_ions():
    ions = [{"z_um": 43.8 * i, "frequency_mhz": f} for i, f in enumerate((2.8, 2.4, 2.1))]
    ions[0]["state"] = ions[1]["state"] = {"fock": 1}
    steps = [{"gate": "beamsplitter", "ions": [0, 1]}, {"gate": "swap", "ions": [2, 1]}]
    result = trial([Program.from_dict({"ion": ions, "step": steps})], Practice(seed=2))
    assert [trim.ions for trim in result.table.model.trims] == [(0, 1), (2, 1)]
    assert result.after[0, 1] <= 1e-3
