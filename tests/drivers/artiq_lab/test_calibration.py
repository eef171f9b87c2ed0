"""Calibrations through the experiment's file, on ions that see only what the cards put out."""

import re
from contextlib import contextmanager
from dataclasses import replace
from importlib.resources import files
from math import tau

import numpy as np
import pytest

from tests.drivers.artiq_lab.ions import PI_TIME, CrateWithIons, Labelling, lab_with
from trapctl import Program, Setup, compile_program
from trapctl.hardware.codes import Segment
from trapctl.setup.practice import Practice
from trapctl_calibration import Table, calibrate
from trapctl_drivers.lab import Exchange, Ramsey, Resonance
from trapctl_sim import PracticeLab, dry_run

EXAMPLES = files("trapctl_cli") / "examples"
HOM = Program.load(EXAMPLES / "hom.toml")
RESTING = HOM.model_copy(update={"steps": ()})
RACK = Setup.load(EXAMPLES / "rack_fastino.toml")


def hiding(practice, setup=RACK):
    return setup.model_copy(update={"practice": practice})


@contextmanager
def experiment_for(folder, setup, program, *parts):
    resting = compile_program(program.model_copy(update={"steps": ()}), setup)
    crate = CrateWithIons(setup, PracticeLab(setup, program), resting)
    experiment = crate.experiment(folder, lab_with(*parts), may_jump_to_idle=True)
    with crate.running(experiment) as address:
        yield address, crate


@contextmanager
def artiq_lab(folder, setup, program, *parts):
    with (
        experiment_for(folder, setup, program, *parts) as (address, crate),
        Labelling(crate.ions, program, address) as lab,
    ):
        yield lab, crate


def with_table(setup, table, folder):
    table.save(folder / "table.json")
    return setup.model_copy(update={"calibration": folder / "table.json"})


def true_frequencies(crate, waveform):
    """Those of the practice lab's modes, under the idle codes of `waveform`."""
    row = tuple(waveform.codes.idle.tolist())
    crate.ions.labels[row, 0] = waveform
    return np.array([crate.ions.frequency(row, ion) for ion in range(len(waveform.program.ions))])


def test_a_lab_with_only_a_tickle_gets_a_table(cli, tmp_path, monkeypatch):
    (tmp_path / "one.toml").write_text("[[ion]]\nz_um = 0.0\nfrequency_mhz = 2.8\n")
    program, path = Program.load("one.toml"), EXAMPLES / "rack_fastino.toml"
    with experiment_for(tmp_path, hiding(Practice(seed=1)), program, "Tickle") as (address, crate):
        monkeypatch.setattr(
            "trapctl_cli.labs.ArtiqLab", lambda _, *more: Labelling(crate.ions, *more)
        )
        options = "--setup", path, "--lab", address, "--shots", 30_000, "--save-setup", "new.toml"
        outcome = cli("calibrate", "run", "one.toml", *options)
    assert outcome.status == 0, outcome.err
    assert "no Ramsey experiment" in " ".join(Table.load("table.json").warnings)
    before, after = (
        true_frequencies(crate, compile_program(program, setup))[0]
        for setup in (RACK, Setup.load("new.toml"))
    )
    assert abs(before - 2.8e6) > 1e4
    assert abs(after - 2.8e6) < 3 * Table.load("table.json").modes[0].sigma_hz < 30


@pytest.fixture(scope="module")
def sidebands(tmp_path_factory):
    """A lab with nothing but `pulse` and `is_flipped`, in a trap that is just as its setup says."""
    errors = ["gain_percent", "offset_mv", "rf_percent", "field_v_per_m", "readout_error"]
    setup = hiding(Practice(**dict.fromkeys(errors, 0.0), coherence_ms=1e6))
    with artiq_lab(tmp_path_factory.mktemp("lab"), setup, HOM, "Sidebands") as (lab, crate):
        yield lab, crate


def holding(duration):
    waveform = compile_program(RESTING, RACK)
    hold = Segment.hold(waveform.codes.idle, round(duration / waveform.codes.tick))
    return replace(waveform, codes=replace(waveform.codes, segments=(hold,)))


def chances(sidebands, experiment):
    """The exact chance of a yes in each shot of an experiment that has one shot a point."""
    lab, crate = sidebands
    crate.ions.chances.clear()
    lab.measure(experiment)
    return np.array(list(crate.ions.chances.values()))


@pytest.mark.parametrize(("wait", "detuning"), [(80e-6, 1000.0), (2e-3, -70.0)])
def test_a_fringe_of_real_pulses_has_the_phase_of_its_wait(sidebands, wait, detuning):
    """The shorter wait is two π pulses. If it ran from pulse to pulse, it would be 0.25 rad off."""
    waveform, phases = holding(wait), np.array([0.0, 1.0, 2.5, 4.0])
    reference = true_frequencies(sidebands[1], waveform)[1] - detuning
    found = chances(sidebands, Ramsey(waveform, 1, tuple(phases), 1, 1, reference))
    expected = (1 + np.cos(tau * detuning * waveform.duration - phases)) / 2
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_fringes_and_exchanges_through_a_gate_are_those_of_the_practice_lab(sidebands):
    waveform, phases = compile_program(HOM, RACK), (0.0, 1.0, 2.5, 4.0)
    experiments = [
        Exchange(waveform, 0, (0.0,), 1, readout=1),
        Ramsey(waveform, 0, phases, 1, readout=1, reference=2.4e6 + 123),
        Ramsey(waveform, 1, phases, 1, readout=1, reference=2.4e6),
    ]
    for experiment in experiments:
        hits = sidebands[1].ions.practice.measure(replace(experiment, shots=10**9)).hits
        np.testing.assert_allclose(chances(sidebands, experiment), np.array(hits) / 1e9, atol=0.01)


@pytest.mark.parametrize("duration", [PI_TIME / 4, PI_TIME, 3 * PI_TIME, 20 * PI_TIME])
def test_a_sideband_makes_a_line_about_as_wide_as_is_asked(sidebands, duration):
    waveform, detunings = holding(duration), np.linspace(-4, 4, 33)
    points = true_frequencies(sidebands[1], waveform)[0] + detunings / duration
    line = chances(sidebands, Resonance(waveform, 0, tuple(points), 1))
    strong = detunings[line > 0.4]
    assert abs(strong.mean()) < 0.2
    assert 0.4 < np.ptp(strong) < 2.6
    assert line[np.abs(detunings) > 3].max() < 0.15


def all_on_a_fastino():
    """The example rack with no static channel, so that its ions can travel."""
    text = (EXAMPLES / "rack_fastino.toml").read_text("utf-8")
    outputs = iter(range(11, 33))
    text = re.sub(r'"zotino0", .* true', lambda _: f'"fastino0", output = {next(outputs)}', text)
    return text[: text.rindex("[[instrument]]")].replace("event_ns = 195", "event_ns = 65")


@pytest.mark.slow
def test_every_kind_of_experiment_calibrates_a_gate_and_a_move(tmp_path):
    (tmp_path / "lab.toml").write_text(all_on_a_fastino(), "utf-8")
    setup = hiding(Practice(seed=1), Setup.load(tmp_path / "lab.toml"))
    steps = [{"gate": "beamsplitter", "ions": [0, 1], "theta_pi": 0.25}]
    program = Program(ions=HOM.ions, steps=[*steps, {"gate": "move", "ions": 1, "z_um": 60}])
    with artiq_lab(tmp_path, setup, program, "Sidebands", "Imaging") as (lab, crate):
        table = calibrate(program, setup, lab)
    assert len(lab.kinds) == 6
    assert (crate.compilations, crate.ions.practice.reloads) == (1, 0)
    assert crate.kernels == lab.batches + 1 <= 100
    assert dry_run(program, setup).infidelity > 0.5
    assert dry_run(program, with_table(setup, table, tmp_path)).infidelity < 3e-3
