"""The optimiser, against dry-runs that it has no part in."""

import signal
from importlib.resources import files

import pytest

from tests.core.chains import chain, pair, splitter
from trapctl import InputError, Program, Setup, UnreachableError
from trapctl_sim import advise, dry_run, optimise
from trapctl_sim.optimiser import run
from trapctl_sim.optimiser.forecast import Forecaster

CRYOGENIC = Setup.load(files("trapctl_cli") / "examples" / "cryogenic.toml")
HEATED = Setup.from_dict({"trap": CRYOGENIC.trap, "noise": {"heating_quanta_per_s": 30}})
PHASE = {"gate": "phase", "ions": 0, "phi_pi": 0.5}
GKP_SWAP = Program.from_dict(
    {
        "ion": [
            {"z_um": 0, "frequency_mhz": 2.8, "state": {"gkp": 0}},
            {"z_um": 43.8, "frequency_mhz": 2.4, "state": {"gkp": 1}},
        ],
        "step": [{"gate": "swap", "ions": [0, 1]}],
    }
)


def near_pair(*steps, **keys):
    return chain((2.8, 2.4), *steps, pitch_um=15, **keys)


def test_it_keeps_what_is_set_and_a_dry_run_confirms_the_gain():
    program = near_pair(splitter(distance_um=15, gate_frequency_mhz=2.6))
    optimum = optimise(program, HEATED, workers=1)
    (step,) = optimum.program.steps
    assert (step.distance_um, step.gate_frequency_mhz, step.compact) == (15, 2.6, True)
    assert optimum.kept == ("distance_um", "gate_frequency_mhz")
    assert optimum.infidelity < 0.8 * optimum.infidelity_before
    report = dry_run(optimum.program, HEATED)
    assert optimum.infidelity == report.infidelity
    # Each of two modes with one phonon loses (2n + 1) × the heating rate.
    assert optimum.causes["heating"] == pytest.approx(6 * 30 * report.duration, rel=0.02)


def test_steps_that_are_alike_are_searched_once():
    steps = [splitter(), splitter(ions=(1, 2))] * 20
    families = Forecaster(chain((2.8, 2.4, 2.0), *steps), Setup()).drafter.families
    assert [family.numbers for family in families] == [(*range(1, 41, 2),), (*range(2, 41, 2),)]


def test_a_key_is_chosen_only_if_it_is_freed():
    program = chain([2.6], PHASE | {"ramp_us": 20, "settle_us": 50})
    assert optimise(program, HEATED, workers=1).program == program
    (step,) = optimise(program, HEATED, free="ramp_us", workers=1).program.steps
    assert step.ramp_us < 4
    assert step.settle_us == 50


def test_a_misleading_search_cannot_make_it_worse(monkeypatch):
    monkeypatch.setattr(run, "search", lambda *_: [run.Candidate({"ramp_us": 30.0}, 0.0)])
    program = chain([2.6], PHASE)
    optimum = optimise(program, HEATED, workers=1)
    assert (optimum.program, optimum.infidelity) == (program, optimum.infidelity_before)


def test_a_program_that_cannot_be_played_is_refused_unless_the_cause_is_freed():
    program = chain([2.6], PHASE | {"ramp_us": 0.05})
    with pytest.raises(UnreachableError, match="would work"):
        optimise(program, HEATED, workers=1)
    optimum = optimise(program, HEATED, free=["gates"], workers=1)
    assert optimum.infidelity_before is None
    assert optimum.infidelity < 1e-3
    assert "cannot be played as it was given" in optimum.warnings[0]


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (chain([2.8, 2.4] * 101, splitter()), "codes can be compiled for 200 ions"),
        (chain([2.8, 2.4] * 10, splitter(ramp_us=1e4)), "step 1: the voltages change for"),
    ],
    ids=["ions", "ramp"],
)
@pytest.mark.parametrize("work", [optimise, advise])
def test_a_program_past_the_limits_is_refused_before_any_search(program, cause, work, monkeypatch):
    monkeypatch.delattr(run.Optimiser, "optimum")
    with pytest.raises(UnreachableError, match=cause):
        work(program, free="idling", workers=1)


def test_an_unknown_key_is_named():
    with pytest.raises(InputError, match=r"cannot free 'ramp'\. Choose among: .*ramp_us"):
        optimise(pair(splitter()), free="compact,ramp")


@pytest.mark.parametrize("spelling", ["optimise", "optimize"])
def test_the_command_writes_a_program_that_reaches_its_figure(cli, spelling):
    chain([2.6], PHASE).save("plain.toml")
    HEATED.save("lab.toml")
    workers = 2 if spelling == "optimise" else 1
    line = "plain.toml --setup lab.toml -o better.toml --json --workers"
    result = cli(spelling, *line.split(), workers).json
    assert result["infidelity"] < result["infidelity_before"]
    played = cli("dry-run", "better.toml", "--setup", "lab.toml", "--json").json
    assert played["infidelity"] == result["infidelity"]
    assert "would replace an input" in cli(spelling, "plain.toml", "-o", "plain.toml").err


def test_ctrl_c_keeps_the_best_so_far(cli, monkeypatch):
    monkeypatch.setattr(run.Optimiser, "_remedies", lambda _: signal.raise_signal(signal.SIGINT))
    chain([2.6], PHASE).save("plain.toml")
    HEATED.save("lab.toml")
    outcome = cli("optimise", "plain.toml", "--setup", "lab.toml", "-o", "b.toml", "--workers", 1)
    assert (outcome.status, "Interrupted" in outcome.err) == (130, True)
    assert Program.load("b.toml").steps[0].ramp_us < 4


@pytest.mark.slow
@pytest.mark.parametrize(("program", "bound"), [(pair(splitter()), 1.3e-3), (GKP_SWAP, 1.6e-2)])
def test_the_papers_gates_in_the_cryogenic_lab(program, bound):
    better = optimise(program, CRYOGENIC, workers=1).program
    noise = CRYOGENIC.noise.model_copy(update={"seed": 2024})
    report = dry_run(better, CRYOGENIC.model_copy(update={"noise": noise}))
    assert report.infidelity < bound


@pytest.mark.slow
def test_an_optimised_merge_and_split_does_the_same_to_the_states():
    ions = [
        {"z_um": 0, "frequency_mhz": 2.8, "state": {"fock": 1}},
        {"z_um": 43.8, "frequency_mhz": 2.8},
    ]
    steps = [
        {"gate": "merge", "ions": [0, 1]},
        {"gate": "split", "ions": [0, 1], "z_um": [0, 43.8]},
    ]
    program = Program(ions=ions, steps=steps)
    better = optimise(program, CRYOGENIC, workers=1).program
    assert better != program
    for one in (program, better):
        assert dry_run(one, CRYOGENIC).populations[1, 0] > 0.98


@pytest.mark.slow
@pytest.mark.parametrize(
    ("has_fastinos", "has_gkp_states", "bound"),
    [(True, False, 0.015), (False, False, 5e-3), (False, True, 0.08)],
)
def test_it_finds_the_merged_well_on_a_chip_with_coarse_electrodes(
    shared, has_fastinos, has_gkp_states, bound
):
    lab = Setup.load(shared / "labs/buildable.toml")
    if not has_fastinos:
        lab = CRYOGENIC.model_copy(update={"trap": lab.trap, "rf": lab.rf})
    keys = Program.load(shared / "labs/hom_on_chip.toml").to_dict()
    if has_gkp_states:
        keys["step"] = [{"gate": "swap", "ions": [0, 1]}]
        for logical, ion in enumerate(keys["ion"]):
            ion["state"] = {"gkp": logical, "delta": 0.3, "epsilon": 0.3}
    # The bound for GKP states is that of a known lab. A gate that is safe in any other is slower.
    program = Program.from_dict(keys)
    better = optimise(program, lab, known_exactly=has_gkp_states, workers=1).program
    assert better.steps[0].distance_um < 12
    assert dry_run(better, lab).infidelity < bound
