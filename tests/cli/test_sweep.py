"""`trapctl sweep` and its picture."""

import os
import signal

import numpy as np
import psutil
import pytest

from tests.cli.processes import posix, running
from tests.drivers.remote.bench import eventually
from trapctl_plots import plot_sweep
from trapctl_sim import Sweep
from trapctl_sim.sweeps import hdf5
from trapctl_sim.sweeps.axes import Axis
from trapctl_sim.sweeps.results import Outcome


@pytest.fixture
def sweep(cli):
    cli("init", ".")

    def run(*options):
        return cli(
            "sweep", "hom.toml", "--ideal", "--workers", 1, "--vary", "method=paper", *options
        )

    return run


def test_json_plot_and_resuming(sweep, tmp_path):
    options = ("--vary", "step.1.ramp_us=0.01,4,8", "--plot", "s.png")
    result = sweep(*options, "--json").json
    assert (result["points"], result["failed"], result["resumed"]) == (3, 1, 0)
    too_short, paper, _ = result["results"]
    assert (too_short["infidelity"], "ramp" in too_short["error"]) == (None, True)
    assert paper["infidelity"] == pytest.approx(6.087e-5, rel=5e-3)
    assert result["lowest"]["point"] == {"method": "paper", "step.1.ramp_us": 4}
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")
    again = sweep(*options, "--show", "duration_us")
    lines = [line.split() for line in again.out.splitlines()]
    assert all(line in lines for line in (["resumed", "3"], ["paper", "4", "628.2"]))
    assert "failed at method = paper, step.1.ramp_us = 0.01: " in again.err


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--vary", "step.1.ramp_us"], "write KEY=VALUES"),
        (["--vary", "method=tuned"], "given twice"),
        (["--vary", "step.1.ramp=4"], "Did you mean 'ramp_us'"),
        (["--vary", "step.1.ramp_us=0.01,0.02"], "every point failed"),
        (["--plot", "s.bmp"], "End the name in"),
        (["-o", "s.png", "--plot", "s.png"], "two outputs have this name"),
        (["--show", "fidelity"], "no report has a number 'fidelity'"),
        (["--scheduler", "tcp://127.0.0.1:0"], "either a number of workers"),
    ],
)
def test_mistakes(sweep, options, complaint):
    outcome = sweep(*options)
    assert (outcome.status, outcome.out, complaint in outcome.err) == (2, "", True)


@posix
@pytest.mark.slow
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_a_sweep_that_is_stopped_keeps_its_points_and_leaves_no_worker(sweep, tmp_path, how):
    path = tmp_path / "sweep.h5"
    with running("sweep", "hom.toml", "--ideal", "--vary", "step.1.ramp_us=1:9:5000") as process:
        eventually(lambda: path.exists() and hdf5.read(path)[0].outcomes, patience=120)
        if how == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        _, err = process.communicate(timeout=60)  # the workers hold these pipes too
    if how == "ctrl-c":
        assert (process.returncode, err.count("\n"), "resume" in err) == (130, 1, True)
    kept, _ = hdf5.read(path)
    assert (0 < len(kept.outcomes) < 5000, kept.errors) == (True, {})


@posix
@pytest.mark.slow
def test_ctrl_c_while_the_workers_start_shows_no_traceback(sweep):
    options = "--ideal", "--workers", "2", "--vary", "step.1.ramp_us=1:9:5000"
    with running("sweep", "hom.toml", *options) as process:
        # Two workers, and the process that tracks their semaphores.
        eventually(lambda: len(psutil.Process(process.pid).children()) == 3, patience=60)
        os.killpg(process.pid, signal.SIGINT)
        _, err = process.communicate(timeout=60)
    assert (process.returncode, err.count("\n")) == (130, 1)


def made_up(*shape):
    """Its infidelity spells the index in decimal digits, plus 1. The first point failed."""
    keys = ("dac.bits", "rf.amplitude_v", "dac.span_v")
    axes = tuple(Axis.of(key, range(size)) for key, size in zip(keys, shape, strict=False))
    outcomes = {
        index: Outcome(f'{{"infidelity": {int("".join(map(str, index))) + 1}}}')
        for index in np.ndindex(shape)
    }
    return Sweep(axes, outcomes | {(0,) * len(shape): Outcome(error="no")})


def test_curves_run_along_the_longest_axis_and_take_the_lowest_over_a_third():
    figure = plot_sweep(made_up(3, 4, 2), ["infidelity"])
    (panel,) = figure.axes
    curves = {line.get_label(): line.get_ydata().tolist() for line in panel.lines[:6:2]}
    assert (panel.get_xlabel(), curves["0"]) == ("rf.amplitude_v", [2, 11, 21, 31])
    assert curves["2"] == [201, 211, 221, 231]
    assert figure.get_suptitle() == "The lowest over dac.span_v"


def test_two_long_axes_make_a_map_with_its_failures_marked():
    panel = plot_sweep(made_up(8, 7), ["infidelity"]).axes[0]
    assert (panel.get_xlabel(), panel.images[0].get_array()[2, 5]) == ("dac.bits", 53)
    assert panel.lines[0].get_xydata().tolist() == [[0, 0]]
