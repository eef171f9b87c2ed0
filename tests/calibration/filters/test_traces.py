"""Filters and delays from traces that SciPy, a closed form or the practice lab has made."""

from math import tau

import numpy as np
import pytest
from scipy import signal

from trapctl import InputError, Program, Setup
from trapctl.hardware.limits import check_playable
from trapctl.model.assembly import assemble
from trapctl_calibration.traces.fit import fit_filters
from trapctl_calibration.traces.step import step_waveform
from trapctl_sim.practice.scope import record_traces
from trapctl_sim.practice.truth import draw_truth

TIMES = np.arange(-1000, 3000) * 5e-9
BUTTERWORTH = {"kind": "butterworth", "order": 3, "cutoff_mhz": 0.25}
ONE_ION = Program.from_dict({"ion": [{"z_um": 0.0, "frequency_mhz": 2.8}]})


def lab(filter=BUTTERWORTH, **keys):
    trap = {"kind": "reference", "sites": 1, "pitch_um": 43.8}
    return Setup.from_dict({"trap": trap, "dac": {"filter": filter}} | keys)


def stepped(system, start=0.0):
    """SciPy's step response of a `system` whose unit of time is the microsecond."""
    times = np.arange(0, 25, 1e-3)
    return np.interp((TIMES - start) * 1e6, times, signal.step(system, T=times)[1], left=0)


def butterworth(cutoff_mhz, start=0.0):
    return stepped(signal.butter(3, tau * cutoff_mhz, analog=True), start)


def saved(path, *traces, noise=1e-3, seed=0):
    table = np.transpose(traces) + noise * np.random.default_rng(seed).normal(
        size=(4000, len(traces))
    )
    header = ",".join(["TIME", *(f"CH{n + 1}" for n in range(len(traces)))])
    np.savetxt(path, np.c_[TIMES, table], delimiter=",", header=header, comments="")
    return path


def test_cutoffs_and_delays_reach_the_wiring(tmp_path):
    rising, falling = 2 + butterworth(0.26, 130e-9), -0.5 * butterworth(0.24, 100e-9)
    fit = fit_filters([saved(tmp_path / "L0+L1.csv", rising, falling)], lab())
    first, second, *others = assemble(fit.setup, ONE_ION).wiring.lines
    assert first.filter.cutoff_mhz == pytest.approx(0.26, rel=1e-3)
    assert second.filter.cutoff_mhz == pytest.approx(0.24, rel=1e-3)
    assert first.delay - second.delay == pytest.approx(30e-9, abs=2e-9)
    # A channel without a trace is taken to be as late as the others are on average.
    assert second.delay == 0
    assert others[0].delay == pytest.approx(15e-9, abs=1e-9)
    assert "no trace shows L2" in fit.warnings[0]


def test_an_rc_filter_of_an_eight_bit_scope(tmp_path):
    trace = (TIMES > 0) * -np.expm1(-tau * 0.9e6 * TIMES.clip(0))
    noisy = np.round(200 * trace + np.random.default_rng(1).normal(size=4000)) / 200
    setup = lab({"kind": "rc", "cutoff_mhz": 1.0})
    (channel,) = fit_filters([saved(tmp_path / "L0.csv", noisy, noise=0)], setup).channels
    assert channel.cutoff_hz == pytest.approx(0.9e6, rel=3 * channel.step.sigma_log_cutoff)
    assert channel.step.sigma_log_cutoff < 0.005


@pytest.mark.parametrize(
    ("stated", "true"),
    [
        (BUTTERWORTH, ([3.9], np.polymul([1, 1.3], [1, 1.45, 3.0]))),
        ({"kind": "rc", "cutoff_mhz": 1.0}, signal.bessel(4, 2.0, analog=True)),
        ({"kind": "rc", "cutoff_mhz": [0.5, 0.5]}, ([9.0], [1, 7.0, 9.0])),
        ({"kind": "none"}, ([30.0], [1, 30.0])),
    ],
)
def test_a_filter_of_another_shape_gets_poles_of_its_own(stated, true, tmp_path):
    fit = fit_filters([saved(tmp_path / "L0.csv", stepped(true), noise=3e-4)], lab(stated))
    fit.setup.save(tmp_path / "setup.toml")
    filter = assemble(Setup.load(tmp_path / "setup.toml"), ONE_ION).wiring.lines[0].filter
    omega = np.array([0.5, 1.5, 3.0])
    expected = np.abs(signal.freqs(*true, omega)[1])
    assert np.abs(filter.transfer(omega / tau * 1e6)) == pytest.approx(expected, rel=0.01)


def test_a_trigger_or_a_shared_electrode_links_the_files(tmp_path):
    def pulse(start):
        return 3.3 * (np.tanh((TIMES - start) / 2e-8) - np.tanh((TIMES - start - 2e-7) / 2e-8))

    # The scope has triggered on an electrode, so that t = 0 lies in the middle of each step.
    files = {
        saved(tmp_path / "a.csv", butterworth(0.25, -1.3e-6), pulse(-2.0e-6)): ["L0", "trigger"],
        saved(tmp_path / "b.csv", pulse(-2.1e-6), butterworth(0.25, -1.38e-6)): ["trigger", "L1"],
        saved(tmp_path / "c.csv", *(butterworth(0.25, t) for t in (-1e-6, -0.95e-6))): ["L1", "L2"],
    }
    fit = fit_filters(files, lab())
    assert [1e9 * one.delay for one in fit.channels] == pytest.approx([0, 20, 70], abs=2)
    assert not any("share no trigger" in warning for warning in fit.warnings)

    apart = [saved(tmp_path / f"L{n}.csv", butterworth(0.25, -n * 1e-7 - 1e-6)) for n in range(2)]
    fit = fit_filters(apart, lab())
    assert [one.delay for one in fit.channels] == [0, 0]
    assert any("share no trigger" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("name", "trace", "cause"),
    [
        ("scope_1", butterworth(0.25), "nothing says which electrodes"),
        ("L0+L1", butterworth(0.25), "it has 1 traces"),
        ("L0", 0 * TIMES, "no step that stands out"),
        ("L0", butterworth(0.25, 13e-6), "ends before the step has settled"),
        ("L0", butterworth(0.25, -5.2e-6), "starts too near the step"),
        ("L0", butterworth(0.25) + 0.05 * np.sin(tau * 1.5e6 * TIMES), "no low-pass filter"),
    ],
)
def test_a_trace_that_cannot_be_trusted_is_refused(name, trace, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        fit_filters([saved(tmp_path / f"{name}.csv", trace)], lab())


@pytest.mark.parametrize(
    "instrument",
    [{"model": "Fastino", "interpolation": 4}, {"model": "Shuttler", "piece_ticks": 200}],
)
def test_the_step_of_a_crate_gives_the_practice_labs_filters(instrument, tmp_path):
    names = assemble(lab(), ONE_ION).wiring.names
    channels = [
        {"electrodes": name, "instrument": f"card{n // 16}", "output": n % 16 + 1}
        for n, name in enumerate(names)
    ]
    setup = lab(
        instrument=[{"name": f"card{n}"} | instrument for n in range(2)],
        channel=channels,
        crate={"event_ns": 65, "spread": True},
        practice={"seed": 1, "filter_percent": 3.0, "delay_ns": 20.0},
    )
    waveform = step_waveform(ONE_ION, setup)
    check_playable(waveform.codes, assemble(setup, ONE_ION).wiring)
    fit = fit_filters(record_traces(waveform, setup, tmp_path)[:2], setup)
    frequency = np.array([0.1e6, 0.25e6])
    true, found = (
        np.array(
            [x.filter.transfer(frequency) * np.exp(-1j * tau * frequency * x.delay) for x in lines]
        )
        for lines in (
            draw_truth(setup, ONE_ION, setup.practice).start.wiring.lines[:6],
            assemble(fit.setup, ONE_ION).wiring.lines[:6],
        )
    )
    # At its cut-off, the filter's gain changes by 2.9 times the share by which the cut-off does.
    sigma = 2.9 * np.sqrt(2) * max(one.step.sigma_log_cutoff for one in fit.channels)
    assert np.abs(found / found[0] - true / true[0]).max() < 3 * sigma < 0.015
    assert np.abs(true / true[0] - 1).max() > 0.05
