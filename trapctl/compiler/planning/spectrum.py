"""Choosing frequencies that keep clear of those in use."""

from dataclasses import dataclass
from functools import cached_property
from math import pi

import numpy as np

from trapctl.arrays import Floats
from trapctl.units import ANGULAR_KHZ, US

_GATE_STEP = 20 * ANGULAR_KHZ
_GATE_SHIFTS = np.array([0, *(sign * k for k in range(1, 11) for sign in (-1, 1))])
_SHIFT_COST = 1e-7
"""The crosstalk that makes one step away from the mean frequency worth its while."""
RESONANT = 5 * ANGULAR_KHZ
"""No pulse or ramp can keep clear of a mode this near, so it is not tried."""
_LONGEST_PULSE_RAMP = 50 * US
_DEEPEST_DIP = 0.08


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Ions at frequencies `omega` (N,), with couplings c_jk (N, N)."""

    omega: Floats
    coupling: Floats

    @cached_property
    def hopping(self) -> Floats:
        """|κ_jk| (N, N)."""
        return np.asarray(np.abs(self.coupling) / np.sqrt(np.outer(self.omega, self.omega)))

    @cached_property
    def gaps(self) -> Floats:
        return np.asarray(np.abs(self.omega[:, None] - self.omega))

    def tuned(self, ions: tuple[int, ...], omega: float) -> "Spectrum":
        """The same, with some ions at another frequency."""
        moved = self.omega.copy()
        moved[list(ions)] = omega
        return Spectrum(moved, self.coupling)

    def gate_omega(self, pair: tuple[int, ...]) -> float:
        """Where two ions had best meet: near their mean, but clear of every other ion."""
        candidates = self.omega[list(pair)].mean() + _GATE_STEP * _GATE_SHIFTS
        rates = np.square(np.delete(self.hopping[list(pair)], pair, axis=1)).sum(axis=0)
        gaps = np.abs(candidates[:, None] - np.delete(self.omega, pair))
        crosstalk = np.maximum(gaps, self.hopping[pair] + 1.0) ** -2.0 @ rates
        return float(candidates[np.argmin(crosstalk + _SHIFT_COST * _GATE_SHIFTS**2)])

    def pulse_ramp(self, ion: int, reach: float) -> float:
        """The ramp time at which a π pulse covers `reach` of the way to a neighbour's frequency."""
        near = (self.hopping[ion] > self.hopping[ion].max() / 10) & (self.gaps[ion] > RESONANT)
        clear = min(pi / (reach * self.gaps[ion, near].min(initial=np.inf)), _LONGEST_PULSE_RAMP)
        return float(max(clear, pi / (_DEEPEST_DIP * self.omega[ion])))

    def clear_side(self, ions: tuple[int, ...], ramp: float) -> int:
        """+1 if a π pulse stays farther from the other ions by going up than down, else −1."""
        first, depth = ions[0], pi / ramp
        others = self.gaps[first] > RESONANT
        rates = np.square(self.hopping[list(ions)][:, others]).sum(axis=0)
        middles = self.omega[first] + np.array([[-0.5], [0.5]]) * depth
        distances = np.maximum(np.abs(middles - self.omega[others]) - depth / 2, depth / 10)
        down, up = distances**-2.0 @ rates
        return 1 if up < 0.99 * down else -1

    def quiet_duration(self, candidates: Floats, phases: Floats) -> float:
        """The first of `candidates` at which the beats between ions are back at their start.

        Meanwhile phase gates turn the ions by `phases` (N,) more.
        """
        first, second = np.nonzero(np.triu(self.gaps > RESONANT))
        weights = np.square(self.hopping[first, second] / self.gaps[first, second])
        strongest = np.argsort(-weights)[: 4 * len(self.omega)]
        turns = np.outer(candidates, self.omega) + phases
        beats = turns[:, first[strongest]] - turns[:, second[strongest]]
        left = (1 - np.cos(beats)) @ weights[strongest]
        return float(candidates[np.argmax(left <= left.min() + 1e-6 * weights.sum())])
