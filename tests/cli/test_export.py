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
