import pytest

from trapctl import InputError, Setup


def test_a_channel_replaces_single_figures_of_the_data_sheet():
    setup = Setup.from_dict(
        {
            "dac": {"dnl_lsb": 0.5, "glitch_nv_s": 1.1},
            "channel": [{"electrodes": "B", "dnl_lsb": 0, "inl_lsb": 2}],
        }
    )
    first, second = setup.wiring(["A", "B"]).lines
    assert first.sheet.figures == {"dnl_lsb": 0.5, "glitch_nv_s": 1.1}
    assert second.sheet.figures == {"dnl_lsb": 0, "inl_lsb": 2, "glitch_nv_s": 1.1}


def test_a_data_sheet_leaves_the_fingerprint():
    amplified = {"electrodes": "C1", "gain": 2}
    plain = Setup.from_dict({"channel": [amplified]})
    stated = Setup.from_dict(
        {
            "dac": {"dnl_lsb": 0.5},
            "channel": [amplified | {"inl_lsb": 1}, {"electrodes": "C2", "glitch_nv_s": 3}],
        }
    )
    assert stated.fingerprint == plain.fingerprint != Setup().fingerprint
    assert Setup.from_dict({"dac": {"inl_lsb": 1}}).fingerprint == Setup().fingerprint


def test_a_negative_figure_is_refused():
    with pytest.raises(InputError, match="dnl_lsb"):
        Setup.from_dict({"dac": {"dnl_lsb": -0.5}})
