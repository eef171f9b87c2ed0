import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trapctl import UnreachableError
from trapctl.hardware.codes import Codes, Output, Segment
from trapctl.hardware.sequencing import Block, Memory, sequence

OUTPUTS = (Output("A", 1.0, 0.0, -99, 99),)


def codes_of(shapes):
    random = np.random.default_rng(0)
    rows = (random.integers(-99, 99, (1 if hold else ticks, 1)) for hold, ticks in shapes)
    return Codes(1.0, OUTPUTS, tuple(map(Segment, rows, (ticks for _, ticks in shapes))))


def flat(block):
    return np.concatenate(list(block.rows(50)))[:, 0]


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.booleans(), st.integers(1, 700)), min_size=1, max_size=10),
    st.builds(
        Memory,
        samples=st.just(10**6),
        min_length=st.integers(1, 60),
        granularity=st.integers(1, 8),
        page=st.sampled_from([1, 16]),
        max_steps=st.integers(1, 12),
        max_repeats=st.sampled_from([1, 3, 1000]),
    ),
)
def test_cutting_keeps_every_sample_and_every_rule(shapes, memory):
    codes = codes_of(shapes)
    steps = sequence(codes, memory)
    played = np.concatenate([np.tile(flat(step.block), step.repeats) for step in steps])
    wanted = np.concatenate([np.resize(s.codes, s.ticks) for s in codes.segments])
    np.testing.assert_array_equal(played[: len(wanted)], wanted)
    assert (played[len(wanted) :] == wanted[-1]).all()
    assert len(played) - len(wanted) < memory.min_length + memory.granularity
    assert len(steps) <= memory.max_steps
    for step in steps:
        assert step.block.length >= memory.min_length
        assert step.block.length % memory.granularity == 0
        assert 1 <= step.repeats <= memory.max_repeats


def test_a_long_hold_fits_only_with_a_sequencer():
    codes = codes_of([(False, 200), (True, 10**7), (False, 200)])
    assert len(sequence(codes, Memory(9000, 2400, max_steps=3, max_repeats=10**6))) == 3
    with pytest.raises(UnreachableError, match=r"needs 10,000,400 samples.*holds 9,000"):
        sequence(codes, Memory(9000, 2400))


def test_a_split_block_has_all_its_samples_in_their_places():
    block = Block.of(*codes_of([(False, 25), (True, 13), (False, 4)]).segments)
    joined = np.full(block.length, 1000)
    for start, piece in block.split(10):
        assert piece.length <= 10
        joined[start : start + piece.length] = flat(piece)
    np.testing.assert_array_equal(joined, flat(block))
