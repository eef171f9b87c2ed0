"""Instruments and links that fail. Nothing may hang, play in part, or pass for a success."""

import _thread
import socket
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from tests.drivers.visa import lab
from tests.drivers.visa.lab import MODELS, assert_played, assert_rests_at, gate, play, running
from trapctl import DeviceError, InputError, Setup, UnreachableError
from trapctl.hardware.codes import Segment
from trapctl_drivers import connect
from trapctl_drivers.visa.link import ScpiLink
from trapctl_sim.emulators.rack import EmulatedRack
from trapctl_sim.emulators.scpi import ScpiError
from trapctl_sim.emulators.server import EmulatorServer, emulator_of


def fail_once(when, error=None):
    """Something for `overhear` that raises at the first command for which `when` is true."""
    pending = [error or ScpiError(-225)]

    def interfere(command):
        if pending and when(command):
            raise pending.pop()

    return interfere


def assert_will_not_play(emulated, rack):
    assert (rack.status().state, rack.status().checksum) == ("fault", None)
    with pytest.raises(DeviceError, match="Upload one first"):
        rack.arm()
    with pytest.raises(DeviceError, match="not armed"):
        rack.trigger()
    emulated.pulse()
    assert emulated.recordings.empty()


@pytest.mark.parametrize(
    ("model", "state"),
    [("33522B", "at 0 V"), ("AWG5208", "at its former"), ("QDAC-II", "at its former")],
)
def test_an_error_halfway_through_a_rack_is_reported_with_the_state_that_it_leaves(model, state):
    setup = lab.setup_of(model, model, model)
    first, second = gate(setup, seed=1), gate(setup, seed=2)
    with running(setup) as (emulated, rack):
        rack.upload(first)
        rack.arm()
        lab.overhear(emulated.emulators["box1"], fail_once(lambda command: command.block))
        with pytest.raises(
            DeviceError, match=r"^instrument box1: it refused.*Out of mem"
        ) as raised:
            rack.upload(second, disturb=True)
        assert f"instrument box1: {state}" in str(raised.value)
        if state == "at 0 V":
            assert np.abs(lab.electrode_volts(emulated)).max() <= 1e-3
        else:
            assert_rests_at(emulated, first.codes.idle)
        assert_will_not_play(emulated, rack)
        assert not rack.verify(second)
        play(rack, second, disturb=True)
        assert_played(emulated, second)
        assert lab.largest_jump(emulated) <= lab.STEP_V


def refuse_the_nth_command(model, places):
    """Fail each of some commands in turn, in an upload, arming and triggering. Count the runs."""
    setup = lab.setup_of(model, model, limits={**lab.QUICK, "idle_step_v": 5.0})
    waveforms, runs = [gate(setup, seed=1, hold=300), gate(setup, seed=2, hold=300)], 0
    with running(setup) as (emulated, rack):
        countdown, refused = [0], []

        def interfere(command):
            countdown[0] -= not command.is_query
            if countdown[0] == 0 and not command.is_query:
                refused.append(command.header)
                raise ScpiError(-221)

        play(rack, waveforms[1])
        emulated.recordings.get_nowait()
        lab.overhear(emulated.emulators["box1"], interfere)
        for runs, place in enumerate(places):
            waveform, countdown[0] = waveforms[runs % 2], place
            try:
                play(rack, waveform, disturb=True)
            except DeviceError:
                if not emulated.recordings.empty():  # only disarming failed, after a whole play
                    assert_played(emulated, waveform)
                assert_will_not_play(emulated, rack)
            else:
                assert_played(emulated, waveform)
                if countdown[0] > 0:
                    return runs
                # A QDAC-II may keep its traces, and its driver has a way round that.
                assert refused[-1] == ":TRAC:REM:ALL", "an error went unnoticed"
            play(rack, waveform, disturb=True)
            assert_played(emulated, waveform)
    return runs + 1


@pytest.mark.parametrize("model", MODELS)
def test_a_refusal_of_some_commands_never_plays_a_wrong_waveform(model):
    assert refuse_the_nth_command(model, [2, 15, 28]) == 3


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_a_refusal_of_any_command_never_plays_a_wrong_waveform(model):
    assert 30 < refuse_the_nth_command(model, range(1, 1000)) < 999


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("calls", "kind"), [(1, KeyboardInterrupt), (3, DeviceError)])
def test_ctrl_c_or_an_abort_during_an_upload_ends_at_idle_voltages(model, calls, kind):
    setup, seen = lab.setup_of(model, model), []
    first, second = gate(setup, seed=1), gate(setup, seed=2)

    def interrupt(done, total):
        seen.append(done)
        if len(seen) == calls:
            raise kind

    with running(setup) as (emulated, rack):
        rack.upload(first)
        with pytest.raises(kind) as raised:
            rack.upload(second, disturb=True, progress=interrupt)
        rack.abort()
        # Only a Keysight has dropped its outputs by the time that samples are sent.
        assert_rests_at(emulated, (second if model == "33522B" else first).codes.idle)
        assert raised.match("instrument box0: at (the idle|its former) voltages")
        assert_will_not_play(emulated, rack)
        assert lab.largest_jump(emulated) <= lab.STEP_V


@pytest.mark.parametrize("model", MODELS)
def test_ctrl_c_during_the_slew_finishes_the_slew(model):
    setup, steps = lab.setup_of(model), []

    def press_ctrl_c(command):
        if command.header == ":SOUR1:VOLT" and not command.is_query:
            steps.append(command)
            if len(steps) == 4:
                _thread.interrupt_main()

    with running(setup) as (emulated, rack):
        lab.overhear(emulated.emulators["box0"], press_ctrl_c)
        with pytest.raises(KeyboardInterrupt, match="box0: at the idle voltages"):
            rack.upload(gate(setup))
        assert_rests_at(emulated, gate(setup).codes.idle)
        assert lab.largest_jump(emulated) <= lab.STEP_V


def test_a_keysight_stays_off_if_its_samples_are_damaged():
    def damage(command):
        if command.header.endswith(":DAC"):
            command.block[-1] ^= 1

    setup = lab.setup_of("33522B")
    with running(setup) as (emulated, rack):
        lab.overhear(emulated.emulators["box0"], damage)
        with pytest.raises(DeviceError, match="holds other samples"):
            rack.upload(gate(setup))
        assert not lab.electrode_volts(emulated).any()


def test_one_wrong_sample_on_an_awg5200_fails_the_verification():
    setup = lab.setup_of("AWG5208")
    with running(setup) as (emulated, rack):
        heard = lab.overhear(emulated.emulators["box0"])
        rack.upload(gate(setup))
        name = [command.arguments[0] for command in heard if command.block][-1]
        lab.tell(emulated, "box0", f"WLIS:WAV:DATA {name},1234,1,#14\0\0\0\0")
        assert not rack.verify(gate(setup))


@pytest.mark.parametrize(
    ("model", "command"),
    [("33522B", "SOUR1:VOLT 3"), ("AWG5208", "CLOC:SRAT 1e7"), ("QDAC-II", "SOUR2:AWG:SCAL 9")],
)
def test_a_setting_changed_after_the_upload_stops_the_arming(model, command):
    setup = lab.setup_of(model, model)
    with running(setup) as (emulated, rack):
        rack.upload(gate(setup))
        lab.tell(emulated, "box1", command)
        with pytest.raises(DeviceError, match="box1: it has changed since the upload"):
            rack.arm()
        assert_will_not_play(emulated, rack)


def test_a_missing_trigger_cable_voids_the_run():
    setup = lab.setup_of("AWG5208", "AWG5208")
    with running(setup) as (emulated, rack):
        emulated.emulators["box1"].pulse = lambda: None
        with pytest.raises(DeviceError, match="box1: it missed the trigger"):
            play(rack, gate(setup))
        assert rack.status().state == "fault"


def test_a_late_reply_to_a_trigger_does_not_fire_again():
    setup = lab.setup_of("33522B", "33522B", timeout_s=0.5)
    with running(setup) as (emulated, rack):
        rack.upload(gate(setup))
        rack.arm()
        lab.overhear(emulated.emulators["box0"], lambda c: c.header == "*TRG" and time.sleep(0.7))
        with pytest.raises(DeviceError, match=r"did not answer \*TRG"):
            rack.trigger()
        assert_played(emulated, gate(setup))
        assert_will_not_play(emulated, rack)


def test_a_limit_on_the_last_instrument_is_found_before_anything_is_sent():
    setup = lab.setup_of("AWG5208", "33522B", limits={"max_v": 5.0})
    row = np.array([0, 0, 0, 20_000])
    with running(setup) as (emulated, rack):
        heard = lab.overhear(emulated.emulators["box0"])
        with pytest.raises(UnreachableError, match=r"electrode E3 would get 6\.1.* \(limit 5 V\)"):
            rack.upload(lab.waveform_from(setup, [Segment.hold(row, 5)]))
        noise = np.random.default_rng(0).integers(0, 9, (1_000_000, 4))
        with pytest.raises(UnreachableError, match=r"box1: the waveform needs 1,000,"):
            rack.upload(lab.waveform_from(setup, [Segment.ramp(noise), Segment.ramp(noise[:1])]))
        assert all(command.is_query for command in heard)
        assert rack.status().state == "empty"


def test_outputs_are_not_dropped_to_a_voltage_that_an_electrode_forbids():
    setup = lab.setup_of("33522B", limits={**lab.QUICK, "min_v": 0.5})
    rows = [Segment.hold(np.array([code, code]), 20) for code in (3000, 4000, 3000)]
    with running(setup) as (_, rack):
        rack.upload(lab.waveform_from(setup, rows))
        with pytest.raises(UnreachableError, match="E0 would get 0 V, outside its limits"):
            rack.upload(lab.waveform_from(setup, rows[:1]), disturb=True)


def test_another_model_at_the_address_is_refused():
    with EmulatedRack(lab.setup_of("QDAC-II"), any_ports=True) as emulated:
        setup = lab.setup_of("33522B", address=emulated.setup.instruments[0].address)
        with pytest.raises(DeviceError, match="is a QDAC-II, but the setup says 33522B"):
            connect(setup)


@contextmanager
def bound_port(*, listening):
    """The address of a socket of ours, which refuses connections or never reads."""
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listening:
            server.listen()
        yield server, f"TCPIP::127.0.0.1::{server.getsockname()[1]}::SOCKET"


@pytest.mark.parametrize("listening", [False, True])
def test_an_address_that_does_not_answer_is_a_device_error(listening):
    with bound_port(listening=listening) as (_, address):
        setup = lab.setup_of("33522B", address=address, timeout_s=0.2)
        with pytest.raises(DeviceError, match=f"instrument box0: {address}"):
            connect(setup)


def test_a_write_to_a_stalled_instrument_gives_up():
    with bound_port(listening=True) as (server, address):
        accepted = []

        def answer_once():
            accepted.append(server.accept()[0])
            accepted[0].sendall(b'0,"No error"\n')

        threading.Thread(target=answer_once, daemon=True).start()
        with pytest.raises(DeviceError, match="stopped reading after"):
            ScpiLink(address, "@py", 0.2).send_block(
                "DATA ", 2**28, [bytes(2**20)] * 256, lambda _: 0
            )
        accepted[0].close()


def test_a_late_reply_never_answers_the_next_query():
    emulator = emulator_of("QDAC-II")
    lab.overhear(emulator, lambda command: command.header == "*IDN" and time.sleep(0.7))
    with EmulatorServer(emulator) as server:
        link = ScpiLink(server.address, "@py", 0.5)
        with pytest.raises(DeviceError, match="did not answer"):
            link.ask("*IDN?")
        assert link.ask("SOUR1:RANG?") == "HIGH"
        link.close()


@pytest.mark.parametrize(
    ("address", "message"),
    [
        (Setup(), "has no rack"),
        (lab.setup_of("33522B"), "instrument box0: it has no address"),
        (lab.setup_of("Shuttler"), "trapctl export"),
        ("nonsense::7", "not a VISA resource"),
        (lab.setup_of("33522B", address="A::B", backend="@none"), "backend '@none' does not load"),
    ],
)
def test_what_cannot_be_opened_is_bad_input(address, message):
    with pytest.raises(InputError, match=message):
        connect(address)
