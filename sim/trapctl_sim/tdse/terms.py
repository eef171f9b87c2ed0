"""The cubic and quartic terms that each ion meets in the course of a run."""

from dataclasses import dataclass
from functools import cache
from math import ceil

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.interval import Interval
from trapctl.model.apparatus import Apparatus
from trapctl.model.modes import computing_groups
from trapctl.schedule.wells import Configuration
from trapctl.trap.anharmonic import find_anharmonicity
from trapctl.trap.crystal import crystal_at

_BATCH_IONS = 256
_SLICES_A_GROUP = 10
"""Where ions travel, each slice is a group of its own. So many of those count as one."""


@dataclass(frozen=True, eq=False)
class WeakTerms:
    """H/m gains g₃X³/6 + g₄X⁴/24 for each mode, with X measured from its classical path.

    The coefficients (T, N) are known at `times` (T,), and are linear in between.
    """

    times: Floats
    cubic: Floats
    quartic: Floats

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """g₃ and g₄ (..., N) at `times` (...)."""
        place = np.interp(times, self.times, np.arange(len(self.times)))
        before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
        share = (place - before)[..., None]
        return (
            self.cubic[before] * (1 - share) + self.cubic[after] * share,
            self.quartic[before] * (1 - share) + self.quartic[after] * share,
        )


def played_terms(
    hamiltonian: Hamiltonian, apparatus: Apparatus, start: Configuration, stride: int = 2
) -> WeakTerms:
    """The terms of the computing modes of `start`, when `apparatus` gives `hamiltonian`.

    They are found in every `stride`-th group of a ramp. The ions of a mode count as one particle.
    """
    rows: dict[bytes, int] = {}

    @cache
    def knots(interval: Interval) -> tuple[Floats, list[int]]:
        """Times into the interval, and the numbers of their rows of voltages and positions."""
        if interval.volts is None or interval.positions is None:
            raise ValueError("an ideal run has no voltages, and so no anharmonicity")
        lengths = interval.durations.sum(axis=1)
        if interval.is_steady:
            times, groups = np.append(0.0, lengths), np.zeros(2, int)
        else:
            step = stride * ceil(_SLICES_A_GROUP / interval.durations.shape[1])
            groups = np.arange(min(step, len(lengths)) // 2, len(lengths), step)
            times = (lengths.cumsum() - lengths / 2)[groups]
        states = np.c_[interval.volts[groups], interval.positions[groups].reshape(len(groups), -1)]
        return times, [rows.setdefault(row.tobytes(), len(rows)) for row in states]

    into, numbers = zip(*map(knots, hamiltonian.intervals), strict=True)
    times = np.concatenate([t + opens for t, opens in zip(into, hamiltonian.edges, strict=False)])
    states, order = np.array([np.frombuffer(row) for row in rows]), np.concatenate(numbers)
    batches = np.array_split(states, ceil(len(states) / max(1, _BATCH_IONS // len(start.omega))))
    cubic, quartic = np.concatenate([_terms(apparatus, start, batch) for batch in batches], axis=1)
    return WeakTerms(np.maximum.accumulate(times), cubic[order], quartic[order])


def _terms(apparatus: Apparatus, start: Configuration, states: Floats) -> Floats:
    """g₃ and g₄ (2, T, M) for mass-weighted X, from rows (T, C + 3N) of voltages and positions."""
    volts, flat = np.hsplit(states, [len(apparatus.wiring.lines)])
    positions, groups = flat.reshape(len(flat), -1, 3), computing_groups(start)
    centres = np.stack([positions[:, group].mean(axis=1) for group in groups], axis=1)
    trap = apparatus.lumped_trap(groups, centres)
    found = find_anharmonicity(crystal_at(trap, trap.potential(volts), np.zeros_like(centres)))
    heavier = trap.masses / apparatus.isotopes[0].mass
    return np.nan_to_num([found.cubic / np.sqrt(heavier), found.quartic / heavier])


def exchange_angle(interval: Interval) -> float:
    """The largest κt of two ions near resonance: it sets how fast the terms' average changes."""
    squares, coupling = interval.omega_squared[0, 0], np.abs(interval.coupling[0])
    resonant = np.abs(squares[:, None] - squares) < 10 * coupling
    return float((coupling * resonant / np.sqrt(squares)).max() * interval.duration)
