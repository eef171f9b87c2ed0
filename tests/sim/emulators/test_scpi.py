"""The SCPI parser, and an emulator's life under any bytes."""

import re
import socket
from contextlib import ExitStack
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trapctl_sim.emulators.scpi import Command, ScpiError, parse
from trapctl_sim.emulators.server import EmulatorServer, emulator_of

MODELS = ["33522B", "AWG5208", "QDAC-II"]


def parsed(data, piece=2**20):
    pieces = (data[start : start + piece] for start in range(0, len(data), piece))
    items = parse(lambda: next(pieces, b""))
    return [item.code if isinstance(item, ScpiError) else item for item in items]


def test_headers_follow_the_path_of_the_command_before():
    items = parsed(b"sour2:Volt:high 1;low -1;*WAI;OFFS?;:outp ON\r\nlow 2\n")
    headers = [item and item.header for item in items]
    assert headers == [
        *(":SOUR2:VOLT:HIGH", ":SOUR2:VOLT:LOW", "*WAI", ":SOUR2:VOLT:OFFS", ":OUTP", None),
        *(":LOW", None),
    ]


def test_separators_inside_strings_and_lists_are_text():
    command, _ = parsed(b'A "x;""y"",#1", \'it;s\' ,(@1,2:4), 3 V\n')
    assert command.arguments == ('"x;""y"",#1"', "'it;s'", "(@1,2:4)", "3 V")


@given(st.binary(max_size=300), st.integers(1, 9), st.sampled_from([b"\n", b"", b"\r\n", b";:"]))
def test_a_block_holds_any_bytes_and_needs_no_terminator(data, piece, end):
    message = b'A:B "n",#3%03d' % len(data) + data + end + b"C?\n"
    commands = [item for item in parsed(message, piece) if item is not None]
    assert commands == [Command(":A:B", False, ('"n"',), data), Command(":C", True, ())]


@pytest.mark.parametrize(
    ("line", "code"),
    [
        (b'A "open', -151),
        (b"A 1,,2", -102),
        (b"A 1,", -102),
        (b"9A", -102),
        (b"A #0abc", -161),
        (b"A #x", -161),
        (b"A #", -161),
        (b"A #9999999999", -223),
        (b"A " + b"1" * 5_000_000, -223),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_bad_line_is_one_error_and_the_next_line_counts(line, code):
    assert parsed(line + b"\nB\n") == [code, None, Command(":B", False, ()), None]


SYNTAX = st.lists(st.sampled_from([*b"Aa1 2:;,?*#\"'()\n\r.\xff\0"]), max_size=40).map(bytes)


@settings(max_examples=300)
@given(st.one_of(st.binary(), SYNTAX), st.integers(1, 7))
def test_any_bytes_parse_the_same_however_they_are_cut(data, piece):
    assert parsed(data, piece) == parsed(data)


@pytest.fixture(scope="module")
def servers():
    with ExitStack() as stack:
        yield {model: stack.enter_context(EmulatorServer(emulator_of(model))) for model in MODELS}


def exchange(server, data):
    """Send the bytes on a connection of their own, and read until the emulator has finished."""
    with socket.create_connection(server.server_address, timeout=20) as client:
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        return b"".join(iter(lambda: client.recv(2**16), b""))


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=60)
@given(data=st.one_of(st.binary(), SYNTAX))
def test_any_bytes_get_an_error_reply_and_the_server_lives(servers, model, data):
    exchange(servers[model], b"*CLS\n~" + data.replace(b"#", b"") + b"\n" + data)
    assert exchange(servers[model], b"SYST:ERR?\n").startswith(b"-1")
    assert model.encode() in exchange(servers[model], b"*IDN?\n")


ARGUMENTS = [
    *("0", "1", "-1", "2", "4", "8", "2400", "1e-6", "1e999", "nan", "MAX", "INF", "ON", "ALL"),
    *('"a"', '"s"', '""', "a", "s", "ARB", "BUS", "IMM", "LIST", "ATR", "END", "(@1:2)", "(@0)"),
]
BLOCKS = [b"", b"\xff" * 16, b"\0" * 16, b"\0" * 3, b"s,a,1,repeat,maintain,4", b'"\n,']
PRELUDES = {
    "33522B": "DATA:ARB a,0,0,0,0,0,0,0,1\nDATA:SEQ #229s,a,1,onceWaitTrig,maintain,4\n"
    "FUNC:ARB s\nFUNC ARB\nOUTP ON\nTRIG:SOUR BUS\n",
    "AWG5208": 'WLIS:WAV:NEW "a",2400\nSLIS:SEQ:NEW "s",1,2\nSLIS:SEQ:STEP1:TASS1:WAV "s","a"\n'
    'SLIS:SEQ:STEP1:WINP "s",ATR\nSOUR1:CASS:SEQ "s",1\nOUTP1 ON\nAWGC:RUN\n',
    "QDAC-II": 'TRAC:DEF "a",4\nSOUR:AWG:DEF "a";COUN 1;TRIG:SOUR BUS\nSOUR:AWG:INIT:CONT ON\n',
}


def headers_of(model):
    kind = type(emulator_of(model))
    patterns = [p for name in dir(kind) for p in getattr(getattr(kind, name), "patterns", ())]
    patterns += [one.pattern + ending for one in kind.STORED for ending in ("", "?")]
    return [re.sub(r"[][#@]", "", pattern) for pattern in patterns]


def run(emulator, data):
    """The codes of the errors. Any other exception would end a client's session."""
    errors = []
    for item in filter(None, parsed(data)):
        try:
            errors += [item] if isinstance(item, int) else []
            isinstance(item, int) or emulator.execute(item)
        except ScpiError as error:
            errors.append(error.code)
    return errors


@pytest.mark.parametrize("model", MODELS)
@given(seed=st.integers(0, 2**32))
def test_real_headers_with_wrong_arguments_raise_only_scpi_errors(model, seed):
    random = Random(seed)
    emulator, headers = emulator_of(model), headers_of(model)
    assert run(emulator, PRELUDES[model].encode()) == []
    for _ in range(150):
        arguments = [
            a.encode() for a in random.choices(ARGUMENTS, k=random.choice([0, 1, 1, 2, 3]))
        ]
        if random.random() < 0.15:
            block = random.choice(BLOCKS)
            arguments.append(b"#2%02d" % len(block) + block)
        line = random.choice(headers).encode() + b" " + b",".join(arguments) + b"\n"
        assert -113 not in run(emulator, line + b"*TRG\n")
    assert abs(emulator.levels()).max() <= 10 + 1e-2
