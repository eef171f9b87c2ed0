"""CURVE keys, the allow-list, and the refusal to serve the network without them."""

import sys

import pytest
import zmq
import zmq.auth

from tests.drivers.remote.bench import Recorder, noise_waveform
from trapctl import DeviceError, InputError
from trapctl_drivers import connect, serving
from trapctl_drivers.remote.address import Address
from trapctl_drivers.remote.keys import KeyPair, create_keys, load_allow_list
from trapctl_drivers.remote.server import check_access


@pytest.fixture
def keys(tmp_path):
    (tmp_path / "clients").mkdir()
    for name in ("lab", "clients/desk", "stranger"):
        create_keys(tmp_path / name)
    return tmp_path


@pytest.fixture
def locked(keys):
    recorder = Recorder()
    with serving(recorder, key=keys / "lab.key_secret", allow=[keys / "clients"]) as address:
        yield address, recorder


def test_only_the_listed_client_gets_in(keys, locked):
    address, recorder = locked
    desk, lab = keys / "clients/desk.key_secret", keys / "lab.key"
    for attempt, complaint in [
        ({"key": keys / "stranger.key_secret", "server_key": lab}, "does not admit this key"),
        ({"key": desk, "server_key": keys / "stranger.key"}, "--server-key is its public key"),
        ({}, "give --key and --server-key"),
    ]:
        with pytest.raises(DeviceError, match=complaint):
            connect(address, **attempt)
    assert recorder.events == []
    with connect(address, key=desk, server_key=lab) as device:
        device.upload(noise_waveform())
        assert device.verify(noise_waveform())


def test_a_client_with_keys_does_not_fall_back_on_plain_text(keys):
    with serving(Recorder()) as address, pytest.raises(DeviceError, match="uses CURVE"):
        connect(address, key=keys / "stranger.key_secret", server_key=keys / "lab.key")


def test_key_files_are_those_of_pyzmq(keys):
    ours = KeyPair.load(keys / "lab.key_secret")
    assert zmq.auth.load_certificate(keys / "lab.key_secret") == (ours.public, ours.secret)
    assert zmq.auth.load_certificate(keys / "lab.key") == (ours.public, None)
    public, secret = zmq.auth.create_certificates(keys, "theirs")
    assert KeyPair.load(secret) == KeyPair(*zmq.auth.load_certificate(secret))
    assert load_allow_list([public]) == {KeyPair.load(secret).public}
    assert ours.secret.decode() not in repr(ours)


def test_a_key_that_went_through_notepad(keys):
    text = (keys / "lab.key").read_text().replace("\n", "\r\n")
    (keys / "mailed.key").write_bytes(text.encode("utf-16"))
    assert load_allow_list([keys / "mailed.key"]) == load_allow_list([keys / "lab.key"])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no mode bits")
def test_a_secret_key_is_for_its_owner_alone(keys):
    assert (keys / "lab.key_secret").stat().st_mode & 0o777 == 0o600


def test_mistakes_with_key_files(keys):
    before = (keys / "lab.key_secret").read_text()
    with pytest.raises(InputError, match="the file exists"):
        create_keys(keys / "lab")
    assert (keys / "lab.key_secret").read_text() == before
    with pytest.raises(InputError, match="no secret key in it"):
        KeyPair.load(keys / "lab.key")
    (keys / "bad.key").write_text(f'public-key = "{"#" * 40}"')
    with pytest.raises(InputError, match="damaged"):
        load_allow_list([keys / "bad.key"])
    (keys / "empty").mkdir()
    with pytest.raises(InputError, match=r"no \.key file"):
        load_allow_list([keys / "empty"])


@pytest.fixture
def never_binds(monkeypatch):
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: pytest.fail("it tried to bind"))


@pytest.mark.usefixtures("never_binds")
@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.invalid"])
def test_the_network_is_served_only_with_keys_or_by_choice(host):
    bind = f"tcp://{host}:0"
    with pytest.raises(InputError, match="not a loopback"), serving(Recorder(), bind=bind):
        pass
    check_access(Address.parse(bind), "lab.key_secret", ["desk.key"], insecure=False)
    check_access(Address.parse(bind), None, [], insecure=True)


@pytest.mark.usefixtures("never_binds")
@pytest.mark.parametrize("half", [{"key": "lab.key_secret"}, {"allow": ["desk.key"]}])
def test_a_key_needs_an_allow_list_and_the_reverse(half):
    with pytest.raises(InputError, match="needs both"), serving(Recorder(), insecure=True, **half):
        pass


@pytest.mark.parametrize("host", ["127.0.0.1", "127.8.9.1", "localhost", "[::1]"])
def test_loopback_is_recognised(host):
    assert Address.parse(f"tcp://{host}:0").is_loopback
