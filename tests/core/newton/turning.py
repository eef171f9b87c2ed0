"""`python -m tests.core.newton.turning SHARED/data` checks junctions against Newton's laws."""

import sys
from copy import copy
from functools import cached_property
from pathlib import Path

import numpy as np

from tests.core.newton.comparison import Comparison
from tests.core.newton.motion import Ions
from trapctl import Program, Setup, compile_program
from trapctl_sim import dry_run

SLOWER_RF = {"frequency_mhz": 50, "amplitude_v": 16}
"""For ²⁴Mg⁺ in the reference trap. One period lasts a tick, as `IonsOffTheNull` needs."""


class IonsOffTheNull(Ions):
    """Ions whose micromotion is a good part of the region in which the potentials are fitted.

    Their offsets count from where the RF drive has pushed them at its phase zero, so that a search
    for their rest starts near it. The steps must last whole RF periods.
    """

    @property
    def _driven(self):
        pushed = -self.rf_volts * self._per_volt[-1, ..., 0] / self.rf_omega**2
        return np.array([pushed, 0 * pushed])

    def step(self, states, start, duration, volts):
        return super().step(states + self._driven, start, duration, volts) - self._driven

    def following(self, states):
        moved, states = super().following(states)
        return moved, states + self._driven - moved._driven


class TurningComparison(Comparison):
    """The computing mode of each well lies along its frame, wherever that points."""

    def patterns(self, configuration):
        ions, axes = np.eye(len(self.ions.masses)), configuration.ion_frames[:, 0]
        return [ions[list(group)].mean(axis=0)[:, None] * axes for group in configuration.groups]

    @cached_property
    def ions(self):
        ions = copy(super().ions)
        if np.isclose(self.waveform.codes.tick, ions.period, rtol=1e-9, atol=0):
            ions.__class__ = IonsOffTheNull
        return ions


def compared(program, setup):
    setup = Setup.from_dict(setup)
    return TurningComparison(setup, compile_program(Program.from_dict(program), setup))


def crystal(species, mhz, *steps, z_um=0, state=None):
    well = {"ions": list(range(len(species))), "z_um": z_um, "frequency_mhz": mhz}
    well["state"] = state or {"fock": 1}
    return {"ion": [{"species": one} for one in species], "well": [well], "step": steps}


def lone(mhz, start_um, **move):
    ion = {"z_um": start_um, "frequency_mhz": mhz, "state": {"gkp": 0}}
    return {"ion": [ion], "step": [{"gate": "move", "ions": 0, **move}]}


def cases(data):
    chip = {"trap": {"kind": "gds", "file": str(data / "innsbruck_gds/fivewire_A_50um.gds")}}
    junction = {
        "trap": {"kind": "gds", "file": str(data / "innsbruck_gds/spline_junction_A_50um.gds")},
        "rf": {"frequency_mhz": 50, "amplitude_v": 60},
    }
    turn, pair = {"gate": "rotate", "ions": 0}, ["40Ca+"] * 2
    return {
        "pair": (crystal(pair, 2.6, turn | {"duration_us": 20}), {}),
        "pair, five wires": (crystal(pair, 2.6, turn | {"duration_us": 20}), chip),
        "three": (crystal(["40Ca+"] * 3, 2.6, turn), {}),
        "mixed": (crystal(["9Be+", "24Mg+"], 8.0, turn), {"rf": SLOWER_RF}),
        "straight": (lone(7.5, -200, z_um=200, duration_us=50), junction),
        "corner": (lone(7.5, -200, x_um=200, z_um=0, duration_us=50), junction),
    }


def main(data, *names):
    for name, (program, setup) in cases(Path(data)).items():
        if names and name not in names:
            continue
        both = compared(program, setup)
        (path,) = (path for _, path in both.waveform.schedule.layers[0].paths())
        codes, report = both.waveform.codes, dry_run(both.waveform, both.setup)
        print(
            f"{name}: {path.duration * 1e6:.1f} µs, "
            f"{np.abs(codes.volts(codes.extremes)).max():.1f} V, "
            f"dry-run {report.infidelity:.1e}, harmonic {report.harmonic_infidelity:.1e};",
            f"Newton: {both.phonons().max():.0e} phonons, infidelity {both.infidelity():.0e}, "
            f"phase {np.angle(both.error().ladder()[0][0, 0]):.1e}",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
