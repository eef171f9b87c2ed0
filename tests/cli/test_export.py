from importlib.resources import files

import pytest

from tests.drivers.export.crate import Crate
from tests.drivers.export.racks import every_tick, played
from tests.drivers.remote.bench import noise_waveform
from trapctl import Setup, Waveform

EXAMPLES = files("trapctl_cli") / "examples"


@pytest.mark.parametrize(("model", "bound"), [("shuttler", 1e-4), ("pdq", 1e-5), ("fastino", 1e-3)])
def test_hom_is_exported_exactly_as_the_dry_run_plays_it(cli, tmp_path, model, bound):
    path = EXAMPLES / f"rack_{model}.toml"
    assert cli("compile", EXAMPLES / "hom.toml", "--setup", path, "-o", "hom.h5").status == 0
    assert cli("dry-run", "hom.h5", "--setup", path, "--json").json["infidelity"] < bound
    result = cli("export", "hom.h5", "--setup", path, "--format", model, "-o", "hom.npz", "--json")
    assert (result.json["files"], result.json["warnings"]) == (["hom.npz", "hom_replay.py"], [])

    codes, setup = Waveform.load("hom.h5").codes, Setup.load(path)
    crate = Crate(event_ns=1.25 * setup.crate.event_ns)
    start = crate.shot(crate.gate(tmp_path / "hom_replay.py"))
    assert (played(crate, setup, codes, start) == every_tick(codes)).all()


def test_a_stored_waveform_that_the_crate_cannot_play_is_dry_run_with_a_warning(cli, tmp_path):
    text = (EXAMPLES / "rack_fastino.toml").read_text("utf-8")
    (tmp_path / "one_lane.toml").write_text(text.replace("= 195", "= 900\nlanes = 1"), "utf-8")
    cli("compile", EXAMPLES / "hom.toml", "--setup", EXAMPLES / "rack_fastino.toml", "-o", "a.h5")
    report = cli("dry-run", "a.h5", "--setup", "one_lane.toml", "--json").json
    assert report["infidelity"] < 1e-3
    assert "RTIOUnderflow" in " ".join(report["warnings"])
    refusal = cli(
        "export", "a.h5", "--setup", "one_lane.toml", "--format", "fastino", "-o", "a.npz"
    )
    assert (refusal.status, "RTIOUnderflow" in refusal.err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "v.dat"], "cannot tell the format"),
        (["-o", "v.csv", "--format", "wav"], "no format 'wav'"),
        (["-o", "v.npz", "--format", "shuttler"], "rack_shuttler.toml"),
        (["-o", "nowhere/v.csv"], "no folder"),
        (["-o", "w.h5", "--format", "csv"], "would replace an input"),
    ],
)
def test_a_bad_request_gets_a_message_and_writes_nothing(cli, tmp_path, arguments, message):
    noise_waveform().save(tmp_path / "w.h5")
    outcome = cli("export", "w.h5", *arguments)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["w.h5"]
    Waveform.load("w.h5")
