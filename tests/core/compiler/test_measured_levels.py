"""Compiling for DACs whose every level has been measured."""

import numpy as np
import pytest

from trapctl import Setup, compile_program
from trapctl.model.assembly import assemble
from trapctl_sim import dry_run
from trapctl_sim.paper import HOM

CODES = np.arange(-(2**15), 2**15)
LSB = 20 / 2**16


def ladder_errors(rng):
    """Each bit has a weight of its own, and the worst step is off by half a code."""
    errors = ((CODES[:, None] + 2**15 >> np.arange(16)) & 1) @ rng.normal(size=16)
    return errors * 0.5 / np.abs(np.diff(errors)).max()


def patternless_errors(rng):
    return rng.uniform(-0.25, 0.25, len(CODES))


def measured_lab(folder, errors, seed, sheets=28):
    rng = np.random.default_rng(seed)
    for sheet in range(sheets):
        rows = map("{},{:.10f}".format, CODES.tolist(), ((CODES + errors(rng)) * LSB).tolist())
        (folder / f"{sheet}.csv").write_text("\n".join(["code,voltage (V)", *rows]))
    names = assemble(Setup(), HOM.program("tuned")).wiring.names
    channels = [{"electrodes": e, "levels": f"{i % sheets}.csv"} for i, e in enumerate(names)]
    return Setup.from_dict({"channel": channels}, folder)


@pytest.mark.parametrize(
    ("errors", "seed"),
    [
        (ladder_errors, 0),
        *(pytest.param(ladder_errors, seed, marks=pytest.mark.slow) for seed in (1, 2, 3)),
        *(pytest.param(patternless_errors, seed, marks=pytest.mark.slow) for seed in (0, 1)),
    ],
)
def test_measured_levels_bring_the_gate_back(tmp_path, errors, seed):
    lab, program = measured_lab(tmp_path, errors, seed), HOM.program("tuned")
    assert dry_run(compile_program(program), lab).infidelity > 0.01
    assert dry_run(program, lab).infidelity < 1e-6
