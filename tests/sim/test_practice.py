from math import tau

import numpy as np
import pytest
from scipy.constants import atomic_mass, e

from trapctl import DeviceError, Program, Setup, compile_program
from trapctl.model.assembly import assemble
from trapctl.waveform.origin import origin_of
from trapctl_calibration.compiling import operating_point
from trapctl_calibration.fitting.estimates import Estimate
from trapctl_calibration.measuring import measure
from trapctl_calibration.measuring.batches import together
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_drivers.lab import Exchange, Ramsey
from trapctl_sim.practice.lab import PracticeLab
from trapctl_sim.practice.truth import true_apparatus

PERFECT = dict.fromkeys(("gain_percent", "offset_mv", "rf_percent", "field_v_per_m"), 0)
ONE = Program(ions=[{"z_um": 0, "frequency_mhz": 2.8}])
PAIR = Program(
    ions=[{"z_um": 0, "frequency_mhz": 2.8}, {"z_um": 43.8, "frequency_mhz": 2.4}],
    steps=[{"gate": "beamsplitter", "ions": [0, 1], "theta_pi": 1 / 6}],
)


def connection_in(field):
    """A lab whose only error is a known field, and the codes that would be right without it."""
    nominal, lab = assemble(Setup(), ONE), Setup(practice=PERFECT, stray={"field_v_per_m": field})
    origin = origin_of(Setup(), ONE, trial=True)
    connection = LabConnection(PracticeLab(lab, ONE), ONE, nominal, origin, 10**9)
    return connection, operating_point(nominal, ONE.omega, ONE.omega)


def displacement(field, hz):
    return e * field / (39.962 * atomic_mass * (tau * hz) ** 2)


def test_a_position_scan_finds_the_ion_where_a_field_pushes_it():
    connection, row = connection_in((0, 0, 5))
    found = connection.run(measure.position(connection.here, row, 0, 40_000))
    assert found.value == pytest.approx(displacement(5, 0.8e6), abs=4 * found.sigma)
    assert found.sigma < 15e-9


def test_micromotion_is_half_of_q_times_the_displacement():
    connection, row = connection_in((50, 0, 0))
    found = connection.run(measure.micromotion(connection.here, row, 0, "x", 400_000))
    assert abs(found.value) == pytest.approx(0.1474 / 2 * displacement(50, 2.8e6), rel=0.03)


def test_frequencies_come_from_counts_with_honest_errors():
    connection, row = connection_in((0, 0, 0))
    guesses = [Estimate(2.8e6 + off, 4e4) for off in np.linspace(-1e5, 1e5, 25)]
    ladders = (measure.frequency(connection.here, row, 0, guess, 1500) for guess in guesses)
    found = np.array(connection.run(together(ladders)))
    assert connection.round_trips <= 3
    assert found[:, 1].max() < 3
    assert 0.6 < np.sqrt(np.mean(((found[:, 0] - 2.8e6) / found[:, 1]) ** 2)) < 1.4


def test_a_phonon_hops_with_the_chance_that_the_gate_asks_for():
    setup = Setup(practice=PERFECT | {"readout_error": 0, "coherence_ms": 1e6})
    experiment = Exchange(compile_program(PAIR), 0, (0.0,), 100_000, 1)
    (hits,) = PracticeLab(setup, PAIR).measure(experiment).hits
    assert hits / 100_000 == pytest.approx(np.sin(np.pi / 6) ** 2, abs=0.005)


def test_the_compiler_never_sees_the_hidden_truth():
    assert compile_program(PAIR, Setup(practice={})).checksum == compile_program(PAIR).checksum


def test_the_errors_have_the_sizes_asked_for_and_follow_the_seed():
    labs = [true_apparatus(Setup(practice={"seed": seed}), ONE) for seed in (0, *range(30))]
    gains, offsets = np.array([[(x.gain, x.offset) for x in lab.wiring.lines] for lab in labs]).T
    assert (gains[:, 0] == gains[:, 1]).all()
    assert (np.std(gains), np.std(offsets)) == pytest.approx((0.02, 0.005), rel=0.1)
    assert np.std([lab.rf_amplitude / 32 for lab in labs]) == pytest.approx(0.01, rel=0.3)


def test_a_lost_ion_is_a_device_failure():
    connection, row = connection_in((0, 0, 2000))
    with pytest.raises(DeviceError, match="ion 0 is lost"):
        connection.run(measure.position(connection.here, row, 0, 100))


def test_hidden_errors_refuse_no_codes_that_the_setup_allows():
    limits = {"min_v": -7.0001, "max_v": 5.0001}
    stated = assemble(Setup(limits=limits), ONE).wiring
    true = true_apparatus(Setup(limits=limits, practice={"seed": 1}), ONE).wiring
    assert (true.code_range == stated.code_range).all()
    assert true.slew / true.volts_per_code == pytest.approx(stated.slew / stated.volts_per_code)


@pytest.mark.parametrize(
    ("noise", "contrast"),
    [
        ({"dephasing_per_s": 500}, np.exp(-0.5)),
        ({"frequency_drift_hz": 150}, np.exp(-((tau * 0.15) ** 2) / 2)),
        ({"heating_quanta_per_s": 400}, 1 / 1.4),
    ],
)
def test_the_setups_noise_fades_a_fringe(noise, contrast):
    connection, row = connection_in((0, 0, 0))
    setup = Setup(practice=PERFECT | {"readout_error": 0, "coherence_ms": 50}, noise=noise)
    lab = PracticeLab(setup, ONE)
    experiment = Ramsey(connection.holding(row, 1e-3), 0, (0.0, tau / 4), 10**6, 0, 2.8e6)
    in_phase, across = 2 * np.array(lab.measure(experiment).hits) / 10**6 - 1
    assert in_phase == pytest.approx(contrast * np.exp(-1 / 50), abs=0.06)
    assert abs(across) < 0.004
    assert 0.9e-3 < lab.coherence_time < 5e-3


def test_a_data_sheet_leaves_the_other_errors_of_a_seed():
    plain, uneven = (
        true_apparatus(Setup(practice={"seed": 5}, dac=dac), ONE) for dac in ({}, {"dnl_lsb": 0.5})
    )
    assert (plain.wiring.volts_per_code == uneven.wiring.volts_per_code).all()
    assert (plain.expand(plain.sites).background == uneven.expand(plain.sites).background).all()
    errors = uneven.wiring.level_errors(np.full(len(uneven.wiring.lines), 1234))
    assert len(set(errors)) == len(errors)
    assert 0.1 < errors.std() < 0.3
