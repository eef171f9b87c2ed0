"""The on-demand beamsplitter: two ions ramp into resonance, hold, and ramp back.

Up to final rotations, a two-mode unitary is a point on a sphere. The hold time sets its polar
angle 2θ. Its azimuth is the ions' relative phase when they meet, which a short wait before the
ramps sets. At the pole, which is the swap, the wait has no lever, and a detuning takes its place.
"""

from dataclasses import dataclass, replace
from math import atan, atan2, cos, pi, sin, sqrt
from typing import Self

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.planning.spectrum import Spectrum
from trapctl.compiler.recipes.recipe import Part
from trapctl.compiler.recipes.shapes import Shape, lone_map, within_period
from trapctl.compiler.routing import Gate
from trapctl.compiler.timing import Timing
from trapctl.errors import UnreachableError
from trapctl.gaussian.maps import AffineMap
from trapctl.program.steps import Beamsplitter, Swap
from trapctl.schedule.layers import Move
from trapctl.setup.trim import GateTrim
from trapctl.units import ANGULAR_HZ, ANGULAR_KHZ

_LONGEST_HOLD = 1.0
_CLOSE = 60 * ANGULAR_KHZ
_PARKING = 60 * ANGULAR_KHZ
"""Ions that idle closer than `_CLOSE` first move apart by this much each, to stop their hopping."""
_SIDEWAYS_SHARE = 0.05
"""The wait is preferred to a detuning or a nudge, wherever it has a lever."""
_NUDGE_FROM = 2e-4
_NO_LEVER = 1e-3
_GAINS = 0.2, 3.0
_TELLING_STEP = 1e-4
"""A smaller step of θ says little about the gain, since the other knobs turn too."""

Pair = tuple[float, float]


@dataclass(frozen=True)
class Exchange(Part):
    """A gate on two ions."""

    shape: Shape
    omega: Pair
    """Where the ions idle."""
    parked: Pair
    """Where they wait before and after the gate."""
    met: Pair
    """Where they hold."""
    kappa: float
    """The hopping rate, with its sign."""
    theta: float
    hold: float
    slack: float = 0.0
    """How much later the gate may come to end through tuning."""
    lead: float = 0.0
    """The wait before the ramps."""
    axis: complex = 1.0
    """e^(i × azimuth) when there is no wait."""
    nudge: float = 0.0
    """The relative phase that two small phase gates add in the middle of the hold."""
    nudge_shape: Shape | None = None
    gain: float = 1.0
    """dθ/d(hold) over κ/2. The beat between the ions moves it away from one."""
    last_step: float = 0.0
    """The change of θ that the last correction was to make."""

    @property
    def hold_start(self) -> float:
        return self.start + self.parking + self.lead + self.shape.duration

    @property
    def end(self) -> float:
        return self.hold_start + self.hold + self.shape.duration

    @property
    def reserve(self) -> float:
        return self.end - self.lead + self.slack

    def moves(self, finish: float) -> list[Move]:
        ramp, meeting = self.shape.ramp, self.hold_start
        moves = []
        for ion, idle, parked, met in zip(
            self.gate.ions, self.omega, self.parked, self.met, strict=True
        ):
            moves.append(Move(ion, meeting - self.shape.duration, ramp(parked, met)))
            moves.append(Move(ion, meeting + self.hold, ramp(met, parked)))
            if self.parking:
                moves.append(Move(ion, self.start, ramp(idle, parked)))
                moves.append(Move(ion, finish - self.parking, ramp(parked, idle)))
        if self.nudge and (shape := self.nudge_shape):
            middle = meeting + self.hold / 2 - shape.duration
            for ion, met, sign in zip(self.gate.ions, self.met, (1, -1), strict=True):
                moves += shape.pulse(ion, middle, met, sign * self.nudge / 2)
        return moves

    def corrected(self, achieved: AffineMap, target: AffineMap, retune: bool) -> tuple[Self, float]:
        (have, have_z), (want, want_z) = _bloch_vector(achieved), _bloch_vector(target)
        across = (want - have) / (self.axis * np.exp(1j * self._beat * self.lead))
        polar = (across.real * cos(2 * self.theta) - (want_z - have_z) * sin(2 * self.theta)) / 2
        # A detuning needs another row of codes, which is only as fine as the DAC. A nudge is not.
        nudges = bool(self.nudge_shape and (self.nudge or abs(across.imag) > _NUDGE_FROM))
        sideways = 2 * sin(self.theta) ** 2 if retune else sin(self.theta) * nudges
        levers = np.array([sin(2 * self.theta), _SIDEWAYS_SHARE * sideways])
        turn, tilt = across.imag * levers / (levers @ levers + _NO_LEVER**2)
        shift = _SIDEWAYS_SHARE * tilt
        half_detuning = shift * retune * abs(self.kappa) / 2
        gain = self.gain
        if abs(self.last_step) > max(abs(polar) * _GAINS[0], _TELLING_STEP):
            gain = float(np.clip(gain * (1 - polar / self.last_step), *_GAINS))
        better = replace(
            self,
            gain=gain,
            last_step=polar,
            hold=max(self.hold + 2 * polar / gain / abs(self.kappa), 0.0),
            lead=within_period(self.lead + turn / self._beat, 2 * pi / abs(self._beat)),
            met=(self.met[0] + half_detuning, self.met[1] - half_detuning),
            nudge=self.nudge + shift * (not retune),
        )
        return better, float(np.hypot(polar, levers @ [turn, tilt] / 2))

    def mode_mixing(self, side: int) -> Floats:
        """(2, 2): the ions' own modes, in those that hold their states before (0) or after (1)."""
        if not self.gate.normal_modes[side] or self.parking:
            return np.eye(2)
        idle_kappa = self.kappa * self.met[0] / sqrt(self.omega[0] * self.omega[1])
        angle = atan(idle_kappa / self._beat) / 2
        return np.array([[cos(angle), -sin(angle)], [sin(angle), cos(angle)]])

    def afresh(self) -> Self:
        return replace(self, last_step=0.0)

    @property
    def _beat(self) -> float:
        return self.parked[0] - self.parked[1]

    @property
    def parking(self) -> float:
        return 0.0 if self.parked == self.omega else self.shape.duration


def bare_exchange(gate: Gate, spectrum: Spectrum, gate_omega: float, pace: Timing) -> Exchange:
    """The paper's recipe: erf ramps, and a hold of 2θ/κ."""
    assert isinstance(gate.step, Beamsplitter | Swap)
    first, second = omega = _pair(*spectrum.omega[list(gate.ions)])
    kappa = float(spectrum.coupling[gate.ions]) / gate_omega
    if abs(kappa) * _LONGEST_HOLD < pi:
        raise UnreachableError(
            f"the modes of ions {gate.ions[0]} and {gate.ions[1]} hardly couple: "
            f"κ/2π = {abs(kappa) / ANGULAR_HZ:.2g} Hz. Bring them closer, or turn their directions."
        )
    ramp = gate.ramp or max(pace.default_ramp(end, gate_omega) for end in (first, second))
    theta = pi / 2 if isinstance(gate.step, Swap) else gate.step.theta_pi % 2 * pi
    shape, met = Shape(ramp, gate.step.sigma), (gate_omega, gate_omega)
    return Exchange(
        gate, pace.opening, shape, omega, omega, met, kappa, theta, 2 * theta / abs(kappa)
    )


def tunable(bare: Exchange, frames: Pair, trim: GateTrim | None) -> Part:
    """A first guess at the exact gate, for ions whose frames have turned by `frames`."""
    if not bare.gate.mixes:
        return Part(bare.gate, bare.start)
    (kept, crossed), _ = bare.gate.unitary or ()
    part = replace(bare, shape=Shape(bare.shape.duration), theta=atan2(abs(crossed), abs(kept)))
    first, second = bare.omega
    if abs(first - second) < _CLOSE:
        apart = np.copysign(_PARKING, first - second)
        part = replace(part, parked=_pair(first + apart, second - apart))
    advance = 0.0
    if trim is not None:
        order = 1 if trim.ions == bare.gate.ions else -1
        met = np.subtract(bare.met, trim.offsets[::order])
        part = replace(part, met=_pair(*met), kappa=bare.kappa * trim.hopping_ratio)
        advance = order * trim.phase_before

    # The ramps alone hop this long, so a smaller angle is reached from the far side of the swap.
    beat = part.parked[0] - part.parked[1]
    unavoidable = part.shape.duration + 4 / abs(beat)
    theta = part.theta if 2 * part.theta > abs(part.kappa) * unavoidable else pi - part.theta
    hold, period = 2 * theta / abs(part.kappa), 2 * pi / abs(beat)
    part = replace(part, theta=theta, hold=hold, slack=1.1 * period + 4 / abs(beat) + hold / 1000)

    axis = _meeting_axis(part) * np.exp(1j * advance)
    wanted = (
        np.conj(kept) * crossed * np.exp(1j * (frames[1] - frames[0])) * np.sign(pi / 2 - theta)
    )
    lead = float(np.angle(wanted / axis)) / beat if abs(wanted) > 1e-9 else 0.0
    return replace(part, axis=axis, lead=within_period(lead - 2 * period, period))


def _meeting_axis(part: Exchange) -> complex:
    """e^(i × azimuth) of the gate, from the phases that the ions have when they meet."""
    moves = [replace(m, ion=part.gate.ions.index(m.ion)) for m in part.moves(np.inf)]
    meeting = np.full(2, part.hold_start)
    first, second = np.diag(lone_map(np.array(part.omega), moves, 0 * meeting, meeting).ladder()[0])
    return complex(-1j * np.sign(part.kappa) * second / first)


def _bloch_vector(gate: AffineMap) -> tuple[complex, float]:
    """x + iy and z of the first row, which no final rotation changes."""
    kept, crossed = gate.ladder()[0][0]
    norm = abs(kept) ** 2 + abs(crossed) ** 2
    return 2 * np.conj(kept) * crossed / norm, (abs(kept) ** 2 - abs(crossed) ** 2) / norm


def _pair(first: float, second: float) -> Pair:
    return float(first), float(second)
