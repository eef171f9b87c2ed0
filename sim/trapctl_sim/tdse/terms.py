"""The cubic and quartic terms that each ion meets in the course of a run."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.hamiltonian import Hamiltonian, Interval
from trapctl.model.apparatus import Apparatus
from trapctl.trap.anharmonic import find_anharmonicity
from trapctl.trap.crystal import find_crystal

_BATCH_IONS = 1024


@dataclass(frozen=True, eq=False)
class WeakTerms:
    """H/m gains g₃X³/6 + g₄X⁴/24 for each ion, with X measured from its equilibrium of the moment.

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


def played_terms(hamiltonian: Hamiltonian, apparatus: Apparatus, stride: int = 2) -> WeakTerms:
    """The terms that the played voltages make, found in every `stride`-th group of a ramp."""
    rows: dict[bytes, int] = {}

    @cache
    def knots(interval: Interval) -> tuple[Floats, list[int]]:
        """Times into the interval, and the numbers of their rows of voltages."""
        if interval.volts is None:
            raise ValueError("an ideal run has no voltages, and so no anharmonicity")
        lengths = interval.durations.sum(axis=1)
        if interval.is_steady:
            times, groups = np.append(0.0, lengths), np.zeros(2, int)
        else:
            groups = np.arange(min(stride, len(lengths)) // 2, len(lengths), stride)
            times = (lengths.cumsum() - lengths / 2)[groups]
        return times, [rows.setdefault(row.tobytes(), len(rows)) for row in interval.volts[groups]]

    into, numbers = zip(*map(knots, hamiltonian.intervals), strict=True)
    times = np.concatenate([t + opens for t, opens in zip(into, hamiltonian.edges, strict=False)])
    volts, order = np.array([np.frombuffer(row) for row in rows]), np.concatenate(numbers)
    trap, batch = apparatus.centred(volts[0]), max(1, _BATCH_IONS // len(apparatus.sites))
    found = [
        find_anharmonicity(find_crystal(trap, volts[first : first + batch]))
        for first in range(0, len(volts), batch)
    ]
    return WeakTerms(
        np.maximum.accumulate(times),
        np.concatenate([part.cubic for part in found])[order],
        np.concatenate([part.quartic for part in found])[order],
    )


def exchange_angle(interval: Interval) -> float:
    """The largest κt of two ions near resonance: it sets how fast the terms' average changes."""
    squares, coupling = interval.omega_squared[0, 0], np.abs(interval.coupling[0])
    resonant = np.abs(squares[:, None] - squares) < 10 * coupling
    return float((coupling * resonant / np.sqrt(squares)).max() * interval.duration)
