"""Gates that are measured from end to end: close ones, and those through a merged well."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibration import EXAMPLES, OPTIMISED_GATES, lab_trial
from trapctl import Program, Setup
from trapctl.model.assembly import assemble
from trapctl.model.playback import Playback
from trapctl.setup.practice import Practice
from trapctl.waveform.origin import origin_of
from trapctl_calibration import calibrate
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.inference.unknowns import Unknowns
from trapctl_calibration.itinerary.itinerary import itinerary_of
from trapctl_calibration.measuring.brief_gates import trim_brief_gate
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_calibration.measuring.trial_gate import played_gate
from trapctl_drivers.lab import IonLostError, Ramsey
from trapctl_sim import PracticeLab
from trapctl_sim.practice.truth import true_apparatus

PAIR = [{"z_um": 0, "frequency_mhz": 2.8}, {"z_um": 43.8, "frequency_mhz": 2.4}]
CLOSE = {"gate": "beamsplitter", "ions": [0, 1], "distance_um": 9, "ramp_us": 6, "compact": True}


@pytest.mark.parametrize("theta_pi", [0.25, pytest.param(0.5, marks=pytest.mark.slow)])
def test_a_trim_makes_the_true_gate_the_wanted_one_though_the_model_is_wrong(theta_pi):
    """The model knows nothing of the lab's RF error, which turns both modes by over a radian."""
    program = Program(ions=PAIR, steps=[CLOSE | {"theta_pi": theta_pi, "gate_frequency_mhz": 2.5}])
    practice = Practice(seed=3, rf_percent=0.15, gain_percent=0, offset_mv=0, field_v_per_m=0)
    setup = Setup(practice=practice)
    model, truth = assemble(setup, program), true_apparatus(setup, program)
    (gate,) = itinerary_of(program, model).brief_gates
    origin = origin_of(setup, program, trial=True)
    connection = LabConnection(PracticeLab(setup, program), program, model, origin, 100_000)
    session = CalibrationSession(connection, Posterior.prior(Unknowns(model)))

    def error(trim):
        played = played_gate(gate, theta_pi * np.pi, program, model, trim)
        real = replace(played, playback=Playback(truth, played.waveform.codes.idle))
        wanted = played.waveform.schedule.target().ladder()[0]
        return np.abs(real.amplitudes(gate.untrimmed(session.home)) - wanted).max()

    assert error(gate.untrimmed(session.home)) > 0.5
    # Each of the four amplitudes gets some 18,000 shots, and so is known to 0.011.
    assert error(trim_brief_gate(session, model, gate, 100_000).to_trim()) < 0.035
    assert connection.spent <= 100_000
    assert connection.round_trips <= 4


def check_three_seeds(program, setup, bound):
    trials = [lab_trial(program, setup, seed) for seed in (1, 2, 3)]
    infidelities = [trial.report.infidelity for trial in trials]
    assert np.median(infidelities) < bound
    assert max(infidelities) < 5 * bound
    assert not any(trial.reloads for trial in trials)
    assert np.mean([np.abs(trial.pulls) < 2 for trial in trials]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("lab", "bound"), [("cryogenic.toml", 3e-3), ("buildable.toml", 0.03)])
def test_the_example_labs_calibrate_their_gates_with_every_hidden_error(lab, bound):
    program, setup = Program.load(EXAMPLES / OPTIMISED_GATES[lab]), Setup.load(EXAMPLES / lab)
    check_three_seeds(program, setup, bound)


@pytest.mark.slow
def test_a_public_chip_with_a_fastino_calibrates_its_gate_with_every_hidden_error(shared):
    program = Program.load(shared / "labs/hom_on_chip.toml").to_dict()
    chosen = {"distance_um": 8, "gate_frequency_mhz": 2.67, "ramp_us": 37.6, "settle_us": 0.1}
    program["step"][0] |= chosen | {"compact": True}
    check_three_seeds(Program.from_dict(program), Setup.load(shared / "labs/buildable.toml"), 0.012)


class LosesIonsInGates(PracticeLab):
    def measure(self, experiment):
        if isinstance(experiment, Ramsey) and experiment.waveform.schedule.layers[0].transports:
            raise IonLostError("an ion is dark.")
        return super().measure(experiment)


@pytest.mark.slow
def test_a_gate_that_keeps_losing_the_ions_still_leaves_the_table_of_the_trap():
    program, setup = Program(ions=PAIR, steps=[CLOSE]), Setup(practice={"seed": 1})
    table = calibrate(program, setup, LosesIonsInGates(setup, program), shots=100_000)
    assert table.model.trims == ()
    assert any(entry.determined for entry in table.entries)
    assert any("lost the ions twice" in warning for warning in table.warnings)
