import numpy as np
import pytest

from tests.drivers.export import gateware
from tests.drivers.export.racks import (
    every_tick,
    rack,
    ramp,
    smooth,
    there_and_back,
    wiring_of,
    with_segments,
)
from trapctl import InputError, Setup, UnreachableError
from trapctl.hardware.codes import Segment
from trapctl_drivers.export import export_waveform

PORTS = [("b", 5), ("a", 16), ("a", 1), ("b", 2), ("a", 3)]
FULL = [(card, output) for card in "ab" for output in range(1, 17)]


def replayed(waveform, setup, model, folder):
    written = export_waveform(waveform, folder / "gate.npz", model, setup)
    return gateware.run_experiment(written.files[1])


@pytest.mark.parametrize(("ports", "ticks"), [(PORTS, 500), (FULL, 290)])
def test_the_shuttler_experiment_plays_exactly_the_waveforms_codes(tmp_path, ports, ticks):
    setup = rack("Shuttler", ports)
    waveform = there_and_back(setup, ticks, hold=145)
    crate, expected = replayed(waveform, setup, "shuttler", tmp_path), every_tick(waveform.codes)
    for column, (card, output) in enumerate(ports):
        played = gateware.shuttler_output(crate, card, output - 1, len(expected) + 1000)
        assert played == [*expected[:, column], *[expected[-1, column]] * 1000]


def test_a_constant_follows_a_last_ramp_so_that_the_shuttler_does_not_run_away(tmp_path):
    setup = rack("Shuttler", [("a", 1)])
    wiring = wiring_of(setup)
    waveform = with_segments(wiring, [ramp(wiring, np.array([0]), np.array([4000]), 500)])
    played = gateware.shuttler_output(replayed(waveform, setup, "shuttler", tmp_path), "a", 0, 3000)
    assert played[9:509] == every_tick(waveform.codes)[:, 0].tolist()
    assert set(played[509:]) == {waveform.codes.final[0]}


def test_the_pdq_experiment_plays_exactly_the_waveforms_codes(tmp_path):
    setup = rack("PDQ", PORTS)
    waveform = there_and_back(setup, ticks=200, hold=333)
    crate, expected = replayed(waveform, setup, "pdq", tmp_path), every_tick(waveform.codes)
    for column, (card, output) in enumerate(PORTS):
        idle, *lines = gateware.pdq_lines(crate, card, output - 1)
        assert idle[2] == [expected[0, column], 0, 0, 0]
        assert [line[0] for line in (idle, *lines)] == [False, True] + [False] * (len(lines) - 1)
        played = [value for _, ticks, words in lines for value in gateware.spline(words, ticks)]
        frozen = played + played[-1:] * (len(expected) - len(played))
        assert frozen == expected[:, column].tolist()


@pytest.mark.parametrize("ticks", [16, 65535, 65536, 65551, 65552, 131087, 123_456_789, 10**10])
def test_a_pdq_hold_of_any_length_lasts_to_the_tick(tmp_path, ticks):
    setup = rack("PDQ", [("a", 1)])
    holds = [Segment.hold(np.array([-7]), ticks), Segment.hold(np.array([9]), 20)]
    crate = replayed(with_segments(wiring_of(setup), holds), setup, "pdq", tmp_path)
    _, *lines = gateware.pdq_lines(crate, "a", 0)
    assert sum(length for _, length, words in lines if words[0] == -7) == ticks


@pytest.mark.parametrize("rate", [1, 2, 8])
def test_the_fastino_experiment_plays_exactly_the_waveforms_codes(tmp_path, rate):
    ports = [*PORTS, ("a", 32)]
    setup = rack("Fastino", ports, interpolation=rate)
    waveform = there_and_back(setup, ticks=64, hold=80)
    crate, expected = replayed(waveform, setup, "fastino", tmp_path), every_tick(waveform.codes)
    for column, (card, output) in enumerate(ports):
        played = gateware.fastino_output(crate, card, output - 1, len(expected))
        assert played == expected[:, column].tolist()


@pytest.mark.parametrize("model", ["Shuttler", "PDQ", "Fastino"])
def test_an_experiment_touches_no_output_without_consent(tmp_path, model):
    setup = rack(model, PORTS)
    written = export_waveform(there_and_back(setup, 160, 160), tmp_path / "a.npz", model, setup)
    with pytest.raises(ValueError, match="may_jump_to_idle"):
        gateware.run_experiment(written.files[1], consent=False)


@pytest.mark.parametrize(
    ("model", "keys"), [("Shuttler", {}), ("PDQ", {}), ("Fastino", {"interpolation": 4})]
)
def test_codes_that_the_hardware_cannot_make_are_refused_and_not_approximated(
    tmp_path, model, keys
):
    setup = rack(model, [("a", 1)], **keys)
    rough = smooth(0, 900, 400).astype(int) + np.arange(400)[:, None] % 3
    waveform = with_segments(wiring_of(setup), [Segment.ramp(rough)])
    with pytest.raises(UnreachableError, match=r"instrument a: .* Compile the program"):
        export_waveform(waveform, tmp_path / "a.npz", model, setup)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("model", "hold", "cause"), [("Shuttler", 30, "no time to stage"), ("PDQ", 5, "is read")]
)
def test_a_hold_too_short_to_load_the_next_piece_is_refused(tmp_path, model, hold, cause):
    setup = rack(model, FULL)
    with pytest.raises(UnreachableError, match=cause):
        export_waveform(there_and_back(setup, 160, hold), tmp_path / "a.npz", model, setup)


def test_a_full_pdq_memory_names_the_remedy(tmp_path):
    setup = rack("PDQ", PORTS[:3], piece_ticks=16)
    with pytest.raises(UnreachableError, match=r"words of memory.*piece_ticks"):
        export_waveform(there_and_back(setup, 3500, 100), tmp_path / "a.npz", "pdq", setup)


def test_artiq_formats_need_the_setup_that_the_waveform_was_made_for(tmp_path):
    setup = rack("Shuttler", PORTS)
    waveform, path = there_and_back(setup, 160, 160), tmp_path / "a.npz"
    with pytest.raises(InputError, match=r"rack_shuttler\.toml"):
        export_waveform(waveform, path, "shuttler")
    with pytest.raises(InputError, match=r"rack_pdq\.toml"):
        export_waveform(waveform, path, "pdq", setup)
    with pytest.raises(InputError, match="125 MS/s"):
        export_waveform(waveform, path, "shuttler", Setup())


def test_an_edited_experiment_is_kept(tmp_path):
    setup = rack("Fastino", PORTS)
    (tmp_path / "a_replay.py").write_text("# mine\n")
    written = export_waveform(there_and_back(setup, 16, 16), tmp_path / "a.npz", "fastino", setup)
    assert written.files[1].read_text() == "# mine\n"
    assert "left alone" in written.warnings[0]
