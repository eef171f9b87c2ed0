"""`connect` against `serving`, over loopback."""

import gc
import json
import socket
import threading
import time
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from tests.drivers.remote.bench import Recorder, content, noise_waveform, waveform_of
from trapctl import DeviceError, InputError, Setup, UnreachableError
from trapctl.hardware.codes import Segment
from trapctl_drivers import connect, serving
from trapctl_drivers.remote import link, sessions, transfer
from trapctl_drivers.remote.protocol import Begin

WAVEFORM = noise_waveform()
NARROW = Setup.from_dict({"limits": {"min_v": -1, "max_v": 1}})


@pytest.fixture
def recorder():
    return Recorder()


@pytest.fixture
def address(recorder):
    with serving(recorder) as address:
        yield address


@pytest.fixture
def device(address):
    with connect(address) as device:
        yield device


def test_the_device_gets_exactly_what_was_sent(device, recorder):
    device.upload(WAVEFORM, disturb=True)
    assert content(recorder.held) == content(WAVEFORM)
    assert (recorder.held.program, recorder.held.schedule) == (WAVEFORM.program, WAVEFORM.schedule)
    assert recorder.disturb is True
    assert device.verify(WAVEFORM)
    assert not device.verify(noise_waveform(seed=1))
    assert device.identify() == recorder.identify()
    assert astuple(device.status())[:4] == astuple(recorder.status())[:4]


def test_connecting_and_looking_change_nothing(recorder):
    with serving(recorder) as address, connect(address) as device:
        assert device.status().state == "empty"
        assert not device.verify(WAVEFORM)
    assert recorder.events == []


def test_a_long_waveform_streams_with_progress(device, recorder):
    waveform, seen = noise_waveform(rows=1_200_000), []
    device.upload(waveform, progress=lambda done, total: seen.append((done, total)))
    size = seen[0][1]
    assert 19.2e6 < size < 19.21e6  # the ramp that plays twice is sent once
    assert seen[:2] == [(2**24, size), (size, size)]
    assert np.array_equal(recorder.held.codes.segments[3].codes, waveform.codes.segments[3].codes)


@given(
    st.lists(st.integers(1, 40), min_size=1, max_size=8), st.integers(1, 200), st.integers(0, 999)
)
def test_chunks_cover_the_stream_from_any_start(rows, size, start):
    codes = np.random.default_rng(0).integers(-9, 9, (sum(rows), 3))
    blocks = np.split(codes, np.cumsum(rows)[:-1])
    stream = transfer.Outgoing.of(waveform_of([Segment.ramp(block) for block in blocks]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(transfer, "CHUNK_BYTES", size)
        chunks = list(stream.chunks(start))
    assert b"".join(payload for _, payload in chunks) == b"".join(stream.parts)[start:]
    assert [offset for offset, _ in chunks] == list(range(start, stream.size, size))


@given(st.integers(1, 4000), st.integers(0, 3000))
def test_the_checksum_holds_for_any_chunk_size_and_sees_any_wrong_code(size, wrong):
    stream = transfer.Outgoing.of(WAVEFORM)
    begin = Begin(
        protocol=1, id=0, session="", op="begin", checksum=WAVEFORM.checksum, **stream.sizes
    )

    def receive(data):
        incoming = transfer.Incoming(begin)
        for offset in range(0, len(data), size):
            incoming.add(offset, memoryview(data)[offset : offset + size])
        return incoming.waveform()

    data = bytearray(b"".join(stream.parts))
    assert content(receive(data)) == content(WAVEFORM)
    data[begin.layout_bytes + wrong] ^= 1
    with pytest.raises(DeviceError, match="does not match its checksum"):
        receive(data)


def test_each_trigger_needs_its_own_arming(device, recorder):
    with pytest.raises(DeviceError, match="holds no waveform"):
        device.arm()
    device.upload(WAVEFORM)
    device.arm()
    device.trigger()
    with pytest.raises(DeviceError, match="not armed"):
        device.trigger()
    for disarm in (device.abort, lambda: device.upload(WAVEFORM)):
        device.arm()
        disarm()
        with pytest.raises(DeviceError, match="not armed"):
            device.trigger()
    assert device.status().plays == 1


@pytest.mark.parametrize(
    ("waveform", "complaint"),
    [
        (noise_waveform(centre=5000), r"electrode E0 would get 1\.6\d+ V \(limit 0\.9998 V\)"),
        (waveform_of([Segment.ramp(np.array([[-3276], [3276], [-3276]]))]), "would slew"),
    ],
)
def test_the_controller_has_limits_of_its_own(recorder, waveform, complaint):
    setup = Setup.from_dict({"limits": {"min_v": -1, "max_v": 1, "slew_v_per_us": 50}})
    with serving(recorder, setup) as address, connect(address) as device:
        with pytest.raises(UnreachableError, match=complaint):
            device.upload(waveform)
        assert recorder.events == []


def test_a_refused_upload_keeps_the_old_waveform_but_does_not_play_it_instead(recorder):
    with serving(recorder, NARROW) as address, connect(address) as device:
        device.upload(WAVEFORM)
        with pytest.raises(UnreachableError):
            device.upload(noise_waveform(centre=5000))
        assert device.verify(WAVEFORM)
        with pytest.raises(DeviceError, match="another waveform"):
            device.arm()


def test_the_client_checks_limits_and_size_before_it_sends(address, monkeypatch):
    with connect(address, NARROW) as device:
        monkeypatch.setattr(
            link.ControllerLink, "call", lambda *_: pytest.fail("a request was sent")
        )
        with pytest.raises(UnreachableError, match="would get"):
            device.upload(noise_waveform(centre=5000))
        with pytest.raises(UnreachableError, match="its DAC only -32768 to 32767"):
            device.upload(noise_waveform(centre=40_000))
        monkeypatch.setattr(transfer, "MAX_UPLOAD_BYTES", 2**20)
        with pytest.raises(InputError, match="takes 2 MiB, and a controller accepts 1 MiB"):
            device.upload(noise_waveform(rows=2**17))


def test_one_client_controls_and_others_watch(address):
    with connect(address) as second:
        with connect(address) as first:
            first.upload(WAVEFORM)
            for attempt in (second.abort, lambda: second.upload(WAVEFORM)):
                with pytest.raises(DeviceError, match=r"in use by process \d+ on "):
                    attempt()
            assert second.status().checksum == WAVEFORM.checksum
        second.arm()
        second.trigger()
        assert second.status().plays == 1


def test_an_idle_client_keeps_control_and_a_dead_one_is_waited_out(address, recorder, monkeypatch):
    monkeypatch.setattr(sessions, "LEASE", 1.0)
    monkeypatch.setattr(link, "PING_EVERY", 0.05)
    with connect(address) as first, connect(address) as second:
        first.upload(WAVEFORM)
        first.arm()
        time.sleep(1.3)
        assert recorder.state == "armed"
        first._link._in_touch = False  # no more pings
        time.sleep(0.1)
        second.upload(noise_waveform(seed=1))
    assert recorder.events == ["upload", "arm", "abort", "upload"]


def test_a_stall_in_the_middle_of_a_ping_does_not_renew_the_lease(device, recorder, monkeypatch):
    def stall_once(sessions, token):
        monkeypatch.setattr(type(sessions), "find", find)
        time.sleep(1.2)
        return find(sessions, token)

    device.upload(WAVEFORM)
    device.arm()
    find = sessions.Sessions.find
    monkeypatch.setattr(sessions, "LEASE", 1.0)
    monkeypatch.setattr(sessions.Sessions, "find", stall_once)
    device._link.call("ping")
    with pytest.raises(DeviceError, match="not armed"):
        device.trigger()
    assert recorder.events == ["upload", "arm", "abort"]


def test_a_device_that_is_dropped_hands_back_control(address, device):
    connect(address).upload(WAVEFORM)
    gc.collect()
    device.arm()
    assert device.status().state == "armed"


def test_a_slow_device_is_not_a_lost_one(recorder, monkeypatch):
    monkeypatch.setattr(sessions, "LEASE", 0.8)
    recorder.upload_time, seen = 1.5, []
    with serving(recorder) as address, connect(address, timeout=1.0) as device:
        device.upload(WAVEFORM, progress=lambda done, total: seen.append((done, total)))
    assert recorder.events == ["upload"]
    assert any(total == 100 and 0 < done < 100 for done, total in seen)


def test_ctrl_c_stops_a_slow_device_halfway(address, recorder):
    def interrupt(done, total):
        if total == 100:
            raise KeyboardInterrupt

    recorder.upload_time = 60
    with pytest.raises(KeyboardInterrupt), connect(address) as device:
        device.upload(WAVEFORM, progress=interrupt)
    assert recorder.events == ["abort"]


def test_a_controller_that_stops_leaves_nothing_armed(recorder):
    with serving(recorder) as address, connect(address) as device:
        device.upload(WAVEFORM)
        device.arm()
    assert recorder.events == ["upload", "arm", "abort"]


def test_a_restarted_controller_obeys_no_old_client(recorder):
    with serving(Recorder()) as address:
        device = connect(address)
        device.upload(WAVEFORM)
        device.arm()
    with device, serving(recorder, bind=address), pytest.raises(DeviceError, match="restarted"):
        device.trigger()
    assert recorder.events == []


def test_a_bug_in_a_driver_is_reported_and_survived(device, recorder):
    recorder.identify = lambda: 1 / 0
    with pytest.raises(DeviceError, match="ZeroDivisionError"):
        device.identify()
    assert device.status().state == "empty"


def test_a_closed_device_says_so(device):
    device.close()
    with pytest.raises(DeviceError, match="has been closed"):
        device.status()


@pytest.mark.parametrize(("listens", "complaint"), [(False, "no controller"), (True, "something")])
def test_a_port_without_a_controller(listens, complaint):
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        if listens:
            holder.listen()
        address = f"tcp://127.0.0.1:{holder.getsockname()[1]}"
        with pytest.raises(DeviceError, match=f"{address}: {complaint}"):
            connect(address, timeout=0.5)


@pytest.mark.parametrize("reply", [b"\xff", b'{"id": 0}', b'{"id": 0, "result": {}}'])
def test_another_kind_of_zmq_server_is_not_taken_for_a_controller(reply):
    def answer():
        other.send_multipart([other.recv_multipart()[0], reply])

    with zmq.Context() as context, context.socket(zmq.ROUTER) as other:
        port = other.bind_to_random_port("tcp://127.0.0.1")
        thread = threading.Thread(target=answer)
        thread.start()
        with pytest.raises(DeviceError, match="controller"):
            connect(f"tcp://127.0.0.1:{port}", timeout=1.0)
        thread.join()


def test_a_port_in_use_is_refused(address):
    with pytest.raises(DeviceError, match="cannot listen there"), serving(Recorder(), bind=address):
        pass


@pytest.mark.parametrize(
    "address", ["tcp://127.0.0.1", "tcp://127.0.0.1:99999", "tcp://127.0.0.1:0", "udp://x:1", "x"]
)
def test_what_is_no_address(address):
    with pytest.raises(InputError, match=r"address|the port"):
        connect(address)


def entries(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_the_log_adds_to_an_earlier_one(recorder, tmp_path):
    sample, log = Path(__file__).parents[2] / "samples" / "played_v1.jsonl", tmp_path / "log"
    log.write_bytes(sample.read_bytes().rstrip())
    recorder.fails = "trigger"
    with serving(recorder, log=log) as address, connect(address) as device:
        device.upload(WAVEFORM)
        device.arm()
        with pytest.raises(DeviceError):
            device.trigger()
    old, new = entries(log)[:3], entries(log)[3:]
    assert old == entries(sample)
    assert [entry["event"] for entry in new] == ["load", "arm", "trigger", "failure", "abort"]
    assert {entry["checksum"] for entry in new} == {WAVEFORM.checksum}
    assert [list(entry)[:5] for entry in new[:3]] == [list(entry) for entry in old]


def test_nothing_plays_unlogged_but_abort_always_works(recorder, tmp_path):
    log = tmp_path / "log"
    with serving(recorder, log=log) as address, connect(address) as device:
        device.upload(WAVEFORM)
        device.arm()
        log.unlink()
        log.mkdir()
        with pytest.raises(DeviceError, match="cannot write its log"):
            device.trigger()
        device.abort()
    assert recorder.events == ["upload", "arm", "abort"]


def test_another_file_is_not_used_as_a_log(recorder, tmp_path):
    (other := tmp_path / "lab.toml").write_text("[dac]")
    with pytest.raises(InputError, match="not a play log"), serving(recorder, log=other):
        pass
    assert other.read_text() == "[dac]"
