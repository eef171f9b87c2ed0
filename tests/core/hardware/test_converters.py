import numpy as np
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
    assert first.converter.sheet.figures == {"dnl_lsb": 0.5, "glitch_nv_s": 1.1}
    assert second.converter.sheet.figures == {"dnl_lsb": 0, "inl_lsb": 2, "glitch_nv_s": 1.1}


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


def every_code(bits):
    return np.arange(-(2 ** (bits - 1)), 2 ** (bits - 1))


def unit(seed, bits=16, **figures):
    (line,) = Setup.from_dict({"dac": {"bits": bits} | figures}).wiring(["A"]).lines
    return line.converter.unit(np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bits", [10, 16])
@pytest.mark.parametrize(("dnl", "inl"), [(0.5, None), (0.5, 4), (1, 0.3), (None, 2)])
def test_a_unit_measured_at_every_code_just_meets_its_data_sheet(seed, bits, dnl, inl):
    errors = unit(seed, bits, dnl_lsb=dnl, inl_lsb=inl).errors(every_code(bits))
    assert errors[[0, -1]] == pytest.approx([0, 0], abs=1e-12)
    bow_slope = 12 * (inl or 0) / 2**bits
    step, level = np.abs(np.diff(errors)).max(), np.abs(errors).max()
    assert step <= (dnl or 0) + bow_slope + 1e-12
    if inl is not None:
        assert level == pytest.approx(inl, rel=0.01)
    if dnl and (inl is None or inl > 2 * dnl):
        assert step == pytest.approx(dnl, abs=bow_slope + 1e-12)


def test_the_worst_glitch_is_that_of_the_data_sheet_and_lies_at_a_major_carry():
    codes = every_code(16)
    areas = unit(0, glitch_nv_s=1.1).glitches(codes)
    assert np.abs(areas).max() == pytest.approx(1.1e-9)
    assert codes[1:][np.abs(areas).argmax()] % 1024 == 0
    assert np.median(np.abs(areas)) < 1e-2 * 1.1e-9


def with_levels(tmp_path, text, **channel):
    (tmp_path / "levels.csv").write_text(text, encoding="utf-8")
    keys = {"channel": [{"electrodes": "A", "levels": "levels.csv"} | channel]}
    return Setup.from_dict(keys, tmp_path)


CODES = np.array([-32768, -5, 0, 1, 2, 20000])
VOLTS = np.array([-10.1, 0.0031, 0.0049, 0.0051, 0.0056, 6.17])


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("code,voltage (V)", lambda code, volts: f"{code},{volts}"),
        ("\ufeffCode,Level (mV)", lambda code, volts: f"{code + 32768},{volts * 1e3}"),
        ("Voltage [V];DAC code", lambda code, volts: f"{volts:.6f};{code}".replace(".", ",")),
        ("# meter 3458A\ncode\tvoltage_v\tnote", lambda code, volts: f"{code}\t{volts}\tok"),
    ],
)
def test_measured_levels_are_what_the_electrode_sees(tmp_path, heading, row):
    text = "\n".join([heading, *map(row, CODES, VOLTS)])
    wiring = with_levels(tmp_path, text, gain=-2, offset_v=0.25).wiring(["A"])
    assert wiring.levels(CODES[:, None])[:, 0] == pytest.approx(0.25 - 2 * VOLTS, abs=1e-12)
    between = wiring.levels(np.array([-3]))[0]
    assert between == pytest.approx(0.25 - 2 * np.interp(-3, CODES, VOLTS), abs=1e-12)


def test_a_data_sheet_applies_only_between_measured_levels(tmp_path):
    text = "\n".join(["code,voltage (V)", *(f"{c},{v}" for c, v in zip(CODES, VOLTS, strict=True))])
    known = with_levels(tmp_path, text, dnl_lsb=0.5).wiring(["A"]).lines[0].converter
    true = known.unit(np.random.default_rng(0))
    assert true.errors(CODES) == pytest.approx(known.errors(CODES), abs=1e-12)
    others = np.arange(100, 200)
    assert 0.02 < np.std(true.errors(others) - known.errors(others)) < 0.5


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("", "no rows"),
        ("0,0\n0,0.0001", "at least two"),
        ("0,0\n1.5,0.0004", "whole number"),
        ("0,0\n70000,9", "no code"),
        ("0,0\n1000,305", "before the channel's gain"),
        ("0,0\n,1", "no code beside it"),
    ],
)
def test_a_sheet_that_cannot_be_this_dacs_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=f"levels.csv.*{message}"):
        with_levels(tmp_path, f"code,voltage (V)\n{rows}\n").wiring(["A"])
