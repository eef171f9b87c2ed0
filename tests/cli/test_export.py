from importlib.resources import files

import pytest

from tests.drivers.export import gateware
from tests.drivers.export.racks import every_tick
from tests.drivers.remote.bench import noise_waveform
from trapctl import Setup, Waveform

EXAMPLES = files("trapctl_cli") / "examples"


def replayed(model, crate, card, channel, ticks):
    if model == "shuttler":
        return gateware.shuttler_output(crate, card, channel, ticks)
    if model == "fastino":
        return gateware.fastino_output(crate, card, channel, ticks)
    _, *lines = gateware.pdq_lines(crate, card, channel)
    played = [value for _, length, words in lines for value in gateware.spline(words, length)]
    return (played + played[-1:] * ticks)[:ticks]


@pytest.mark.parametrize(("model", "bound"), [("shuttler", 1e-5), ("pdq", 1e-5), ("fastino", 1e-3)])
def test_hom_is_exported_exactly_as_the_dry_run_plays_it(cli, model, bound):
    setup = EXAMPLES / f"rack_{model}.toml"
    assert cli("compile", EXAMPLES / "hom.toml", "--setup", setup, "-o", "hom.h5").status == 0
    assert cli("dry-run", "hom.h5", "--setup", setup, "--json").json["infidelity"] < bound
    result = cli("export", "hom.h5", "--setup", setup, "--format", model, "-o", "hom.npz", "--json")
    assert result.json["files"] == ["hom.npz", "hom_replay.py"]

    codes, crate = Waveform.load("hom.h5").codes, gateware.run_experiment("hom_replay.py")
    lines, expected = Setup.load(setup).wiring_for(codes).lines, every_tick(codes)
    for column in range(0, len(lines), 4):
        card, channel = lines[column].instrument.name, lines[column].port - 1
        assert replayed(model, crate, card, channel, len(expected)) == expected[:, column].tolist()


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
