"""Waveforms that end at other voltages than they start, as after moving an ion."""

from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

from tests.drivers.remote.bench import assert_goes_through, travelling
from tests.drivers.visa import lab
from tests.drivers.visa.lab import assert_played, assert_rests_at, gate, play
from trapctl import DeviceError, Setup, UnreachableError
from trapctl.hardware.codes import Segment
from trapctl_drivers import abort_rack, connect, serving, upload_waveform
from trapctl_sim.emulators.rack import EmulatedRack
from trapctl_sim.emulators.scpi import ScpiError
from trapctl_sim.emulators.server import EmulatorServer, emulator_of

either_way = pytest.mark.parametrize("remote", [False, True], ids=["direct", "controller"])


@contextmanager
def reached(emulated, remote):
    with ExitStack() as stack:
        device = stack.enter_context(connect(emulated.setup))
        if remote:
            address = stack.enter_context(serving(device, emulated.setup))
            device = stack.enter_context(connect(address))
        yield device


@either_way
def test_an_awg5200_stays_at_the_last_voltages_and_never_jumps_back(remote):
    setup = lab.setup_of("AWG5208", "AWG5208")
    waveform, other = gate(setup, returns=False), gate(setup, seed=1, returns=False)
    with EmulatedRack(setup, any_ports=True) as emulated:
        with reached(emulated, remote) as device:
            play(device, waveform)
            assert_played(emulated, waveform)
            emulated.pulse()  # a stray trigger
            assert emulated.recordings.empty()
            assert_rests_at(emulated, waveform.codes.final)

            device.arm()
            assert_rests_at(emulated, waveform.codes.idle)
            device.trigger()
            assert_played(emulated, waveform)

            with pytest.raises(UnreachableError, match="--disturb"):
                device.upload(other)
            assert_rests_at(emulated, waveform.codes.final)
            play(device, other, disturb=True)
            assert_played(emulated, other)
            play(device, other)
            assert_played(emulated, other)
        assert_rests_at(emulated, other.codes.final)
        abort_rack(emulated.setup)
        assert_rests_at(emulated, other.codes.idle)
        assert lab.largest_jump(emulated) <= lab.STEP_V


@either_way
@pytest.mark.parametrize("model", ["33522B", "QDAC-II", "AWG5208"])
def test_an_instrument_that_would_jump_back_refuses_by_name(model, remote):
    setup = lab.setup_of(model)
    with EmulatedRack(setup, any_ports=True) as emulated:
        emulated.emulators["box0"].has_sequencer = False
        with reached(emulated, remote) as device:
            device.upload(gate(setup))
            with pytest.raises(UnreachableError, match=r"instrument box0: .*would jump back"):
                device.upload(gate(setup, returns=False), disturb=True)
            assert device.verify(gate(setup))
        assert_rests_at(emulated, gate(setup).codes.idle)


def test_a_bare_resource_refuses_it_too():
    waveform = gate(Setup(), returns=False, wiring=Setup().wiring(["A", "B"]))
    refusal = pytest.raises(UnreachableError, match="33522B would jump back")
    with EmulatorServer(emulator_of("33522B")) as server, refusal:
        upload_waveform(waveform, server.address)


@pytest.fixture
def moved():
    """Two AWGs whose waveform has carried the ion, and the voltages of its way back."""
    setup = lab.setup_of("AWG5208", "AWG5208", limits={**lab.QUICK, "idle_step_v": 0.2})
    plain = gate(setup, returns=False)
    corner = np.where([True, False, False, True], plain.codes.idle, plain.codes.final)
    waveform = travelling(plain, 0, 50, corner)
    with EmulatedRack(setup, any_ports=True) as emulated:
        upload_waveform(waveform, emulated.setup, trigger=True)
        assert_played(emulated, waveform)
        yield emulated, waveform, lab.wiring_of(setup).volts(waveform.way_back)


@either_way
def test_every_shot_after_the_first_starts_with_the_way_back(moved, remote):
    emulated, waveform, way = moved
    with reached(emulated, remote) as device:
        for prepare in (lambda: device.upload(waveform), device.arm, device.abort):
            trace = lab.watch(emulated)
            prepare()
            assert_goes_through(trace, way, 0.2)
            device.arm()
            device.trigger()
            assert_played(emulated, waveform)
    assert_rests_at(emulated, waveform.codes.final)


def test_a_way_back_that_was_cut_short_is_finished_by_another_process(moved):
    emulated, waveform, way = moved
    trace, steps = lab.watch(emulated), iter(range(1, 100))

    def fail_once(command):
        if command.header.startswith(":TRIG:IMM") and next(steps) == 3:
            raise ScpiError(-221)

    lab.overhear(emulated.emulators["box1"], fail_once)
    with pytest.raises(DeviceError, match="on the way back"):
        upload_waveform(waveform, emulated.setup)
    assert 2 < len(trace) < 8
    abort_rack(emulated.setup)
    assert_goes_through(trace, way, 0.2)


def test_one_instrument_never_goes_back_without_the_others(moved):
    emulated, waveform, _ = moved
    abort_rack(emulated.setup.instruments[0].address)
    emulated.servers["box1"].__exit__()
    with pytest.raises(DeviceError, match="box1"):
        abort_rack(emulated.setup)
    assert_rests_at(emulated, waveform.codes.final)


def test_a_rack_refuses_a_move_whose_way_back_it_lacks_or_cannot_play():
    setup = lab.setup_of("AWG5208", "33522B")
    closed, opened = gate(setup).codes, gate(setup, returns=False).codes
    rows = lab.every_tick(closed)[-37:].copy()
    rows[:, :2] = opened.final[:2]
    waveform = lab.waveform_from(setup, [*opened.segments, Segment.ramp(rows)])
    with lab.running(setup) as (_, rack):
        with pytest.raises(UnreachableError, match=r"no way back.*end the program"):
            rack.upload(travelling(waveform, 0, 50))
        with pytest.raises(UnreachableError, match=r"box1: .*33522B would jump back"):
            rack.upload(travelling(waveform, 0, 50, corner=opened.final))
