"""Tuned gates under perfect control, against matrices that are written out here."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group

from tests.core.chains import SAWTOOTH, chain, ideal_ladder, mixing, pair, splitter
from trapctl import InputError, Program, UnreachableError
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.model.ideal import ideal_hamiltonian
from trapctl.units import ANGULAR_MHZ, US

BEAT = 1.2e-3
"""Idle neighbours trade κ/Δω of their amplitudes, and only a gate between them tunes that out."""


@given(
    theta=st.floats(-1, 1).filter(lambda theta: abs(theta - round(theta)) > 0.01),
    low=st.floats(1.5, 2.5),
    gap=st.floats(0.15, 0.8),
    species=st.sampled_from(["25Mg+", "40Ca+", "88Sr+", "171Yb+"]),
    ions=st.permutations([0, 1]),
)
def test_a_beamsplitter_has_any_angle_and_no_phases(theta, low, gap, species, ions):
    u, _, _ = ideal_ladder(chain([low + gap, low], splitter(theta, ions), species=species))
    assert u == pytest.approx(mixing(theta), abs=2e-5)


@pytest.mark.parametrize("theta", [0, 1e-4, 0.003, 0.4995, 0.5, 1])
def test_so_it_is_at_the_ends_of_its_range(theta):
    assert ideal_ladder(pair(splitter(theta)))[0] == pytest.approx(mixing(theta), abs=5e-5)


def test_a_swap_has_no_phases_at_all():
    u, _, _ = ideal_ladder(pair({"gate": "swap", "ions": [0, 1]}))
    assert u == pytest.approx(np.eye(2)[::-1], abs=1e-5)


@pytest.mark.parametrize("second", [2.6, 2.59, 2.55])
def test_ions_that_idle_at_nearly_one_frequency_get_their_gate_too(second):
    assert ideal_ladder(chain([2.6, second], splitter()))[0] == pytest.approx(
        mixing(0.25), abs=5e-5
    )


def test_gates_in_sequence_multiply_whatever_the_frames_have_come_to():
    steps = splitter(0.1), {"gate": "wait", "duration_us": 7.3}, splitter(0.2)
    u, _, _ = ideal_ladder(chain([2.81, 2.377], *steps))
    assert u == pytest.approx(mixing(0.3), abs=BEAT)


def test_a_phase_gate_turns_only_its_own_ion():
    u, _, _ = ideal_ladder(pair({"gate": "phase", "ions": 1, "phi_pi": 2.3}))
    assert np.diag(u) == pytest.approx([1, np.exp(-0.3j * np.pi)], abs=1e-5)


@pytest.mark.parametrize(("r", "phi"), [(0.05, 0.0), (0.8, 0.3), (-1.5, 1.0)])
def test_a_squeeze_has_its_depth_and_axis(r, phi):
    steps = (
        {"gate": "wait", "duration_us": 0.37},
        {"gate": "squeeze", "ions": 0, "r": r, "phi_pi": phi},
    )
    u, v, _ = ideal_ladder(chain([2.4], *steps))
    assert (u[0, 0], v[0, 0]) == pytest.approx(
        (np.cosh(r), -np.exp(1j * np.pi * phi) * np.sinh(r)), abs=5e-5
    )


def test_a_change_of_frequency_lasts_and_keeps_the_number_of_phonons():
    program = chain([2.4], {"gate": "frequency", "ions": 0, "frequency_mhz": 1.9})
    schedule = ideal_schedule(program)
    assert schedule.omega_end == pytest.approx([1.9 * ANGULAR_MHZ])
    run = ideal_hamiltonian(schedule, program).propagator(program.omega, schedule.omega_end)
    assert abs(run.ladder()[1][0, 0]) < 1e-7


@pytest.mark.parametrize(
    ("column", "end"),
    [({"frequency_mhz": [2.4, 2.3, 2.0]}, 2.0), ({"b": [1, 1.05, 1.2]}, 2.4 / 1.44)],
)
def test_a_table_is_played_as_it_stands(column, end):
    schedule = ideal_schedule(
        chain([2.4], {"gate": "table", "ions": 0, "time_us": [5, 7, 9], **column})
    )
    found = np.sqrt(schedule.omega_squared(np.array([0, 4 * US]))[:, 0]) / ANGULAR_MHZ
    assert found == pytest.approx([2.4, end])


def test_a_table_must_start_where_the_ion_is():
    step = {"gate": "table", "ions": 0, "time_us": [0, 1], "frequency_mhz": [2.0, 2.4]}
    with pytest.raises(InputError, match=r"step 1: the table starts at 2 MHz.* idles at 2.4"):
        ideal_schedule(chain([2.4], step))


def test_a_wait_lasts_what_it_says():
    assert ideal_schedule(pair({"gate": "wait", "duration_us": 123.4})).duration == 123.4 * US


def test_tracked_phases_are_reported_and_not_played():
    program = pair(splitter(0.25), splitter(0.1), phases="tracked")
    schedule = ideal_schedule(program)
    expected = np.exp(-1j * schedule.tracked_phases)[:, None] * mixing(0.35)
    assert ideal_ladder(program)[0] == pytest.approx(expected, abs=2e-5)
    assert [len(layer.tracks) for layer in schedule.layers] == [4, 4]


def test_parallel_gates_take_the_time_of_one_and_leave_the_idle_ion_alone():
    program = chain([*SAWTOOTH, 2.8], splitter(0.25), splitter(0.1, (2, 3), with_previous=True))
    expected = mixing(0.25, (0, 1), 5) @ mixing(0.1, (2, 3), 5)
    assert ideal_ladder(program)[0] == pytest.approx(expected, abs=2 * BEAT)
    assert ideal_schedule(program).duration < 660 * US


def test_a_gate_between_distant_ions_is_routed():
    u, _, _ = ideal_ladder(chain(SAWTOOTH, splitter(0.25, (3, 0))))
    assert u == pytest.approx(mixing(0.25, (0, 3), 4), abs=3 * BEAT)


def test_an_interferometer_is_its_unitary_on_the_ions_as_listed():
    unitary, ions = unitary_group.rvs(4, random_state=5), [2, 0, 3, 1]
    program = chain(SAWTOOTH, {"gate": "interferometer", "ions": ions, "unitary": unitary.tolist()})
    assert ideal_ladder(program)[0][np.ix_(ions, ions)] == pytest.approx(unitary, abs=3 * BEAT)
    assert len(ideal_schedule(program).layers) <= 5


@pytest.mark.parametrize(("method", "c3po"), [("tuned", None), ("paper", True)])
def test_c3po_stops_the_hopping_between_resonant_ions(method, c3po):
    def hopped(decoupled):
        wait = {"gate": "wait", "duration_us": 3000}
        program = chain([2.0] * 4, wait, pitch_um=175.2, method=method, c3po=decoupled)
        u = ideal_ladder(program)[0]
        return np.abs(u - np.diag(np.diag(u))).max(), np.abs(np.diag(u) - 1).max()

    assert hopped(False)[0] == pytest.approx(np.pi * 403.1 * 2.6 / 2.0 / 64 * 3e-3, rel=0.02)
    assert max(hopped(c3po)) < 1e-3


def test_c3po_dips_away_from_the_gate_frequency():
    for gate_mhz, side in [(2.2, -1), (1.8, 1)]:
        ions = [(0, 2.0), (131.4, 2.8), (175.2, 1.2), (219.0, 2.0)]
        keys = {
            "ion": [{"z_um": z, "frequency_mhz": frequency} for z, frequency in ions],
            "step": [{"gate": "swap", "ions": [1, 2], "gate_frequency_mhz": gate_mhz}],
        }
        (layer,) = ideal_schedule(Program.from_dict(keys)).layers
        dip = next(move.profile for move in layer.tracks if move.mode == 3)
        assert np.sign(dip.omega_end - dip.omega_start) == side


def test_modes_that_do_not_couple_are_refused():
    keys = pair(splitter()).to_dict()
    keys["ion"][1]["direction"] = [0, 1, 0]
    with pytest.raises(UnreachableError, match="step 1: the modes of ions 0 and 1 hardly couple"):
        ideal_schedule(Program.from_dict(keys))


def test_modes_in_line_get_the_same_gate_although_their_coupling_is_negative():
    keys = pair(splitter(0.2)).to_dict()
    keys["ion"][1] |= {"z_um": 0, "x_um": 50}
    assert ideal_ladder(Program.from_dict(keys))[0] == pytest.approx(mixing(0.2), abs=2e-5)


def test_a_gate_that_recurs_is_tuned_once_and_keeps_its_step():
    layers = ideal_schedule(pair(*[splitter()] * 40)).layers
    assert len({id(layer.tracks) for layer in layers}) == 1
    assert [layer.operations[0].step for layer in layers] == list(range(1, 41))
