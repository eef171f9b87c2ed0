"""The moves of one ion, and what they would do to it if it were alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import UnreachableError
from trapctl.gaussian.maps import AffineMap
from trapctl.ramps.invariant import confining, phase, transformation
from trapctl.ramps.profiles import ErfRamp, Profile, SmoothRamp
from trapctl.schedule.layers import Move
from trapctl.units import US

_DEEPEST_PULSE = 0.5
"""As a share of the ion's frequency."""


@dataclass(frozen=True)
class Shape:
    """Ramps of one length: the paper's erf profile if there is a `sigma`, else the smooth one."""

    duration: float
    sigma: float | None = None

    def ramp(self, omega_start: float, omega_end: float) -> Profile:
        return confining(lambda time: self.unchecked(omega_start, omega_end, time), self.duration)

    def pulse(self, ion: int, start: float, omega: float, phi: float) -> list[Move]:
        """A phase gate exp(−iφn): one ramp away from `omega`, and one back."""
        peak = _peak(self, omega, phi)
        there, back = self.ramp(omega, peak), self.ramp(peak, omega)
        return [Move(ion, start, there), Move(ion, start + self.duration, back)]

    def unchecked(self, omega_start: float, omega_end: float, duration: float) -> Profile:
        if self.sigma is None:
            return SmoothRamp(omega_start, omega_end, duration)
        return ErfRamp(omega_start, omega_end, duration, self.sigma)


@lru_cache(maxsize=4096)
def _peak(shape: Shape, omega: float, phi: float) -> float:
    """The frequency at which a pulse turns. Both of its ramps have the same Θ."""
    if abs(phi) > _DEEPEST_PULSE * omega * shape.duration:
        shortest = 1.01 * abs(phi) / (_DEEPEST_PULSE * omega)
        raise UnreachableError(
            f"a phase gate with ramps of {shape.duration / US:g} µs would change the frequency by "
            f"more than half. The shortest that works is {shortest / US:.3g} µs."
        )
    peak = omega + phi / shape.duration
    for _ in range(50):
        gained = -2 * (phase(shape.unchecked(omega, peak, shape.duration)) + omega * shape.duration)
        if abs(phi - gained) < 1e-10:
            break
        peak += (phi - gained) / shape.duration
    return peak


def lone_map(omega: Floats, moves: Iterable[Move], start: Floats, end: Floats) -> AffineMap:
    """What the moves between `start` and `end` (N,) do to uncoupled ions that begin at `omega`."""
    eta, zeta = np.ones(len(omega), complex), np.zeros(len(omega), complex)
    omega, now = omega.copy(), start.copy()
    for move in sorted(moves, key=lambda move: move.start):
        ion, profile = move.ion, move.profile
        if move.start >= end[ion]:
            continue
        if move.start >= start[ion]:
            turn = np.exp(-1j * omega[ion] * (move.start - now[ion]))
            u, v = turn * eta[ion], turn * zeta[ion]
            a, b = _coefficients(profile)
            eta[ion], zeta[ion], now[ion] = a * u + b * v.conj(), a * v + b * u.conj(), move.end
        omega[ion] = profile.omega_end
    turns = np.exp(-1j * omega * (end - now))
    return AffineMap.from_ladder(np.diag(turns * eta), np.diag(turns * zeta))


def _coefficients(profile: Profile) -> tuple[complex, complex]:
    """η and ζ. An erf ramp counts as meeting its boundary conditions, as it does in the paper."""
    if isinstance(profile, SmoothRamp | ErfRamp):
        return np.exp(1j * phase(profile)), 0.0
    exact = transformation(profile)
    return exact.eta, exact.zeta


def within_period(delay: float, period: float) -> float:
    """An equivalent delay between 0 and 1.1 periods. The overlap keeps a tuned one from jumping."""
    return delay if 0 <= delay <= 1.1 * period else (delay - period / 20) % period + period / 20
