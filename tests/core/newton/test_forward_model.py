"""The forward model against Newton's equations, driven by compiled waveforms."""

import pytest

from tests.core.newton.comparison import SETUPS, compared, off_null


@pytest.mark.parametrize("setup", SETUPS)
def test_secular_frequencies(setup):
    both = compared(setup)
    assert both.frequency_error(both.waveform.codes.idle) < 0.01
    assert both.frequency_error(both.hold) < 0.01


def test_secular_frequencies_with_excess_micromotion():
    both = off_null()
    assert abs(both.playback.idle.positions - both.playback.apparatus.sites).max() > 2e-7
    assert both.frequency_error(both.hold) < 0.5


@pytest.mark.parametrize("setup", SETUPS)
def test_hopping_rate(setup):
    assert compared(setup).hopping_error() < 1e-6


def test_a_tuned_ramp_has_the_phase_of_the_model_and_no_kick():
    phase_error, kick, _ = compared("reference").ramp_errors()
    assert phase_error < 1e-4
    assert kick < 3e-4


def test_the_kick_of_a_plainly_rounded_ramp_is_that_of_the_model():
    phase_error, kick, kick_error = compared("lopsided", dither=False).ramp_errors()
    assert phase_error < 1e-4
    assert kick > 0.03
    assert kick_error < 3e-4


@pytest.mark.parametrize(
    ("setup", "example", "limit"), [("reference", "hom", 1e-6), ("lopsided", "gkp_swap_kerr", 1e-4)]
)
def test_a_whole_gate_meets_its_target_under_newtons_equations(setup, example, limit):
    assert compared(setup, example).infidelity() < limit
