"""The voltmeter check, on emulated racks that are not wired as their setups say."""

import json
import re
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.drivers.visa import lab
from tests.drivers.visa.test_links import failing
from trapctl import Setup
from trapctl_drivers import upload_waveform
from trapctl_sim.emulators.multimeter import EmulatedMultimeter
from trapctl_sim.emulators.rack import EmulatedRack
from trapctl_sim.emulators.server import EmulatorServer

CHECK = ("check-outputs", "rack.toml", "-o", "checked.toml")


class Person:
    """Stands in for standard input: reads each prompt, moves the probe and answers."""

    def __init__(self, emulated, capsys):
        self.emulated, self.capsys = emulated, capsys
        self.pin, self.seen = "", ""
        self.answers = {}
        """For a piece of a prompt: the answers, or the exceptions, that come first."""

    def volts(self):
        return self.emulated.volts_at(self.pin)

    def isatty(self):
        return True

    def readline(self):
        self.seen += self.capsys.readouterr().err
        prompt = re.split(r"\n|: (?=[\[ ])", self.seen)[-1]
        if moved := re.search(r"probe on (.*)\. Enter", prompt):
            assert not lab.electrode_volts(self.emulated).round(1).any()
            self.pin = moved[1]
        for piece, answers in self.answers.items():
            if piece in prompt and answers:
                if isinstance(answer := answers.pop(0), BaseException):
                    raise answer
                return answer
        if "meter reads" in prompt:
            return f"{self.volts():.3f}\n".replace(".", ",")
        return "yes\n" if "disconnected?" in prompt else "\n"


@pytest.fixture
def bench(cli, capsys, monkeypatch):
    """Serve a rack whose channels differ by `truth` from rack.toml, with a meter and a person."""
    monkeypatch.setattr("trapctl_drivers.voltmeter.multimeter._PAUSE_S", 0)

    @contextmanager
    def serve(believed, truth=None):
        keys = believed.to_dict()
        for number, change in (truth or {}).items():
            keys["channel"][number] |= change
        with EmulatedRack(Setup.from_dict(keys), any_ports=True) as emulated:
            person = Person(emulated, capsys)
            monkeypatch.setattr("sys.stdin", person)
            served = believed.model_copy(update={"instruments": emulated.setup.instruments})
            served.save("rack.toml")
            with EmulatorServer(EmulatedMultimeter(lambda: person.volts())) as meter:
                yield emulated, person, meter

    return serve


def rack_of(*models):
    return lab.setup_of(*models, limits=lab.COARSE)


def test_a_miswired_rack_has_its_faults_named_and_its_gains_measured(cli, bench):
    truth = {
        0: {"electrodes": "E3"},
        3: {"electrodes": "E0"},
        1: {"gain": 1.013, "offset_v": -0.021},
        2: {"gain": 2.0},
        4: {"electrodes": "nowhere"},
        5: {"gain": -0.998, "offset_v": 0.004},
    }
    with bench(rack_of(*lab.MODELS), truth) as (emulated, _, meter):
        outcome = cli(*CHECK, "--meter", meter.address)
        assert not any(one.levels().any() for one in emulated.emulators.values())
        assert lab.largest_jump(emulated) <= lab.COARSE["idle_step_v"]
    assert outcome.status == 3
    for text in (outcome.out, Path("checked.toml").read_text(encoding="utf-8")):
        assert "E0 is crossed: it follows output 1 of box1 (meant for E3), and not output 2" in text
        assert "E3 is crossed: it follows output 2 of box0 (meant for E0)" in text
        assert "E4 is dead: it stays at 0.000 V" in text
    assert "E2: the gain is 2 times" in outcome.err
    assert "E5: the sign is not the setup's" in outcome.err
    found = [(x.gain, x.offset_v) for x in Setup.load("checked.toml").channels]
    wanted = [(1, 0), (1.013, -0.021), (2, 0), (1, 0), (1, 0), (-0.998, 0.004)]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-6)


def test_the_copy_keeps_the_users_comments_and_drops_faults_that_were_mended(cli, bench):
    with bench(rack_of("33522B"), {1: {"gain": 1.013}}) as (_, _, meter):
        rack = Path("rack.toml")
        earlier = "# Gains and offsets measured by `trapctl check-outputs` on 2026-03-02.\n"
        earlier += "# FAULT, left as it was: E1 is dead\n\n"
        own = "# The rack by the window.\n" + rack.read_text("utf-8") + "# Mind the cable.\n"
        rack.write_text(earlier + own, "utf-8")
        assert cli(*CHECK, "--meter", meter.address).status == 0
    heading, _, copy = Path("checked.toml").read_text("utf-8").partition("\n\n")
    assert len(heading.splitlines()) == 1
    assert [line for line in own.splitlines() if line not in copy.splitlines()] == []
    assert copy.startswith("# The rack by the window.")
    assert Setup.load("checked.toml").channels[1].gain == pytest.approx(1.013)


@pytest.mark.parametrize("model", lab.MODELS)
def test_the_copy_puts_the_right_voltages_on_the_pins(cli, bench, model):
    keys = rack_of(model).to_dict()
    keys["channel"][0] |= {"gain": -0.9, "offset_v": 0.02, "delay_ns": 35}
    truth = {0: {"gain": -0.93, "offset_v": 0.031}, 1: {"gain": 1.02, "offset_v": -0.01}}
    with bench(Setup.from_dict(keys), truth) as (emulated, _, meter):
        assert not cli(*CHECK, "--meter", meter.address, "--json").json["faults"]
        checked = Setup.load("checked.toml")
        waveform = lab.gate(checked, hold=10)
        upload_waveform(waveform, checked, disturb=True)
        wanted = lab.wiring_of(checked).volts(waveform.codes.idle)
        np.testing.assert_allclose(lab.electrode_volts(emulated), wanted, rtol=0, atol=1e-5)
    assert checked.channels[0].delay_ns == 35


def test_typed_values_with_a_slip_that_is_put_right(cli, bench):
    with bench(rack_of("QDAC-II"), {0: {"gain": 1.05, "offset_v": 0.012}}) as (_, person, _):
        person.answers = {"meter reads": ["\n", "two\n", "12 mV\n", "2.088\n"], "repeats": ["r\n"]}
        result = cli(*CHECK, "--json").json
    assert "Type a number" in person.seen
    assert "nonlinear: it gives 2.088 V for -2.000 V, 0.012 V for 0.000 V" in person.seen
    assert [(x["gain"], x["offset_v"]) for x in result["channels"]] == [
        pytest.approx((1.05, 0.012), abs=3e-4),
        pytest.approx((1, 0), abs=3e-4),
    ]


@pytest.mark.parametrize("answer", ["\n", "y\n", "no\n", ""])
def test_nothing_moves_without_a_yes(cli, bench, answer):
    with bench(rack_of(*lab.MODELS)) as (emulated, person, meter):
        heard = [lab.overhear(emulator) for emulator in emulated.emulators.values()]
        person.answers = {"disconnected?": [answer]}
        outcome = cli(*CHECK, "--meter", meter.address)
    assert (outcome.status, Path("checked.toml").exists()) == (2, False)
    assert "between -2 and 2 V" in person.seen
    assert all(command.is_query for commands in heard for command in commands)


@pytest.mark.parametrize(("ending", "status"), [("q\n", 0), ("", 0), (KeyboardInterrupt(), 130)])
def test_stopping_halfway_keeps_what_was_measured_and_ends_at_zero(cli, bench, ending, status):
    with bench(rack_of("QDAC-II"), {0: {"gain": 1.5}}) as (emulated, person, _):
        first_pin = ["0\n", "-3\n", "3\n", "0\n"]
        person.answers = {"meter reads": [*first_pin, "0\n", ending]}
        outcome = cli(*CHECK)
        assert not lab.electrode_volts(emulated).any()
    assert (outcome.status, "Not checked: E1." in outcome.out) == (status, True)
    assert Setup.load("checked.toml").channels[0].gain == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize("lost", ["meter", "box0"])
def test_a_lost_link_keeps_what_was_measured_and_says_where_the_outputs_are(cli, bench, lost):
    setup = lab.setup_of("QDAC-II", limits=lab.COARSE, timeout_s=0.4)
    with bench(setup, {0: {"gain": 1.5}}) as (emulated, person, meter):
        server = emulated.servers.get(lost, meter)

        def in_the_second_pin(_):
            return person.pin == "E1" and emulated.emulators["box0"].resting[0] < -1

        with failing(server, "closed", in_the_second_pin):
            outcome = cli(*CHECK, "--meter", meter.address)
        assert lab.electrode_volts(emulated).any() == (lost == "box0")
    assert outcome.status == 3
    assert ("are at 0 V" if lost == "meter" else "may still be at a test voltage") in outcome.err
    assert Setup.load("checked.toml").channels[0].gain == 1.5


def test_the_meter_s_load_on_a_filter_is_allowed_for(cli, bench):
    divider = 10e6 / (10e6 + 47e3)
    with bench(rack_of("QDAC-II"), {1: {"gain": divider}}) as (_, _, meter):
        options = "--meter", meter.address, "--series-kohm", 47, "--only", "E1", "--json"
        result = cli(*CHECK, *options).json
    assert result["channels"][0]["gain"] == pytest.approx(1, abs=1e-6)
    assert result["unchecked"] == ["E0"]


def test_limits_that_leave_out_zero_are_kept_on_their_far_side(cli, bench):
    setup = lab.setup_of("AWG5208", limits={**lab.COARSE, "min_v": 0.5, "max_v": 1.5})
    with bench(setup) as (_, person, meter):
        seen, volts = [], person.volts
        person.volts = lambda: seen.append(volts()) or seen[-1]
        outcome = cli(*CHECK, "--meter", meter.address, "--only", "E0", "--json")
    assert json.loads(outcome.out)["pins"][0]["verdict"] == "good"
    assert (min(seen), max(seen)) == pytest.approx((0, 1.5), abs=4e-4)


def test_bad_input_is_refused_before_the_question(cli, bench):
    Setup().save("bare.toml")
    with bench(rack_of("QDAC-II")) as (emulated, person, _):
        box = emulated.setup.instruments[0].address
        for arguments, message in [
            (("check-outputs", "bare.toml", "-o", "x.toml"), "the setup has no rack"),
            (("check-outputs", "rack.toml", "-o", "rack.toml"), "would replace an input"),
            (("check-outputs", "rack.toml", "-o", "bare.toml"), "the file exists"),
            ((*CHECK, "--only", "E0,E7"), "no channel drives 'E7'"),
            ((*CHECK, "--volts", "0.1"), "would move by only 0.1 V"),
            ((*CHECK, "--volts", "nan"), "must be above 0 V"),
            ((*CHECK, "--meter", box), "is the instrument box0, and not a meter"),
            ((*CHECK, "--meter", "dmm"), "not a VISA resource"),
        ]:
            outcome = cli(*arguments)
            assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert not person.seen
