"""Calibrating ions that travel, and ions that share a well."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibration import calibrated_run, close_gate, fast_move, phonons_left
from tests.core.newton.transports import IN_20_US, MERGE, SPLIT
from trapctl import DeviceError, InputError, Program, Setup, compile_program
from trapctl.model.assembly import assemble
from trapctl.setup.practice import Practice
from trapctl.setup.trim import GateTrim
from trapctl.trap import jets
from trapctl_calibration import calibrate, plan_measurements, retrim
from trapctl_calibration.compiling import operating_point
from trapctl_calibration.fitting.counts import fit_kick
from trapctl_calibration.inference.observation import OBSERVABLES
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.inference.predictor import Queries
from trapctl_calibration.inference.unknowns import Unknowns
from trapctl_calibration.itinerary.itinerary import itinerary_of
from trapctl_calibration.itinerary.placements import at_z, home_of
from trapctl_calibration.measuring.trial_gate import trial_gate
from trapctl_drivers.lab import Excitation
from trapctl_sim import PracticeLab, dry_run
from trapctl_sim.practice.truth import true_apparatus

PAIR = [{"z_um": 0, "frequency_mhz": 2.8}, {"z_um": 43.8, "frequency_mhz": 2.4}]
CHIP = {"kind": "reference", "sites": 2, "pitch_um": 43.8}


def moving(z_um, duration_us=4):
    step = {"gate": "move", "ions": [0], "z_um": z_um, "duration_us": duration_us}
    return Program.from_dict({"ion": [{"z_um": 0, "frequency_mhz": 2.6}], "step": [step]})


class Followed(PracticeLab):
    """Notes where the wells are at each upload."""

    def __init__(self, setup, program, stop_after=None):
        super().__init__(setup, program)
        self.z, self.stop_after = [], stop_after

    def park(self, waveform):
        super().park(waveform)
        self.z.append(self._positions[0, 2])

    def measure(self, experiment):
        if self.stop_after is not None and self.z and self.z[-1] > self.stop_after:
            raise KeyboardInterrupt
        counts = super().measure(experiment)
        self.z.append(self._positions[0, 2])
        return counts


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """One short run with a short, fast move."""
    setup, path = Setup(trap=CHIP, practice={"seed": 1}), tmp_path_factory.mktemp("t") / "t.json"
    lab = Followed(setup, moving(35))
    table = calibrate(moving(35), setup, lab, shots=80_000)
    table.save(path)
    return setup.model_copy(update={"calibration": path}), table, lab


@pytest.mark.slow
def test_a_calibration_stills_a_fast_move(moved):
    setup, table, _ = moved
    assert phonons_left(dry_run(moving(35), setup.model_copy(update={"calibration": None}))) > 10
    report = dry_run(moving(35), setup)
    assert phonons_left(report) < 0.05
    assert not any("Calibrate" in warning for warning in report.warnings)
    assert (table.version, table.warnings) == (3, ())
    assert table.shots <= 80_000


def test_the_ions_are_led_in_short_steps_and_brought_home(moved):
    z = np.array(moved[2].z)
    assert z.max() > 34e-6
    assert np.abs(np.diff(z)).max() < 12e-6
    assert abs(z[-1]) < 0.2e-6


@pytest.mark.parametrize(
    ("program", "warning"),
    [(moving(35, 5), "has no trim of the motion"), (moving(50, 8), "to z = 50 µm, where the trap")],
)
def test_a_transport_that_was_not_measured_is_warned_of(moved, program, warning):
    assert any(warning in text for text in compile_program(program, moved[0]).warnings)


@pytest.mark.slow
def test_a_lab_that_does_not_travel_is_measured_at_home_with_the_old_experiments(watched, tmp_path):
    setup, program = Setup(trap=CHIP, practice={}), moving(35)
    lab = watched(setup, program.model_copy(update={"steps": ()}))
    table = calibrate(program, setup, lab, shots=25_000)
    assert not any(isinstance(one, Excitation) for one in lab.experiments)
    assert {one.waveform.schedule.start.wells[0].z for one in lab.experiments} == {0}
    assert "does not set travels = True" in table.warnings[0]
    table.save(tmp_path / "home.json")
    setup = setup.model_copy(update={"calibration": tmp_path / "home.json"})
    assert any("is not calibrated" in text for text in compile_program(program, setup).warnings)
    with pytest.raises(InputError, match="places that the table does not know"):
        retrim(program, setup, PracticeLab(setup, program))


def test_the_stray_field_varies_along_the_axis_and_keeps_its_values_at_the_sites():
    setup = Setup(trap=CHIP, practice={"seed": 4, "curvature_v_per_mm2": 0.3})
    still, going = (true_apparatus(setup, p) for p in (Program(ions=PAIR), close_gate()))
    at_sites = [one.expand(one.sites).background[:, 1 : jets.size(2)] for one in (still, going)]
    assert at_sites[1] == pytest.approx(at_sites[0], rel=1e-5)

    far = true_apparatus(Setup(practice={}), moving(2000, 200))
    points = far.sites + np.outer(np.arange(100e-6, 2e-3, 20e-6), [0, 0, 1])
    stray = far.expand(points).background
    assert np.std(jets.tensor(stray, 1)) == pytest.approx(50, rel=0.2)
    assert np.trace(jets.tensor(stray, 2), axis1=1, axis2=2) == pytest.approx(0, abs=1e-3)


def test_the_practice_lab_loses_an_ion_whose_well_jumps():
    waveform = compile_program(fast_move())
    arrived = replace(waveform.codes, segments=waveform.codes.segments[-1:])
    with pytest.raises(DeviceError, match="ion 0 is lost"):
        PracticeLab(Setup(), fast_move()).park(replace(waveform, codes=arrived))


def test_the_derivatives_by_errors_along_the_axis_are_those_of_differences():
    nominal = assemble(Setup(), close_gate())
    place = at_z(home_of(nominal), [10e-6, 35e-6])
    posterior = replace(Posterior.prior(Unknowns(nominal, visited=(place,))), placement=place)
    omega = close_gate().omega
    volts = nominal.wiring.volts(operating_point(posterior.apparatus, omega, omega))
    queries = Queries.of([(volts, ion, kind) for ion in (0, 1) for kind in OBSERVABLES], local=True)
    jacobian, rng = posterior.linearise(queries)[1], np.random.default_rng(0)
    for name in ("gain", "offset", "electrode shift", "near charges", "far charges"):
        step, own = np.zeros(posterior.unknowns.size), posterior.unknowns.slices[name]
        step[own] = 1e-3 * rng.normal(size=own.stop - own.start)
        up, down = (replace(posterior, mean=sign * step).linearise(queries)[0] for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(jacobian @ step, rel=0.02, abs=1e-14)


@pytest.mark.parametrize("thermal", [0, 1.5])
def test_a_kick_comes_from_counts_with_honest_errors(thermal):
    rng, alpha = np.random.default_rng(0), 4.3 - 1.2j
    trims = 4 - 1j + 0.8 * np.exp(2j * np.pi * np.arange(6) / 6)
    chances = 0.02 + 0.96 * np.exp(-(np.abs(alpha - trims) ** 2) / (1 + thermal)) / (1 + thermal)
    fits = [fit_kick(trims, rng.binomial(2000, chances) / 2000, [2000] * 6) for _ in range(30)]
    pulls = [abs(kick - alpha) / sigma / np.sqrt(2) for kick, sigma in fits]
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.5


def test_a_crystal_is_calibrated_by_its_in_phase_mode():
    well = {"ions": [0, 1], "z_um": 0, "frequency_mhz": 2.6, "state": {"coherent": 1}}
    step = {"gate": "wait", "duration_us": 300}
    program = Program.from_dict({"ion": [{}, {}], "well": [well], "step": [step]})
    assert calibrated_run(program, Practice()).infidelity < 1e-4
    assert {reading.ion for reading in plan_measurements(program, slopes=2).readings} == {0}


@pytest.mark.slow
def test_an_interrupted_run_brings_the_ions_home_and_goes_on_from_there(moved, tmp_path):
    setup, journal = moved[0].model_copy(update={"calibration": None}), tmp_path / "journal"
    lab = Followed(setup, moving(35), stop_after=25e-6)
    with pytest.raises(KeyboardInterrupt):
        calibrate(moving(35), setup, lab, shots=80_000, journal=journal)
    assert abs(lab.z[-1]) < 0.5e-6
    table = calibrate(moving(35), setup, Followed(setup, moving(35)), shots=80_000, journal=journal)
    assert np.array(table.model.journeys[0].kicks) == pytest.approx(
        np.array(moved[1].model.journeys[0].kicks), abs=0.2
    )


@pytest.mark.slow
def test_a_trim_follows_drift(moved, tmp_path):
    practice = Practice(seed=1, field_drift_v_per_m_per_h=0.2, rf_drift_ppm_per_h=10, age_h=48)
    aged = moved[0].model_copy(update={"practice": practice})
    lab = PracticeLab(aged, moving(35))
    retrim(moving(35), aged, lab, quick=True).save(tmp_path / "new.json")
    later = aged.model_copy(update={"calibration": tmp_path / "new.json", "practice": lab.practice})
    before, after = (dry_run(moving(35), setup) for setup in (aged, later))
    assert abs(before.ions[0].position[2] - 35e-6) > 2 * abs(after.ions[0].position[2] - 35e-6)
    assert phonons_left(after) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_ten_microsecond_move_reaches_its_target(seed):
    assert phonons_left(calibrated_run(fast_move(), Practice(seed=seed))) < 0.05


@pytest.mark.slow
def test_a_close_gate_is_trimmed_with_its_ways_there_and_back():
    report = calibrated_run(close_gate(), Practice())
    assert report.infidelity < 1e-4
    assert phonons_left(report) < 0.05


@pytest.mark.slow
def test_an_ion_is_left_calm_beside_a_neighbour_that_trades_motion_with_it():
    ions = [ion | {"state": {"fock": 1}} for ion in PAIR]
    steps = [{"gate": "move", "ions": 1, "z_um": 25}, {"gate": "beamsplitter", "ions": [0, 1]}]
    report = calibrated_run(Program.from_dict({"ion": ions, "step": steps}), Practice())
    assert report.infidelity < 1e-4
    assert phonons_left(report) < 0.05


@pytest.mark.slow
def test_a_merge_and_a_split_leave_two_ions_calm():
    program = Program.from_dict({"ion": PAIR, "step": [MERGE | IN_20_US, SPLIT | IN_20_US]})
    reports = [calibrated_run(program, Practice(seed=seed)) for seed in range(3)]
    assert max(map(phonons_left, reports)) < 0.05
    # No trim sees a kick below 0.1, so what the model leaves of those differs from lab to lab.
    assert np.median([report.infidelity for report in reports]) < 1e-4


@pytest.mark.slow
def test_a_trial_gate_turns_by_the_angle_asked_for():
    step = {"gate": "beamsplitter", "ions": [0, 1], "distance_um": 22, "ramp_us": 5.7}
    program = Program.from_dict({"ion": PAIR, "step": [step | {"gate_frequency_mhz": 2.9}]})
    slow = {"filter": {"kind": "butterworth", "order": 3, "cutoff_mhz": 0.25}}
    apparatus = assemble(Setup(trap=CHIP, dac=slow), program)
    (gate,) = itinerary_of(program, apparatus).held_gates
    trial = trial_gate(gate, program, apparatus, GateTrim(gate.ions, gate.gate_omega))
    assert trial.kappa == pytest.approx(gate.kappa, rel=0.03)
    for angle in (np.pi / 2, 2.5, np.pi, 5.0):
        staying = abs(trial.turning(angle)[0].amplitudes(trial.trim)[0, 0]) ** 2
        assert staying == pytest.approx(np.cos(angle / 2) ** 2, abs=0.01)
