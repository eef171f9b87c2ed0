"""Cutting the intervals of a run into cells that are short against the hopping of phonons."""

from dataclasses import dataclass, replace
from functools import reduce
from math import ceil, sqrt
from operator import matmul

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.hamiltonian import ModeBasis
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.maps import AffineMap

_MOST_CELLS = 4096
"""The most in one hold. They follow 130 swaps, and beyond that they still sample them evenly."""
_HOPPING_ANGLE = 0.1
"""The most that κ times a cell's length may be. The error of the cells goes as its square."""
_RESONANT = 10
"""Two modes are resonant within this many κ of each other, where they exchange 1 % or more."""
_PROBES = 64
"""The moments of a ramp at which its hopping rates are looked up. They vary far more slowly."""


@dataclass(frozen=True, eq=False)
class NoiseCell:
    """A short span of a run. A cell that recurs is the same object."""

    duration: float
    to_middle: AffineMap
    """The `Interval.flow` of its first half."""
    from_middle: AffineMap
    """The `Interval.flow` of its second half."""
    omega: Floats
    """(M,), in its middle."""
    volts: Floats | None
    """(C,), in its middle. Ideal control has none."""
    positions: Floats | None
    """(N, 3): the ions in its middle."""
    coming: Complexes | float = 0.0
    """At the onset of a burst: the displacement α (M,) that the burst adds, as seen from here,
    times the share of the burst for which it is there."""


def cut_into_cells(interval: Interval, longest: float, mass: float) -> list[NoiseCell]:
    """Cut `interval`, whose coordinates are weighted to `mass`, into cells of at most `longest`.

    If the interval is a burst of changing voltages, a cell of no duration marks its onset.
    """
    if interval.is_steady:
        rate = max(1 / longest, _hopping_rates(interval)[1].max() / _HOPPING_ANGLE)
        count = min(ceil(interval.duration * rate), _MOST_CELLS)
        length = interval.duration / count
        half = replace(interval, durations=np.array([[length / 2]])).flow
        return [_cell(interval, 0, length, half, half)] * count
    edges = _cell_edges(interval, longest)
    middles = (edges[:-1] + edges[1:]) / 2
    halves = interval.flows_between(np.union1d(edges, middles))
    parts = interval.groups_at(middles), np.diff(edges).tolist(), halves[::2], halves[1::2]
    cells = [_cell(interval, *each) for each in zip(*parts, strict=True)]
    still, omega = AffineMap.identity(interval.size), np.sqrt(interval.omega_squared[0, 0])
    onset = replace(cells[0], duration=0.0, to_middle=still, from_middle=still, omega=omega)
    if interval.volts is None:
        return [onset, *cells]
    return _displaced_midway(onset, cells, interval, mass)


def _cell_edges(burst: Interval, longest: float) -> Floats:
    """The times that cut a `burst` into cells of at most `longest`, or less where phonons hop."""
    probes, kappa = _hopping_rates(burst)
    times = np.append(0.0, burst.durations.sum(axis=1).cumsum())[np.append(probes, -1)]
    fastest = kappa.max(axis=(1, 2))
    # Between two probes, the rate is taken as the higher of theirs.
    rates = np.maximum(fastest, np.append(fastest[1:], 0)) / _HOPPING_ANGLE
    needed = np.append(0.0, (rates.clip(min=1 / longest) * np.diff(times)).cumsum())
    count = min(ceil(needed[-1]), _MOST_CELLS)
    return np.asarray(np.interp(np.linspace(0, needed[-1], count + 1), needed, times))


def _displaced_midway(
    onset: NoiseCell, cells: list[NoiseCell], burst: Interval, mass: float
) -> list[NoiseCell]:
    """The `onset` and `cells` of a `burst`, with its displacement where half its change is done.

    During a burst the ions' oscillation is part of the classical path, from which the flows count.
    It shows in them only at the very end, after the filters' tails. But noise dephases it as soon
    as it is driven.
    """
    assert burst.volts is not None
    change = np.abs(np.diff(burst.volts, axis=0, prepend=burst.volts[:1])).sum(axis=1).cumsum()
    share = int(np.searchsorted(change, change[-1] / 2)) / len(change)
    starts = np.cumsum([0.0, *(cell.duration for cell in cells[:-1])]) / burst.duration
    midway = int(np.abs(starts - share).argmin())
    linear = [
        replace(
            cell, to_middle=_unshifted(cell.to_middle), from_middle=_unshifted(cell.from_middle)
        )
        for cell in cells
    ]
    whole = reduce(matmul, (cell.from_middle @ cell.to_middle for cell in reversed(cells)))
    later = reduce(
        matmul, (cell.from_middle @ cell.to_middle for cell in reversed(linear[midway:]))
    )
    half = linear[midway].to_middle
    shift = half.matrix @ np.linalg.solve(later.matrix, whole.shift)
    linear[midway] = replace(linear[midway], to_middle=AffineMap(half.matrix, shift))
    x, p = np.split(-whole.inverse().shift / ModeBasis.of(onset.omega).lengths(mass), 2)
    coming = np.asarray((x + 1j * p) / sqrt(2) * (1 - starts[midway]), complex)
    return [replace(onset, coming=coming), *linear]


def _unshifted(flow: AffineMap) -> AffineMap:
    return AffineMap.linear(flow.matrix)


def _cell(
    interval: Interval, group: int, duration: float, to_middle: AffineMap, from_middle: AffineMap
) -> NoiseCell:
    """The cell with these two halves, whose middle lies in one `group` of `interval`."""
    omega = np.sqrt(np.abs(interval.omega_squared[group].mean(axis=0)))
    volts = None if interval.volts is None else interval.volts[group]
    positions = None if interval.positions is None else interval.positions[group]
    return NoiseCell(duration, to_middle, from_middle, omega, volts, positions)


def _hopping_rates(interval: Interval) -> tuple[Ints, Floats]:
    """Some groups (G,) of `interval`, and the κ (G, M, M) of the resonant modes in each."""
    groups = np.unique(np.linspace(0, len(interval.coupling) - 1, _PROBES).astype(int))
    omega = np.sqrt(np.abs(interval.omega_squared[groups].mean(axis=1)))[:, None]
    kappa = np.abs(interval.coupling[groups]) / omega
    return groups, kappa * (np.abs(omega - omega.mT) < _RESONANT * kappa)


def exchanging_pairs(interval: Interval) -> list[tuple[int, int]]:
    """The pairs of modes that mix by more than a cell's angle during `interval`."""
    angles = np.triu(_hopping_rates(interval)[1].max(axis=0) * interval.duration, 1)
    return [(first, second) for first, second in np.argwhere(angles > _HOPPING_ANGLE).tolist()]
