"""`python -m tests.core.newton.transports [CHIP.gds]` checks transports against Newton's laws."""

import sys

import numpy as np

from tests.core.chains import chain, journey, pair, splitter
from tests.core.newton.comparison import of
from trapctl import Program, Setup

MERGE = {"gate": "merge", "ions": [0, 1]}
SPLIT = {"gate": "split", "ions": [0, 1], "z_um": [0, 43.8]}
IN_20_US = {"duration_us": 20}


def together_and_apart(*z_um):
    ions = [{"z_um": z, "frequency_mhz": mhz} for z, mhz in zip(z_um, (2.8, 2.4), strict=True)]
    return Program.from_dict({"ion": ions, "step": [MERGE, SPLIT | {"z_um": z_um}]})


def across():
    keys = chain([2.6], {"gate": "move", "ions": 0, "z_um": 120}, state={"gkp": 0}).to_dict()
    keys["ion"][0]["z_um"] = -120
    return Program.from_dict(keys)


def main(chip=None):
    setup = chip and Setup.from_dict({"trap": {"kind": "gds", "file": chip}})
    if chip:
        programs = across(), together_and_apart(-40, 120), together_and_apart(-80, 80)
    else:
        merge, split = MERGE | IN_20_US, SPLIT | IN_20_US
        close = splitter(distance_um=15)
        programs = journey(10), journey(4), journey(), pair(merge), pair(merge, split), pair(close)
    for program in programs:
        both = of(program, setup)
        codes, layers = both.waveform.codes, both.waveform.schedule.layers
        times = [
            t.profile.duration for one in layers for t in one.tracks if t.profile.kind == "path"
        ]
        regroups = program.steps[0].gate == "merge"
        print(
            f"{[step.gate for step in program.steps]}: {times[0] * 1e6:.1f} µs of "
            f"{codes.duration * 1e6:.1f}, {np.abs(codes.volts(codes.extremes)).max():.1f} V, "
            f"{both.phonons().max():.0e} phonons",
            "" if regroups else f"infidelity {both.infidelity():.0e}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
