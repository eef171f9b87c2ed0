import pytest

from tests.core.compiler.random_programs import checked

QUICK = range(4)


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=[pytest.mark.slow] * (seed not in QUICK)) for seed in range(200)],
)
def test_a_random_program_compiles_or_its_advice_works_and_its_prediction_holds(seed):
    _, waveform, report = checked(seed)
    assert waveform.predicted_infidelity == pytest.approx(report.infidelity, rel=0.5, abs=1e-5)


@pytest.mark.slow
def test_the_very_rate_that_a_refusal_advises_is_accepted():
    refusals, _, _ = checked(231)
    assert sum("needs at least" in refusal for refusal in refusals) == 1
