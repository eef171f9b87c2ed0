import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trapctl.hardware.splines.cic import Interpolator, interpolate
from trapctl.hardware.splines.cubic import CubicSplines, accumulate

SHUTTLER = CubicSplines(bits=14, min_ticks=145)


def signed(bits):
    return st.integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def test_cubics_match_the_simulated_shuttler_gateware(shared):
    cases = json.loads((shared / "hardware/shuttler_gateware_vectors.json").read_text())["cases"]
    assert sum(len(case["dac14"]) for case in cases) == 2391
    for case in cases:
        pieces = [(np.array([s[f"a{k}"] for k in range(4)]), s["ticks"]) for s in case["segments"]]
        assert np.concatenate([accumulate(*p) for p in pieces]).tolist() == case["spline16"]
        assert np.concatenate([SHUTTLER.play(*p) for p in pieces]).tolist() == case["dac14"]


def test_the_interpolator_matches_the_simulated_fastino_gateware(shared):
    cases = json.loads((shared / "hardware/fastino_cic_vectors.json").read_text())["cases"]
    assert sorted(case["rate"] for case in cases) == [2, 3, 4]
    for case in cases:
        played = interpolate(np.array(case["input_signed"]), case["rate"])
        assert played.tolist() == case["output_signed"]


@given(signed(16), signed(32), signed(48), signed(48))
def test_any_words_play_as_four_accumulators_of_48_bits(a0, a1, a2, a3):
    registers, expected = [a0 << 32, a1 << 16, a2, a3], []
    for _ in range(300):
        expected.append((registers[0] // 2**32 + 2**15) % 2**16 - 2**15)
        registers = [(a + b) % 2**48 for a, b in zip(registers, [*registers[1:], 0], strict=True)]
    assert accumulate(np.array([a0, a1, a2, a3]), 300).tolist() == expected


def test_a_spline_drops_bits_and_wraps_at_ten_volts():
    assert SHUTTLER.play(np.array([32762, 2 << 16, 0, 0]), 4).tolist() == [8190, 8191, 8191, -8192]
    assert SHUTTLER.play(np.array([-1, 0, 0, 0]), 1).tolist() == [-1]


def test_the_interpolator_turns_a_step_into_binomial_sums():
    assert interpolate(np.array([800, 800, 800]), 2).tolist() == [100, 400, 700, 800, 800, 800]
    assert interpolate(np.array([-1, -1, -1]), 2).tolist() == [-1] * 6
    assert interpolate(np.full(4, 3200), 3)[-1] == 2700


@given(st.lists(st.integers(-30000, 30000), min_size=2, max_size=20), st.sampled_from([2, 4, 16]))
def test_inputs_are_found_for_whatever_the_interpolator_plays(values, rate):
    before, after = values[0], values[-1]
    codes = interpolate(np.array([*values[1:], after, after]), rate, before)
    found = Interpolator(rate).inputs(codes, before, after)
    assert interpolate(found, rate, before).tolist() == codes.tolist()


@pytest.mark.parametrize("codes", [[0] * 8 + [500] * 8, [0, 500], [0] * 13])
def test_no_inputs_are_found_for_what_it_cannot_play(codes):
    assert Interpolator(4).inputs(np.array(codes), 0, codes[-1]) is None


@given(st.integers(4, 40), st.sampled_from([2, 4, 16]), st.integers(0, 1000))
def test_any_choice_among_the_pieces_of_a_ramp_can_be_played(inputs, rate, seed):
    rng, interpolator = np.random.default_rng(seed), Interpolator(rate)
    before, after = rng.integers(-3000, 3000, 2).tolist()
    exact = before + (after - before) * np.sin(np.linspace(0, np.pi / 2, inputs * rate)) ** 2
    pieces = interpolator.alternatives(exact, before, after)
    codes = np.concatenate([rng.choice(options) for _, options in pieces])
    found = interpolator.inputs(codes, before, after)
    assert interpolate(found, rate, before).tolist() == codes.tolist()
