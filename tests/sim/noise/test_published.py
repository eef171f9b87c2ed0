"""Instruments that take their published noise and linearity."""

import tomllib
from importlib.resources import files

import pytest

from tests.drivers.export.racks import ZOTINO, ports_of, rack, wiring_of
from trapctl import InputError, Program, Setup, compile_program
from trapctl.hardware.models import MODELS
from trapctl.hardware.published import PUBLISHED
from trapctl_sim import dry_run
from trapctl_sim.noise.sources import per_channel
from trapctl_sim.noise.unpublished import unpublished

EXAMPLES = files("trapctl_cli") / "examples"


def fastino(channel=None, **tables):
    """E0 and E1 on a Fastino that takes its figures, and E2 on a Zotino that does not."""
    keys = rack("Fastino", [*ports_of("Fastino", 1, 2), (ZOTINO, 1)], published=True).to_dict()
    keys["channel"][0] |= channel or {}
    return Setup.from_dict(keys | tables)


def noise_of(setup):
    return per_channel(setup.total_noise, wiring_of(setup))


def test_one_line_takes_the_figures_for_that_instrument_alone():
    setup = fastino()
    assert list(wiring_of(setup).converters) == [0, 1]
    assert [one.flicker_nv_per_rthz for one in noise_of(setup)] == [1200, 1200, 0]
    assert Setup.from_dict(setup.to_dict()).total_noise == setup.total_noise


def test_an_amplifier_amplifies_the_noise():
    louder, plain, _ = noise_of(fastino({"gain": -3}))
    assert louder.flicker_nv_per_rthz == 3 * plain.flicker_nv_per_rthz
    assert louder.spectrum.density == tuple(3 * level for level in plain.spectrum.density)


def test_what_a_setup_states_replaces_what_is_published():
    noise = {
        "voltage": {"white_nv_per_rthz": 30},
        "channel": [{"electrodes": "E1", "flicker_nv_per_rthz": 0}],
    }
    setup = fastino({"inl_lsb": 0}, dac={"dnl_lsb": 1}, noise=noise)
    first, second, _ = noise_of(setup)
    assert (first.white_nv_per_rthz, first.spectrum, first.flicker_nv_per_rthz) == (30, None, 1200)
    assert second.flicker_nv_per_rthz == 0
    sheet = wiring_of(setup).converters[0].sheet
    assert (sheet.dnl_lsb, sheet.inl_lsb, sheet.glitch_nv_s) == (1, 0, 1.1)


@pytest.mark.parametrize("model", sorted(MODELS.keys() - PUBLISHED.keys()))
def test_a_model_with_no_published_figures_says_so(model):
    with pytest.raises(InputError, match=f"no published noise or linearity of the {model}"):
        rack(model, [("a", 1)], published=True)


def test_a_figure_that_is_neither_published_nor_stated_is_named():
    setup = rack("Shuttler", ports_of("Shuttler", 1, 2), published=True)
    (warning,) = unpublished(setup.total_noise, wiring_of(setup))
    assert "no published noise of the Shuttler" in warning
    stated = Setup.from_dict(setup.to_dict() | {"noise": {"voltage": {"white_nv_per_rthz": 9}}})
    assert not unpublished(stated.total_noise, wiring_of(stated))


def test_a_dry_run_is_that_of_the_same_figures_written_out():
    text = (EXAMPLES / "rack_qdac.toml").read_text("utf-8")
    named = Setup.from_dict(tomllib.loads(text.replace("# published", "published")))
    written = tomllib.loads(f"{text}[noise.voltage]\nwhite_nv_per_rthz = 10\ndrift_uv = 2")
    waveform = compile_program(Program.load(EXAMPLES / "hom.toml"), Setup.from_dict(written))
    report = dry_run(waveform, named)
    assert report.infidelity == dry_run(waveform, Setup.from_dict(written)).infidelity
    assert report.infidelity > 100 * report.noiseless_infidelity
    assert "no published linearity of the QDAC-II" in " ".join(report.warnings)
    assert named.fingerprint == waveform.setup_fingerprint


@pytest.mark.slow
@pytest.mark.parametrize(("lab", "infidelity"), [("cryogenic", 0.09), ("room_temperature", 0.95)])
def test_the_example_labs_give_the_figures_of_the_manual(lab, infidelity):
    report = dry_run(Program.load(EXAMPLES / "hom.toml"), Setup.load(EXAMPLES / f"{lab}.toml"))
    assert report.infidelity == pytest.approx(infidelity, abs=0.02)
