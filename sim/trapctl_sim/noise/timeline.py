"""A run cut into cells, in the middle of which noise acts. The motion between them stays exact.

A cell is short against the hopping of phonons, and may be long against a period of the motion. So
noise enters averaged over that period, as it does in a master equation. In each cell it rotates the
M computing modes, displaces them, and mixes the P pairs among them that exchange phonons.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, islice, pairwise
from math import sqrt, tau

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.errors import InputError
from trapctl.evaluation.run import Run
from trapctl.gaussian.maps import AffineMap, symplectic_form
from trapctl.gaussian.oscillators import OMEGA_UNIT
from trapctl.model.apparatus import Apparatus
from trapctl.model.moments import homogeneous
from trapctl.schedule.wells import Configuration
from trapctl_sim.noise.cells import NoiseCell, cut_into_cells, exchanging_pairs
from trapctl_sim.noise.slopes import Slopes

_LEAST_CELLS = 64
"""A run has at least this many cells. White noise then has its effect to about 0.3 %."""
_BATCH_IONS = 256
"""The trap's slopes are found for this many ions at once, which bounds the memory."""
_BATCH_ENTRIES = 2**17
"""Cells are summed in batches whose arrays have about this many complex numbers, 2 MB."""


@dataclass(frozen=True, eq=False)
class Disturbance:
    """What noise does in each cell, for each of several runs."""

    angles: Floats
    """(cells, runs, M): the φ of a rotation exp(−iφn) of each mode."""
    kicks: Complexes | float = 0.0
    """(cells, runs, M): the α of a displacement of each mode."""
    hops: Complexes | Floats | float = 0.0
    """(cells, runs, P): the θ of exp[−i(θ a_j† a_k + h.c.)] for each of the timeline's pairs."""

    def __add__(self, other: "Disturbance") -> "Disturbance":
        return Disturbance(
            self.angles + other.angles, self.kicks + other.kicks, self.hops + other.hops
        )

    def __neg__(self) -> "Disturbance":
        return Disturbance(-self.angles, -self.kicks, -self.hops)


class Timeline:
    """The cells of a `run`, of which there are at least `least_cells`.

    A cell of no duration stands at either end, where the coordinates are the modes in which the
    states are written. Another stands at the onset of each burst of changing codes.
    """

    repeats = 1.0
    """How many such runs a program has in a row. Slow noise acts alike in them all."""

    def __init__(self, run: Run, least_cells: int = _LEAST_CELLS) -> None:
        self.run = run
        self.alone = dict(zip(run.hamiltonian.intervals, run.computing.intervals, strict=True))
        """For each interval of the run, that of its computing modes alone."""
        longest = run.hamiltonian.duration / least_cells
        self.cells_of = {
            interval: cut_into_cells(own, longest, run.hamiltonian.mass)
            for interval, own in self.alone.items()
        }
        """The cells of each interval of the run. The first of a burst's is its onset."""
        inner = [cell for interval in run.hamiltonian.intervals for cell in self.cells_of[interval]]
        still, (start, end) = AffineMap.identity(len(run.states)), run.bases
        enter = AffineMap.linear(np.kron(np.eye(2), start.vectors))
        leave = AffineMap.linear(np.kron(np.eye(2), end.vectors.T))
        self.cells = [
            replace(inner[0], duration=0.0, to_middle=still, from_middle=enter, omega=start.omega),
            *inner,
            replace(inner[-1], duration=0.0, to_middle=leave, from_middle=still, omega=end.omega),
        ]
        self.durations = np.array([cell.duration for cell in self.cells])
        self.middles = self.durations.cumsum() - self.durations / 2
        self.omega = np.array([cell.omega for cell in self.cells])
        self.pairs = sorted({pair for own in self.alone.values() for pair in exchanging_pairs(own)})
        """The pairs of modes that exchange phonons at some time."""
        self.before = still
        """What has happened to the input states when the first cell begins."""
        self.mixing = np.eye(len(run.states))
        """(M, M): the run's coordinates as columns, in terms of those of played codes."""

    @property
    def apparatus(self) -> Apparatus:
        """The lab that plays the run."""
        if self.run.played is None:
            raise InputError("an ideal run has no voltages, so it cannot have their noise.")
        return self.run.played.apparatus

    @cached_property
    def alike(self) -> list[list[int]]:
        """The cells, sorted into groups with the same voltages and places of the ions."""
        groups: dict[bytes, list[int]] = {}
        for index, cell in enumerate(self.cells):
            key = np.asarray(cell.volts).tobytes() + np.asarray(cell.positions).tobytes()
            groups.setdefault(key, []).append(index)
        return list(groups.values())

    @cached_property
    def wells(self) -> list[Configuration]:
        """The wells of each cell. In a merge or a split, they change halfway through its layer."""
        schedule = self.run.schedule
        halfway = (schedule.edges[1:] + schedule.edges[:-1]) / 2
        between = [schedule.start, *(layer.end for layer in schedule.layers)]
        return [between[index] for index in np.searchsorted(halfway, self.middles)]

    @cached_property
    def slopes(self) -> list[tuple[Ints, Slopes]]:
        """Groups of cells, each with the trap's slopes on average over one of its cells."""
        found = []
        for cells, slopes in self._slopes_by_cells():
            # The hopping between two modes averages away as they beat.
            longest = cells[int(self.durations[cells].argmax())]
            omega, length = self.omega[longest], self.durations[longest]
            beats = [np.sinc((omega[j] - omega[k]) * length / tau) for j, k in self.pairs]
            found.append((np.array(cells), slopes.weighted(np.append(np.ones(len(omega)), beats))))
        return found

    @cached_property
    def whole(self) -> AffineMap:
        """The map from the input states to the end of the run, without noise."""
        *_, last = self._maps()
        return AffineMap(last[:-1, :-1], last[:-1, -1])

    def turning(self, rates: Floats) -> Disturbance:
        """The disturbance that has the integrals (cells, runs, M + P) of the rates of `Slopes`."""
        angles, hops = np.split(rates, [self.omega.shape[1]], axis=-1)
        return Disturbance(angles, 0.0, hops)

    def covariance(self, quanta: Iterable[Floats]) -> Floats:
        """The covariance (2M, 2M) of a random displacement of the input, which stands for heating.

        `quanta` has an (M, M) for each cell, with the phonons that each mode gains on the diagonal,
        and their correlations beside it.
        """
        total, each = np.zeros((2 * self.omega.shape[1],) * 2), iter(quanta)
        for _, ladders in self.ladders():
            added = np.array(list(islice(each, len(ladders))))
            rows = ladders[..., :-1]
            total += 2 * np.tensordot(rows.conj(), added @ rows, ((0, 1), (0, 1))).real
        # A displacement d in a cell is S⁻¹ d at the input, and S⁻¹ = Jᵀ Sᵀ J for a symplectic map.
        form = symplectic_form(self.omega.shape[1])
        return form.T @ total @ form

    def errors(self, disturbance: Disturbance) -> list[AffineMap]:
        """For each run, the map that has the effect of `disturbance` if it acts on the input."""
        return [AffineMap(one[:, :-1], one[:, -1]) for one in self.error_maps(disturbance)]

    def error_maps(self, disturbance: Disturbance) -> Floats:
        """(runs, 2M, 2M + 1): the matrix of each of `errors`, with its shift as the last column."""
        _, runs, count = disturbance.angles.shape
        # The axes are the row of a map, its column with the shift as the last, and the run.
        maps = np.repeat(np.eye(2 * count, 2 * count + 1)[..., None], runs, axis=2)
        for step, angles, kicks, hops in zip(self._steps, *self._in_full(disturbance), strict=True):
            maps = (step[:-1, :-1] @ maps.reshape(2 * count, -1)).reshape(maps.shape)
            maps[:, -1] += step[:-1, -1:]
            a = np.empty((count, *maps.shape[1:]), complex)
            a.real, a.imag = maps[:count], maps[count:]
            a *= np.exp(-1j * np.ascontiguousarray(angles.T))[:, None]
            for (j, k), hop in zip(self.pairs, hops.T, strict=True):
                if hop.any():
                    stays, passes = np.cos(abs(hop)), -1j * hop * np.sinc(abs(hop) / np.pi)
                    a[j], a[k] = stays * a[j] + passes * a[k], stays * a[k] - passes.conj() * a[j]
            a[:, -1] += sqrt(2) * kicks.T
            maps[:count], maps[count:] = a.real, a.imag
        errors = self._undo.matrix @ np.ascontiguousarray(maps.transpose(2, 0, 1))
        errors[..., -1] += self._undo.shift
        return np.asarray(errors)

    def generators(self, disturbance: Disturbance) -> Floats:
        """The first order of `errors`, as a generator (runs, 2M + 1, 2M + 1) of `model.moments`."""
        _, runs, count = disturbance.angles.shape
        half = np.zeros((runs, 2 * count + 1, 2 * count + 1))
        first, second = np.array(self.pairs, int).reshape(-1, 2).T
        angles, kicks, hops = self._in_full(disturbance)
        for cells, a in self.ladders(runs):
            half += _weighted_products(a, angles[cells], a)
            if hops[cells].any():
                half += 2 * _weighted_products(a[:, first], hops[cells], a[:, second])
            half[:, -1] += 2 * np.tensordot(kicks[cells].conj(), a, ((0, 2), (0, 1))).imag
        return np.asarray(half + half.mT)

    def ladders(self, copies: int = 1) -> Iterator[tuple[slice, Complexes]]:
        """The a_j in the middle of each cell, as rows (B, M, 2M + 1) on the input's (x, p, 1).

        They come in batches of B cells, of which so many `copies` fit in the cache.
        """
        count = self.omega.shape[1]
        size = max(1, _BATCH_ENTRIES // (copies * count * (2 * count + 1)))
        maps = self._maps()
        for first in range(0, len(self.cells), size):
            rows = np.array(list(islice(maps, size)))
            yield slice(first, first + size), (rows[:, :count] + 1j * rows[:, count:-1]) / sqrt(2)

    def _slopes_by_cells(self) -> Iterator[tuple[list[int], Slopes]]:
        lab = self.apparatus
        size = max(1, _BATCH_IONS // len(lab.isotopes))
        for first in range(0, len(self.alike), size):
            groups = self.alike[first : first + size]
            volts = np.array([self.cells[cells[0]].volts for cells in groups])
            positions = np.array([self.cells[cells[0]].positions for cells in groups])
            slopes = Slopes.of(lab.on_path(volts, positions), volts, self.run, self.pairs)
            yield from ((cells, slopes[place]) for place, cells in enumerate(groups))

    def _in_full(self, disturbance: Disturbance) -> tuple[Floats, Complexes, Complexes]:
        """The angles, the kicks and the hops of `disturbance`, each for every cell and run."""
        cells, runs, _ = shape = disturbance.angles.shape
        kicks = np.broadcast_to(disturbance.kicks, shape)
        hops = np.broadcast_to(disturbance.hops, (cells, runs, len(self.pairs)))
        return disturbance.angles, kicks, hops

    def _maps(self) -> Iterator[Floats]:
        """The homogeneous map of the quadratures from the input to the middle of each cell."""
        return accumulate(self._steps, lambda so_far, step: step @ so_far)

    @cached_property
    def _steps(self) -> list[Floats]:
        """The homogeneous map of the quadratures into each cell's middle, from the one before."""
        root = np.sqrt(self.omega / OMEGA_UNIT)
        length = sqrt(hbar / (self.run.hamiltonian.mass * OMEGA_UNIT))
        # What one unit of x, of p and of the constant is in the coordinates of a flow.
        units = np.c_[length / root, length * root, np.ones(len(root))]
        known: dict[tuple[NoiseCell, NoiseCell], Floats] = {}
        for index, (before, cell) in enumerate(pairwise(self.cells)):
            if (before, cell) not in known:
                flow = homogeneous(cell.to_middle @ before.from_middle)
                known[before, cell] = flow * units[index] / units[index + 1, :, None]
        return [homogeneous(self.before), *(known[pair] for pair in pairwise(self.cells))]

    @cached_property
    def _undo(self) -> AffineMap:
        # The true inverse, since rounding leaves a long product slightly off symplectic.
        matrix = np.linalg.inv(self.whole.matrix)
        return AffineMap(matrix, -matrix @ self.whole.shift)


def _weighted_products(left: Complexes, weights: Complexes | Floats, right: Complexes) -> Floats:
    """Re Σ left† · weight · right (runs, W, W), over the K operators of each of B cells.

    `left` and `right` are (B, K, W), and the `weights` are (B, runs, K). These sums take most of
    the time of a long chain's noise. Single precision halves that, and is far finer than the cells.
    """
    left, right = left.astype(np.complex64), right.astype(np.complex64)
    by_run = np.ascontiguousarray(weights.swapaxes(0, 1), np.complex64)
    weighted, width = by_run[..., None] * right, right.shape[-1]
    rows = np.concatenate([left.real, left.imag]).reshape(-1, width)
    parts = np.concatenate([weighted.real, weighted.imag], axis=1)
    return np.asarray(rows.T @ parts.reshape(len(parts), -1, width))
