"""The anharmonic terms integrated while the voltages change.

The modes keep the shapes that they have in the middle of the cell, and their frequencies are
followed through it. With the phase φ = ∫Δ dt and R = (1 − w)/Δ (see `perturbation`), a term gathers

    ∫ g exp(iφ) (w + i dR/dt) dt.

That is ∫ g exp(iφ) dt without the parts at the two ends, which only dress the states. It comes
almost wholly from where Δ passes through zero, and there it is the Landau-Zener amplitude.
"""

from functools import cached_property
from math import ceil

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.interval import block_diagonal
from trapctl.gaussian.oscillators import OMEGA_UNIT
from trapctl.nonlinear.cells import Cell, Quadrature, advanced, modes_used_by, worth_keeping
from trapctl.nonlinear.local_modes import (
    by_size,
    coordinates,
    frequencies,
    ladder_operators,
)
from trapctl.nonlinear.perturbation import SLOW_BAND, fast_share_over_detuning, slow_share
from trapctl.nonlinear.polynomial import in_ladder_operators
from trapctl.nonlinear.terms import Occupation, is_cubic
from trapctl.units import UM

_MOST_BINS = 256
"""The frequencies in a sweep are followed in this many steps at most. That resolves the phase at a
crossing to 0.1 rad while a mode is swept by 1 MHz in 1 ms."""
_KERR_POINTS = 3
"""The times in a sweep at which the potential is expanded. A Kerr term needs only its mean."""
_MOST_CROSSINGS = 6
"""It is also expanded at this many crossings of a resonance at most, the strongest first."""
_WEAK_CROSSING = 2e-4
"""In rad. A resonance that gathers less costs under 1e-7 on two phonons, and needs no expansion."""
_FEWEST_GROUPS = 4
"""A sweep of so few groups lasts about two periods, and is not divided further."""
_PROBES = 5
"""The times in a sweep at which the mixing of its modes is checked."""
_MOST_MIXING = 0.2
_MOST_SQUEEZING = 0.1
"""Within these amplitudes, interpolating an envelope linearly is right to about 2 %."""
_LONGEST_TRAVEL = 15 * UM
"""The trap's derivatives change over about the ion's height, and are sampled thrice in a sweep."""


class SweepCell(Cell):
    """A changing interval in which the modes keep their shapes. Its nodes are its ends."""

    @property
    def omega(self) -> Floats:
        return self._track[1]

    @property
    def times(self) -> Floats:
        edges = self._track[0]
        return np.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])

    def needs_dividing(self, occupation: Occupation) -> bool:
        if len(self.interval.durations) <= _FEWEST_GROUPS:
            return False
        held, places = np.array(occupation.states), self.interval.positions
        if places is not None and np.ptp(places, axis=0).max() > _LONGEST_TRAVEL:
            return True
        if np.any(self._mixing[held] > _MOST_MIXING):
            return True
        return bool(np.any(self._squeezing[held] > _MOST_SQUEEZING))

    def quadrature(self, occupation: Occupation, spans: Floats | float) -> Quadrature:
        times = (np.arange(_KERR_POINTS) + 0.5) / _KERR_POINTS * self.interval.duration
        found = self._quadrature(occupation, spans, times)
        angles = np.abs(found.weights).sum(axis=0)
        if not (strong := is_cubic(found.terms.modes) & (angles > _WEAK_CROSSING)).any():
            return found
        # A resonance acts where its detuning is least, so its coupling is needed just there.
        gaps = np.abs(found.terms.only(strong).detunings(self.omega))
        is_least = (gaps[1:-1] <= np.minimum(gaps[:-2], gaps[2:])) & (gaps[1:-1] < SLOW_BAND)
        strengths = is_least @ angles[strong]
        bins = np.argsort(-strengths)[: min(_MOST_CROSSINGS, np.count_nonzero(strengths))]
        return self._quadrature(occupation, spans, np.append(times, self.times[bins + 1]))

    def _quadrature(
        self, occupation: Occupation, spans: Floats | float, times: Floats
    ) -> Quadrature:
        """The integral, with the terms' rates interpolated linearly between these `times`."""
        (edges, omega), lengths = self._track, self.interval.durations.sum(axis=1)
        groups = np.unique(np.searchsorted(lengths.cumsum(), times))
        known = (lengths.cumsum() - lengths / 2)[groups]
        terms = self._slow_terms(groups, omega[np.searchsorted(edges, known)], occupation, spans)

        # Each bin's slow share, and at each edge the change in the displacement by the fast share.
        detunings, widths = terms.detunings(omega), np.diff(edges)[:, None]
        turns = detunings[1:-1] * widths
        phases = np.vstack([np.zeros_like(turns[:1]), turns.cumsum(axis=0)])
        in_bins = slow_share(detunings[1:-1]) * widths * np.sinc(turns / (2 * np.pi))
        in_bins = in_bins * np.exp(1j * (phases[1:] - turns / 2))
        at_edges = 1j * np.diff(fast_share_over_detuning(detunings), axis=0) * np.exp(1j * phases)
        when = np.append(self.times[1:-1], edges)
        blend = np.column_stack([np.interp(when, known, one) for one in np.eye(len(known))])
        parts, shares = np.vstack([in_bins, at_edges]) * (blend @ terms.rates), when / edges[-1]
        weights = np.array([(1 - shares) @ parts, shares @ parts * np.exp(-1j * phases[-1])])

        matters = worth_keeping(terms, np.abs(weights).sum(axis=0))
        terms, weights = terms.only(matters), weights[:, matters]
        used = modes_used_by(terms)
        vectors = self.modes.vectors[:, used]

        def operators(flow: Floats) -> Complexes:
            first = ladder_operators(vectors, omega[0, used], self.mass, flow)
            last = ladder_operators(
                vectors, omega[-1, used], self.mass, advanced(flow, self.interval)
            )
            return in_ladder_operators(np.array([first, last]))

        return Quadrature(terms, known, used, weights, operators)

    @cached_property
    def _track(self) -> tuple[Floats, Floats]:
        """The edges (G + 1,) of G bins, and ω (G + 2, D): at the start, in each bin, at the end."""
        interval, axes = self.interval, self.modes.axes
        lengths = interval.durations.sum(axis=1)
        firsts = np.arange(0, len(lengths), ceil(len(lengths) / _MOST_BINS))
        widths = np.add.reduceat(lengths, firsts)

        def binned(sums: Floats) -> Floats:
            return np.asarray((np.add.reduceat(sums, firsts).T / widths).T)

        own = binned((interval.mean_own_stiffness().T * lengths).T)
        squares = np.empty((len(widths), interval.size))
        for ions in by_size(self.modes.clusters):
            places = coordinates(ions, axes)
            block = places[:, :, None], places[:, None]
            between = binned(lengths[:, None, None, None] * interval.coupling[:, *block])
            vectors = self.modes.own_vectors[block]
            pulled = (block_diagonal(own[:, ions]) + between) @ vectors
            squares[:, places] = np.sum(vectors * pulled, axis=-2)
        first, last = squares[[0, -1]]
        if len(widths) > 1:
            first = first + (first - squares[1]) * widths[0] / widths[:2].sum()
            last = last + (last - squares[-2]) * widths[-1] / widths[-2:].sum()
        return np.append(0.0, widths.cumsum()), frequencies(np.vstack([first, squares, last]))

    @cached_property
    def _mixing(self) -> Floats:
        """(D,): about the largest amplitude that each mode passes to another within the cell."""
        vectors, found = self.modes.vectors.astype(self.interval.accuracy.precision), []
        probes = np.linspace(0, len(self.interval.durations) - 1, _PROBES).astype(int)
        for group in np.unique(probes):
            stiffness = self.interval.mean_stiffness(group).astype(vectors.dtype)
            stiffness = vectors.T @ stiffness @ vectors
            omega = frequencies(np.diag(stiffness))
            rates = np.abs(stiffness - np.diag(np.diag(stiffness))) / (omega[:, None] + omega)
            found.append(rates / (1 / self.interval.duration + np.abs(omega[:, None] - omega)))
        return np.asarray(np.max(found, axis=(0, 2)))

    @cached_property
    def _squeezing(self) -> Floats:
        """(D,): sinh r of each mode at the end of the cell, if all start in their ground states."""
        vectors, (first, last) = self.modes.vectors, self.omega[[0, -1]]
        lengths = np.sqrt(hbar / (self.mass * first))
        kind = self.interval.accuracy.precision
        positions, velocities = np.hsplit(self.interval.flow.matrix.astype(kind), 2)
        moved = (vectors * lengths).astype(kind)
        flow = np.hstack(
            [positions @ moved, velocities @ moved * (first / OMEGA_UNIT).astype(kind)]
        )
        by_x, by_p = np.hsplit(ladder_operators(vectors, last, self.mass, flow), 2)
        return np.asarray(np.linalg.norm(by_x + 1j * by_p, axis=1) / np.sqrt(2))
