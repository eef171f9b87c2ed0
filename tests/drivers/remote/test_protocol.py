"""The controller as `docs/reference/protocol.md` describes it, seen through bare pyzmq and h5py."""

import hashlib
import json
import struct
from itertools import count

import h5py
import pytest
import zmq
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.drivers.remote.bench import Recorder, content, noise_waveform
from trapctl.waveform.summary import program_name
from trapctl_drivers import serving

WAVEFORM = noise_waveform()


class Bare:
    """A client that uses nothing of trapctl."""

    def __init__(self, context, address, kind):
        self.socket, self.ids = context.socket(kind), count()
        self.socket.rcvtimeo = 30_000
        self.socket.connect(address)
        self.session = {}
        self.greeting = self.ask("hello", client="bare")["result"]
        self.session = {"session": self.greeting["session"]}

    def header(self, op, **fields):
        return {"protocol": 1, "id": next(self.ids), "op": op, **self.session, **fields}

    def send(self, *frames):
        self.socket.send_multipart(frames)
        return self.socket.recv_json()

    def ask(self, op, *payload, **fields):
        return self.send(json.dumps(self.header(op, **fields)).encode(), *payload)

    def begin(self, checksum, codes, layout, record):
        sizes = {"codes_bytes": len(codes), "layout_bytes": len(layout)}
        self.ask("begin", checksum=checksum, record_bytes=len(record), **sizes)
        return layout + codes + record

    def upload(self, *parts):
        stream = self.begin(*parts)
        for offset in range(0, len(stream), 1000):
            self.ask("chunk", stream[offset : offset + 1000], offset=offset)
        return self.ask("commit")


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    path = tmp_path_factory.mktemp("bare") / "waveform.h5"
    WAVEFORM.save(path)
    with h5py.File(path) as file:
        layout = {
            "tick_s": file.attrs["tick_s"],
            "outputs": [[name.decode(), *rest] for name, *rest in file["outputs"][()].tolist()],
            "segments": file["segments"][()].tolist(),
            "order": file["order"][()].tolist(),
        }
        codes, record = file["codes"][()].tobytes(), file["record"][()].tobytes()
        return file.attrs["checksum"].decode(), codes, json.dumps(layout).encode(), record


def _session(kind):
    recorder, context = Recorder(), zmq.Context()
    with serving(recorder) as address:
        yield Bare(context, address, kind), recorder
        context.destroy(linger=0)


@pytest.fixture
def fresh(request):
    yield from _session(getattr(request, "param", zmq.DEALER))


@pytest.fixture(scope="module")
def battered():
    yield from _session(zmq.DEALER)


@pytest.mark.parametrize("fresh", [zmq.DEALER, zmq.REQ], indirect=True)
def test_a_bare_client_uploads_and_plays(fresh, parts):
    client, recorder = fresh
    assert client.upload(*parts)["result"] == {}
    assert client.ask("verify", checksum=parts[0])["result"] == {"verified": True}
    client.ask("arm")
    client.ask("trigger", checksum=parts[0])
    status = {"state": "loaded", "checksum": parts[0], "plays": 1, "report": None}
    status |= {"program": program_name(WAVEFORM), "table": "not recorded", "wells_um": [[0, 0]]}
    status |= {"shim_v_per_m": [0, 0, 0], "compiled_shim_v_per_m": [0, 0, 0]}
    status |= {"name": None, "names": [], "micromotion_nm": None, "outcome": None}
    assert client.ask("status", id=99) == {"protocol": 1, "id": 99, "result": status}
    assert content(recorder.held) == content(WAVEFORM)


def test_the_checksum_follows_from_the_stream(parts):
    checksum, codes, layout, record = parts
    layout, digests = json.loads(layout), []
    for rows, ticks in layout["segments"]:
        length = 4 * rows * len(layout["outputs"])
        digests.append(hashlib.sha256(struct.pack("<2q", ticks, rows) + codes[:length]).digest())
        codes = codes[length:]
    inner = hashlib.sha256(struct.pack("<d", layout["tick_s"]))
    for name, *scale in layout["outputs"]:
        inner.update(name.encode() + b"\0" + struct.pack("<4d", *scale))
    inner.update(b"".join(digests[place] for place in layout["order"]))
    assert hashlib.sha256(inner.hexdigest().encode() + record).hexdigest() == checksum


def test_a_trigger_sent_again_never_fires_again(fresh, parts):
    client, recorder = fresh
    client.upload(*parts)
    client.ask("arm")
    trigger = json.dumps(client.header("trigger")).encode()
    first = client.send(trigger)
    client.ask("arm")
    assert client.send(trigger) == first
    for _ in range(32):
        client.ask("ping")
    assert client.send(trigger)["error"]["code"] == "stale"
    assert recorder.events == ["upload", "arm", "trigger", "arm"]


def test_chunks_count_only_in_order_and_a_part_is_never_loaded(fresh, parts):
    client, recorder = fresh
    assert client.ask("chunk", b"x", offset=0)["error"]["code"] == "state"
    stream = client.begin(*parts)
    for offset in (0, 0, 200):
        assert client.ask("chunk", stream[:100], offset=offset)["result"] == {"received": 100}
    assert client.ask("chunk", stream, offset=100)["error"]["code"] == "protocol"
    assert client.ask("commit")["error"]["code"] == "corrupt"
    assert recorder.events == []


def test_stated_limits_and_version(fresh, parts):
    client, _ = fresh
    sizes = {"layout_bytes": 1, "record_bytes": 0, "checksum": parts[0]}
    reply = client.ask("begin", codes_bytes=client.greeting["max_upload_bytes"], **sizes)
    assert "accepts 4096 MiB" in reply["error"]["message"]
    assert "speaks protocol 1, not 2" in client.ask("ping", protocol=2)["error"]["message"]
    assert client.ask("ping", session="guess")["error"]["code"] == "session"


def test_a_frame_over_the_limit_only_costs_its_sender_the_connection(fresh):
    client, _ = fresh
    with client.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        client.socket.send(bytes(client.greeting["max_frame_bytes"] + 1))
        assert monitor.poll(30_000)
        client.socket.disable_monitor()
    with client.socket.context.socket(zmq.REQ) as other:
        other.connect(client.socket.last_endpoint.decode())
        other.send_json({"protocol": 1, "id": 0, "op": "hello"})
        assert "session" in other.recv_json()["result"]


@settings(max_examples=300)
@given(st.lists(st.binary(max_size=80), min_size=1, max_size=5))
@example([b""])
@example([b"[" * 10_000])
@example([b" " * 20_000 + b"{}"])
@example([b'{"id": ' + b"9" * 5000 + b"}"])
@example([b'{"protocol": 1, "id": ' + b"9" * 400 + b"}"])
@example([b'{"protocol": 1, "id": 0, "op": "\\ud800"}'])
@example([b'{"protocol": 1, "id": 0, "op": "hello", "\\ud800": 1}'])
@example([b'{"protocol": 1, "id": 0, "op": "hello", "client": "\\ud800"}'])
@example([b'{"protocol": 1, "id": 0, "op": "hello", "client": "a\\nb"}'])
def test_any_bytes_get_an_error_reply(battered, frames):
    client, _ = battered
    client.socket.send_multipart(frames)
    assert json.loads(client.socket.recv_multipart()[-1])["error"]["code"] == "protocol"
    assert client.ask("ping")["result"] == {}


JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-9, 2**70) | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=4,
)
OPS = "hello ping identify status begin chunk commit verify arm trigger bye".split()  # noqa: SIM905
KEYS = "protocol op session checksum offset disturb codes_bytes client".split()  # noqa: SIM905


@settings(max_examples=200)
@given(st.sampled_from(OPS), st.dictionaries(st.sampled_from(KEYS), JSON, max_size=2))
def test_no_header_reaches_the_device_without_a_waveform(battered, op, fields):
    client, recorder = battered
    header = client.header(op) | fields
    reply = client.send(json.dumps(header).encode())
    assert reply["id"] == header["id"]
    assert reply.get("error", {}).get("code") in (None, "protocol", "session", "state")
    assert set(recorder.events) <= {"abort"}


@settings(max_examples=150)
@given(st.data())
def test_any_change_of_the_layout_is_refused(battered, parts, data):
    client, recorder = battered
    checksum, codes, text, record = parts
    layout = holder = json.loads(text)
    key = data.draw(st.sampled_from(sorted(layout)))
    while isinstance(holder[key], list) and data.draw(st.booleans()):
        holder, key = holder[key], data.draw(st.integers(0, len(holder[key]) - 1))
    holder[key] = data.draw(JSON.filter(lambda value: value != holder[key]))
    reply = client.upload(checksum, codes, json.dumps(layout).encode(), record)
    assert reply["error"]["code"] == "corrupt"
    assert recorder.held is None
