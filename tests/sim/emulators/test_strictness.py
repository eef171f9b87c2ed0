"""The limits, error queues and idle levels that the makers document."""

import json
import re

import pytest

from tests.sim.emulators.test_scpi import PRELUDES, exchange
from trapctl_sim.emulators.server import EmulatorServer, emulator_of


def talk(model, lines):
    """The replies and the emulator."""
    with EmulatorServer(emulator_of(model)) as server:
        return exchange(server, lines.encode() + b"\n").decode().splitlines(), server.emulator


EIGHT = ",0,1,2,3,4,5,6,7"


@pytest.mark.parametrize(
    ("model", "lines", "code"),
    [
        ("33522B", "VOLTA 1", -113),
        ("33522B", "SOUR3:VOLT 1", -114),
        ("33522B", "VOLT", -109),
        ("33522B", "VOLT 1,2", -108),
        ("33522B", "VOLT high", -104),
        ("33522B", "VOLT 11", -222),
        ("33522B", "VOLT:LOW 1", -221),
        ("33522B", "VOLT:LIM:HIGH 1;STAT ON;:VOLT 3", -222),
        ("33522B", "FUNC:ARB:SRAT 1e8;FILT OFF", -221),
        ("33522B", "FUNC:ARB:FILT OFF;SRAT 63e6", -222),
        ("33522B", "DATA:ARB:DAC w,0,1,2", -222),
        ("33622A", f"DATA:ARB:DAC w{EIGHT}", -222),
        ("33522B", f"DATA:ARB:DAC w{EIGHT},-32768", -222),
        ("33522B", f"DATA:ARB w{EIGHT}", -222),
        ("33522B", f"DATA:ARB:DAC thirteen_long{EIGHT}", -224),
        ("33522B", "DATA:ARB:DAC w,#72000002" + "\0" * 2_000_002, 781),
        ("33522B", "FUNC:ARB missing", 785),
        ("33522B", f"DATA:ARB:DAC w{EIGHT}\nDATA:ARB:DAC W{EIGHT}", 786),
        ("33522B", PRELUDES["33522B"] + "BURS:STAT ON", -221),
        ("AWG5208", "SOUR1:VOLT 1", -222),
        ("AWG5208", "OUTP1:PATH DCHV;:SOUR1:VOLT 5.1", -222),
        ("AWG5208", "CLOC:SRAT 3e9", -222),
        ("AWG5208", 'WLIS:WAV:NEW "w",2399;:SOUR1:CASS:WAV "w"', -221),
        ("AWG5208", 'WLIS:WAV:NEW "w",2400;DATA "w",0,2,#14\0\0\0\0', -161),
        ("AWG5208", 'SLIS:SEQ:NEW "s",2,1;STEP3:RCO "s",2', -114),
        ("AWG5208", 'SLIS:SEQ:NEW "s",2,1;STEP1:RCO "s",1048577', -222),
        ("AWG5208", 'SLIS:SEQ:NEW "s",2,1;:SOUR1:CASS:SEQ "s",1;:AWGC:RUN', -221),
        ("QDAC-II", "SOUR25:VOLT 1", -114),
        ("QDAC-II", "SOUR1:RANG LOW;VOLT 2.1", -222),
        ("QDAC-II", "SOUR1:LIST:DWEL 1e-6", -222),
        ("QDAC-II", 'TRAC:DEF "t",5', -224),
        ("QDAC-II", 'TRAC:DEF "sixteen_letters_",4', -224),
        ("QDAC-II", 'TRAC:DEF "t",6;DATA "t",0,0,0,0', -224),
        ("QDAC-II", "\n".join(f'TRAC:DEF "t{n}",4' for n in range(25)), -225),
        ("QDAC-II", PRELUDES["QDAC-II"] + "TRAC:REM:ALL", -221),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_a_limit_queues_its_error(model, lines, code):
    replies, _ = talk(model, lines + "\nSYST:ERR?\nSYST:ERR?")
    assert [int(reply.split(",")[0]) for reply in replies] == [code, 0]


@pytest.mark.parametrize(
    ("model", "empty"),
    [("33522B", '+0,"No error"'), ("AWG5208", '0,"No error"'), ("QDAC-II", '0, "No error"')],
)
def test_each_maker_spells_an_empty_queue_in_its_own_way(model, empty):
    assert talk(model, "syst:error:next?")[0] == [empty]


def test_a_full_queue_ends_in_an_overflow():
    replies, _ = talk("33522B", "X\n" * 30 + "SYST:ERR?\n" * 21)
    assert [int(reply.split(",")[0]) for reply in replies] == [-113] * 19 + [-350, 0]


def test_an_unknown_header_drops_the_rest_of_its_line():
    assert talk("QDAC-II", "X;:SOUR:VOLT 1\nSOUR:VOLT?;RANG?")[0] == ["+0.000000000000000E+00;HIGH"]


def test_a_keysight_that_expects_50_ohms_puts_out_twice_the_voltage():
    replies, emulator = talk("33522B", "FUNC DC\nVOLT:OFFS 2\nOUTP ON\nOUTP:LOAD INF\nVOLT:OFFS?")
    assert (float(replies[0]), emulator.levels()[0]) == (4, 4)


def test_apply_turns_a_keysight_s_output_on():
    assert talk("33522B", "SOUR2:APPL:DC DEF,DEF,-1.5 V")[1].levels().tolist() == [0, -3]


def test_a_keysight_reads_blocks_as_big_endian_until_told_otherwise():
    load = "DATA:ARB:DAC {0},#216" + "\x01\0" * 8 + "\nDATA:ATTR:AVER? {0}\n"
    replies, _ = talk("33522B", load.format("a") + "FORM:BORD SWAP\n" + load.format("b"))
    assert [round(float(reply) * 32767) for reply in replies] == [256, 1]


@pytest.mark.parametrize(
    ("lines", "level"),
    [("", 0), ("OUTP1:WVAL FIRS", 1), ("OUTP1:WVAL FIRS;:AWGC:STOP", 0)],
)
def test_an_awg5200_rests_at_zero_unless_told_otherwise(lines, level):
    assert talk("AWG5208", PRELUDES["AWG5208"] + "VOLT:OFFS 1\n" + lines)[1].levels()[0] == level


def test_a_qdac_takes_channel_lists_and_resets_to_zero():
    replies, emulator = talk("QDAC-II", "SOUR:VOLT 1.5,(@2,4:5)\nSOUR:VOLT? (@1:5)\n*RST")
    assert [float(volts) for volts in replies[0].split(",")] == [0, 1.5, 0, 1.5, 1.5]
    assert not emulator.levels().any()


@pytest.mark.parametrize(
    ("client", "model", "sessions"),
    [
        ("pymeasure 0.16.0 Agilent33500", "33522B", ["upload", "phase_sync"]),
        ("qcodes 0.58.0 Keysight33522B", "33522B", ["connect", "configure"]),
        ("qcodes_contrib_drivers 0.24.1 QDac2", "QDAC-II", ["awg upload", "list upload"]),
        ("tm_devices 3.7.0 AWG5200", "AWG5208", ["connect", "sequence"]),
    ],
)
def test_recorded_traffic_of_other_clients_is_understood(shared, client, model, sessions):
    path = shared / "hardware" / "third_party_client_transcripts.json"
    recorded = json.loads(path.read_text())[client]
    traffic = "".join(line for session in sessions for line in recorded[session]["sent"])
    traffic = re.sub(r"<16 bytes: \w+>", "\0" * 16, traffic)
    # The recording runs a sequence that it never assigned to an output.
    replies, _ = talk(model, traffic.replace("AWGControl:RUN:IMMediate", "") + "SYST:ERR?")
    assert not any(re.match(r'-?[1-9]\d*, ?"', reply) for reply in replies)
    assert "No error" in replies[-1]
