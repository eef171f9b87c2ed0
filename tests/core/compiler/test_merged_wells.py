"""Gates through a merged well, and merges and splits that leave each state on its ion."""

import numpy as np
import pytest

from tests.core.chains import chain, mixing, played_ladder, splitter
from tests.core.newton.comparison import of
from trapctl import Program, Setup, compile_program
from trapctl_cli import write_examples
from trapctl_sim import dry_run

slow = pytest.mark.slow
COARSE = Setup.from_dict({"trap": {"kind": "reference", "sites": 2, "pitch_um": 240}})
"""Its segments are 80 µm long, so it cannot hold two wells a few micrometres apart."""
MERGE = {"gate": "merge", "ions": [0, 1]}
SPLIT = {"gate": "split", "ions": [0, 1], "z_um": [0, 43.8]}


def on_the_coarse_chip(*steps):
    return chain([2.8, 2.5], *steps, pitch_um=160)


def with_a_phonon(frequencies, *steps, species=None):
    keys = chain(frequencies, *steps, state={"fock": 0}).to_dict()
    keys["ion"][0]["state"] = {"fock": 1}
    for ion, name in zip(keys["ion"], species or (), strict=False):
        ion["species"] = name
    return Program.from_dict(keys)


@pytest.mark.parametrize(
    ("theta_pi", "distance_um"),
    [(0.25, 7), (0.5, 8), pytest.param(0.03, 10, marks=slow), pytest.param(0.8, 20, marks=slow)],
)
def test_a_gate_through_a_merged_well_is_the_gate_with_its_phases(theta_pi, distance_um):
    gate = splitter(theta_pi, distance_um=distance_um)
    waveform = compile_program(on_the_coarse_chip(gate), COARSE)
    assert any(track.arrives_as for track in waveform.schedule.layers[0].tracks)
    u, _, kicks = played_ladder(waveform, COARSE)
    assert u == pytest.approx(mixing(theta_pi), abs=1e-3)
    assert np.abs(kicks).max() < 1e-3
    assert max(mode.added_quanta for mode in dry_run(waveform, COARSE).modes) < 1e-2


@slow
def test_newtons_equations_confirm_such_a_gate():
    both = of(on_the_coarse_chip(splitter(distance_um=7)), COARSE)
    assert both.infidelity() < 1e-4
    assert np.max(both.phonons()) < 1e-2


@slow
def test_they_do_so_on_a_real_chip(shared):
    lab = Setup.load(shared / "labs/buildable.toml")
    keys = Program.load(shared / "labs/hom_on_chip.toml").to_dict()
    keys["step"][0]["distance_um"] = 8
    both = of(Program.from_dict(keys), Setup(trap=lab.trap, rf=lab.rf))
    assert both.infidelity() < 1e-4
    assert np.max(both.phonons()) < 1e-2


@pytest.mark.parametrize(
    ("frequencies", "between", "duration_us"),
    [
        ((2.8, 2.8), (), None),
        ((2.8, 2.4), ({"gate": "wait", "duration_us": 13.3},), 15),
        pytest.param((2.4, 2.7), ({"gate": "move", "ions": 0, "z_um": 30},), 40, marks=slow),
    ],
)
def test_after_a_merge_and_a_split_each_state_is_back_on_its_ion(frequencies, between, duration_us):
    time = {"duration_us": duration_us}
    report = dry_run(with_a_phonon(frequencies, MERGE | time, *between, SPLIT | time))
    assert report.populations[1, 0] == pytest.approx(1, abs=1e-4)
    assert report.infidelity < 1e-5


@pytest.mark.parametrize("duration_us", [12, pytest.param(200, marks=slow)])
def test_a_merge_shares_a_state_out_evenly_however_long_it_takes(duration_us):
    report = dry_run(with_a_phonon((2.8, 2.4), MERGE | {"duration_us": duration_us}))
    assert [ion.mean_phonons for ion in report.ions] == pytest.approx([0.5, 0.5], abs=1e-3)


@pytest.mark.parametrize("other", ["25Mg+", pytest.param("43Ca+", marks=slow)])
def test_unlike_ions_keep_their_states_too(other):
    report = dry_run(with_a_phonon((2.8, 2.5), MERGE, SPLIT, species=["40Ca+", other]))
    assert report.populations[1, 0] == pytest.approx(1, abs=1e-3)


@slow
def test_so_do_three_ions():
    ions = {"ions": [0, 1, 2]}
    split = SPLIT | ions | {"z_um": [0, 43.8, 87.6]}
    report = dry_run(with_a_phonon((2.8, 2.6, 2.7), MERGE | ions, split))
    assert report.populations[1, 0, 0] == pytest.approx(1, abs=1e-2)


@slow
def test_newtons_equations_bring_the_phonon_back():
    both = of(with_a_phonon((2.8, 2.4), MERGE, SPLIT))
    schedule = both.waveform.schedule
    played = both.newton_map(both.whole_periods, schedule.omega_start, schedule.omega_end)
    assert np.abs(played.ladder()[0]) == pytest.approx(np.eye(2), abs=3e-3)


@slow
@pytest.mark.parametrize("duration_us", [None, 70, 140, 230])
@pytest.mark.parametrize("chip", ["the example", "Innsbruck"])
def test_each_state_is_back_though_the_chip_detunes_the_ions(request, tmp_path, chip, duration_us):
    write_examples(tmp_path)
    folder = request.getfixturevalue("shared") / "labs" if chip == "Innsbruck" else tmp_path
    lab, keys = Setup.load(folder / "buildable.toml"), Program.load(folder / "hom_on_chip.toml")
    split = SPLIT | {"z_um": [ion.z_um for ion in keys.ions]}
    steps = [step | {"duration_us": duration_us} for step in (MERGE, split)]
    waveform = compile_program(Program.from_dict(keys.to_dict() | {"step": steps}), lab)
    assert np.abs(played_ladder(waveform, lab)[0]) == pytest.approx(np.eye(2), abs=0.01)
