"""A DAC's wrong levels and its glitches, played through Newton's equations."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest

from tests.core.newton.comparison import Comparison, compared
from trapctl import Setup
from trapctl.model.playback import Playback
from trapctl_sim import dry_run
from trapctl_sim.practice.truth import true_apparatus

PERFECT = dict.fromkeys(("gain_percent", "offset_mv", "rf_percent", "field_v_per_m"), 0)
LSB = 20 / 2**16


@dataclass(frozen=True)
class OnOneUnit(Comparison):
    """Newton's equations get each code's voltage from a table, as a meter would fill it."""

    @cached_property
    def playback(self):
        return Playback(true_apparatus(self.setup, self.waveform.program), self.waveform.codes.idle)

    @cached_property
    def units(self):
        return list(self.playback.apparatus.wiring.converters.values())

    @cached_property
    def table(self):
        codes = np.arange(-(2**15), 2**15)
        return np.transpose([(codes + unit.errors(codes)) * LSB for unit in self.units])

    def volts(self, rows):
        volts = self.table[rows.astype(int) + 2**15, np.arange(len(self.units))]
        if rows.ndim == 1:
            return volts
        # A glitch is a pulse that lasts for the tick after its step.
        steps = np.vstack([self.waveform.codes.idle, rows]).astype(int).T
        areas = [unit.glitches(own) for unit, own in zip(self.units, steps, strict=True)]
        return volts + np.transpose(areas) / self.waveform.codes.tick


def on_a_unit(**dac):
    """The gate as it is compiled for a linear DAC."""
    return OnOneUnit(Setup(dac=dac, practice=PERFECT), compared("reference").waveform)


def test_wrong_levels_detune_a_hold_and_kick_in_a_ramp_as_the_model_says():
    both = on_a_unit(dnl_lsb=0.5, inl_lsb=1)
    linear = compared("reference")
    detuning = both.rest(both.hold).omega - linear.rest(linear.hold).omega
    assert np.abs(detuning).max() > 2 * np.pi * 10
    assert both.frequency_error(both.hold) < 0.01
    phase_error, kick, kick_error = both.ramp_errors()
    assert phase_error < 1e-4
    assert kick > 0.03
    assert kick_error < 3e-4


def test_glitches_kick_in_a_ramp_as_the_model_says():
    _, kick, kick_error = on_a_unit(glitch_nv_s=0.05).ramp_errors()
    assert kick > 0.03
    assert kick_error < 0.01 * kick


@pytest.mark.slow
def test_a_whole_gate_on_wrong_levels_has_the_infidelity_of_its_dry_run():
    both = on_a_unit(dnl_lsb=0.5)
    model = dry_run(both.waveform, both.setup).infidelity
    assert model > 0.01
    assert both.infidelity() == pytest.approx(model, rel=0.01)
