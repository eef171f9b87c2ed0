"""Choosing frequencies that keep clear of those in use."""

from dataclasses import dataclass
from functools import cached_property
from math import pi

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.timing import Timing
from trapctl.schedule.crosstalk import RESONANT, landau_zener
from trapctl.units import ANGULAR_KHZ, US

_GATE_STEP = 20 * ANGULAR_KHZ
_FARTHEST_SHIFT = 0.15
"""As a share of the mean frequency."""
_GATE_SHIFTS = np.array([0, *(sign * k for k in range(1, 11) for sign in (-1, 1))])
_SHIFT_COST = 1e-7
"""The crosstalk that makes one step away from the mean frequency worth its while."""
_LONGEST_PULSE_RAMP = 50 * US
_DEEPEST_DIP = 0.08


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Modes at frequencies `omega` (M,), with couplings c_jk (M, M)."""

    omega: Floats
    coupling: Floats

    @cached_property
    def hopping(self) -> Floats:
        """|κ_jk| (M, M)."""
        return np.asarray(np.abs(self.coupling) / np.sqrt(np.outer(self.omega, self.omega)))

    @cached_property
    def gaps(self) -> Floats:
        return np.asarray(np.abs(self.omega[:, None] - self.omega))

    @property
    def mixing(self) -> Floats:
        """(M, M): about the share of its amplitude that one mode passes to another, at most 1."""
        return self.hopping / (self.gaps + self.hopping + 1.0)

    def tuned(self, modes: tuple[int, ...], omega: float) -> "Spectrum":
        """The same, with some `modes` at another frequency `omega`."""
        moved = self.omega.copy()
        moved[list(modes)] = omega
        return Spectrum(moved, self.coupling)

    def gate_omegas(self, pair: tuple[int, ...], timing: Timing) -> list[float]:
        """Where the modes of `pair` could meet, by the chance that a phonon strays, least first.

        In the hold that chance is (κ/Δω)² for each other mode. A ramp of `timing` that crosses a
        mode adds the Landau-Zener chance, once on the way there and once on the way back.
        """
        mean, others = self.omega[list(pair)].mean(), np.delete(self.omega, pair)
        shifts = _GATE_SHIFTS[np.abs(_GATE_SHIFTS) * _GATE_STEP <= _FARTHEST_SHIFT * mean]
        candidates, costs = mean + _GATE_STEP * shifts, _SHIFT_COST * shifts**2
        gaps = candidates[:, None] - others
        ramps = [max(timing.default_ramp(self.omega[m], one) for m in pair) for one in candidates]
        for mode in pair:
            rates = np.delete(self.hopping[mode], pair)
            costs += np.maximum(np.abs(gaps), self.hopping[pair] + 1.0) ** -2.0 @ rates**2
            crossed = gaps * (self.omega[mode] - others) < 0
            sweeps = (np.abs(candidates - self.omega[mode]) + 1.0) / ramps
            costs += 2 * (crossed * landau_zener(rates, sweeps[:, None])).sum(axis=1)
        return list(map(float, candidates[np.argsort(costs, kind="stable")]))

    def pulse_ramp(self, mode: int, reach: float) -> float:
        """The ramp time at which a π pulse on `mode` covers `reach` of the way to a neighbour."""
        near = (self.hopping[mode] > self.hopping[mode].max() / 10) & (self.gaps[mode] > RESONANT)
        clear = min(pi / (reach * self.gaps[mode, near].min(initial=np.inf)), _LONGEST_PULSE_RAMP)
        return float(max(clear, pi / (_DEEPEST_DIP * self.omega[mode])))

    def clear_side(self, modes: tuple[int, ...], ramp: float) -> int:
        """+1 if a π pulse on `modes`, with ramps that last `ramp`, is clearer going up; else −1."""
        first, depth = modes[0], pi / ramp
        others = self.gaps[first] > RESONANT
        rates = np.square(self.hopping[list(modes)][:, others]).sum(axis=0)
        middles = self.omega[first] + np.array([[-0.5], [0.5]]) * depth
        distances = np.maximum(np.abs(middles - self.omega[others]) - depth / 2, depth / 10)
        down, up = distances**-2.0 @ rates
        return 1 if up < 0.99 * down else -1

    def quiet_duration(self, candidates: Floats, phases: Floats) -> float:
        """The first of `candidates` at which the beats between ions are back at their start.

        Meanwhile phase gates turn the modes by `phases` (M,) more.
        """
        first, second = np.nonzero(np.triu(self.gaps > RESONANT))
        weights = np.square(self.hopping[first, second] / self.gaps[first, second])
        strongest = np.argsort(-weights)[: 4 * len(self.omega)]
        turns = np.outer(candidates, self.omega) + phases
        beats = turns[:, first[strongest]] - turns[:, second[strongest]]
        left = (1 - np.cos(beats)) @ weights[strongest]
        return float(candidates[np.argmax(left <= left.min() + 1e-6 * weights.sum())])
