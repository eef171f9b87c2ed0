"""Hong-Ou-Mandel through each driver, over sockets, into emulators, and on into the ions."""

import json
import socket
import subprocess
import sys
from contextlib import closing, contextmanager
from functools import cache
from importlib.resources import files

import numpy as np
import pytest

from tests.drivers.visa import lab
from trapctl import Program, Setup, compile_program
from trapctl_drivers import connect
from trapctl_drivers.visa.link import ScpiLink
from trapctl_sim import SimulatedDevice, dry_run
from trapctl_sim.emulators.rack import EmulatedRack

EXAMPLES = files("trapctl_cli") / "examples"


def example(rack):
    keys = Setup.load(EXAMPLES / f"rack_{rack}.toml").to_dict()
    return Setup.from_dict({**keys, "limits": lab.QUICK})


def hom(**step):
    keys = Program.load(EXAMPLES / "hom.toml").to_dict()
    return Program.from_dict({**keys, "step": [{**keys["step"][0], **step}]})


@cache
def compiled(rack, ramp_us):
    """The waveform, and the report of its dry-run."""
    waveform = compile_program(hom(ramp_us=ramp_us), example(rack))
    return waveform, dry_run(waveform, example(rack))


def assert_same(infidelity, expected):
    """The same codes, cut into other segments, are integrated in other steps."""
    assert np.sqrt(infidelity) == pytest.approx(np.sqrt(expected), abs=1e-5)


@pytest.mark.parametrize(("rack", "ramp_us"), [("keysight", 4), ("tektronix", 4), ("qdac", 40)])
def test_hom_through_a_rack_gives_the_result_of_the_dry_run(rack, ramp_us):
    setup, (waveform, expected) = example(rack), compiled(rack, ramp_us)
    with lab.running(setup) as (emulated, device):
        lab.play(device, waveform)
        played = emulated.played(waveform)
    np.testing.assert_array_equal(lab.every_tick(played), lab.every_tick(waveform.codes))
    report = SimulatedDevice(setup).play(played, waveform)
    assert_same(report.harmonic_infidelity, expected.harmonic_infidelity)
    # The nonlinear part is an estimate, which treats a hold inside a ramp a little differently.
    assert report.infidelity == pytest.approx(expected.infidelity, rel=0.05)
    assert expected.infidelity < 1e-5


def test_two_crossed_cables_spoil_the_gate():
    setup = example("keysight")
    waveform, keys = compiled("keysight", 4)[0], setup.to_dict()
    keys["channel"][2]["output"], keys["channel"][3]["output"] = 2, 1
    with EmulatedRack(Setup.from_dict(keys), any_ports=True) as emulated:
        believed = setup.model_copy(update={"instruments": emulated.setup.instruments})
        with connect(believed) as device:
            lab.play(device, waveform)
        assert SimulatedDevice(setup).play(emulated.played(waveform), waveform).infidelity > 0.1


@contextmanager
def emulating(*arguments, stdin=None):
    command = [sys.executable, "-m", "trapctl_cli", "emulate", *map(str, arguments), "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "latin-1"}
    with subprocess.Popen(command, stdin=stdin, **pipes) as process:
        try:
            yield json.loads(process.stdout.readline())["addresses"], process.stderr
        finally:
            process.terminate()


def test_the_commands_play_hom_on_an_emulated_rack(cli):
    keys = example("tektronix").to_dict()
    for board, instrument in enumerate(keys["instrument"]):
        instrument["address"] = f"TCPIP{board}::127.0.0.1::0::SOCKET"
    Setup.from_dict(keys).save("rack.toml")
    waveform, expected = compiled("tektronix", 4)
    waveform.save("hom.h5")
    with emulating("--setup", "rack.toml", "--waveform", "hom.h5") as (addresses, log):
        for instrument in keys["instrument"]:
            instrument["address"] = addresses[instrument["name"]]
        Setup.from_dict(keys).save("rack.toml")
        assert cli("upload", "hom.h5", "--to", "rack.toml", "--trigger", "--json").json["verified"]
        assert_same(float(log.readline().split()[-1]), expected.infidelity)


def test_the_commands_play_on_one_emulated_instrument(cli):
    lab.gate(Setup(), wiring=Setup().wiring(["A", "B"])).save("two.h5")
    with emulating("33522b", "--port", 0) as (addresses, log):
        outcome = cli("upload", "two.h5", "--to", addresses["33522B"], "--trigger", "--json")
        assert outcome.json["verified"]
        assert "on output 1, 2" in log.readline()


def test_emulate_takes_a_transport_and_a_reading():
    options = "--transport", "hislip", "--reading", "rounds_replies=on"
    with emulating("33522B", "--port", 0, *options) as (addresses, _):
        with closing(ScpiLink(addresses["33522B"], "@py", 2)) as link:
            assert link.ask("VOLT?") == "+1.000000E-01"
        assert "hislip" in addresses["33522B"]


def test_the_emulated_meter_s_probe_follows_standard_input(tmp_path):
    keys = lab.setup_of("QDAC-II", address="TCPIP::127.0.0.1::0::SOCKET").to_dict()
    keys["channel"][1]["offset_v"] = 0.25
    Setup.from_dict(keys).save(tmp_path / "rack.toml")
    (tmp_path / "typed").write_text("E1\n")
    with (
        (tmp_path / "typed").open() as typed,
        emulating("--setup", tmp_path / "rack.toml", "--meter", 0, stdin=typed) as (addresses, log),
        closing(ScpiLink(addresses["multimeter"], "@py", 2)) as meter,
    ):
        assert "The probe is on E1" in log.readline()
        assert meter.ask_number("MEAS:VOLT:DC?") == 0.25


def test_emulate_explains_what_it_cannot_do(cli):
    lab.setup_of("33522B", address="GPIB0::10::INSTR").save("real.toml")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, status, message in [
            ([], 2, "either a MODEL"),
            (["QDAC-II", "--reading", "fast=on"], 2, "no reading 'fast' here. Choose from"),
            (["QDAC-II", "--reading", "rounds_replies"], 2, "NAME=on or NAME=off"),
            (["QDAC-II", "--meter", 0], 2, "--meter needs a rack"),
            (["Shuttler"], 2, "no emulator of 'Shuttler'. Choose from 33511B"),
            (["--setup", "real.toml"], 2, "real.toml: instrument box0: an emulator cannot listen"),
            (["QDAC-II", "--port", taken.getsockname()[1]], 3, "cannot be opened"),
        ]:
            outcome = cli("emulate", *arguments)
            assert (outcome.status, message in outcome.err) == (status, True), outcome.err
