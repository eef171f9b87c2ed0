"""What the forward model does to save time, against the same model without it."""

from dataclasses import replace

import numpy as np
import pytest

from tests.core.chains import SAWTOOTH, chain, pair, splitter
from trapctl import Setup, compile_program
from trapctl.evaluation.evaluate import evaluate
from trapctl.evaluation.run import PlayedCodes, Run
from trapctl.gaussian.accuracy import Accuracy
from trapctl.hardware.codes import Segment
from trapctl.model import playback as playback_module
from trapctl.model.assembly import assemble
from trapctl.model.expansions import Expansions
from trapctl.model.linearisation import Windows
from trapctl.model.modes import mode_map
from trapctl.model.playback import Playback
from trapctl.setup.noise import Noise


@pytest.fixture(scope="module")
def gate():
    return compile_program(pair(splitter()))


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


@pytest.mark.slow
@pytest.mark.parametrize("ions", [20, 44])
def test_the_coarser_settings_of_a_long_chain_move_its_phases_little(ions):
    steps = [splitter(ions=(k, k + 1), with_previous=k > 0) for k in range(0, ions, 4)]
    waveform = compile_program(chain((SAWTOOTH * ions)[:ions], *steps))
    lab, idle = assemble(Setup(), waveform.program), waveform.codes.idle
    settings = Accuracy.for_chain(ions), Accuracy()
    playbacks = [Playback(lab, idle, accuracy=accuracy) for accuracy in settings]
    coarse, finest = (
        playback.idle_map(playback.hamiltonian(waveform.codes)).ladder()[0]
        for playback in playbacks
    )
    assert 0 < np.abs(coarse - finest).max() < 2e-4
    played = PlayedCodes(playbacks[-1], waveform.codes, Noise())
    expected = evaluate(Run.of_codes(played, waveform.schedule, waveform.program)).infidelity
    assert waveform.predicted_infidelity == pytest.approx(expected, rel=0.01)


def played_map(waveform):
    playback = Playback(assemble(Setup(), waveform.program), waveform.codes.idle)
    schedule = waveform.schedule
    found = mode_map(playback.hamiltonian(waveform.codes), schedule.start, schedule.end)
    return np.column_stack([found.matrix, found.shift])


@pytest.fixture(scope="module")
def retreat():
    return compile_program(pair({"gate": "move", "ions": 1, "z_um": 70, "duration_us": 12}))


def test_interpolated_expansions_give_what_one_in_every_slice_does(retreat, monkeypatch):
    interpolated = played_map(retreat)
    monkeypatch.setattr(Expansions, "_interpolating", lambda _, path, *__: Windows(len(path), 1, 1))
    assert 0 < np.abs(interpolated - played_map(retreat)).max() < 1e-4


def test_a_burst_in_short_stretches_is_the_burst_in_one(retreat, monkeypatch):
    whole = played_map(retreat)
    monkeypatch.setattr(playback_module, "_STRETCH", 250)
    # Each of the five seams, crossed at full speed, may add a kick of 1e-4, or 1e-8 phonons.
    assert 0 < np.abs(whole - played_map(retreat)).max() < 5e-4


def test_a_copy_of_a_lab_asks_the_electrodes_nothing_again(gate, monkeypatch):
    lab = assemble(Setup(), gate.program)
    volts = lab.wiring.levels(gate.codes.idle)
    nominal = lab.settled(volts).omega_squared
    monkeypatch.setattr(type(lab.electrodes), "dc", None)
    stronger = replace(lab, rf_amplitude=1.01 * lab.rf_amplitude).settled(volts).omega_squared
    # The RF gives each radial mode ω² = (2π × 3.139 MHz)², which goes as the amplitude squared.
    assert stronger - nominal == pytest.approx(0.0201 * (2 * np.pi * 3.139e6) ** 2, rel=0.02)


def test_codes_that_end_before_the_filters_settle_are_judged_by_the_swing_that_is_left():
    """A wrong filter holds the ions off their rest at the last code, and they then glide back."""
    setup = Setup(dac={"filter": {"kind": "butterworth", "order": 3, "cutoff_mhz": 0.25}})
    waveform = compile_program(
        pair(splitter(distance_um=12, compact=True, ramp_us=6, settle_us=0.1)), setup
    )
    lab, codes, rng = assemble(setup, waveform.program), waveform.codes, np.random.default_rng(0)
    lines = [
        replace(line, filter=line.filter.scaled(1 + 0.004 * rng.normal()))
        for line in lab.wiring.lines
    ]
    lab = replace(lab, wiring=replace(lab.wiring, lines=tuple(lines)))
    playback = Playback(lab, codes.idle)
    wait = Segment.hold(codes.idle, playback.electronics.settling_ticks)
    at_once, later = (
        np.abs(playback.idle_map(playback.play(codes.idle, pieces)).ladder()[2])
        for pieces in (codes.segments, (*codes.segments, wait))
    )
    last = playback.hamiltonian(codes).intervals[-1].positions[-2]
    assert np.abs(last - playback.idle.positions)[:, 0].max() > 0.3e-9  # That would be α = 0.02.
    assert at_once == pytest.approx(later, abs=3e-4)
