from importlib.resources import files

EXAMPLES = files("trapctl_cli") / "examples"


def test_the_noisy_example_is_ranked_and_drawn(cli, tmp_path):
    text = (EXAMPLES / "noisy.toml").read_text("utf-8").replace("seed = 0 ", "samples = 32 ")
    (tmp_path / "lab.toml").write_text(text, "utf-8")
    arguments = EXAMPLES / "hom.toml", "--setup", "lab.toml", "--plot", "budget.png", "--json"
    budget = cli("budget", *arguments).json
    values = [cause["infidelity"] for cause in budget["causes"]]
    assert values == sorted(values, reverse=True)
    assert budget["causes"][0]["key"] == "voltage.white_nv_per_rthz"
    assert {need["key"] for need in budget["needs"]} < {c["key"] for c in budget["causes"]}
    assert (tmp_path / "budget.png").read_bytes().startswith(b"\x89PNG")


def test_a_program_without_steps_still_gets_its_tables(cli, tmp_path):
    (tmp_path / "idle.toml").write_text("[[ion]]\nz_um = 0\nfrequency_mhz = 2.6\n")
    outcome = cli("budget", "idle.toml")
    assert outcome.status == 0, outcome.err
    (drift,) = (line for line in outcome.out.splitlines() if line.startswith("RF drift"))
    assert drift.split()[2:4] == ["any", "any"]
