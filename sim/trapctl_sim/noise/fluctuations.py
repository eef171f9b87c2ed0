"""The two ways in which a source of noise acts on a run.

A random force displaces the modes. That is a Gaussian channel, which needs only a covariance. A
random frequency, hopping rate or timing is not, and is sampled as a `Fluctuation`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl_sim.noise.spectra import Tones
from trapctl_sim.noise.timeline import Disturbance, Timeline

Rates = Sequence[tuple[Ints, Floats]]
"""Groups of cells, each with the rates (M + P, K) of `Slopes` per unit of K independent signals."""

_BATCH_ENTRIES = 2**22
"""Signals are summed in batches of this many values, 32 MB."""
_UNFELT = 1e-4
"""A combination of signals with less than this share of the power in any one rate is left out."""


@dataclass(frozen=True, eq=False)
class Fluctuation:
    """A disturbance that is linear in `size` independent numbers of unit variance."""

    size: int
    disturb: Callable[[Floats, np.random.Generator], Disturbance]
    """Gives the disturbance of several runs from their numbers (runs, size)."""
    steady: bool = True
    """Whether the numbers fix the disturbance. Otherwise the generator picks its frequencies."""
    linear: bool = True
    """If False, the numbers only count the runs, and the generator draws the whole of each."""
    mean_square: Callable[[Floats], float] | None = None
    """For a disturbance θ of real angles and hops only, this gives the mean of |θ·t|² over the
    numbers, for any table t of the shape (cells, M + P, R)."""

    def numbers(self, runs: int, rng: np.random.Generator) -> Floats:
        """Draw the numbers (runs, size) of so many `runs`."""
        return rng.standard_normal((runs, self.size))


@dataclass(frozen=True, eq=False)
class Source:
    """What one key of the setup does to a run."""

    key: str
    covariance: Floats | float = 0.0
    """(2M, 2M): the covariance of the displacement of the input that stands for its forces."""
    fluctuations: tuple[Fluctuation, ...] = ()


def drift(timeline: Timeline, rates: Rates) -> Fluctuation:
    """Signals of unit variance that are steady during a run, and differ from run to run."""
    integrals = timeline.durations[:, None] * sqrt(timeline.repeats)
    return _signals(timeline, rates, 1, lambda _: integrals, steady=True)


def wander(timeline: Timeline, rates: Rates, tones: Tones) -> Fluctuation:
    """Signals that have the spectrum of `tones`."""
    return _signals(
        timeline, _felt_combinations(timeline, rates), tones.size, tones.integrals, steady=False
    )


def diffusion(timeline: Timeline, dephasing: Floats) -> Fluctuation:
    """A random walk of each mode's phase, whose contrast decays at the rate `dephasing` (M,)."""
    spreads = np.sqrt(2 * timeline.durations[:, None] * dephasing)

    def disturb(numbers: Floats, _: np.random.Generator) -> Disturbance:
        return Disturbance((spreads * numbers.reshape(-1, *spreads.shape)).swapaxes(0, 1))

    def mean_square(table: Floats) -> float:
        return float(np.vdot(np.vecdot(table, table)[:, : len(dephasing)], spreads**2))

    return Fluctuation(spreads.size, disturb, mean_square=mean_square)


def linear_turns(timeline: Timeline, turns: Floats) -> Fluctuation:
    """Independent numbers, each of which gives the angles and hops in `turns` (cells, M + P, K)."""

    def disturb(numbers: Floats, _: np.random.Generator) -> Disturbance:
        return timeline.turning((turns @ numbers.T).mT)

    def mean_square(table: Floats) -> float:
        return float(np.square(np.tensordot(turns, table, ((0, 1), (0, 1)))).sum())

    return Fluctuation(turns.shape[-1], disturb, mean_square=mean_square)


def _felt_combinations(timeline: Timeline, rates: Rates) -> Rates:
    """The `rates` per unit of only those combinations of their signals that the modes feel.

    Independent signals with one spectrum stay so under any rotation among them. A few combinations
    of the channels then do all that happens, and only those need random numbers.
    """
    terms, signals = rates[0][1].shape
    if signals <= terms:
        return rates
    times = [timeline.durations[cells].sum() for cells, _ in rates]
    # Each rate counts alike, however small it is, since a state may feel nothing but that one.
    sizes = sum(time * np.vecdot(own, own) for time, (_, own) in zip(times, rates, strict=True))
    weights = 1 / np.maximum(sizes, np.finfo(float).tiny)[:, None]
    gram = sum(time * own.T @ (weights * own) for time, (_, own) in zip(times, rates, strict=True))
    powers, combinations = np.linalg.eigh(gram)
    felt = combinations[:, -max(1, int(np.sum(powers > _UNFELT))) :]
    return [(cells, own @ felt) for cells, own in rates]


def _signals(
    timeline: Timeline,
    rates: Rates,
    shapes: int,
    integrals: Callable[[np.random.Generator | None], Floats],
    steady: bool,
) -> Fluctuation:
    """K independent signals, each a sum of so many `shapes` in time with random amplitudes.

    `integrals` gives the integral (cells, shapes) of each shape over each cell. Without a generator
    it gives typical ones.
    """
    count, (terms, signals) = len(timeline.cells), rates[0][1].shape
    # In a long hold it is quicker to sum over the signals first, and elsewhere over the shapes.
    holds = [(cells, slope) for cells, slope in rates if len(cells) > terms]
    others = [(cell, slope) for cells, slope in rates if len(cells) <= terms for cell in cells]

    def disturb(numbers: Floats, rng: np.random.Generator) -> Disturbance:
        amplitudes, in_cells = numbers.reshape(len(numbers), shapes, signals), integrals(rng)
        # With the runs side by side, each sum over the shapes is one product of two matrices.
        by_shape = np.ascontiguousarray(amplitudes.swapaxes(0, 1))
        turns = np.empty((count, len(numbers), terms))
        for cells, slope in holds:
            felt = by_shape.reshape(-1, signals) @ slope.T
            turns[cells] = (in_cells[cells] @ felt.reshape(shapes, -1)).reshape(
                len(cells), -1, terms
            )
        batch = max(1, _BATCH_ENTRIES // (signals * max(len(numbers), terms)))
        for start in range(0, len(others), batch):
            cells, slopes = map(np.array, zip(*others[start : start + batch], strict=True))
            sums = in_cells[cells] @ by_shape.reshape(shapes, -1)
            turns[cells] = sums.reshape(len(cells), -1, signals) @ slopes.mT
        return timeline.turning(turns)

    def mean_square(table: Floats) -> float:
        in_cells, total = integrals(None).T, 0.0
        if shapes > count:  # Further shapes are combinations of the others, which QR finds.
            in_cells = np.asarray(np.linalg.qr(in_cells, mode="r"))
        batch = max(1, _BATCH_ENTRIES // (count * max(terms, table.shape[-1])))
        for start in range(0, signals, batch):
            slopes = np.empty((count, min(batch, signals - start), terms))
            for cells, slope in rates:
                slopes[cells] = slope.T[start : start + batch]
            total += float(np.square(in_cells @ (slopes @ table).reshape(count, -1)).sum())
        return total

    return Fluctuation(shapes * signals, disturb, steady, mean_square=mean_square)
