from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from trapctl import Setup
from trapctl.compiler.voltages.predistortion import predistort
from trapctl.model.electronics import Electronics
from trapctl.ramps.profiles import smooth_step
from trapctl.units import ANGULAR_MHZ, NS, US

TIMES_US = np.linspace(0, 4, 2001)
FILTERS = {
    "rc": ({"kind": "rc", "cutoff_mhz": [1, 1, 3]}, ([], [-1, -1, -3], 3)),
    "butterworth": (
        {"kind": "butterworth", "order": 4, "cutoff_mhz": 1.5},
        signal.butter(4, 1.5, analog=True, output="zpk"),
    ),
    "bessel": (
        {"kind": "bessel", "order": 5, "cutoff_mhz": 2},
        signal.bessel(5, 2, analog=True, output="zpk", norm="mag"),
    ),
    "poles": (
        {"kind": "poles", "poles_mhz": [[-1, 1], [-1, -1]], "zeros_mhz": [-4]},
        ([-4], [-1 + 1j, -1 - 1j], 0.5),
    ),
    "measured": (
        {
            "kind": "measured",
            "time_us": list(TIMES_US),
            "response": list(3 - 3 * np.exp(-2 * np.pi * TIMES_US)),
        },
        ([], [-1], 1),
    ),
}


def electronics(filter_keys, delay_ns=0.0):
    channel = {"electrodes": "A", "filter": filter_keys, "delay_ns": delay_ns}
    return Electronics(Setup.from_dict({"channel": [channel]}).wiring(["A"]), substeps=2)


def step_means(slices):
    return slices[:, 0].reshape(-1, 2).mean(axis=1)


@pytest.mark.parametrize("kind", FILTERS)
def test_samples_come_out_as_scipy_filters_them(kind):
    keys, zpk = FILTERS[kind]
    volts = np.random.default_rng(0).normal(size=(60, 1))
    fine = np.append(np.zeros(14), np.repeat(volts, 40))[:2401]
    times = np.arange(len(fine)) * 0.5 * NS * ANGULAR_MHZ
    _, expected, _ = signal.lsim(zpk, fine, times, interp=False)
    means = ((expected[1:] + expected[:-1]) / 2).reshape(-1, 20).mean(axis=1)
    found = electronics(keys, delay_ns=7).filtered(np.zeros(1), volts)
    assert step_means(found) == pytest.approx(means, abs=2e-5)


@pytest.mark.parametrize("kind", FILTERS)
def test_a_predistorted_ramp_comes_out_as_it_was_asked_for(kind):
    chain = electronics(FILTERS[kind][0], delay_ns=33)
    wanted = smooth_step(((np.arange(500) + 0.5) * 20 * NS - 3 * US) / (4 * US))[:, None]

    def miss(samples):
        found = step_means(chain.filtered(np.zeros(1), samples)).reshape(-1, 2).mean(axis=1)
        return np.abs(found - wanted[:, 0]).max()

    assert miss(wanted) > 0.05
    assert miss(predistort(chain, wanted)) < 1e-4


def test_weights_on_samples_are_the_adjoint_of_the_filter():
    chain, random = electronics(FILTERS["bessel"][0], delay_ns=11), np.random.default_rng(1)
    volts, weights = random.normal(size=(50, 1)), random.normal(size=(200, 3, 2)) @ [1, 1j]
    expected = chain.filtered(np.zeros(1), volts).T @ weights
    assert volts.T @ chain.per_sample(*chain.paths, weights) == pytest.approx(expected)


def test_filters_that_differ_a_little_all_pass_a_quick_ramp_alike():
    """Pre-distortion gives a part of this ramp up, and that must be the same part on each."""
    setup = Setup(dac={"filter": {"kind": "butterworth", "order": 3, "cutoff_mhz": 0.25}})
    wiring = setup.wiring(["A", "B"])
    first, second = wiring.lines
    lines = first, replace(second, filter=second.filter.scaled(1.05))
    electronics = Electronics(replace(wiring, lines=lines), 1)
    ramp = smooth_step(np.arange(-2000, 2200) / 100)[:, None] * np.ones(2)
    seen = electronics.filtered(np.zeros(2), predistort(electronics, ramp))
    assert np.abs(seen[::2] - ramp).max() > 0.01
    assert np.abs(seen[:, 0] - seen[:, 1]).max() < 1e-5
