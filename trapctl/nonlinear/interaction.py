"""The anharmonic terms of a run, in the interaction picture of its exact harmonic motion.

There every mode's ladder operator is at all times linear in those of the input, so ∫H dt/ħ over any
part of the run is a polynomial in the input's operators. No mode needs a name: a state is followed
wherever the harmonic motion takes it, through merged wells, round corners and in a turning crystal.

The coordinates must count from the ions' classical path, as those of played codes do. A force that
held an ion away from the point at which the potential is expanded would not be seen.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import ceil

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import norm

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.hamiltonian import Hamiltonian, ModeBasis
from trapctl.gaussian.interval import Interval
from trapctl.model.apparatus import Apparatus
from trapctl.nonlinear.cells import AnharmonicityAt, Cell, Quadrature, advanced
from trapctl.nonlinear.couplings import Anharmonicity
from trapctl.nonlinear.hold_cell import HoldCell
from trapctl.nonlinear.local_modes import ladder_operators
from trapctl.nonlinear.polynomial import Sparse, form_of
from trapctl.nonlinear.sweep_cell import SweepCell
from trapctl.nonlinear.terms import NO_MODE, Occupation, is_cubic
from trapctl.units import US

_HELD_SHARE = 1e-3
"""A mode holds a state if at least this share of it comes from that input."""
_SWINGING_PHONONS = 0.05
"""A smaller swing shifts other modes ten times less than the zero-point motion does."""
_MOST_PARTS = 16
"""An operator keeps this many of its largest parts, since the work goes as their fourth power."""
_STEPPED_SWEEP, _MOST_STEPPED_SWEEPS = 5 * US, 512
"""For a wavefunction, sweeps are divided down to this length, or to this fraction of the run. No
term turns a state far in that time. The division is the same however fine the steps are, since each
cut adds the noise of the DAC's steps to the integral, and would keep the steps from converging."""
_SLACK = 1e-6
"""A hold that reaches less than this share into the next part does so only by rounding."""
_BATCH_TERMS = 20_000
"""So many terms are multiplied out at once, which bounds the memory."""
_LEFT_OUT = 1e-3
"""The smallest terms are left out up to this share of all together. They are the most in number."""


@dataclass(frozen=True, eq=False)
class Sample:
    """One cell as the run passes through it."""

    cell: Cell
    part: int
    """The number of the part of the run in which its middle lies."""
    quadrature: Quadrature
    operators: Complexes
    """(n, L, 2M + 1): the quadrature's ladder operators, as coefficients of the input's ℓ."""


@dataclass(frozen=True, eq=False)
class Integral:
    """∫H dt/ħ as forms in the input's ladder operators: see `polynomial`."""

    quartic: Sparse
    """The Kerr and cross-Kerr terms, with the frequency shifts."""
    cubic: Sparse
    """The 2:1 and sum resonances."""
    kept: float
    """The share of the operators' norm that was kept, on average. It is below one only where a
    state is spread over very many modes."""


def played_anharmonicity(apparatus: Apparatus) -> AnharmonicityAt:
    """The anharmonic terms that the ions of `apparatus` meet in an interval which it has played."""

    def at(interval: Interval, groups: Ints) -> Anharmonicity:
        if interval.volts is None or interval.positions is None:
            raise ValueError("an ideal run has no voltages, and so no anharmonicity")
        crystal = apparatus.on_path(interval.volts[groups], interval.positions[groups])
        return Anharmonicity.of(crystal)

    return at


class Interaction:
    """The `anharmonicity` along a run under `hamiltonian`, whose inputs are written in `modes`.

    Work on an interval that recurs is done once.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, anharmonicity: AnharmonicityAt, modes: ModeBasis
    ) -> None:
        self.hamiltonian, self.modes, self._anharmonicity = hamiltonian, modes, anharmonicity
        self._cells: dict[object, Cell] = {}
        self._halves: dict[Cell, list[Interval]] = {}
        self._quadratures: dict[object, Quadrature] = {}

    def first_flow(self, inputs: Ints, displacements: Complexes | None = None) -> Floats:
        """X and Ẋ/OMEGA_UNIT at the start, as rows (2D, 2M + 1) of coefficients of (x, p, 1).

        Args:
            inputs: (M,): the modes whose quadratures x and p are followed.
            displacements: (M,): coherent amplitudes α that are added to those modes.
        """
        size = len(self.modes.omega)
        lengths = self.modes.lengths(self.hamiltonian.mass)[np.append(inputs, inputs + size)]
        flow = np.kron(np.eye(2), self.modes.vectors[:, inputs]) * lengths
        alpha = np.zeros(len(inputs)) if displacements is None else displacements
        return np.column_stack([flow, flow @ np.append(alpha.real, alpha.imag) * np.sqrt(2)])

    def samples(self, flow: Floats, states: int, parts: int = 1) -> Iterator[Sample]:
        """The cells of the run, in order of time.

        Args:
            flow: The run's `first_flow`.
            states: The number of its inputs, counted from the first, that are not empty.
            parts: The number of equal parts in which a wavefunction is stepped through the run.
                The cubic terms among its inputs then act to first order within each part.
        """
        longest, now = self.hamiltonian.duration / parts, 0.0
        longest_sweep = max(_STEPPED_SWEEP, self.hamiltonian.duration / _MOST_STEPPED_SWEEPS)
        waiting = list(reversed(self.hamiltonian.intervals))
        while waiting:
            interval = waiting.pop()
            if interval.is_steady and len(pieces := _cut(interval, now, longest)) > 1:
                waiting += reversed(pieces)
                continue
            cell = self._cell(interval)
            occupation = self._occupation(cell, flow, states)
            is_long = interval.duration > longest_sweep and len(interval.durations) > 1
            if (parts > 1 and is_long) or cell.needs_dividing(occupation):
                waiting += reversed(self._divided(cell))
                continue
            quadrature = self._quadrature(cell, occupation, parts > 1)
            part = min(int((now + interval.duration / 2) / longest), parts - 1)
            yield Sample(cell, part, quadrature, quadrature.operators(flow))
            flow, now = advanced(flow, interval), now + interval.duration

    def _cell(self, interval: Interval) -> Cell:
        key: object = interval
        if interval.is_steady:
            # Equal parts of a hold are new objects, whose durations differ by rounding alone.
            arrays = interval.omega_squared, interval.positions, interval.volts
            key = f"{interval.duration:.11e}", *(a.tobytes() for a in arrays if a is not None)
        if key not in self._cells:
            kind = HoldCell if interval.is_steady else SweepCell
            self._cells[key] = kind(interval, self.hamiltonian.mass, self._anharmonicity)
        return self._cells[key]

    def _divided(self, cell: Cell) -> list[Interval]:
        if cell not in self._halves:
            interval = cell.interval
            middle = float(interval.durations[: cell.middle].sum())
            self._halves[cell] = [interval.between(0, middle), interval.between(middle, np.inf)]
        return self._halves[cell]

    def _occupation(self, cell: Cell, flow: Floats, states: int) -> Occupation:
        inputs = flow.shape[1] // 2
        columns = [*range(states), *range(inputs, inputs + states), -1]
        operators = ladder_operators(cell.modes.vectors, cell.omega[0], cell.mass, flow[:, columns])
        squares = np.square(np.abs(operators))
        shares, phonons = cell.shared(np.c_[squares[:, :-1].sum(axis=1), squares[:, -1]]).T
        held, swinging = shares > _HELD_SHARE, phonons > _SWINGING_PHONONS
        return Occupation(tuple(held.tolist()), tuple(swinging.tolist()))

    def _quadrature(self, cell: Cell, occupation: Occupation, is_stepped: bool) -> Quadrature:
        key = cell, occupation, is_stepped
        if key not in self._quadratures:
            # A wavefunction finds the second order among its own modes from step to step. That
            # through a mode which it leaves out has to be supplied in full.
            whole = self.hamiltonian.duration if is_stepped else cell.interval.duration
            spans = np.where(occupation.states, cell.interval.duration, whole)
            self._quadratures[key] = cell.quadrature(occupation, spans)
        return self._quadratures[key]


def integral(samples: Iterable[Sample], inputs: int, smallest: float) -> Integral:
    """The sum of `samples`, which follow so many `inputs`.

    Parts of a ladder operator with an amplitude below `smallest` are dropped.
    """
    width = 2 * inputs + 1
    forms: list[Sparse] = [csr_array((width**2, width**2), dtype=np.complex128) for _ in range(2)]
    kept = total = 0.0
    for batch in _batches(samples):
        rows, shares = _sparse_rows([sample.operators for sample in batch], smallest)
        factors, weights = _numbered_terms(batch)
        cubic = is_cubic(factors)
        factors[factors == NO_MODE] = rows.shape[0] - 1
        sizes = np.abs(weights) * norm(rows, axis=1)[factors].prod(axis=1)
        for kind, is_of_kind in enumerate([~cubic, cubic]):
            if (chosen := _weighty(sizes * is_of_kind)).size:
                forms[kind] = forms[kind] + form_of(
                    rows, factors[chosen], weights[chosen], smallest
                )
        kept += np.abs(weights) @ shares[factors].min(axis=1)
        total += np.abs(weights).sum()
    return Integral(forms[0], forms[1], float(kept / total) if total else 1.0)


def _weighty(sizes: Floats) -> Ints:
    """The places of the terms that make up all but `_LEFT_OUT` of the sum of their `sizes`."""
    order = np.argsort(sizes)
    return np.sort(order[sizes[order].cumsum() > _LEFT_OUT * sizes.sum()])


def _cut(hold: Interval, start: float, length: float) -> list[Interval]:
    """A `hold` that begins at the time `start`, cut at the multiples of `length`."""
    first, last = start / length + _SLACK, (start + hold.duration) / length - _SLACK
    inner = np.arange(ceil(first), ceil(last)) * length - start
    if not len(inner):
        return [hold]
    return [hold.between(*ends) for ends in pairwise([0.0, *inner.tolist(), hold.duration])]


def _batches(samples: Iterable[Sample]) -> Iterator[list[Sample]]:
    batch: list[Sample] = []
    terms = 0
    for sample in samples:
        batch.append(sample)
        terms += sample.quadrature.weights.size
        if terms >= _BATCH_TERMS:
            yield batch
            batch, terms = [], 0
    if batch:
        yield batch


def _sparse_rows(operators: list[Complexes], smallest: float) -> tuple[Sparse, Floats]:
    """All `operators` as rows, with the identity last, and the share of each that was kept."""
    width, parts, shares = operators[0].shape[-1], [], []
    for block in [*operators, np.eye(1, width, width - 1, dtype=complex)]:
        rows = block.reshape(-1, width)
        sizes = np.abs(rows)
        is_kept, share = sizes > smallest, np.ones(len(rows))
        wide = np.flatnonzero(is_kept.sum(axis=1) > _MOST_PARTS)
        if len(wide):
            dropped = np.argpartition(-sizes[wide], _MOST_PARTS)[:, _MOST_PARTS:]
            is_kept[wide[:, None], dropped] = False
            squares = np.square(sizes[wide])
            share[wide] = np.sum(squares * is_kept[wide], axis=1) / squares.sum(axis=1)
        parts.append((rows[is_kept], np.nonzero(is_kept)[1], is_kept.sum(axis=1)))
        shares.append(share)
    values, columns, lengths = map(np.concatenate, zip(*parts, strict=True))
    matrix = csr_array((values, columns, np.append(0, lengths.cumsum())), (len(lengths), width))
    return matrix, np.concatenate(shares)


def _numbered_terms(batch: list[Sample]) -> tuple[Ints, Complexes]:
    """The terms (T, 4) at all nodes, by the rows of `_sparse_rows`, and their weights (T,)."""
    factors, first = [], 0
    for sample in batch:
        quadrature, (nodes, modes, _) = sample.quadrature, sample.operators.shape
        named = quadrature.terms.modes
        starts = first + modes * np.arange(nodes)[:, None, None]
        rows = np.where(
            named == NO_MODE, NO_MODE, starts + np.searchsorted(quadrature.modes, named)
        )
        factors.append(rows.reshape(-1, 4))
        first += nodes * modes
    weights = [sample.quadrature.weights.ravel() for sample in batch]
    return np.concatenate(factors), np.concatenate(weights)
