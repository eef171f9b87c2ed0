"""Keys and values, and the programs and setups that they lead to."""

import numpy as np
import pytest

from trapctl import InputError, Program, Setup
from trapctl_sim.sweeps.axes import Axis
from trapctl_sim.sweeps.grid import Grid

PROGRAM = Program.from_dict(
    {
        "ion": [{"z_um": 0, "frequency_mhz": 2.8}, {"z_um": 43.8, "frequency_mhz": 2.4}],
        "step": [
            {"gate": "swap", "ions": [0, 1]},
            {"gate": "wait", "duration_us": 5},
            {"gate": "phase", "ions": [0], "phi_pi": 0.5},
        ],
    }
)


def grid_of(vary, ideal=False):
    axes = tuple(Axis.of(key, values) for key, values in vary.items())
    return Grid(PROGRAM, Setup(), axes, ideal, "harmonic")


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ("2, 4,8.5", (2, 4, 8.5)),
        (".5,1.", (0.5, 1.0)),
        ("paper,tuned", ("paper", "tuned")),
        ("40Ca+,9Be+", ("40Ca+", "9Be+")),
        ("true,False", (True, False)),
        ("[0,1],[1,0]", ([0, 1], [1, 0])),
        ("{fock=1},{fock=2}", ({"fock": 1}, {"fock": 2})),
        ("-0.1:0.3:5", (-0.1, 0, 0.1, 0.2, 0.3)),
        ("1:1000:4:log", (1, 10, 100, 1000)),
        (np.arange(2), (0, 1)),
    ],
)
def test_values(given, values):
    assert Axis.of("method", given).values == values


def test_steps_count_from_1_and_ions_from_0():
    grid = grid_of({"step[3].phi_pi": "0.1,0.2", "program.ion.1.frequency_mhz": "2.3,2.2"})
    program = grid.program_at((1, 0))
    assert (program.steps[2].phi_pi, program.ions[1].frequency_mhz) == (0.2, 2.3)
    assert (program.steps[:2], program.ions[0]) == (PROGRAM.steps[:2], PROGRAM.ions[0])


def test_a_star_reaches_every_step_that_has_the_key():
    swap, wait, phase = grid_of({"step.*.ramp_us": [7]}).program_at((0,)).steps
    assert (swap.ramp_us, wait, phase.ramp_us) == (7, PROGRAM.steps[1], 7)


def test_keys_that_the_file_leaves_at_their_defaults():
    grid = grid_of(
        {"dac.filter.cutoff_mhz": [2], "stray.field_v_per_m.2": [5], "practice.seed": [3]}
    )
    setup = grid.setup_at((0, 0, 0))
    assert (setup.dac.filter.cutoff_mhz, setup.stray.field_v_per_m) == ((2,), (0, 5, 0))
    assert setup.practice.seed == 3


def test_the_compiler_does_not_see_the_keys_of_the_device():
    grid = grid_of({"device.rf.amplitude_v": "31,33", "rf.amplitude_v": "30,32", "dac.bits": "14"})
    assert (grid.setup_at((1, 0, 0)).rf.amplitude_v, grid.device_at((1, 0, 0)).rf.amplitude_v) == (
        30,
        33,
    )
    assert grid.device_at((1, 0, 0)).dac.bits == 14
    assert list(grid.families()) == [[(0, 0, 0), (1, 0, 0)], [(0, 1, 0), (1, 1, 0)]]


@pytest.mark.parametrize(
    ("vary", "complaint"),
    [
        ({}, "nothing is varied"),
        ({"steps.1.ramp_us": "1"}, "Did you mean 'step'"),
        ({"step.1.ramp": "1"}, "step.1.ramp: unknown key 'ramp'. Did you mean 'ramp_us'"),
        ({"theta_pi": "1"}, "as in step.1.theta_pi"),
        ({"step.0.ramp_us": "1"}, "no step 0. Give a number from 1 to 3"),
        ({"ion.2.z_um": "1"}, "no ion 2. Give a number from 0 to 1"),
        ({"channel.1.gain": "1"}, "no channel in the file"),
        ({"dac.bits.1": "1"}, "bits has no part"),
        ({"device.method": "paper"}, "unknown key 'method'"),
        ({"method": "best,worst"}, "no point of the sweep is valid: method"),
        ({"step.1.ramp_us": "1,nan"}, "finite"),
        ({"step.1.ramp_us": ""}, "at least one value"),
        ({"step.1.ramp_us": "1,1.0"}, "only once"),
        ({"step.1.ramp_us": "1:2"}, "FIRST:LAST:COUNT"),
        ({"step.1.ramp_us": "1:2:0.1"}, "FIRST:LAST:COUNT"),
        ({"step.1.ramp_us": "1:2:1000000000"}, "COUNT from 2"),
        ({"step.1.ramp_us": "0:2:3:log"}, "zero"),
        ({"step.1.ramp_us": "1", "step.*.ramp_us": "2"}, "vary the same key"),
        ({"step.1.ramp_us": "1:2:1000", "step.3.ramp_us": "1:2:1000"}, "1,000,000 points"),
    ],
)
def test_mistakes_are_refused_before_any_work(vary, complaint):
    with pytest.raises(InputError, match=complaint):
        grid_of(vary)


def test_an_ideal_run_has_no_setup_to_vary():
    with pytest.raises(InputError, match="an ideal run has no setup"):
        grid_of({"dac.bits": "14,16"}, ideal=True)
