"""An oscilloscope on the electrodes of a practice lab."""

from pathlib import Path

import numpy as np

from trapctl import Setup, Waveform
from trapctl.files.atomic import write_text
from trapctl.model.electronics import Electronics
from trapctl.setup.practice import Practice
from trapctl.units import NS
from trapctl_sim.practice.truth import draw_truth

_PROBES = 3
"""A scope has four inputs, of which the last takes the trigger."""
_INTERVAL = 20 * NS
"""About the time between two samples."""
_NOISE_VOLTS = 1e-3
"""The rms noise of a sample, as a scope of 8 bits gives it with 64 averages at 0.2 V a division."""
_TRIGGER_VOLTS = 3.3
_BEFORE_TRIGGER = 50
"""So many samples are recorded before the waveform starts."""


def record_traces(waveform: Waveform, setup: Setup, folder: str | Path) -> list[Path]:
    """Save what a scope would show on each electrode of a practice lab, as Keysight's scopes do.

    Each file has three electrodes and the trigger, and is named after them.

    Args:
        waveform: What the DACs play, such as a `step_waveform`.
        setup: The lab, with the hidden errors of its `[practice]` table.
        folder: Where to put the files. It is made if need be.
    """
    practice, codes = setup.practice or Practice(), waveform.codes
    wiring = draw_truth(setup, waveform.program, practice).start.wiring
    electronics = Electronics(wiring, max(round(wiring.tick / _INTERVAL), 1))
    rows = [np.broadcast_to(one.codes, (one.ticks, len(codes.idle))) for one in codes.segments]
    # The two slices of a step have its mean voltage as their mean.
    slices = electronics.played(codes.idle, np.concatenate(rows))
    volts = np.pad((slices[::2] + slices[1::2]) / 2, ((_BEFORE_TRIGGER, 0), (0, 0)), "edge")
    times = (np.arange(len(volts)) - _BEFORE_TRIGGER + 0.5) * electronics.step
    rng, moving = np.random.default_rng(practice.seed), np.flatnonzero(~wiring.static)

    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = []
    for probed in np.split(moving, range(_PROBES, len(moving), _PROBES)):
        traces = np.column_stack([volts[:, probed], _TRIGGER_VOLTS * (times > 0)])
        traces += _NOISE_VOLTS * rng.standard_normal(traces.shape)
        inputs = range(1, traces.shape[1] + 1)
        lines = [",".join(["x-axis", *map(str, inputs)]), "second" + ",Volt" * len(inputs)]
        lines += [",".join(f"{x:+.6E}" for x in row) for row in np.c_[times, traces].tolist()]
        paths.append(Path(folder) / "+".join([*(wiring.names[c] for c in probed), "trigger.csv"]))
        write_text(paths[-1], "\n".join(lines) + "\n")
    return paths
