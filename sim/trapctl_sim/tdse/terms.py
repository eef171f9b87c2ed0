"""The cubic and quartic terms that each ion meets in the course of a run."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from trapctl.arrays import Floats
from trapctl.dynamics.hamiltonian import Hamiltonian, Stretch
from trapctl.setup.apparatus import Apparatus
from trapctl.trap.anharmonic import find_anharmonicity
from trapctl.trap.wells import find_wells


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
    trap = apparatus.centred(_volts(hamiltonian.stretches[0])[0])

    @cache
    def within(stretch: Stretch) -> WeakTerms:
        lengths = stretch.durations.sum(axis=1)
        groups = np.arange(min(stride, len(lengths)) // 2, len(lengths), stride)
        found = find_anharmonicity(find_wells(trap, _volts(stretch)[groups]))
        if stretch.is_steady:
            return WeakTerms(np.append(0.0, lengths), found.cubic[[0, 0]], found.quartic[[0, 0]])
        return WeakTerms((lengths.cumsum() - lengths / 2)[groups], found.cubic, found.quartic)

    parts = [within(stretch) for stretch in hamiltonian.stretches]
    times = [opens + part.times for opens, part in zip(hamiltonian.edges[:-1], parts, strict=True)]
    return WeakTerms(
        np.maximum.accumulate(np.concatenate(times)),
        np.concatenate([part.cubic for part in parts]),
        np.concatenate([part.quartic for part in parts]),
    )


def exchange_angle(stretch: Stretch) -> float:
    """The largest κt of two ions near resonance: it sets how fast the terms' average changes."""
    squares, coupling = stretch.omega_squared[0, 0], np.abs(stretch.coupling[0])
    resonant = np.abs(squares[:, None] - squares) < 10 * coupling
    return float((coupling * resonant / np.sqrt(squares)).max() * stretch.duration)


def _volts(stretch: Stretch) -> Floats:
    if stretch.volts is None:
        raise ValueError("an ideal run has no voltages, and so no anharmonicity")
    return stretch.volts
