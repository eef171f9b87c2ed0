"""Waveforms that end at other voltages than they start, as after moving an ion."""

from contextlib import ExitStack, contextmanager

import pytest

from tests.drivers.visa import lab
from tests.drivers.visa.lab import assert_played, assert_rests_at, gate, play
from trapctl import Setup, UnreachableError
from trapctl_drivers import abort_rack, connect, serving, upload_waveform
from trapctl_sim.emulators.rack import EmulatedRack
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
