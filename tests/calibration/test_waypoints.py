"""Where a calibration stops the ions, and that the voltages there really hold them."""

from itertools import pairwise

import numpy as np
import pytest

from benchmarks.calibration import EXAMPLES, lab_trial, phonons_left
from trapctl import Program, Setup
from trapctl.model.assembly import assemble
from trapctl.model.slews import followed
from trapctl.setup.practice import Practice
from trapctl.setup.trim import Route
from trapctl_calibration.compiling import corrected_volts
from trapctl_calibration.inference.charges import charge_tube
from trapctl_calibration.itinerary.itinerary import itinerary_of
from trapctl_calibration.itinerary.placements import home_of, ions_at, placements_in, z_of
from trapctl_sim.practice.truth import true_apparatus

PAIR = [{"z_um": 0, "frequency_mhz": 2.8}, {"z_um": 43.8, "frequency_mhz": 2.4}]
CRYSTAL = {"ions": [0, 1], "z_um": 0, "frequency_mhz": 2.6, "state": {"fock": 1}}
TURN = Program.from_dict(
    {"ion": [{}, {}], "well": [CRYSTAL], "step": [{"gate": "rotate", "ions": [0, 1]}]}
)
MERGE = Program(ions=PAIR, steps=[{"gate": "merge", "ions": [0, 1], "duration_us": 20}])


def example(program, setup):
    return Program.load(EXAMPLES / program), Setup.load(EXAMPLES / setup)


CASES = {
    "a gate through a merged well": example("hom_merged.toml", "buildable.toml"),
    "a junction": example("junction_tour.toml", "junction.toml"),
    "a rotation": (TURN, Setup()),
    "a merge": (MERGE, Setup()),
}


@pytest.fixture(scope="module", params=CASES)
def planned(request):
    program, setup = CASES[request.param]
    lab = assemble(setup, program)
    return lab, itinerary_of(program, lab).waypoints


def test_ions_that_glide_from_stride_to_stride_come_to_rest_at_each_waypoint(planned):
    lab, waypoints = planned
    moments = [moment for waypoint in waypoints for moment in waypoint.moments]
    rows = np.rint(lab.wiring.codes(np.array([moment.volts for moment in moments]))).astype(int)
    places = lab.settled(moments[0].volts).positions
    for (before, after), moment in zip(pairwise(rows), moments[1:], strict=True):
        places = followed(lab, before, after, places)
        # One code moves an ion in the softest well of a merge by over a micrometre.
        assert places[:, ::2] == pytest.approx(ions_at(lab, moment.placement)[:, ::2], abs=2.5e-6)


def test_no_charge_of_the_fit_lies_near_the_ions_way(planned):
    lab, waypoints = planned
    visited = [waypoint.placement for waypoint in waypoints]
    charges = charge_tube(lab, visited, 0.8, symmetric=False).basis.positions
    ions = np.vstack([ions_at(lab, placement) for placement in visited])
    nearest = np.linalg.norm(ions[:, None] - charges, axis=-1).min(axis=1) / lab.sites[0, 1]
    assert 0.4 < nearest.min() <= nearest.max() < 1.3


def test_merging_wells_are_approached_in_short_steps_down_to_the_gate_s_distance():
    program, setup = CASES["a gate through a merged well"]
    itinerary = itinerary_of(program, assemble(setup, program))
    gaps = np.ptp([z_of(waypoint.placement) for waypoint in itinerary.waypoints], axis=1)
    assert gaps[-1] == pytest.approx(program.steps[0].distance_um * 1e-6)
    assert (gaps[1:] / gaps[:-1]).min() > 0.7
    assert (len(itinerary.brief_gates), itinerary.held_gates) == (1, [])


def test_corrected_voltages_put_the_ions_of_a_faulty_chip_where_the_drawn_one_has_them():
    program, setup = CASES["a gate through a merged well"]
    drawn = assemble(setup, program)
    practice = Practice(seed=2, rf_percent=0, gain_percent=0, offset_mv=0, misplacement_um=0.3)
    real = true_apparatus(setup.model_copy(update={"practice": practice}), program)
    for waypoint in itinerary_of(program, drawn).waypoints:
        moment, near = waypoint.moments[-1], ions_at(drawn, waypoint.placement)
        volts = corrected_volts(real, moment.wells, near, moment.volts, moment.volts)
        wanted = drawn.settled(moment.volts, near).positions
        assert real.settled(volts, near).positions == pytest.approx(wanted, abs=0.1e-6)


def test_transports_that_differ_only_along_x_or_in_their_turn_have_trims_of_their_own():
    routes = [
        Route((0.0,), (0.0,), (2e-5,), sideways)
        for sideways in [(), ((2e-4, 0.0),), ((-2e-4, 0.0),), ((0.0, np.pi),), ((0.0, -np.pi),)]
    ]
    assert [[one.is_like(other) for other in routes] for one in routes] == np.eye(5).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["a rotation", "a junction"])
def test_a_guided_transport_is_calibrated_with_every_hidden_error(case):
    program, setup = CASES[case]
    trial = lab_trial(program, setup, seed=2)
    assert trial.reloads == 0
    assert trial.report.infidelity < 5e-3
    assert phonons_left(trial.report) < 0.1
    assert not any("alibrate" in warning for warning in trial.report.warnings)
    visited = placements_in(trial.table.model, home_of(assemble(setup, program)))
    turn = np.pi if case == "a rotation" else np.pi / 2
    assert max(placement[0].heading for placement in visited) == pytest.approx(turn, abs=0.05)
