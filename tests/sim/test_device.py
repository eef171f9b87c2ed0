from dataclasses import replace

import numpy as np
import pytest

from trapctl import DeviceError, Setup, UnreachableError, compile_program
from trapctl.hardware.codes import Segment
from trapctl.model.assembly import assemble
from trapctl_sim import SimulatedDevice, dry_run
from trapctl_sim.paper import HOM


@pytest.fixture(scope="module")
def waveform():
    return compile_program(HOM.program("tuned"))


@pytest.fixture(scope="module")
def good(waveform):
    return dry_run(waveform)


def rewritten(codes, change):
    return replace(codes, segments=tuple(Segment(change(s), s.ticks) for s in codes.segments))


def by_swing(codes):
    return np.argsort(-np.ptp(codes.extremes, axis=0), kind="stable")


def test_upload_arm_and_trigger_give_the_dry_runs_report(waveform, good):
    with SimulatedDevice() as device:
        assert device.identify().simulated
        assert device.status().state == "empty"
        device.upload(waveform)
        assert device.verify(waveform)
        assert device.status().report is None
        device.arm()
        assert device.status().state == "armed"
        device.trigger()
        status = device.status()
    assert (status.state, status.plays, status.checksum) == ("loaded", 1, waveform.checksum)
    assert status.report == good.to_dict()


def test_a_trigger_needs_its_own_arming(waveform):
    device = SimulatedDevice()
    with pytest.raises(DeviceError, match="no waveform"):
        device.arm()
    device.upload(waveform)
    for disarm in (device.trigger, device.abort, lambda: device.upload(waveform)):
        device.arm()
        disarm()
        with pytest.raises(DeviceError, match="not armed"):
            device.trigger()
    assert device.status().plays == 1


def test_a_refused_upload_leaves_the_last_waveform_in_place(waveform):
    device = SimulatedDevice(Setup.from_dict({"limits": {"max_v": 5}}))
    device.upload(waveform)
    too_high = replace(waveform, codes=rewritten(waveform.codes, lambda s: s.codes + 20_000))
    with pytest.raises(UnreachableError, match="limit 5 V"):
        device.upload(too_high)
    assert device.verify(waveform)
    assert not device.verify(too_high)


def test_swapping_two_channels_ruins_the_gate(waveform, good):
    order = np.arange(len(waveform.codes.outputs))
    first, second = by_swing(waveform.codes)[[0, 9]]
    order[[first, second]] = second, first
    report = SimulatedDevice().play(
        rewritten(waveform.codes, lambda s: s.codes[:, order]), waveform
    )
    assert good.infidelity < 1e-4
    assert 0.5 < report.infidelity_after_phases <= report.infidelity <= 1


def test_three_lsb_in_one_hold_detune_the_gate(waveform, good):
    longest = max(waveform.codes.segments, key=lambda segment: segment.ticks)
    nudge = 3 * (np.arange(len(waveform.codes.outputs)) == by_swing(waveform.codes)[0])
    codes = rewritten(waveform.codes, lambda s: s.codes + nudge * (s is longest))
    report = SimulatedDevice().play(codes, waveform)
    assert report.infidelity_after_phases > max(1e-3, 100 * good.infidelity)


def test_voltages_that_do_not_confine_lose_the_ions(waveform):
    report = SimulatedDevice().play(rewritten(waveform.codes, lambda s: -s.codes), waveform)
    assert report.infidelity == 1
    assert "lost" in report.warnings[-1]


def test_the_device_plays_in_its_own_apparatus(waveform):
    nominal = assemble(Setup(), waveform.program)
    device = SimulatedDevice(
        apparatus=replace(nominal, rf_amplitude=1.00001 * nominal.rf_amplitude)
    )
    report = device.play(waveform.codes, waveform)
    # The RF alone gives 3.139 MHz, so ω² rises by 2e-5 of that squared, here at 2.6 MHz.
    turned = 2 * np.pi * 1e-5 * 3.139e6**2 / 2.6e6 * report.duration
    assert [ion.phase_error for ion in report.ions] == pytest.approx([turned] * 2, rel=0.05)
