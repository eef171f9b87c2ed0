"""Telling a pin's fault from its readings, and the meter that takes them."""

from itertools import count
from math import exp, isnan

import numpy as np
import pytest
from pymeasure.instruments.agilent import Agilent34410A

from tests.drivers.visa import lab
from trapctl import DeviceError, Setup
from trapctl_drivers.voltmeter.corrections import corrections
from trapctl_drivers.voltmeter.diagnosis import Finding, ProbingLevels, diagnose
from trapctl_drivers.voltmeter.multimeter import Multimeter
from trapctl_sim.emulators import multimeter
from trapctl_sim.emulators.server import EmulatorServer

WIRING = lab.wiring_of(lab.setup_of(*["33522B"] * 9))


def finding_for(pin, electrode="E4"):
    """`pin` takes the volts of all 18 channels. Also gives the number of readings."""
    rows = []

    def read(row):
        rows.append(row)
        return pin(WIRING.volts(row))

    return diagnose(electrode, read, ProbingLevels.of(WIRING, 2.0), 0.02), len(rows)


@pytest.mark.parametrize(
    ("pin", "verdict", "driven_by"),
    [
        (lambda v: v[11], "crossed", ["E11"]),
        (lambda v: (v[4] + v[5]) / 2, "shorted", ["E4", "E5"]),
        (lambda v: v[4] - 0.02 * v[17], "shorted", ["E4", "E17"]),
        (lambda v: v[4] + 0.001 * v.sum(), "shorted", ["E4"]),
        (lambda v: (v[0] + v[9]) / 2, "crossed", ["E0", "E9"]),
        (lambda v: 13.2, "dead", []),
        (lambda v: 0.03 * v[4], "dead", []),
        (lambda v: max(v[4], -0.6), "nonlinear", ["E4"]),
        (lambda v: np.nan if v[4] > 1 else v[4], "unsteady", []),
    ],
)
def test_each_kind_of_fault_is_told_apart(pin, verdict, driven_by):
    finding, _ = finding_for(pin)
    assert (finding.verdict, list(finding.driven_by), finding.slope) == (verdict, driven_by, None)


@pytest.mark.parametrize("seed", range(5))
def test_any_shuffle_of_the_cables_is_found_with_a_handheld_meter(seed):
    random = np.random.default_rng(seed)
    sources = np.where(random.random(18) < 0.5, np.arange(18), random.permutation(18))
    for own, source in enumerate(sources):
        gain, offset = random.uniform(0.9, 1.1), random.uniform(-0.05, 0.05)
        finding, readings = finding_for(
            lambda v, g=gain, s=source, o=offset: round(g * v[s] + o, 2), f"E{own}"
        )
        assert finding.driven_by == (f"E{source}",)
        if source == own:
            assert (finding.slope, finding.shift) == pytest.approx((gain, offset), abs=0.005)
            assert readings == 4
        else:
            assert (finding.verdict, readings <= 9) == ("crossed", True)


def good(electrode, slope, shift=0.0):
    return Finding(electrode, "good", slope=slope, shift=shift)


def test_pins_that_share_a_channel_must_agree():
    setup = Setup.from_dict({"channel": [{"electrodes": ["L0", "R0"]}]})
    close = corrections(setup, {"L0": good("L0", 1.002), "R0": good("R0", 1.004)}, 2, 0.02)
    assert close.setup.channels[0].gain == 1.003
    apart = corrections(setup, {"L0": good("L0", 1.0), "R0": good("R0", 0.9)}, 2, 0.02)
    assert apart.setup == setup
    assert "L0 and R0 share a channel, but differ by 0.200 V" in apart.faults[0]


def test_the_copy_opens_elsewhere_with_its_files_and_without_a_stale_table(tmp_path):
    (tmp_path / "levels.csv").write_text("code,voltage (V)\n-30000,-9.2\n0,0.01\n30000,9.22\n")
    odd = 'A"\n[rf]'
    channels = [{"electrodes": "C0", "levels": "levels.csv"}, {"electrodes": odd}]
    setup = Setup.from_dict({"calibration": "table.json", "channel": channels}, tmp_path)
    result = corrections(setup, {"C0": good("C0", 1.01, 0.002)}, 2, 0.02)
    (tmp_path / "other").mkdir()
    (tmp_path / "other/copy.toml").write_text(result.text, encoding="utf-8")
    copy = Setup.load(tmp_path / "other/copy.toml")
    codes = np.array([[-20_000, 0], [12_345, 0]])
    before, after = (one.wiring(["C0", odd]).levels(codes)[:, 0] for one in (setup, copy))
    np.testing.assert_allclose(after, 1.01 * before + 0.002, rtol=0, atol=1e-9)
    assert (copy.calibration, result.unchecked) == (None, (odd,))
    assert "table.json was fitted with the former gains" in result.warnings[0]


@pytest.fixture
def reading(monkeypatch):
    """What the driver makes of a meter whose n-th answer is `answer(n)`."""
    monkeypatch.setattr("trapctl_drivers.voltmeter.multimeter._PAUSE_S", 0)

    def read(answer):
        emulator, numbers = multimeter.EmulatedMultimeter(float), count()
        emulator._measure = lambda _: answer(next(numbers))
        with EmulatorServer(emulator) as server:
            meter = Multimeter(server.address, "@py", 2, steady=2e-4)
            volts = meter.read()
            meter.close()
        return volts

    return read


def test_the_meter_waits_for_a_slow_filter_and_gives_up_on_a_drift(reading):
    assert reading(lambda n: 2 - 2 * exp(-n)) == pytest.approx(2, abs=2e-4)
    assert isnan(reading(lambda n: 0.01 * n))
    assert isnan(reading(lambda _: "+9.90000000E+37"))


def test_a_reply_may_carry_a_unit_but_must_be_a_number(reading):
    assert reading(lambda _: "-1.99871E+00VDC,+12.345SECS,+00001RDNG#") == -1.99871
    with pytest.raises(DeviceError, match=r"the meter: it answered .* not a voltage"):
        reading(lambda _: "ERROR")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_pymeasure_reads_the_emulated_meter():
    with EmulatorServer(multimeter.EmulatedMultimeter(lambda: -1.25)) as server:
        meter = Agilent34410A(server.address, visa_library="@py", read_termination="\n")
        assert meter.voltage_dc == -1.25
        meter.adapter.close()
