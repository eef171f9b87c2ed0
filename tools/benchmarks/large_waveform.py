"""A waveform of any size, for the upload benchmarks."""

from collections.abc import Sequence

import numpy as np

from trapctl import Ion, Program, Setup, Waveform
from trapctl.hardware.codes import CODE, Codes, Segment
from trapctl.schedule.layers import Layer, Schedule


def large_waveform(setup: Setup, electrodes: Sequence[str], rows: int) -> Waveform:
    """One ramp of faint noise, in which nothing repeats, and which ends where it starts."""
    wiring = setup.wiring(electrodes)
    ramp = np.random.default_rng(0).integers(-100, 100, (rows, len(wiring.lines)), CODE)
    ramp[-1] = ramp[0]
    codes = Codes(wiring.tick, wiring.outputs, (Segment.ramp(ramp),))
    program = Program(ions=(Ion(z_um=0, frequency_mhz=2.8),))
    omega = tuple(program.omega.tolist())
    schedule = Schedule((Layer(codes.duration, omega, omega, (), (), (0.0,)),))
    return Waveform(codes, program, schedule, setup.fingerprint)
