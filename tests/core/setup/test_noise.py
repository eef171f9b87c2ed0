import pytest

from trapctl import InputError, Setup


def test_a_measured_spectrum_is_read_in_the_units_of_its_file(tmp_path):
    (tmp_path / "dac.csv").write_text(
        "frequency (kHz);density (µV/√Hz)\n0;9\n0,5;0,25\n100;0,002\n", encoding="utf-8-sig"
    )
    (tmp_path / "lab.toml").write_text('[noise.voltage]\nspectrum = { file = "dac.csv" }\n')
    spectrum = Setup.load(tmp_path / "lab.toml").noise.voltage.spectrum
    assert spectrum.frequency_hz == pytest.approx((500, 1e5))
    assert spectrum.density == pytest.approx((250, 2))


def test_an_exception_for_one_channel_survives_saving(tmp_path):
    noise = {"voltage": {"drift_uv": 3}, "channel": [{"electrodes": "C1", "white_nv_per_rthz": 0}]}
    setup = Setup.from_dict({"noise": noise})
    setup.save(tmp_path / "lab.toml")
    assert Setup.load(tmp_path / "lab.toml") == setup


def test_settings_alone_are_not_noise_and_noise_is_not_hardware():
    assert Setup.from_dict({"noise": {"seed": 4, "jitter_ns": 0, "rf": {}}}).noise.is_quiet
    noisy = Setup.from_dict({"noise": {"rf": {"drift_ppm": 1}}})
    assert not noisy.noise.is_quiet
    assert noisy.fingerprint == Setup().fingerprint


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"jitter_ns": -1}, "jitter_ns"),
        ({"heating_exponent": -2}, "needs heating_at_mhz"),
        ({"rf": {"spectrum": {"frequency_hz": [2, 1], "density": [1, 1]}}}, "must increase"),
        ({"rf": {"spectrum": {"frequency_hz": [1, 2], "density": [1]}}}, "equally long"),
        ({"voltage": {"spectrum": {"file": "missing.csv"}}}, "missing.csv"),
    ],
)
def test_impossible_noise_is_refused(noise, message):
    with pytest.raises(InputError, match=message):
        Setup.from_dict({"noise": noise})
