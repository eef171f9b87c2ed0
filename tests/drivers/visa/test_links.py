"""Raw sockets, VXI-11 and HiSLIP, with PyVISA-py as the client, and links that fail."""

import socket
import struct
import threading
from contextlib import contextmanager, suppress

import pytest
import pyvisa

from tests.drivers.visa import lab
from tests.drivers.visa.lab import COARSE, MODELS, assert_played, gate, play, running
from trapctl import DeviceError
from trapctl_drivers import connect
from trapctl_drivers.visa.link import PIECE, ScpiLink
from trapctl_sim.emulators.rack import EmulatedRack
from trapctl_sim.emulators.server import EmulatorServer, emulator_of

TRANSPORTS = ["socket", "vxi11", "hislip"]


@pytest.mark.parametrize("transport", TRANSPORTS[1:])
@pytest.mark.parametrize("model", MODELS)
def test_a_waveform_plays_where_only_the_transport_ends_a_message(model, transport):
    setup = lab.setup_of(model, limits=COARSE)
    with running(setup, transport) as (emulated, rack):
        play(rack, gate(setup, hold=300_000))  # on the QDAC, more than one packet
        assert_played(emulated, gate(setup, hold=300_000))


@pytest.mark.parametrize("transport", TRANSPORTS[1:])
def test_the_emulator_refuses_a_line_feed_inside_a_message(transport):
    with (
        EmulatorServer(emulator_of("AWG5208"), transport=transport) as server,
        pyvisa.ResourceManager("@py").open_resource(server.address) as awg,
    ):
        awg.write("SOUR1:VOLT 0.1\nSOUR1:VOLT 0.2")
        assert awg.query("SYST:ERR?").startswith("-102")
        server.emulator.line_feed_ends_message = True
        assert float(awg.query("SOUR1:VOLT 0.3\nSOUR1:VOLT?")) == 0.3


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("size", [20_480, PIECE, PIECE + 1])
def test_a_reply_that_just_fills_a_chunk_is_read(transport, size):
    with EmulatorServer(emulator_of("33522B"), transport=transport) as server:
        link, text = ScpiLink(server.address, "@py", 2), '"' + "x" * (size - 3) + '"'
        link.send(f"DISP:TEXT {text}")
        assert link.ask("DISP:TEXT?") == text
        assert link.ask("*OPC?") == "1"
        link.close()


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_block_that_ends_too_soon_is_an_error(transport):
    emulator = emulator_of("AWG5208")
    with EmulatorServer(emulator, transport=transport) as server:
        link = ScpiLink(server.address, "@py", 0.3)
        link.ask("*IDN?")
        emulator.execute = lambda _: b"#3400abc"
        with pytest.raises(DeviceError, match="did not answer"):
            link.ask_block("DATA?", 400)


@contextmanager
def failing(server, fault, when):
    """From the first command for which `when` is true, the instrument is gone or says nothing."""
    failed, over = threading.Event(), threading.Event()

    def interfere(command):
        if not over.is_set() and (failed.is_set() or when(command)):
            failed.set()
            if fault == "silent":
                over.wait()
            for client in list(server.clients):
                with suppress(OSError):
                    if fault == "reset":
                        client.setsockopt(
                            socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                        )
                    else:
                        client.shutdown(socket.SHUT_RDWR)
            raise EOFError

    # With the rack's lock, the silence of one instrument would be that of all.
    server.interpreter = type(server.interpreter)(server.emulator, threading.Lock())
    lab.overhear(server.emulator, interfere)
    try:
        yield
    finally:
        over.set()
    assert failed.is_set()


def after(header):
    """True for the first query after a command whose header ends so."""
    seen = []

    def when(command):
        seen.append(command.header.endswith(header) and not command.is_query)
        return any(seen[:-1]) and command.is_query

    return when


MOMENTS = {
    "connecting": (lambda: lambda command: True, ["No output has been changed"]),
    "checking": (lambda: lambda c: c.header.endswith(":FREE"), ["No output has been changed"]),
    "loading": (lambda: lambda command: command.block, ["box0: at 0 V", "box1: at 0 V"]),
    "slewing": (lambda: after(":OUTP2"), ["box1: "]),
    "playing": (
        lambda: lambda command: command.arguments == ("EXT",) and "TRIG" in command.header,
        ["box0: disarmed, with its outputs at the idle", "box1: may still be armed"],
    ),
}


def upload_over_a_failing_link(cli, transport, fault, moment):
    setup = lab.setup_of("33522B", "33522B", limits=COARSE, timeout_s=0.4)
    when, states = MOMENTS[moment]
    with EmulatedRack(setup, any_ports=True, transport=transport) as emulated:
        emulated.setup.save("rack.toml")
        gate(setup, 1).save("w.h5")
        with connect(emulated.setup) as rack:
            rack.upload(gate(setup, 0))
        with failing(emulated.servers["box1"], fault, when()):
            outcome = cli("upload", "w.h5", "--to", "rack.toml", "--trigger", "--disturb", "--json")
    assert (outcome.status, outcome.out) == (3, "")
    assert "instrument box1: TCPIP" in outcome.err
    assert all(state in outcome.err for state in states), outcome.err


@pytest.mark.parametrize(
    ("transport", "fault", "moment"),
    [
        ("socket", "silent", "playing"),
        ("socket", "closed", "connecting"),
        ("vxi11", "reset", "loading"),
        ("hislip", "closed", "loading"),
        ("hislip", "silent", "checking"),
    ],
)
def test_a_failed_link_ends_with_status_3_and_the_state_of_the_outputs(
    cli, transport, fault, moment
):
    upload_over_a_failing_link(cli, transport, fault, moment)


@pytest.mark.slow
@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("fault", ["closed", "reset", "silent"])
@pytest.mark.parametrize("transport", TRANSPORTS)
def test_every_failure_of_every_link(cli, transport, fault, moment):
    upload_over_a_failing_link(cli, transport, fault, moment)


def test_a_link_lost_at_the_trigger_says_that_the_waveform_may_have_played():
    setup = lab.setup_of("33522B", "33522B", limits=COARSE)
    with running(setup, "hislip") as (emulated, rack):
        rack.upload(gate(setup))
        rack.arm()
        with (
            failing(emulated.servers["box0"], "closed", after("*TRG")),
            pytest.raises(DeviceError, match=r"(?s)may have played.*box1: disarmed"),
        ):
            rack.trigger()
        assert_played(emulated, gate(setup))


def test_a_link_lost_in_the_verification_says_where_the_outputs_are():
    setup = lab.setup_of("AWG5208", limits=COARSE)
    with running(setup, "hislip") as (emulated, rack):
        rack.upload(gate(setup))
        with (
            failing(emulated.servers["box0"], "closed", lambda c: c.header.endswith(":DATA")),
            pytest.raises(DeviceError, match="They are at the idle voltages"),
        ):
            rack.verify(gate(setup))


@pytest.mark.parametrize("model", MODELS)
def test_abort_disarms_a_bare_rack_even_if_one_instrument_is_gone(cli, model):
    setup = lab.setup_of(model, model, limits=COARSE, trigger="external")
    with EmulatedRack(setup, any_ports=True, transport="hislip") as emulated:
        emulated.setup.save("rack.toml")
        gate(setup).save("w.h5")

        def playing_after_abort(address, status=0):
            assert cli("upload", "w.h5", "--to", "rack.toml", "--arm").status == 0
            if status:
                with failing(emulated.servers["box0"], "closed", lambda _: True):
                    outcome = cli("abort", address)
                assert "box1: disarmed" in outcome.err
                assert "box0: may still be armed" in outcome.err
            else:
                outcome = cli("abort", address)
            assert outcome.status == status
            emulated.pulse()
            return [] if emulated.recordings.empty() else list(emulated.recordings.get().played)

        assert playing_after_abort("rack.toml") == []
        assert playing_after_abort(emulated.setup.instruments[0].address) == ["box1"]
        assert playing_after_abort("rack.toml", status=3) == ["box0"]
        lab.assert_rests_at(emulated, gate(setup).codes.idle)
