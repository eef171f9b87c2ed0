"""Calibrating on DACs whose steps are off by up to half a code."""

import numpy as np
import pytest

from benchmarks.calibration import UNEVEN, trial, two_ion_gates
from trapctl import Program, compile_program
from trapctl.setup.practice import Practice
from trapctl_calibration import retrim
from trapctl_sim import PracticeLab, dry_run

UNMEASURED = "codes that the calibration has not measured"


@pytest.fixture(scope="module")
def result(hom):
    return trial([hom], Practice(seed=1), 60_000, UNEVEN)


def with_table(table, folder, **practice):
    table.save(folder / "table.json")
    update = {"calibration": folder / "table.json", "practice": Practice(seed=1, **practice)}
    return UNEVEN.model_copy(update=update)


def test_a_short_run_converges_with_honest_error_bars(result, hom):
    # With so few shots, one lab in fifty gets its phases trimmed by noise, and then loses 3e-3.
    others = [trial([hom], Practice(seed=seed), 60_000, UNEVEN) for seed in (2, 3)]
    in_full, after_phases = np.transpose([one.after[0] for one in (result, *others)])
    assert np.median(in_full) < 1e-3
    assert after_phases.max() < 2e-4
    assert 0.4 < np.std(result.pulls) < 1.4
    assert not result.table.warnings


def test_a_gate_holds_the_very_codes_that_were_measured(result, hom, tmp_path):
    waveform = compile_program(hom, with_table(result.table, tmp_path))
    longest = max(waveform.codes.segments, key=lambda one: one.ticks * one.is_hold)
    idle, gate = (list(hold.codes) for hold in result.table.model.holds)
    assert waveform.codes.idle.tolist() == idle
    assert longest.codes[0].tolist() == gate
    assert not any(UNMEASURED in text for text in waveform.warnings)


def test_a_hold_that_nobody_measured_is_warned_of(result, hom, tmp_path):
    steps = [
        {"gate": "frequency", "ions": 0, "frequency_mhz": 2.75},
        {"gate": "wait", "duration_us": 100},
    ]
    other = Program.from_dict(hom.to_dict() | {"step": steps})
    warnings = compile_program(other, with_table(result.table, tmp_path)).warnings
    assert any(UNMEASURED in text for text in warnings)


@pytest.mark.slow
def test_a_trim_follows_drift(result, hom, tmp_path):
    aged = with_table(result.table, tmp_path, rf_drift_ppm_per_h=10, age_h=48)
    assert dry_run(hom, aged).infidelity > 1e-3
    lab = PracticeLab(aged, hom)
    retrim(hom, aged, lab).save(aged.calibration)
    assert dry_run(hom, aged.model_copy(update={"practice": lab.practice})).infidelity < 2e-4


@pytest.mark.slow
def test_twenty_seeds_reach_the_targets_with_honest_error_bars():
    trials = [trial(two_ion_gates(), Practice(seed=seed), hardware=UNEVEN) for seed in range(20)]
    hom, swap = np.median([one.after[:, 0] for one in trials], axis=0)
    assert hom <= 3e-5
    assert swap <= 3e-3
    assert 0.90 <= np.mean([np.abs(one.pulls) < 2 for one in trials]) <= 0.99
