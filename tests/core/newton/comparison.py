"""A compiled waveform, played both on the forward model and on Newton's equations.

`python -m tests.core.newton.comparison` prints the table of docs/explanations/accuracy.md.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

import numpy as np

from tests.core.newton.motion import REACH, Ions, Rest, strobe
from trapctl import Program, Setup, Waveform
from trapctl.compiler.pipeline import compile_for
from trapctl.compiler.rounding.ramps import round_ramp
from trapctl.evaluation.fidelity import infidelity
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.codes import Segment
from trapctl.model.assembly import assemble
from trapctl.model.modes import mode_map
from trapctl.model.playback import Playback
from trapctl.program.start import input_states
from trapctl.units import ANGULAR_HZ, ANGULAR_MHZ
from trapctl_sim import dry_run

LAG = 1 / ANGULAR_MHZ
"""The time constant of the reference filter."""
NUDGE = 0.02

_GAINS = np.random.default_rng(0).uniform(0.98, 1.02, 28)
_ELECTRODES = [f"{column}{k}" for column in "LCR" for k in range(8)] + ["OL0", "OL1", "OR0", "OR1"]
SETUPS = {
    "reference": {},
    "lopsided": {
        "stray": {"field_v_per_m": [30.0, 35.0, 20.0]},
        "channel": [{"electrodes": e, "gain": g} for e, g in zip(_ELECTRODES, _GAINS, strict=True)],
    },
}


@dataclass(frozen=True)
class Comparison:
    setup: Setup
    waveform: Waveform

    @cached_property
    def playback(self):
        return Playback(assemble(self.setup, self.waveform.program), self.waveform.codes.idle)

    @cached_property
    def ions(self):
        lab = self.playback.apparatus
        drive = lab.rf_amplitude, lab.rf_omega, self.setup.stray.field_v_per_m
        travels = any(layer.transports for layer in self.waveform.schedule.layers)
        masses, places = [one.mass for one in lab.isotopes], lab.places(lab.start)
        if len(lab.sites) < len(masses):
            places = self.playback.idle.positions.round(7)
        return Ions(lab.electrodes, places, masses, *drive, reach=2.5e-6 if travels else REACH)

    def volts(self, rows):
        gains = {channel.electrodes[0]: channel.gain for channel in self.setup.channels}
        names = self.playback.apparatus.electrodes.names
        return self.waveform.codes.volts(rows) * [gains.get(name, 1.0) for name in names]

    def rest(self, row):
        return Rest(self.ions, self.volts(row), self.patterns(self.waveform.schedule.start))

    def patterns(self, configuration):
        """The in-phase motion of each well along its direction."""
        ions, axes = np.eye(len(self.ions.masses)), self.playback.apparatus.ion_axes[:, 0]
        return [ions[list(group)].mean(axis=0)[:, None] * axes for group in configuration.groups]

    @property
    def strobe(self):
        """So many ticks make a whole number of RF periods."""
        return strobe(self.waveform.codes.tick, self.ions.period)

    @cached_property
    def rows(self):
        """The codes of every tick."""
        segments = self.waveform.codes.segments
        return np.vstack([np.broadcast_to(s.codes, (s.ticks, s.codes.shape[1])) for s in segments])

    @property
    def hold(self):
        """The row at which the ions exchange phonons."""
        return self.rows[len(self.rows) // 2]

    @property
    def first_ramp(self):
        """The rows from idle to the hold, until the filters have settled."""
        arrived = np.flatnonzero((self.rows[: len(self.rows) // 2] != self.hold).any(axis=1))[-1]
        return self.rows[: (arrived + 200) // self.strobe * self.strobe]

    def frequency_error(self, row):
        """The larger of the ions', in Hz."""
        model = np.sqrt(self.playback.settled(row).omega_squared)
        return np.abs(self.rest(row).omega - model).max() / ANGULAR_HZ

    def hopping_error(self):
        """As a share of κ, from the normal modes of the hold."""
        model = self.playback.settled(self.hold).coupling[0, 1]
        return abs(self.rest(self.hold).stiffness[0, 1] / model - 1)

    def played(self, rows, amplitudes, omega):
        """The rest in which `rows` end, and what they make of coherent `amplitudes` (B, M)."""
        idle, tick = self.waveform.codes.idle, self.waveform.codes.tick
        starts = self.rest(idle).states(amplitudes, omega)
        ions, ends = self.ions.play(starts, self.volts(idle), self.volts(rows), tick, LAG)
        return Rest(ions, self.volts(rows[-1]), self.patterns(self.waveform.schedule.end)), ends

    @property
    def whole_periods(self):
        """The rows, held until an RF period ends."""
        return np.vstack([self.rows, *[self.rows[-1:]] * (-len(self.rows) % self.strobe)])

    def phonons(self):
        """What the whole waveform leaves in each normal mode of ions that start at rest."""
        omega = np.array(self.waveform.schedule.start.well_omega)
        rest, ends = self.played(self.whole_periods, 0j * omega[None], omega)
        return np.abs(rest.normal_amplitudes(ends)[0]) ** 2

    def modes_error(self):
        """The largest error in Hz of all 3N normal modes while the ions idle."""
        idle = self.playback.idle
        model = np.linalg.eigvalsh(idle.joint_stiffness) ** 0.5
        return np.abs(np.sort(self.rest(self.rows[0]).all_omega) - model).max() / ANGULAR_HZ

    def newton_map(self, rows, omega_start, omega_end):
        modes = np.eye(len(omega_start))
        amplitudes = NUDGE * np.vstack([0 * modes[0], modes, 1j * modes])
        rest, ends = self.played(rows, amplitudes, omega_start)
        ends = rest.amplitudes(ends, omega_end)
        quadratures = np.hstack([ends.real, ends.imag])
        return AffineMap((quadratures[1:] - quadratures[0]).T / NUDGE, np.sqrt(2) * quadratures[0])

    def ramp_errors(self):
        """Of the first ramp: the error in phase (rad), the kick |α|, and the error in α."""
        omega = self.waveform.program.omega, np.sqrt(self.playback.settled(self.hold).omega_squared)
        model = self.playback.play(self.waveform.codes.idle, [Segment.ramp(self.first_ramp)])
        start = self.waveform.schedule.start
        u, _, alpha = (
            mode_map(model, start, start.with_omega((0, 1), omega[1])).block((0, 1)).ladder()
        )
        true_u, _, true_alpha = self.newton_map(self.first_ramp, *omega).ladder()
        errors = np.angle(np.diag(true_u) / np.diag(u)), true_alpha, true_alpha - alpha
        return tuple(np.abs(error).max() for error in errors)

    def error(self):
        """The error map of the whole waveform, from the small swings of Newton's equations."""
        schedule, rows = self.waveform.schedule, self.whole_periods
        played = self.newton_map(rows, schedule.omega_start, schedule.omega_end)
        extra = (len(rows) - len(self.rows)) * self.waveform.codes.tick
        target = AffineMap.rotation(schedule.omega_end * extra) @ schedule.target()
        return target.inverse() @ played

    def infidelity(self):
        return infidelity(_symplectic(self.error()), input_states(self.waveform.program)).value


def _symplectic(error):
    """Without the little that has leaked into the other modes, which an overlap cannot take."""
    defect = (error.inverse() @ error).matrix - np.eye(len(error.shift))
    return AffineMap(error.matrix - error.matrix @ defect / 2, error.shift)


@cache
def compared(setup_name, example="hom", dither=True):
    """Without `dither`, the rounding of a ramp leaves a kick to compare."""
    setup = Setup.from_dict(SETUPS[setup_name])
    program = Program.load(files("trapctl_cli") / "examples" / f"{example}.toml")
    rounding = round_ramp if dither else lambda *given: np.round(given[-1].codes).astype(int)
    waveform = compile_for(program, assemble(setup, program), rounding=rounding)
    return Comparison(setup, waveform)


def of(program, setup=None):
    setup = setup or Setup()
    return Comparison(setup, compile_for(program, assemble(setup, program)))


def off_null():
    """The reference waveform in a stray field that it does not know, 0.2 µm off the RF null."""
    setup = Setup.from_dict({"stray": {"field_v_per_m": [0.0, 40.0, 0.0]}})
    return Comparison(setup, compared("reference").waveform)


def main():
    print(f"off the null: frequency {off_null().frequency_error(off_null().hold):.1e} Hz")
    for name in SETUPS:
        both = compared(name)
        frequency = max(map(both.frequency_error, (both.waveform.codes.idle, both.hold)))
        print(f"{name}: frequency {frequency:.1e} Hz, hopping rate {both.hopping_error():.1e}")
        for dither in (True, False):
            phase, kick, error = compared(name, dither=dither).ramp_errors()
            print(f"  ramp, {dither=}: phase {phase:.1e} rad, kick {kick:.1e} ± {error:.1e}")
        for example in ("hom", "gkp_swap_kerr"):
            both = compared(name, example)
            model = dry_run(both.waveform, both.setup).harmonic_infidelity
            print(f"  {example}: model {model:.1e}, Newton {both.infidelity():.1e}", flush=True)


if __name__ == "__main__":
    main()
