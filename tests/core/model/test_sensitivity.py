"""The first-order effects of a change of codes, against playing the changed codes."""

from dataclasses import replace

import numpy as np
import pytest

from tests.core.chains import chain, crystal, pair, splitter
from trapctl import Setup, compile_program
from trapctl.model.assembly import assemble
from trapctl.model.modes import mode_map
from trapctl.model.playback import Burst, Playback, Unrounded
from trapctl.model.played_sensitivity import burst_sensitivity

SLOW_FILTER = Setup.from_dict({"dac": {"filter": {"kind": "rc", "cutoff_mhz": 0.3}}})
PHASE = {"gate": "phase", "ions": 0, "phi_pi": 0.5}
CASES = {
    "a ramp": (pair(splitter()), Setup(), []),
    "a whole close gate": (pair(splitter(distance_um=10, compact=True)), SLOW_FILTER, [(0, 1)]),
    "a move": (chain([2.6], {"gate": "move", "ions": 0, "z_um": 30}), Setup(), []),
    "a mixed crystal": (crystal(["40Ca+", "43Ca+"], 2.6, PHASE), Setup(), []),
}


def first_burst(program, setup):
    waveform = compile_program(program, setup)
    playback, codes = Playback(assemble(setup, program), waveform.codes.idle), waveform.codes
    burst = next(p for p in playback.parts(codes.idle, codes.segments) if isinstance(p, Burst))
    return playback, burst, waveform.schedule.start


def error_of(change, playback, burst, start):
    """The map that has the same effect as `change` if it comes before the burst."""
    ramp, *rest = burst.pieces
    codes = ramp.codes + np.pad(change, ((0, ramp.ticks - len(change)), (0, 0)))
    changed = replace(burst, pieces=(Unrounded(codes, ramp.ticks), *rest))
    before, after = (
        mode_map(playback.play(one.before, one.pieces), start, start) for one in (burst, changed)
    )
    return before.inverse() @ after


@pytest.mark.parametrize("case", CASES)
def test_a_change_of_codes_has_the_effects_that_playing_it_has(case):
    program, setup, pairs = CASES[case]
    playback, burst, start = first_burst(program, setup)
    found = burst_sensitivity(playback, burst, start, pairs=pairs)
    samples, rng = burst.pieces[0].ticks, np.random.default_rng(0)
    window = np.sin(np.linspace(0, np.pi, samples))[:, None] ** 2

    rough = 0.1 * rng.standard_normal((samples, len(burst.before)))
    expected = found.effects_in(error_of(rough, playback, burst, start))[found.kicks]
    assert np.abs(expected).max() > 1e-3
    assert found.of(rough)[found.kicks] == pytest.approx(expected, abs=0.02 * abs(expected).max())

    smooth = window * rng.standard_normal(len(burst.before))
    expected = found.effects_in(error_of(smooth, playback, burst, start))
    for part in (found.phases, found.hops) if pairs else (found.phases,):
        assert np.abs(expected[part]).max() > 1e-4
        bound = 0.02 * np.abs(expected[part]).max()
        assert found.of(smooth)[part] == pytest.approx(expected[part], abs=bound)


def test_the_quick_sensitivity_of_a_ramp_has_nearly_the_same_kicks():
    playback, burst, start = first_burst(*CASES["a ramp"][:2])
    quick, precise = (
        burst_sensitivity(playback, burst, start, quick=one).dense(100)[:2] for one in (True, False)
    )
    assert quick == pytest.approx(precise, abs=0.02 * np.abs(precise).max())


def test_the_first_samples_alone_and_single_codes_have_the_same_effects():
    playback, burst, start = first_burst(*CASES["a move"][:2])
    whole, early = (burst_sensitivity(playback, burst, start, count) for count in (None, 100))
    change, rng = np.zeros((100, len(burst.before))), np.random.default_rng(1)
    samples, channels = (rng.integers(size, size=30) for size in change.shape)
    np.add.at(change, (samples, channels), 1)
    expected = whole.of(change)
    assert early.of(change) == pytest.approx(expected, abs=0.01 * np.abs(expected).max())
    assert whole.at(samples, channels).sum(axis=1) == pytest.approx(expected)
