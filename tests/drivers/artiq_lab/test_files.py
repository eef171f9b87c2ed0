"""The command that writes the experiment, the example in my_lab.py, and the lab's address."""

import socket
import threading
from functools import partial
from types import SimpleNamespace

import pytest

from tests.drivers.artiq_lab.master import LabCrate
from tests.drivers.artiq_lab.test_calibration import EXAMPLES, RACK, RESTING, holding
from tests.drivers.export.gateware import Ttl
from trapctl import DeviceError, InputError
from trapctl_drivers.artiq_lab import ArtiqLab
from trapctl_drivers.artiq_lab.link import _parsed, is_artiq_address
from trapctl_drivers.lab import Exchange, Excitation, Ramsey, Resonance


def test_the_users_file_is_never_replaced(cli, tmp_path):
    write = partial(cli, "artiq", "repository/lab", "--json", "--setup")
    assert len(write(EXAMPLES / "rack_fastino.toml").json["written"]) == 2
    own, ours = (tmp_path / "repository" / "lab" / name for name in ("my_lab.py", "trapctl_lab.py"))
    own.write_text("mine")
    assert len(write(EXAMPLES / "rack_shuttler.toml").json["kept"]) == 1
    assert own.read_text() == "mine"
    assert "shuttler1" in ours.read_text("utf-8")
    assert "import trapctl" not in ours.read_text("utf-8")
    ours.write_text("also mine")
    assert write(EXAMPLES / "rack_fastino.toml").status == 2
    assert ours.read_text() == "also mine"


@pytest.mark.parametrize("setup", ["rack_pdq.toml", "rack_qdac.toml", "practice.toml"])
def test_a_setup_without_such_cards_is_refused(cli, tmp_path, setup):
    outcome = cli("artiq", "lab", "--setup", EXAMPLES / setup)
    assert (outcome.status, "Fastinos or on Shuttlers" in outcome.err) == (2, True)
    assert not list(tmp_path.iterdir())


def test_a_lab_that_lacks_the_basic_methods_is_told_which(tmp_path):
    own = (
        "from artiq.experiment import EnvExperiment\nfrom trapctl_lab import CalibrationLab\n"
        "class Calibrate(CalibrationLab, EnvExperiment):\n    def cool(self, frequencies): ...\n"
    )
    with pytest.raises(ValueError, match="must define cool and has_ions"):
        LabCrate(RACK).experiment(tmp_path, own)


class Switch(Ttl):
    """Also a counter, which always sees a bright ion."""

    def on(self):
        self.crate.output(self, 0, 1)

    def gate_rising(self, duration):
        self.pulse(duration)
        return self.crate.now

    def count(self, until):
        self.crate.wait_until_mu(until + 20_000)
        return 30


def test_the_example_runs_as_it_is_written(tmp_path):
    crate, tones = LabCrate(RACK), []
    for name in ("doppler_switch", "pump_switch", "counter0", "counter1"):
        crate.devices[f"my_{name}"] = Switch(crate)
    for ion in range(2):
        beam = SimpleNamespace(sw=Switch(crate), set=lambda *tone: tones.append(tone[0] - 200e6))
        crate.devices[f"my_qubit_dds{ion}"] = beam
    experiment = crate.experiment(tmp_path, may_jump_to_idle=True)
    with crate.running(experiment) as address, ArtiqLab(RACK, RESTING, address) as lab:
        assert lab.supported_experiments == {Resonance, Ramsey, Exchange, Excitation}
        assert lab.measure(Ramsey(holding(1e-3), 1, (0.0, 1.0), 2, 1, 2.45e6)).hits == (0, 0)
    # The end of the cooling, and then the four pulses of a fringe.
    assert tones[-6:] == pytest.approx([-2.8e6, -2.45e6, 0, -2.45e6, -2.45e6, 0])
    assert crate.devices["my_doppler_switch"].events[-1][2] == 1


@pytest.mark.parametrize(
    ("address", "host", "port"),
    [
        ("artiq", "127.0.0.1", 3279),
        ("artiq:4000", "127.0.0.1", 4000),
        ("artiq://lab-pc", "lab-pc", 3279),
        ("ARTIQ://[::1]:4000/", "::1", 4000),
        ("artiq:192.0.2.7:4000", "192.0.2.7", 4000),
    ],
)
def test_addresses(address, host, port):
    assert is_artiq_address(address)
    assert _parsed(address) == (host, port)


@pytest.mark.parametrize("address", ["artiq:70000", "artiq://a:b", "artiq://a/b", "artiq://a..b"])
def test_a_bad_address_is_explained(address):
    with pytest.raises(InputError, match="artiq://HOST:PORT"):
        _parsed(address)


def test_a_class_of_the_users_is_no_address():
    assert not any(map(is_artiq_address, ["artiq:MyLab", "artiq.py:MyLab", "artiq_lab:MyLab"]))


def test_a_port_without_the_experiment_is_explained():
    with socket.create_server(("127.0.0.1", 0)) as other:
        address = f"artiq:{other.getsockname()[1]}"

        def greet():
            with other.accept()[0] as client:
                client.sendall(b"SSH-2.0\r\n")

        threading.Thread(target=greet, daemon=True).start()
        with pytest.raises(DeviceError, match="another program"):
            ArtiqLab(RACK, RESTING, address)
    with pytest.raises(DeviceError, match=r"Start my_lab\.py"):
        ArtiqLab(RACK, RESTING, address)
