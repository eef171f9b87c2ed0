"""A calibrated chip's errors are corrected as far as modest voltages can."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.calibration import EXAMPLES
from trapctl import Program, Setup, UnreachableError
from trapctl.compiler.pipeline import planned_layers
from trapctl.compiler.render import Renderer
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.model.assembly import assemble
from trapctl.model.modes import mode_map
from trapctl.setup.practice import Practice
from trapctl_sim.practice.truth import true_apparatus

PROGRAM = Program.load(EXAMPLES / "hom_merged.toml")
SETUP = Setup.load(EXAMPLES / "buildable.toml")


def known_chip(seed):
    """The example chip with hidden errors, all of which the compiler is told."""
    practice = Practice(seed=seed, curvature_v_per_mm2=0.3, misplacement_um=0.3)
    chip = true_apparatus(SETUP.model_copy(update={"practice": practice}), PROGRAM)
    return replace(chip, wiring=assemble(SETUP, PROGRAM).wiring)


def test_a_merge_does_not_buy_a_little_firmness_with_voltages_that_no_filter_passes():
    drawn = assemble(SETUP, PROGRAM)
    (layer,) = planned_layers(PROGRAM, drawn)
    assert Renderer(Sampler(drawn)).quick_margin(layer).is_kept


@pytest.mark.parametrize("seed", range(3))
def test_ions_idle_on_the_null_and_in_tune_though_not_every_tilt_can_be_undone(seed):
    chip, drawn = known_chip(seed), assemble(SETUP, PROGRAM)
    with pytest.raises(UnreachableError, match="cannot hold these ions"):
        Sampler(replace(chip, corrects_every_error=True)).hold(chip.start)
    volts = Sampler(chip).hold(chip.start)
    crystal = chip.settled(volts)
    assert crystal.positions == pytest.approx(chip.sites, abs=5e-9)
    assert np.sqrt(crystal.omega_squared) == pytest.approx(PROGRAM.omega, rel=1e-8)
    assert np.abs(crystal.local_modes.in_phase(0)[:, 1:]).max() < 0.1
    assert np.abs(volts - Sampler(drawn).hold(drawn.start)).max() < 2


@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3, 4))])
def test_a_merge_through_a_stray_field_leaves_every_mode_calm(seed):
    """The computing modes lie above the Nyquist frequency, and the DAC's images kick them."""
    chip = known_chip(seed)
    (layer,) = planned_layers(PROGRAM, chip)
    played = Renderer(Sampler(chip)).played(layer, rounded=False)
    kicks = np.abs(mode_map(played, layer.start, layer.end).ladder()[2])
    assert kicks[:2].max() < 0.03
    assert kicks.max() < 0.3
