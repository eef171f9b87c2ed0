from pathlib import Path

from trapctl import Program, Setup


def test_init_writes_examples_and_overwrites_nothing(cli):
    assert {"hom.toml", "lab.toml", "ring.toml", "triangle.toml"} < set(
        cli("init", "a/b", "--json").json["written"]
    )
    assert Setup.load("a/b/lab.toml").fingerprint == Setup().fingerprint
    Path("a/b/hom.toml").write_text("mine")
    assert cli("init", "a/b", "--json").json["written"] == []
    assert Path("a/b/hom.toml").read_text() == "mine"


def test_init_into_a_file_is_refused(cli):
    Path("taken").touch()
    outcome = cli("init", "taken")
    assert (outcome.status, outcome.err.split(":")[1]) == (2, " cannot make this folder")


def test_the_example_of_every_step_runs_through_the_dac(cli):
    cli("init", ".")
    assert cli("dry-run", "steps.toml", "--setup", "lab.toml", "--json").json["infidelity"] < 2e-4


def test_a_plan_becomes_a_program_to_which_steps_can_be_added(cli):
    plan = cli(
        "plan", "--ions", 5, "--band-mhz", 2, 3, "--period", 3, "-o", "p.toml", "--json"
    ).json
    assert plan["memory_mhz"] == [3, 2.5, 2, 3, 2.5]
    with Path("p.toml").open("a") as file:
        file.write('\n[[step]]\ngate = "swap"\nions = [2, 3]\n')
    assert [ion.frequency_mhz for ion in Program.load("p.toml").ions] == plan["memory_mhz"]
    assert cli("plan", "--ions", 5, "-o", "p.toml").status == 2


def test_the_jump_has_its_crossings_and_resonant_pairs_listed(cli):
    cli("init", ".")
    found = cli("plan", "sawtooth.toml", "--json").json
    assert {tuple(m["ions"]) for m in found["crossings"] if m["error"] > 1e-6} == {(2, 3), (4, 5)}
    assert {tuple(m["ions"]) for m in found["resonant_pairs"]} == {(1, 5), (2, 6)}
    assert "without C3PO" in cli("plan", "sawtooth.toml").out
