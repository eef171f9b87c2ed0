"""Filters and delays from bursts, against the forward model and the practice lab's truth."""

from dataclasses import replace
from math import tau

import numpy as np
import pytest
from scipy.constants import e, hbar

from trapctl import Program, Setup, Trap
from trapctl.compiler.voltages.predistortion import predistort
from trapctl.hardware.splines.cic import Interpolator
from trapctl.model.assembly import assemble
from trapctl.model.deviation import with_signal_paths
from trapctl.model.electronics import Electronics
from trapctl.model.modes import mode_map, mode_order
from trapctl.model.playback import Playback
from trapctl.ramps.profiles import smooth_step
from trapctl.setup.signal_paths import SignalPathError
from trapctl.waveform.origin import origin_of
from trapctl_calibration.compiling import operating_point
from trapctl_calibration.inference.signal_paths.bursts import BurstResponse
from trapctl_calibration.inference.signal_paths.design import BurstDesigner
from trapctl_calibration.inference.signal_paths.lags import LagPosterior
from trapctl_calibration.inference.signal_paths.loops import LoopDesigner
from trapctl_calibration.inference.signal_paths.posterior import PathPosterior
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.measuring.signal_paths import Stop, measure_signal_paths
from trapctl_drivers.lab import Counts, Lab, Resonance
from trapctl_sim import PracticeLab
from trapctl_sim.practice.truth import draw_truth

BUTTERWORTH = {"kind": "butterworth", "order": 3, "cutoff_mhz": 0.25}
WELL_FITTED = {"gain_percent": 0.1, "offset_mv": 0.1, "rf_percent": 0.001, "field_v_per_m": 1.0}
"""About the errors that the fit of the static trap leaves."""


def ions(count):
    wells = [{"z_um": 43.8 * n, "frequency_mhz": 2.8 - 0.4 * n} for n in range(count)]
    return Program.from_dict({"ion": wells})


def lab(filter=BUTTERWORTH, **hidden):
    dac = {"filter": filter, "dnl_lsb": 0.5}
    return Setup.from_dict({"dac": dac, "practice": WELL_FITTED | hidden})


def response_of(setup, program):
    apparatus = assemble(setup, program)
    row = operating_point(apparatus, program.omega, program.omega)
    return BurstResponse(apparatus, row, apparatus.start, np.arange(3 * len(program.ions)))


def measured(setup, program, ions_in=None):
    """The errors, the warnings and the connection of a measurement with the usual shots."""
    model, origin = response_of(setup, program), origin_of(setup, program, trial=True)
    ions_in = ions_in or PracticeLab(setup, program)
    connection = LabConnection(ions_in, program, model.apparatus, origin, 10**6)
    stop = Stop(connection.here, model.apparatus, model.row)
    return *connection.run(measure_signal_paths([stop], 20_000 * len(program.ions))), connection


def misses(errors, setup, program):
    """By how much (2, C) the ratios and the delays miss the truth, and their stated errors."""
    stated = assemble(setup, program).wiring.lines
    true = draw_truth(setup, program, setup.practice).start.wiring.lines
    found = [errors[line.output.name] for line in true]
    ratios = [
        a.filter.lag().x[-1] / b.filter.lag().x[-1] for a, b in zip(stated, true, strict=True)
    ]
    sigmas = np.array([(one.sigma_cutoff_ratio, one.sigma_delay_s) for one in found]).T
    late = np.subtract([one.delay_s for one in found], [line.delay for line in true])
    late -= np.average(late, weights=sigmas[1] ** -2)
    return np.array([np.subtract([one.cutoff_ratio for one in found], ratios), late]), sigmas


def test_a_resonant_tone_displaces_a_mode_as_a_driven_oscillator():
    """A force F cos ωt for a time T gives |α| = F T/√(8ħmω)."""
    setup, program = lab({"kind": "rc", "cutoff_mhz": 0.5}), ions(1)
    response = response_of(setup, program)
    omega, wiring = response.omega[2], response.wiring
    times = np.arange(response.ticks) * wiring.tick
    volts = np.zeros((1, response.ticks, len(response.row)))
    volts[0, :, wiring.names.index("C1")] = 1e-3 * np.cos(omega * times)
    field = Trap(
        setup.model_copy(update={"trap": setup.trap.model_copy(update={"sites": 1})})
    ).field(response.crystal.positions[0], {"C1": 1e-3})
    force = e * abs(field[2]) / np.hypot(1, omega / (tau * 0.5e6))
    expected = (
        force * response.ticks * wiring.tick / np.sqrt(8 * hbar * program.isotope.mass * omega)
    )
    alpha = response.terms_of_volts(volts).alpha[0, 2].sum()
    assert abs(alpha) == pytest.approx(expected, rel=0.01)


def test_strong_bursts_cancel_in_the_forward_model_as_the_linear_model_says():
    response = response_of(lab(), ions(2))
    prior = PathPosterior.prior([response])
    sure = replace(prior, covariance=prior.covariance * 1e-4)
    bursts = BurstDesigner(response, 0).bursts(sure, 6, np.random.default_rng(0))
    terms, wells = response.terms(bursts).alpha, response.wells
    playback = Playback(response.apparatus, response.row)
    maps = (mode_map(playback.hamiltonian(response.codes(one)), wells, wells) for one in bursts)
    played = np.abs([one.ladder()[2] for one in maps])
    assert np.abs(terms).max() > 30
    assert played.max() < 3
    assert played == pytest.approx(np.abs(terms.sum(axis=-1))[:, mode_order(wells)], abs=0.06)


def test_measured_errors_enter_the_predistortion():
    stated = assemble(lab(), ions(1)).wiring
    errors = {"L0": SignalPathError(cutoff_ratio=0.97, delay_s=-10e-9)}
    true = Electronics(with_signal_paths(stated, errors), 1)
    assert [line.delay for line in true.wiring.lines[:2]] == [0, 10e-9]
    wanted = smooth_step(np.arange(-600, 1100) / 500)[:, None] * np.ones(len(stated.lines))

    def miss(assumed):
        slices = true.filtered(wanted[0], predistort(assumed, wanted))
        return np.abs((slices[::2] + slices[1::2]) / 2 - wanted).max()

    assert miss(true) < 1e-4 < 5e-3 < miss(Electronics(stated, 1))


def test_one_ion_finds_every_filter_and_delay():
    setup, program = lab(seed=1, filter_percent=3.0, delay_ns=10.0), ions(1)
    errors, warnings, connection = measured(setup, program)
    wrong, sigmas = misses(errors, setup, program)
    assert (warnings, connection.reloads) == ([], 0)
    assert connection.round_trips <= 6
    assert connection.spent <= 20_000
    assert wrong[0].std() < 0.003
    assert wrong[1].std() < 0.5e-9
    assert np.mean(np.abs(wrong) < 2 * sigmas) >= 0.9


@pytest.mark.slow
def test_two_ions_give_the_documented_precision_with_honest_errors():
    program, wrong, sigmas = ions(2), [], []
    for seed in range(5):
        setup = lab(seed=seed, filter_percent=3.0, delay_ns=10.0)
        one, other = misses(measured(setup, program)[0], setup, program)
        wrong.append(one)
        sigmas.append(other)
    cutoffs, delays = np.std(wrong, axis=-1).mean(axis=0)
    assert cutoffs < 0.001
    assert delays < 0.15e-9
    assert np.sqrt(np.mean(np.mean(wrong, axis=-1)[:, 0] ** 2)) < 0.003
    assert (np.mean(np.abs(wrong) < 2 * np.array(sigmas), axis=(0, 2)) >= 0.9).all()


TIMES_US = np.linspace(0, 8, 400)
MEASURED = {
    "kind": "measured",
    "time_us": TIMES_US,
    "response": 1 - (1 + 3 * TIMES_US) * np.exp(-3 * TIMES_US),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "percent"),
    [
        ({"kind": "none"}, 0.0),
        ({"kind": "rc", "cutoff_mhz": 1.0}, 3.0),
        (MEASURED, 3.0),
        (BUTTERWORTH, 15.0),
    ],
)
def test_other_filters_and_gross_errors(filter, percent):
    filter = {key: np.asarray(value).tolist() for key, value in filter.items()}
    setup, program = lab(filter, seed=2, filter_percent=percent, delay_ns=10.0), ions(1)
    errors, _, connection = measured(setup, program)
    wrong, sigmas = misses(errors, setup, program)
    assert connection.reloads == 0
    assert wrong[0].std() < 0.01
    assert wrong[1].std() < 1e-9
    assert np.mean(np.abs(wrong) < 2 * sigmas) >= 0.9


@pytest.mark.slow
def test_right_filters_are_left_alone():
    assert measured(lab(seed=3), ions(1))[:2] == ({}, [])


class StuckLab(Lab):
    """A lab whose readout says the same, whatever is played."""

    travels = True

    def __init__(self, share):
        self.share = share

    def measure(self, experiment):
        return Counts((round(self.share * experiment.shots),) * len(experiment.points), 0.0)


@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_a_readout_that_ignores_the_bursts_changes_no_filter(share):
    errors, warnings, _ = measured(lab(), ions(1), StuckLab(share))
    assert errors == {}
    assert "oscilloscope" in warnings[0]


def test_a_lab_with_resonances_alone_is_sent_nothing():
    basic = StuckLab(0.0)
    basic.supported_experiments = {Resonance}
    errors, warnings, connection = measured(lab(), ions(1), basic)
    assert (errors, connection.spent) == ({}, 0)
    assert "Excitation or the Ramsey" in warnings[0]


def on_a_crate(setup, **instrument):
    """The lab with its 17 electrodes on the 16 outputs of one card."""
    others = [name for name in assemble(setup, ions(1)).wiring.names if name not in ("L0", "R0")]
    channels = [
        {"electrodes": names, "instrument": "card", "output": output}
        for output, names in enumerate([["L0", "R0"], *others], 1)
    ]
    cards = [{"name": "card"} | instrument]
    keys = {"instrument": cards, "channel": channels, "crate": {"event_ns": 65, "spread": True}}
    return Setup.from_dict(
        {"dac": {"filter": BUTTERWORTH}, "practice": dict(setup.practice)} | keys
    )


def test_a_loop_backwards_changes_the_phase_by_its_lags():
    """The forward model knows nothing of G, and plays both directions through late channels."""
    model = response_of(on_a_crate(lab(), model="Fastino", interpolation=4), ions(1))
    designer = LoopDesigner(model.apparatus, model.row, model.wells)
    (loop,) = designer.loops(1, LagPosterior.prior(model.wiring).covariance, 0.01)
    delays = np.random.default_rng(0).uniform(0, 100e-9, len(model.row))
    errors = {
        n: SignalPathError(delay_s=d) for n, d in zip(model.wiring.names, delays, strict=True)
    }
    late = replace(model.apparatus, wiring=with_signal_paths(model.wiring, errors))
    playback = Playback(late, model.row)
    forwards, backwards = (
        playback.idle_map(playback.hamiltonian(designer.codes(ramp, 1))).ladder()[0][0, 0]
        for ramp in (loop.forwards, loop.backwards)
    )
    assert np.angle(forwards / backwards) == pytest.approx(
        2 * loop.phase_per_lag[0] @ delays, rel=0.05
    )
    for column, rest in zip(loop.backwards.codes.T, model.row, strict=True):
        assert Interpolator(4).inputs(column, rest, rest) is not None


def test_a_lag_behind_a_filter_is_not_taken_for_a_delay():
    """A third-order Butterworth filter lags by 2/ω, so 3 % of its cut-off are 38 ns."""
    wiring = response_of(lab(), ions(1)).wiring
    lags = np.resize([1 / 0.97 - 1, 1 / 1.03 - 1], len(wiring.lines)) * 2 / (tau * 250e3)
    known = replace(LagPosterior.prior(wiring), mean=lags)
    slow, fast, *_ = known.errors(np.ones(len(lags))).values()
    assert (slow.cutoff_ratio, fast.cutoff_ratio) == pytest.approx((0.97, 1.03), abs=2e-4)
    assert abs(slow.delay_s - fast.delay_s) < 0.5e-9


def lag_misses(errors, setup, program):
    """By how much (C,) the lags behind a slow ramp miss the truth, and their stated errors."""
    found = with_signal_paths(assemble(setup, program).wiring, errors)
    true = draw_truth(setup, program, setup.practice).start.wiring
    # A third-order Butterworth filter lags by 2/ω.
    lags = [[2e-6 / (tau * x.filter.cutoff_mhz) + x.delay for x in w.lines] for w in (found, true)]
    sigmas, late = np.array([errors[name].sigma_lag_s for name in true.names]), np.subtract(*lags)
    return late - np.average(late, weights=sigmas**-2), sigmas


@pytest.mark.slow
@pytest.mark.parametrize(
    "instrument",
    [{"model": "Fastino", "interpolation": 4}, {"model": "PDQ", "piece_ticks": 100}],
)
def test_slow_loops_find_the_lags_of_a_crate_in_one_round_trip(instrument):
    program, wrong, sigmas = ions(1), [], []
    for seed in range(2):
        setup = on_a_crate(lab(seed=seed, filter_percent=3.0, delay_ns=10.0), **instrument)
        errors, _, connection = measured(setup, program)
        assert (connection.round_trips, connection.reloads) == (1, 0)
        one, other = lag_misses(errors, setup, program)
        wrong.append(one)
        sigmas.append(other)
    assert np.std(wrong) < 5e-9
    assert np.mean(np.abs(wrong) < 2 * np.array(sigmas)) >= 0.9


@pytest.mark.slow
def test_the_lab_that_could_be_built_has_its_strong_channels_to_the_documented_precision(shared):
    setup = Setup.load(shared / "labs" / "buildable.toml")
    setup = setup.model_copy(update={"practice": lab(seed=1, filter_percent=3.0).practice})
    program = Program.load(shared / "labs" / "hom_on_chip.toml")
    errors, warnings, connection = measured(setup, program)
    wrong, sigmas = lag_misses(errors, setup, program)
    assert (warnings, connection.round_trips) == ([], 1)
    assert np.median(sigmas) < 5e-9
    assert max(errors[f"C{n}"].sigma_lag_s for n in range(3, 10)) < 12e-9
    assert np.mean(np.abs(wrong) < 2 * sigmas) >= 0.9
