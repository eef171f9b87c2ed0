"""Instruments in a setup, and the wiring and the limits that follow from them."""

import numpy as np
import pytest

from trapctl import InputError, Setup, UnreachableError
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.limits import check_playable


def rack(model="AWG5208", channels=({}, {}), box=(), **tables):
    listed = [
        {"electrodes": "ABC"[n], "instrument": "one", "output": n + 1, **keys}
        for n, keys in enumerate(channels)
    ]
    instruments = [{"name": "one", "model": model, **dict(box)}, *tables.pop("more", [])]
    return Setup.from_dict({"instrument": instruments, "channel": listed, **tables})


def test_gains_multiply_and_the_offset_comes_last():
    setup = rack(channels=[{"gain": -1.01, "offset_v": 0.5, "delay_ns": 7}], box={"gain": 4})
    wiring = setup.wiring(["A"])
    assert wiring.volts(np.array([32767]))[0] == pytest.approx(2.5 * 4 * -1.01 + 0.5)
    assert wiring.lines[0].delay == pytest.approx(7e-9)
    assert wiring.volts(wiring.code_range).ravel() == pytest.approx([10, -9.6], abs=4e-4)


@pytest.mark.parametrize(
    "lab_filter",
    [
        {"kind": "none"},
        {"kind": "rc", "cutoff_mhz": 1},
        {"kind": "bessel", "order": 3, "cutoff_mhz": 2},
    ],
)
def test_a_qdac_brings_its_clock_its_bits_and_its_filter(lab_filter):
    setup = rack("qdac-ii", dac={"filter": lab_filter})
    wiring, frequency = setup.wiring(["A", "B"]), np.array([1e5, 3e5, 2e6])
    assert (wiring.tick, wiring.volts_per_code[0]) == (1e-6, 20 / 2**20)
    np.testing.assert_allclose(
        wiring.lines[0].filter.transfer(frequency),
        setup.dac.filter.transfer(frequency) / (1 + 1j * frequency / 3e5),
    )


def test_a_slow_dac_with_static_channels_does_not_set_the_clock():
    setup = rack(
        channels=[{}, {"instrument": "slow", "static": True}],
        more=[{"name": "slow", "model": "QDAC-II"}],
    )
    assert setup.wiring(["A", "B"]).tick == 2e-8


def test_shared_and_grounded_electrodes_have_no_line_of_their_own():
    setup = rack(channels=[{"electrodes": ["C", "A"]}, {}], grounded=["D"])
    wiring = setup.wiring(["A", "B", "C", "D"])
    assert [line.electrodes for line in wiring.lines] == [("B",), ("C", "A")]
    codes = Codes(wiring.tick, wiring.outputs, (Segment.hold(np.array([1, 2]), 1),))
    assert setup.wiring_for(codes).lines == wiring.lines


SECOND = {"name": "two", "model": "AWG5208", "trigger": "software"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "AWG9"}, "instrument 1, model: unknown model 'AWG9'. Choose from"),
        ({"box": {"span_v": 10}}, r"cannot span ±10 V, only 0.0125 to 2.5 V"),
        ({"box": {"gain": 0}}, "instrument 1: the gain cannot be 0"),
        ({"model": "QDAC-II", "dac": {"rate_msps": 50}}, "cannot play 50 MS/s, only 1 MS/s"),
        ({"model": "Zotino"}, "only sets static voltages"),
        ({"channels": [{}, {"output": 1}]}, "channel 2: output 1 of 'one' is used twice"),
        ({"channels": [{}, {"electrodes": "A"}]}, "channel 2: electrode 'A' is used twice"),
        ({"grounded": ["B"]}, "electrode 'B' is used twice, first in grounded"),
        ({"channels": [{"output": 9}]}, "channel 1: the AWG5208 has no output 9"),
        ({"channels": [{"output": None}]}, "both instrument and output"),
        ({"channels": [{"instrument": "uno"}]}, "no instrument 'uno'. Choose from one"),
        ({"channels": [{"instrument": None, "output": None}]}, "needs an instrument"),
        ({"more": [{"name": "one", "model": "33522B"}]}, "instrument 2: the name 'one' is used"),
        (
            {
                "channels": [{}, {"instrument": "two"}],
                "box": {"trigger": "software"},
                "more": [SECOND],
            },
            "cannot start one and two at the same time",
        ),
    ],
)
def test_a_rack_that_cannot_work_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        rack(**keys)


def test_every_electrode_must_be_accounted_for():
    with pytest.raises(InputError, match="no channel drives C, D"):
        rack().wiring(["A", "B", "C", "D"])
    with pytest.raises(InputError, match=r"channel 1: .* no electrode 'c1'. Did you mean 'C1'"):
        rack(channels=[{"electrodes": "c1"}]).wiring(["C1"])


def test_the_fingerprint_follows_the_voltages_and_not_the_network(tmp_path):
    setup = rack(box={"gain": 4})
    setup.save(tmp_path / "lab.toml")
    assert Setup.load(tmp_path / "lab.toml") == setup
    assert rack(box={"gain": 4, "address": "X::Y", "timeout_s": 1}).fingerprint == setup.fingerprint
    assert rack(box={"gain": 5}).fingerprint != setup.fingerprint


@pytest.mark.parametrize(
    ("setup", "rows", "message"),
    [
        (rack(channels=[{}, {"max_v": 1}]), [[0, 0], [0, 20000]], "electrode B would get 1.526 V"),
        (rack(channels=[{"gain": -4, "min_v": -1}]), [[9000]], r"-2.747 V \(limit -0.9998 V"),
        (rack(), [[0, -32768]], "electrode B would get -2.5 V"),
        (rack(channels=[{}, {"static": True}]), [[0, 0], [0, 1]], "B is static"),
        (rack(limits={"slew_v_per_us": 1}), [[0, 0], [300, 0]], "A would slew at 1.14 V/µs"),
        (rack("33522B"), [[0, 0], [0, 1]], "instrument one: .* the 33522B would jump back"),
    ],
)
def test_codes_that_break_a_limit_are_refused(setup, rows, message):
    wiring = setup.wiring("AB"[: len(rows[0])])
    codes = Codes(wiring.tick, wiring.outputs, tuple(Segment.hold(np.array(r), 9) for r in rows))
    with pytest.raises(UnreachableError, match=message):
        check_playable(codes, wiring)
