"""Choosing the constant offset of the codes that undoes a drift.

The offset is added to every row of the waveform, so the ramps keep the very steps for which their
rounding and their trims were worked out. It has to be whole, and one code moves a frequency by a
hundred hertz. A lattice finds offsets whose effects cancel. On uneven DACs each code also has an
error of its own, so the best of those are then improved, two channels at a time, for the least
expected cost. That prefers the levels which the readings have already shown.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear
from scipy.sparse import diags_array, vstack

from trapctl.arrays import Floats, Ints
from trapctl.compiler.rounding.lattice import Lattices
from trapctl_calibration.tracking.aims import Aims
from trapctl_calibration.tracking.drift import DriftSlopes
from trapctl_calibration.tracking.levels import UnknownLevels

_SIZE_COST = 5e-4
"""One code of offset costs as much as a phase of so many radians. Channels that do little to the
ions are then not driven far, on the strength of the finest details of the model."""
_ROUNDING_COST = 1e-3
"""A code away from the best fractional offset costs as much as a phase of so many radians. That
keeps each channel within about two codes of it, and leaves errors of a milliradian."""
_WINDOW = np.arange(-4, 5)
"""The codes that each channel may take, about the nearest point of the lattice."""
_SEARCH_EFFORT = 20_000
"""On C channels the search starts from this many lattice points over C², but from two at least."""


@dataclass(frozen=True, eq=False)
class Corrector:
    """Finds offsets (C,) of the codes for drifts (D,)."""

    aims: Aims
    levels: UnknownLevels
    room: Ints
    """(2, C): the lowest and the highest offset that keep every code within its limits."""

    def fractional(self, drift: Floats) -> Floats:
        """The best offsets (C,) for a `drift` (D,), if codes could be split."""
        by_code, by_drift = self._triangle
        target = -by_drift @ drift
        low, high = self.room
        weights = np.vstack([by_code, _SIZE_COST * np.eye(len(low))])
        # The bounds must differ, and a quarter of a code is rounded away again.
        bounds = low - 0.25, high + 0.25
        return lsq_linear(weights, np.r_[target, np.zeros(len(low))], bounds, method="bvls").x

    def whole(self, mean: Floats, covariance: Floats, present: Ints) -> Ints:
        """The whole offsets with the least expected cost.

        Args:
            mean: (D + E,): that of the drift, and of the unknown errors of the levels.
            covariance: (D + E, D + E).
            present: (C,): the offsets that are in use, which are among those tried.
        """
        exact = self.fractional(mean[: len(self.aims.potentials.kinds)])
        count = max(_SEARCH_EFFORT // len(exact) ** 2, 2)
        jitter = np.random.default_rng(0).normal(0, 0.7, (count, len(exact)))
        jitter[0] = 0
        effects = np.tile(self._triangle[0] @ exact, (count, 1))
        starts = self._lattice.nearest(0, np.c_[effects, _ROUNDING_COST * (exact + jitter)])
        starts = np.vstack([np.rint(starts).astype(int), present])
        choices = np.clip(starts[0][:, None] + _WINDOW, *self.room[..., None])
        quadratic, linear = self._cost(choices, exact, mean, covariance)
        picks = np.abs(choices - starts[..., None]).argmin(axis=-1)
        found = [_descended(quadratic, linear, pick) for pick in picks]
        return np.asarray(choices.ravel()[min(found, key=lambda one: one[0])[1]])

    def missed_hz(self, mean: Floats, offsets: Ints) -> float:
        """The rms detuning that `offsets` (C,) leave, if the drift and the levels are `mean`."""
        aims = self.aims
        drift, errors = np.split(mean, [len(aims.potentials.kinds)])
        known, by_levels = self.levels.effects(aims.held_rows, aims.held.by_code, offsets)
        held = aims.held.by_drift @ drift + known + by_levels @ errors
        ramped = aims.ramped.by_drift @ drift + aims.ramped.by_code @ offsets
        return float(np.linalg.norm(np.r_[held, ramped]) * aims.hz_per_radian)

    @cached_property
    def _triangle(self) -> tuple[Floats, Floats]:
        """Slopes by the codes and by the drift, of a few aims that cost the same as all of them."""
        every = DriftSlopes.stacked([self.aims.held, self.aims.ramped, self.aims.fields])
        triangle = np.asarray(np.linalg.qr(np.c_[every.by_code, every.by_drift], mode="r"))
        by_code, by_drift = np.split(triangle, [every.by_code.shape[1]], axis=1)
        return by_code, by_drift

    @cached_property
    def _lattice(self) -> Lattices:
        by_code = self._triangle[0]
        basis = np.vstack([by_code, _ROUNDING_COST * np.eye(by_code.shape[1])])
        return Lattices.spanned_by(basis[None])

    def _cost(
        self, choices: Ints, exact: Floats, mean: Floats, covariance: Floats
    ) -> tuple[Floats, Floats]:
        """The expected cost as sᵀ M s + 2 v · s, for an s that marks one choice of each channel.

        Args:
            choices: (C, V): the offsets that each channel may take.
            exact: (C,): the best fractional offsets.
            mean: (D + E,): that of the drift, and of the unknown errors of the levels.
            covariance: (D + E, D + E).

        Returns:
            M (C · V, C · V) and v (C · V,).
        """
        aims, size = self.aims, len(self.aims.potentials.kinds)
        channels, offsets = np.repeat(np.arange(len(choices)), len(_WINDOW)), choices.ravel()
        smooth = DriftSlopes.stacked([aims.ramped, aims.fields])
        products = smooth.by_code.T @ smooth.by_code
        quadratic = products[np.ix_(channels, channels)] * np.outer(offsets, offsets)
        quadratic += np.diag(np.square(_ROUNDING_COST * (offsets - exact[channels])))
        linear = (smooth.by_drift @ mean[:size] @ smooth.by_code)[channels] * offsets

        changes = [self.levels.changes(aims.held_rows, *pair) for pair in enumerate(choices)]
        known = np.hstack([levels for levels, _ in changes])
        derivatives = vstack([by_unknowns for _, by_unknowns in changes], format="csr")
        places = np.arange(derivatives.shape[0]).reshape(len(choices), -1, len(_WINDOW))
        for aim, (by_drift, by_code) in enumerate(
            zip(aims.held.by_drift, aims.held.by_code, strict=True)
        ):
            by_unknowns = diags_array(by_code[channels]) @ derivatives[places[:, aim].ravel()]
            effects = by_code[channels] * known[aim] + by_unknowns @ mean[size:]
            spread = by_unknowns @ covariance[size:]
            quadratic += np.outer(effects, effects) + by_unknowns @ spread[:, size:].T
            linear += effects * (by_drift @ mean[:size]) + spread[:, :size] @ by_drift
        return quadratic, linear


def _descended(quadratic: Floats, linear: Floats, pick: Ints) -> tuple[float, Ints]:
    """Lower sᵀ M s + 2 v · s by the best change of two channels, for as long as there is one.

    Args:
        quadratic: M (C · V, C · V).
        linear: v (C · V,).
        pick: (C,): the choice of each channel with which to start, from 0 to V − 1.

    Returns:
        The cost, and the places (C,) of the ones in s.
    """
    channels = np.arange(len(linear)) // len(_WINDOW)
    same_channel = channels[:, None] == channels
    marked, cost = np.arange(len(pick)) * len(_WINDOW) + pick, np.inf
    while True:
        gradient = quadratic[marked].sum(axis=0) + linear
        before, cost = cost, float((gradient + linear)[marked].sum())
        if cost >= before:
            return cost, marked
        # A move takes the mark from the choice `replaced[k]` and gives it to the choice k.
        replaced = marked[channels]
        between = quadratic - quadratic[replaced]
        between -= between[:, replaced]
        singles = 2 * (gradient - gradient[replaced]) + between.diagonal()
        pairs = np.where(same_channel, np.inf, singles[:, None] + singles + 2 * between)
        np.fill_diagonal(pairs, singles)
        moves = np.array(np.unravel_index(pairs.argmin(), pairs.shape))
        marked[channels[moves]] = moves
