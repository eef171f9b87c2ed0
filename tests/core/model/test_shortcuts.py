"""What the forward model does to save time, against the same model without it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.core.chains import SAWTOOTH, chain, pair, played_ladder, splitter
from trapctl import Setup, arrays, compile_program
from trapctl.model import playback as playback_module
from trapctl.model.assembly import assemble
from trapctl.model.playback import Burst, Playback
from trapctl.model.susceptibility import susceptibility


@pytest.fixture(scope="module")
def gate():
    return compile_program(pair(splitter()))


def first_ramp(playback, codes):
    return next(p for p in playback.parts(codes.idle, codes.segments) if isinstance(p, Burst))


def test_a_replay_on_kept_expansions_is_a_fresh_play(gate):
    apparatus, rng = assemble(Setup(), gate.program), np.random.default_rng(0)
    segments = [
        replace(part, codes=part.codes + rng.integers(-6, 7, part.codes.shape))
        if len(part.codes) > 1
        else part
        for part in gate.codes.segments
    ]
    nudged = replace(gate.codes, segments=tuple(segments))
    fresh, replaying = (Playback(apparatus, nudged.idle, replays=one) for one in (False, True))
    before = replaying.idle_map(replaying.hamiltonian(gate.codes)).ladder()
    expected, found = (p.idle_map(p.hamiltonian(nudged)).ladder() for p in (fresh, replaying))
    assert np.abs(expected[2] - before[2]).max() > 0.1
    for one, other in zip(found, expected, strict=True):
        assert one == pytest.approx(other, abs=2e-5)


def test_single_codes_have_the_effects_of_the_whole_change(gate):
    playback, rng = (
        Playback(assemble(Setup(), gate.program), gate.codes.idle),
        np.random.default_rng(1),
    )
    burst = first_ramp(playback, gate.codes)
    effects = susceptibility(playback, burst, gate.schedule.start)
    change = np.zeros((100, len(gate.codes.idle)))
    samples, channels = (rng.integers(size, size=30) for size in change.shape)
    np.add.at(change, (samples, channels), 1)
    assert effects.at(samples, channels).sum(axis=1) == pytest.approx(effects.of(change))


@pytest.mark.slow
@pytest.mark.parametrize("ions", [20, 44])
def test_the_coarser_settings_of_a_long_chain_move_its_phases_little(ions, monkeypatch):
    steps = [splitter(ions=(k, k + 1), with_previous=k > 0) for k in range(0, ions, 4)]
    waveform = compile_program(chain((SAWTOOTH * ions)[:ions], *steps))
    coarse, *_ = played_ladder(waveform)
    monkeypatch.setattr(playback_module, "_MANY_IONS", np.inf)
    monkeypatch.setattr(playback_module, "_IONS_PER_HALF_PERIOD", np.inf)
    monkeypatch.setattr(arrays, "_LARGE", np.inf)
    fine, *_ = played_ladder(waveform)
    assert 0 < np.abs(coarse - fine).max() < 2e-4
