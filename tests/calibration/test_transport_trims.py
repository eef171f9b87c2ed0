"""Finding the motion that a transport leaves, however large, and whichever way the wells turn."""

import numpy as np
import pytest

from trapctl import Program, Setup
from trapctl.model.assembly import assemble
from trapctl.model.modes import mode_map
from trapctl.model.playback import Playback
from trapctl.model.trims import transports_in
from trapctl.waveform.origin import origin_of
from trapctl_calibration.fitting.kick_search import KickSearch
from trapctl_calibration.inference.posterior import Posterior
from trapctl_calibration.inference.unknowns import Unknowns
from trapctl_calibration.measuring.connection import LabConnection
from trapctl_calibration.measuring.session import CalibrationSession
from trapctl_calibration.measuring.transport_compiler import TransportCompiler
from trapctl_calibration.measuring.transport_trims import measure_transports
from trapctl_drivers.lab import IonLostError
from trapctl_sim import PracticeLab

PERFECT = dict.fromkeys(("gain_percent", "offset_mv", "rf_percent", "field_v_per_m"), 0)


def searched(alpha, thermal, rng):
    """Search for a kick `alpha` with the closed form as the lab. Give the search and its rounds."""
    search, rounds = KickSearch(), 0
    while trims := search.next_trims(6 * 2**rounds if rounds else 1):
        rounds, shots = rounds + 1, max(12, 48 // len(trims))
        for trim in trims:
            cold = np.exp(-(abs(alpha - trim) ** 2) / (1 + thermal)) / (1 + thermal)
            search.add(trim, rng.binomial(shots, 0.02 + 0.96 * cold) / shots, shots)
    return search, rounds


@pytest.mark.parametrize(
    ("phonons", "thermal", "most_rounds"), [(0, 0, 1), (2, 0, 4), (50, 1, 8), (800, 0, 11)]
)
def test_a_search_finds_a_kick_in_few_rounds(phonons, thermal, most_rounds):
    rng = np.random.default_rng(0)
    for alpha in np.sqrt(phonons) * np.exp(2j * np.pi * rng.random(5)):
        search, rounds = searched(alpha, thermal, rng)
        assert search.is_found
        assert abs(search.estimate - alpha) < 1.3
        assert rounds <= most_rounds


def test_a_search_ends_for_a_kick_that_is_out_of_reach():
    assert not searched(60, 0, np.random.default_rng(0))[0].is_found


def trimmed(program, mode, kick, shots=60_000):
    """Trim `program` in a lab that is its model, but for a `kick` of one mode."""

    class Kicking(PracticeLab):
        def _kicks(self, waveform):
            if kick == np.inf:
                raise IonLostError("the camera sees no ion.")
            kicks = super()._kicks(waveform)
            return kicks + kick * (np.arange(len(kicks)) == mode)

    setup = Setup(practice=PERFECT)
    nominal, origin = assemble(setup, program), origin_of(setup, program, trial=True)
    connection = LabConnection(Kicking(setup, program), program, nominal, origin, shots)
    session = CalibrationSession(connection, Posterior.prior(Unknowns(nominal)))
    records, warnings, _ = measure_transports(session, nominal, shots)
    assert connection.spent <= shots
    return [np.array(record.kicks) @ [1, 1j] for record in records], warnings


def program_of(ions, steps, wells=()):
    return Program.from_dict({"ion": ions, "step": steps, "well": list(wells)})


LONE = [{"z_um": 0, "frequency_mhz": 2.6}]
CRYSTAL = [{"ions": [0, 1], "z_um": 0, "frequency_mhz": 2.6}]
MIXED = [
    {"z_um": 0, "frequency_mhz": 2.8},
    {"z_um": 43.8, "frequency_mhz": 2.4, "species": "44Ca+"},
]
MOVE = program_of(LONE, [{"gate": "move", "ions": [0], "z_um": 35, "duration_us": 4}])
TURN = program_of([{}, {}], [{"gate": "rotate", "ions": [0, 1], "duration_us": 20}], CRYSTAL)
MERGE = program_of(MIXED, [{"gate": "merge", "ions": [0, 1], "duration_us": 20}])


@pytest.mark.parametrize(
    ("program", "mode", "kick"),
    [
        pytest.param(MOVE, 2, 0.3 - 0.2j, id="a small kick"),
        pytest.param(MOVE, 2, 7 + 6j, id="85 phonons", marks=pytest.mark.slow),
        pytest.param(TURN, 0, 1.5j, id="a rotation", marks=pytest.mark.slow),
        pytest.param(MERGE, 3, -2 + 1j, id="a merge of two species", marks=pytest.mark.slow),
    ],
)
def test_a_trim_is_the_kick_that_the_lab_adds_to_the_model(program, mode, kick):
    """The trim counts from the arrival, a little before the reading, so its phase has turned."""
    (kicks,), warnings = trimmed(program, mode, kick)
    assert not warnings
    assert np.abs(kicks) == pytest.approx(abs(kick) * (np.arange(len(kicks)) == mode), abs=0.08)


@pytest.mark.slow
def test_a_kick_is_trimmed_once_where_two_transports_overlap():
    """The two gates set out together, and their ions turn back at different times."""
    ions = [{"z_um": 43.8 * n, "frequency_mhz": f} for n, f in enumerate((2.8, 2.4, 2.7, 2.3))]
    gate = {"gate": "beamsplitter", "distance_um": 12.3, "compact": True, "ramp_us": 10.2}
    second = {"ions": [2, 3], "theta_pi": 0.3, "with_previous": True}
    program = program_of(ions, [gate | {"ions": [0, 1]}, gate | second])
    (_, *ways_back), warnings = trimmed(program, 11, 0.4, shots=200_000)
    assert not warnings
    assert np.abs(ways_back)[:, 11] == pytest.approx([0, 0.4], abs=0.08)


def test_a_transport_that_loses_the_ion_is_left_untrimmed_with_a_warning():
    kicks, (warning,) = trimmed(MOVE, 0, np.inf)
    assert not kicks
    assert "step 1 lost the ions twice" in warning


@pytest.mark.slow
def test_a_mode_that_no_trim_leaves_cold_is_named_and_left_alone():
    (kicks,), (warning,) = trimmed(MOVE, 1, 50, shots=900)
    assert "step 1 leaves ion 0's y mode excited whatever the trim" in warning
    assert abs(kicks[1]) < 1e-3


def test_the_way_back_from_a_fast_move_leaves_the_ion_calm_behind_slow_filters():
    """The move's own codes in reverse would leave it with over 100,000 phonons."""
    setup = Setup(dac={"filter": {"kind": "butterworth", "order": 3, "cutoff_mhz": 0.25}})
    apparatus = assemble(setup, MOVE)
    compiler = TransportCompiler(MOVE, apparatus)
    layer = compiler.layers()[0]
    back, segments = compiler.way_back(compiler.alone(layer, next(transports_in(layer))))
    first, far = segments[0].codes[0], apparatus.places(layer.end)
    played = Playback(apparatus, first, far).play(first, segments, far)
    assert played.intervals[-1].positions[-1, 0, 2] == pytest.approx(0, abs=0.1e-6)
    assert np.abs(mode_map(played, back.start, back.end).ladder()[2]).max() < 0.2


@pytest.mark.slow
def test_the_slow_way_through_a_half_turn_swaps_the_ions():
    ions = [{"z_um": 0, "frequency_mhz": 2.8}, {"z_um": 43.8, "frequency_mhz": 2.4}]
    steps = [{"gate": "merge", "ions": [0, 1]}, {"gate": "rotate", "ions": [0, 1]}]
    program = program_of(ions, steps)
    apparatus = assemble(Setup(), program)
    compiler, places = TransportCompiler(program, apparatus), apparatus.places(apparatus.start)
    for row in compiler.slow_path(compiler.layers()):
        places = apparatus.settled(apparatus.wiring.levels(row), places).positions
    assert places[0, 2] > places[1, 2]
