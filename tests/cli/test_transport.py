"""Ions that travel, through the commands."""

import pytest

from trapctl import Waveform

THERE = """
ion = [{ z_um = 0, frequency_mhz = 2.6, state = { fock = 1 } }]
step = [{ gate = "move", ions = 0, z_um = 20 }]
"""
ACROSS = """
ion = [{ z_um = -120, frequency_mhz = 2.6, state = { fock = 1 } }]
step = [{ gate = "move", ions = 0, z_um = 120 }]
"""
TOGETHER_AND_APART = """
ion = [{ z_um = %d, frequency_mhz = 2.8 }, { z_um = %d, frequency_mhz = 2.4 }]
step = [{ gate = "merge", ions = [0, 1] }, { gate = "split", ions = [0, 1], z_um = [%d, %d] }]
"""


@pytest.fixture
def chip(shared, tmp_path):
    path = (shared / "data/innsbruck_gds/fivewire_A_50um.gds").as_posix()
    (tmp_path / "chip.toml").write_text(f'[trap]\nkind = "gds"\nfile = "{path}"')
    return "chip.toml"


def test_a_move_is_planned_compiled_inspected_drawn_and_played(cli, tmp_path):
    (tmp_path / "move.toml").write_text(THERE)
    assert cli("plan", "move.toml", "--json").json["crossings"] == []
    assert cli("dry-run", "move.toml", "--ideal", "--json").json["infidelity"] < 1e-9
    assert cli("compile", "move.toml", "-o", "move.h5").status == 0
    (row,) = cli("inspect", "move.h5", "--json").json["journeys"]
    assert (row["ions"], row["from_um"], row["to_um"]) == ([0], 0, pytest.approx(20))
    report = cli("dry-run", "move.h5", "--plot", "move.png", "--json").json
    assert report["ions"][0]["position_um"][2] == pytest.approx(20, abs=0.02)
    assert (tmp_path / "move.png").read_bytes().startswith(b"\x89PNG")
    assert cli("dry-run", "move.h5", "--solver", "tdse", "--json").json["infidelity"] < 1e-6
    codes = Waveform.load("move.h5").codes
    assert (codes.final != codes.idle).any()


def test_the_trap_command_says_where_a_well_can_be_held(cli):
    """The reference trap for one ion is its own mirror image, with segments to ±36.5 µm."""
    axis = cli("trap", "--json").json["axis"]
    ((low, high),) = axis["held_um"]
    assert (low, 25 < high < 100) == (pytest.approx(-high), True)
    assert axis["peak_v"][0] is axis["peak_v"][-1] is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "ends", "most"),
    [
        (ACROSS, [120], 1e-4),
        (TOGETHER_AND_APART % (2 * (-40, 120)), [-40, 120], 1e-2),
        (TOGETHER_AND_APART % (2 * (-80, 80)), [-80, 80], 1e-2),
    ],
    ids=["three segments", "over a segment", "over a gap"],
)
def test_a_real_chip_from_its_layout(cli, tmp_path, chip, text, ends, most):
    (tmp_path / "steps.toml").write_text(text)
    report = cli("dry-run", "steps.toml", "--setup", chip, "--json").json
    assert [ion["position_um"][2] for ion in report["ions"]] == pytest.approx(ends, abs=0.05)
    assert max(mode["added_quanta"] for mode in report["modes"]) < most
    assert report["infidelity"] < 1e-6
