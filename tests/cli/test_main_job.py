"""demo, compile, inspect, dry-run and paper, as a user runs them."""

from importlib.resources import files
from pathlib import Path

import h5py
import pytest
from matplotlib.image import imread

from trapctl import Program, Waveform, __version__, compile_program

EXAMPLES = files("trapctl_cli") / "examples"
HOM = (EXAMPLES / "hom.toml").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    path = tmp_path_factory.mktemp("compiled") / "hom.h5"
    compile_program(Program.load(EXAMPLES / "hom.toml")).save(path)
    return path


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


def is_a_picture(path):
    return imread(path)[..., :3].std() > 0.05


def assert_refused(outcome, *words):
    assert (outcome.status, outcome.out) == (2, "")
    assert "Traceback" not in outcome.err
    for word in words:
        assert word in outcome.err


def test_the_demo_plays_over_a_socket_and_draws(cli):
    result = cli("demo", "--json").json
    # Dry-runs of the two programs in that lab give these.
    reached = {"plain": 0.086, "optimised": 9.9e-4}
    assert result["cryogenic_forecast"] == pytest.approx(reached, rel=0.1)
    assert result["address"].startswith("tcp://127.0.0.1:")
    assert result["verified"]
    assert result["infidelity_after_phases"] <= result["infidelity"] < 1e-6
    assert result["solver"] == "harmonic"
    assert 600 < result["duration_us"] < 700
    assert is_a_picture(result["plot"])


def test_a_compiled_file_is_what_inspect_and_dry_run_see(cli, compiled):
    write("hom.toml", HOM)
    written = cli("compile", "hom.toml", "--json").json
    assert written["checksum"] == Waveform.load(compiled).checksum

    shown = cli("inspect", "hom.h5", "--json", "--plot", "codes.png").json
    assert shown["checksum"] == written["checksum"]
    assert len(shown["outputs"]) == shown["channels"] == 11 * 2 + 6
    assert sum(segment["ticks"] for segment in shown["timeline"]) == shown["ticks"]
    assert [ramp["to_mhz"] for ramp in shown["ramps"][:2]] == pytest.approx([2.6, 2.6])
    assert max(ramp["abs_zeta"] for ramp in shown["ramps"]) < 1e-7
    assert is_a_picture("codes.png")
    assert "beamsplitter" in cli("inspect", "hom.h5").out

    played = cli("dry-run", "hom.h5", "--json").json
    assert played["duration_us"] == pytest.approx(shown["duration_us"])
    assert played["populations"]["2,0"] == pytest.approx(0.5, abs=1e-3)
    assert played["gates"][0]["theta_pi"] == pytest.approx(0.25, abs=1e-3)


def test_a_report_leads_with_its_answer_and_verbose_only_adds_to_it(cli, compiled):
    for command, answer in [("dry-run", "|2,0>"), ("inspect", "beamsplitter"), ("budget", "ppm")]:
        brief, full = cli(command, compiled), cli(command, compiled, "--verbose")
        assert answer in brief.out
        assert len(brief.out.splitlines()) <= 24 < len(full.out.splitlines())
        assert set(brief.out.split()) < set(full.out.split())
        assert brief.err == full.err


def test_the_demo_ends_in_a_few_lines_and_no_warning(cli):
    outcome = cli("demo")
    assert len(outcome.out.splitlines()) <= 6
    assert "warning" not in outcome.err


def test_the_verbose_report_has_populations_angle_and_voltage(cli, compiled):
    outcome = cli("dry-run", compiled, "--verbose")
    for word in ("infidelity", "|2,0>", "beamsplitter", "0.250000", "peak voltage", "V/µs"):
        assert word in outcome.out
    assert "noise" in outcome.err


@pytest.mark.parametrize("solver", ["harmonic", pytest.param("tdse", marks=pytest.mark.slow)])
def test_an_ideal_gkp_swap_is_reported_and_drawn(cli, solver):
    write(
        "swap.toml", 'method = "paper"\n' + (EXAMPLES / "gkp_swap.toml").read_text(encoding="utf-8")
    )
    result = cli(
        "dry-run", "swap.toml", "--ideal", "--solver", solver, "--plot", "a.png", "--json"
    ).json
    assert (result["solver"], result["ideal"]) == (solver, True)
    assert result["infidelity"] == pytest.approx(1.0145e-3, rel=5e-3)
    assert is_a_picture("a.png")


@pytest.mark.parametrize("command", [("compile", "-o", "out.h5"), ("dry-run", "--plot", "out.png")])
@pytest.mark.parametrize(
    ("good", "bad", "words"),
    [
        ("theta_pi", "theta_py", ["step 1", "theta_py", "theta_pi"]),
        ("40Ca+", "99Ca+", ["unknown isotope"]),
        ("z_um = 43.8", "z_um = 0.0", ["ions 0 and 1", "one place"]),
        ("gate_frequency_mhz = 2.6", "gate_frequency_mhz = 9.0", ["step 1", "reach"]),
        ("frequency_mhz = 2.4", "frequency_mhz = nan", ["ion 1", "frequency_mhz"]),
        ("[[step]]", "[[step]", ["TOML", "line"]),
    ],
)
def test_a_bad_program_gets_one_message_and_no_file(cli, command, good, bad, words):
    write("bad.toml", HOM.replace(good, bad))
    assert_refused(cli(*command, "bad.toml"), "bad.toml", *words)
    assert [path.name for path in Path().iterdir()] == ["bad.toml"]


@pytest.mark.parametrize("command", ["inspect", "dry-run"])
def test_truncated_foreign_and_missing_waveforms_are_refused(cli, compiled, command):
    Path("cut.h5").write_bytes(compiled.read_bytes()[:5000])
    with h5py.File("foreign.h5", "w") as file:
        file["data"] = [1, 2, 3]
    write("text.h5", "hello")
    assert_refused(cli(command, "cut.h5"), "cut.h5", "truncated")
    assert_refused(cli(command, "foreign.h5"), "foreign.h5", "not a waveform")
    assert_refused(cli(command, "text.h5"), "text.h5", "not a waveform")
    assert_refused(cli(command, "none.h5"), "none.h5", "no such file")


def test_a_waveform_for_another_dac_is_refused(cli, compiled):
    write("lab.toml", "[dac]\nbits = 14\n")
    assert_refused(cli("dry-run", compiled, "--setup", "lab.toml"), "hom.h5", "compile the program")


def test_outputs_that_cannot_be_written_are_refused(cli, compiled):
    write("hom.toml", HOM)
    assert_refused(cli("compile", "hom.toml", "-o", "hom.toml"), "replace")
    assert_refused(cli("dry-run", "hom.toml", "--plot", "run.jpeg2"), "run.jpeg2", ".png")
    assert_refused(cli("inspect", compiled, "--plot", "no/run.png"), "no folder")
    assert_refused(cli("paper", "-o", "hom.toml"), "folder")
    assert Path("hom.toml").read_text(encoding="utf-8") == HOM


def test_the_version_is_that_of_the_installed_release(cli):
    assert cli("--version").out == f"trapctl {__version__}\n"


@pytest.mark.slow
def test_paper_redraws_five_figures_and_beats_every_published_value(cli):
    result = cli("paper", "--json").json
    assert len(result["figures"]) == 5
    assert all(map(is_a_picture, result["figures"]))
    assert len(result["cases"]) == 6
    for case in result["cases"]:
        assert case["tuned_infidelity"] < case["infidelity"] < case["published"]
    tuned = [case["tuned_infidelity"] for case in result["cases"]]
    assert tuned == pytest.approx([1.2e-8, 0, 0, 1.3e-4, 6.4e-5, 6.4e-5], rel=0.1, abs=2e-9)
