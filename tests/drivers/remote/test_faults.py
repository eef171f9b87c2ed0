"""No fault makes a client hang or claim success, or a device play twice or play a part."""

import random
import sys
from collections import Counter

import pytest

from tests.drivers.remote.faults import CHUNKS, KINDS, Fault, run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture
def cause(tmp_path):
    def cause(*arguments, **keywords):
        result = run(Fault(*arguments, **keywords), tmp_path / "diary")
        result.check()
        assert result.struck
        return result

    return cause


@pytest.mark.parametrize("op", ["chunk", "trigger"])
@pytest.mark.parametrize(
    "kind", ["lost request", "lost reply", "late request", "late reply", "repeated request"]
)
def test_a_lost_late_or_repeated_message_is_made_up_for(cause, kind, op):
    result = cause(kind, op, lease=2.0)
    assert (result.ending, result.events) == ("success", ["upload", "arm", "trigger"])


def test_one_flipped_bit_loads_nothing(cause):
    result = cause("corrupt chunk", "chunk", skip=7, position=1234)
    assert (result.ending, result.events) == ("error", [])


@pytest.mark.parametrize("kind", ["server killed", "link cut"])
def test_losing_the_controller_during_an_upload_is_an_error(cause, kind):
    result = cause(kind, "chunk", skip=5)
    assert (result.ending, result.events) == ("error", [])


def test_a_client_killed_during_an_upload_loads_nothing(cause):
    result = cause("client killed", "chunk", skip=5)
    assert (result.ending, result.events) == ("killed", [])


def test_a_client_killed_while_arming_leaves_nothing_armed(cause):
    assert cause("client killed", "arm").events == ["upload", "arm", "abort"]


def test_a_controller_that_wakes_from_a_stall_does_not_fire_the_old_trigger(cause):
    result = cause("server stalled", "trigger")
    assert (result.ending, result.events) == ("error", ["upload", "arm", "abort"])


def test_a_client_that_wakes_from_a_stall_finds_the_device_disarmed(cause):
    result = cause("client stalled", "arm")
    assert (result.ending, result.events) == ("error", ["upload", "arm", "abort"])


@pytest.mark.parametrize("op", ["chunk", "arm"])
def test_ctrl_c_ends_at_idle(cause, op):
    result = cause("ctrl-c", op, lease=5.0)
    assert (result.ending, result.events[-1], result.plays) == ("interrupted", "abort", 0)


def test_a_second_client_cannot_fire_what_the_first_has_armed(cause):
    result = cause("second client", "trigger", lease=5.0)
    assert (result.intruder, result.ending, result.plays) == ("busy", "success", 1)


@pytest.mark.parametrize("op", ["commit", "verify", "arm", "trigger"])
def test_a_failing_device_is_never_a_success(cause, op):
    result = cause("device error", op, lease=5.0)
    assert (result.ending, result.plays) == ("error", 0)


def seeded_fault(seed):
    chance = random.Random(seed)
    kind = KINDS[seed % len(KINDS)]
    ops = ["commit", "verify", "arm", "trigger"]
    if kind != "device error":
        ops += ["hello", "begin", "chunk", "chunk", "chunk", "status"]
    op = "chunk" if kind == "corrupt chunk" else chance.choice(ops)
    skip = chance.randrange(CHUNKS) if op == "chunk" else 0
    return Fault(kind, op, skip, position=chance.randrange(2**20), lease=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_seeded_faults(kind, tmp_path):
    """75 runs of each of the 14 kinds. With `-s` it prints how they ended."""
    endings = Counter()
    for seed in range(KINDS.index(kind), 75 * len(KINDS), len(KINDS)):
        fault = seeded_fault(seed)
        try:
            result = run(fault, tmp_path / "diary")
            result.check()
            if kind in ("corrupt chunk", "device error"):
                assert (result.ending, result.plays) == ("error", 0)
        except AssertionError as error:
            error.add_note(f"seed {seed}: {fault}")
            raise
        endings[result.ending if result.struck else "not struck"] += 1
    print(f"\n{kind}: {dict(endings)}")
    assert endings["not struck"] <= 3  # a very busy machine can time out before the fault is due
