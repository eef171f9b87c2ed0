"""`serve`, `upload`, `status`, `abort` and `keys`, in this process and as real ones."""

import json
import signal
import socket

import pytest
import zmq

from tests.cli.processes import posix, running
from tests.drivers.remote.bench import Recorder, noise_waveform
from tests.drivers.visa.lab import assert_played, gate, setup_of
from trapctl import DeviceError, InputError
from trapctl_drivers import Status, connect, serving, upload_waveform
from trapctl_drivers.remote import link
from trapctl_sim.emulators.rack import EmulatedRack

WAVEFORM = noise_waveform()


@pytest.fixture
def recorder(tmp_path):
    WAVEFORM.save(tmp_path / "w.h5")
    return Recorder()


@pytest.fixture
def address(recorder):
    with serving(recorder) as address:
        yield address


def test_upload_only_loads_unless_asked(cli, address, recorder):
    result = cli("upload", "w.h5", "--to", address, "--json").json
    assert (result["verified"], result["triggered"], result["state"]) == (True, False, "loaded")
    assert (result["checksum"], result["device"]["model"]) == (WAVEFORM.checksum, "recorder")
    assert (recorder.events, recorder.disturb) == (["upload"], False)
    shown = cli("upload", "w.h5", "--to", address, "--trigger", "--disturb").out
    assert {"verified yes", "plays 1"} <= {" ".join(line.split()) for line in shown.splitlines()}
    assert (recorder.events[1:], recorder.disturb) == (["upload", "arm", "trigger"], True)


def test_python_uploads_to_an_address_or_to_an_open_device(address, recorder):
    assert upload_waveform(WAVEFORM, address).state == "loaded"
    with connect(address) as device:
        assert upload_waveform(WAVEFORM, device, trigger=True).plays == 1
        recorder.fails = "verify"
        with pytest.raises(DeviceError, match="does not hold what was sent"):
            upload_waveform(WAVEFORM, device, arm=True)
        assert device.status().state == "loaded"
    with pytest.raises(InputError, match=r"Waveform\.load"):
        upload_waveform("w.h5", address)


def test_armed_for_an_external_trigger_until_aborted(cli, address):
    assert cli("upload", "w.h5", "--to", address, "--arm", "--json").json["state"] == "armed"
    assert cli("status", address, "--json").json["state"] == "armed"
    assert cli("abort", address, "--json").json["state"] == "loaded"


@pytest.mark.parametrize(
    ("fails", "events"), [("verify", ["upload"]), ("trigger", ["upload", "arm", "abort"])]
)
def test_a_failure_reports_nothing_and_leaves_nothing_armed(cli, address, recorder, fails, events):
    recorder.fails = fails
    outcome = cli("upload", "w.h5", "--to", address, "--trigger", "--json")
    assert (outcome.status, outcome.out, recorder.events) == (3, "", events)


def test_a_fault_after_the_trigger_is_no_success(cli, address, recorder):
    recorder.status = lambda: Status(
        "fault" if "trigger" in recorder.events else recorder.state, WAVEFORM.checksum
    )
    outcome = cli("upload", "w.h5", "--to", address, "--trigger")
    assert (outcome.status, "reports 'fault'" in outcome.err) == (3, True)


def test_limits_of_the_local_setup_stop_the_upload(cli, address, recorder, tmp_path):
    (tmp_path / "lab.toml").write_text("limits.max_v = 0.01")
    outcome = cli("upload", "w.h5", "--to", address, "--setup", "lab.toml")
    assert (outcome.status, "would get" in outcome.err, recorder.events) == (2, True, [])


def test_a_server_that_is_not_there(cli, recorder, monkeypatch):
    monkeypatch.setattr(link, "CONNECT_TIMEOUT", 0.2)
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{holder.getsockname()[1]}"
        outcome = cli("upload", "w.h5", "--to", address, "--json")
    assert (outcome.status, outcome.out) == (3, "")
    assert outcome.err.splitlines() == [
        f"{address}: no controller is listening. "
        "Check the address, or start one with `trapctl serve`."
    ]


@pytest.mark.parametrize(
    ("to", "complaint"),
    [("5555", "is not an address"), ("none.toml", "cannot read"), ("bare.toml", "instrument")],
)
def test_a_destination_that_is_none(cli, recorder, tmp_path, to, complaint):
    (tmp_path / "bare.toml").write_text("")
    outcome = cli("upload", "w.h5", "--to", to)
    assert (outcome.status, complaint in outcome.err) == (2, True)


@pytest.fixture
def rack(tmp_path):
    with EmulatedRack(setup_of("AWG5208"), any_ports=True) as emulated:
        emulated.setup.save(tmp_path / "rack.toml")
        for seed in (0, 1):
            gate(emulated.setup, seed).save(tmp_path / f"{seed}.h5")
        yield emulated


@pytest.fixture(params=["setup", "resource", pytest.param("controller", marks=posix)])
def to_rack(request, rack, cli):
    if request.param == "setup":
        yield "--to", "rack.toml"
    elif request.param == "resource":
        yield "--to", rack.setup.instruments[0].address, "--setup", "rack.toml"
    else:
        with running("serve", "--bind", "tcp://127.0.0.1:0", "--setup", "rack.toml") as server:
            yield "--to", server.stdout.readline().split()[-1]


def test_every_way_to_a_rack_plays_and_asks_before_it_drops_the_ions(cli, rack, to_rack):
    assert cli("upload", "0.h5", *to_rack, "--json").json["verified"]
    refused = cli("upload", "1.h5", *to_rack, "--trigger")
    assert (refused.status, "--disturb" in refused.err) == (2, True)
    assert cli("upload", "1.h5", *to_rack, "--trigger", "--disturb", "--json").json["plays"] == 1
    assert_played(rack, gate(rack.setup, 1))


def test_an_abort_says_where_a_failed_upload_left_the_rack(cli, rack):
    with connect(rack.setup) as device, serving(device, rack.setup) as address:
        load = device.upload
        device.upload = lambda waveform, **_: load(waveform, progress=lambda *_: 1 / 0)
        assert cli("upload", "0.h5", "--to", address).status == 3
        with connect(address) as remote, pytest.raises(DeviceError, match="instrument box0: at"):
            remote.abort()
        device.upload = load
        assert cli("upload", "0.h5", "--to", address, "--json").json["state"] == "loaded"


def test_serve_refuses_the_open_network(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: pytest.fail("it tried to bind"))
    outcome = cli("serve", "--bind", "tcp://0.0.0.0:0")
    assert (outcome.status, "--insecure" in outcome.err) == (2, True)
    assert not list(tmp_path.iterdir())


@posix
def test_ctrl_c_during_an_upload_ends_at_idle(cli, address, recorder):
    recorder.upload_time = 60
    with running("upload", "w.h5", "--to", address, "--trigger", "--json") as upload:
        assert recorder.loading.wait(60)
        upload.send_signal(signal.SIGINT)
        out, err = upload.communicate(timeout=60)
    assert (upload.returncode, out, recorder.events) == (130, "", ["abort"])
    assert err.strip() == "Interrupted. The outputs are at idle."


@posix
def test_from_a_program_to_the_simulated_ions_with_keys(cli, tmp_path):
    for command in ("init .", "compile hom.toml -o hom.h5", "keys lab", "keys desk"):
        assert cli(*command.split()).status == 0
    options = "--bind tcp://127.0.0.1:0 --key lab.key_secret --allow desk.key --json"
    with running("serve", *options.split()) as server:
        address = json.loads(server.stdout.readline())["address"]
        upload = ("upload", "hom.h5", "--to", address, "--server-key", "lab.key", "--json", "--key")
        assert cli(*upload, "lab.key_secret").status == 3
        played = cli(*upload, "desk.key_secret", "--trigger").json
        assert cli(*upload, "desk.key_secret", "--arm").json["report"] is None
        server.terminate()
        assert server.wait(60) == 0
    expected = cli("dry-run", "hom.h5", "--json").json["infidelity"]
    assert played["report"]["infidelity"] == pytest.approx(expected, rel=1e-6, abs=1e-14)
    log = map(json.loads, (tmp_path / "trapctl-played.jsonl").read_text().splitlines())
    assert [(entry["event"], entry["checksum"]) for entry in log] == [
        (event, played["checksum"]) for event in ("load", "arm", "trigger", "load", "arm", "abort")
    ]
