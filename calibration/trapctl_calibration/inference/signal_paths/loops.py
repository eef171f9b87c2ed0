"""Slow loops of the voltages, whose phase tells by how much each channel lags behind the others.

Over a closed path V(t), a mode gathers the phase ∫ ω(V) dt. If channel c lags by τ_c, that becomes

    φ = ∫ ω(V) dt − Σ_c G_c τ_c,    with G_c = ∮ ∂ω/∂V_c dV_c.

Playing the same codes backwards keeps the first term, with every error of the trap and of the DACs'
levels, and changes the sign of each G_c. So half the difference of the two phases measures the lags
alone. The G_c add up to zero, which hides a lag that all channels share.

The path is an ellipse, V = A cos Ωt + B sin Ωt, under a smooth envelope. Then G_c is proportional
to (hA)_c B_c − (hB)_c A_c, where h is the Hessian of ω(V). The patterns A and B can have volts on
each channel, as long as their effects on the ions nearly cancel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import ceil, pi, tau

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.splines.cic import ORDER, Interpolator, interpolate
from trapctl.hardware.splines.encoder import Encoder, encoder_for
from trapctl.hardware.wiring import Wiring
from trapctl.model.apparatus import Apparatus
from trapctl.model.electronics import Electronics
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal
from trapctl.trap.response import Response
from trapctl.units import UM
from trapctl_calibration.inference.signal_paths.limits import headroom, widest_within

_TURNS = 3
"""The voltages go round the ellipse so many times under one envelope."""
_FILTER_ANGLE = 0.45
"""A filter delays the loop by at most this angle, up to which it acts as a plain lag."""
_SLOWER_THAN_MODES = 12
"""The loop is so many times slower than every mode, which then follows it without a kick."""
_INPUTS_A_TURN = 10
"""A turn has at least so many values that the DACs can choose freely."""
_PIECES_A_TURN = 4
"""On a DAC that plays splines, a turn has at least so many cubic pieces."""
_SETTLING_MARGIN = 1.3
"""The rest after a loop lasts this many settling times, in case the filters are slower."""
_LARGEST_VOLTS = 1.5
"""The most by which a loop changes a channel. The static fit knows its effect well enough there."""
_EXCURSION = np.array([1.5, 1.5, 4.0]) * UM
"""How far a loop may shift an ion along x, y and z. It stays well inside its well, and near the RF
null."""
_MODULATION = 0.2
"""The share by which a loop may change a mode's ω², or its distance from another mode's."""
_MISMATCH = 0.04
"""The share of each channel's effect that is not trusted to cancel, because of unknown lags."""
_CANDIDATES = 3000
"""The loops are chosen from so many that are drawn at random."""
_POINTS = 64
"""The integral G is taken over so many points of a loop."""
_HESSIAN_VOLTS = 1e-4
"""The step with which ∂ω/∂V is differentiated once more."""
_LEEWAY = 1.5
"""The factor by which the whole model may exceed the limits, which are met to first order."""
_SHRINKING = 0.75 ** np.arange(6)
"""The shares of its size at which a loop is tried, until it stays within that."""
_LARGEST_PHASE = 0.3
"""The rms rad that the unknown lags may add to a single loop, so that no whole turn is missed."""


def mean_lags(wiring: Wiring) -> Floats:
    """(C,): the seconds by which each channel's filter delays a slow ramp."""
    lags = (line.filter.lag() for line in wiring.lines)
    return np.array([lag.integrate(0, lag.x[-1]) for lag in lags])


def can_loop(wiring: Wiring) -> bool:
    """Whether all channels can follow one path. Interpolators must not be mixed with others."""
    encoder = encoder_for(wiring)
    if encoder is None or encoder.granularity == 1:
        return True
    return set(encoder.splines.values()) == {Interpolator(encoder.granularity)}


@dataclass(frozen=True, eq=False)
class Loop:
    """One closed path of the voltages."""

    forwards: Segment
    backwards: Segment
    phase_per_lag: Floats
    """G (W, C) in rad/s, for the computing mode of each well."""
    rounding_phase: Floats
    """(W,): the phase that `backwards` adds because splines round it otherwise than `forwards`."""


@dataclass(frozen=True, eq=False)
class LoopDesigner:
    """Makes loops about the codes `row` (C,), which hold the ions in `wells`."""

    apparatus: Apparatus
    row: Ints
    wells: Configuration
    pause: int = 1
    """The rests between loops are so many times longer than the filters need."""

    @property
    def wiring(self) -> Wiring:
        return self.apparatus.wiring

    @cached_property
    def crystal(self) -> Crystal:
        """The ions at rest."""
        near = self.apparatus.places(self.wells)
        return self.apparatus.settled(self.wiring.levels(self.row), near)

    @cached_property
    def omega_squared(self) -> Floats:
        """(N, 3): that of every mode at rest."""
        return self.crystal.modes(self.wells.groups, self.wells.ion_frames).omega_squared

    @property
    def period(self) -> float:
        """The seconds from the start of one loop to that of the next."""
        return ((self._inputs + ORDER) * self._rate + self._rest.ticks) * self.wiring.tick

    def codes(self, ramp: Segment, repeats: int) -> Codes:
        """Play a loop's `ramp` so many times, with a rest before and after each."""
        segments = self._rest, *(ramp, self._rest) * repeats
        return Codes(self.wiring.tick, self.wiring.outputs, segments)

    def loops(self, count: int, covariance: Floats, sigma: float) -> Iterator[Loop]:
        """Choose the loops that narrow the lags the most, one after the other.

        Args:
            count: How many to choose.
            covariance: (C, C): that of the lags so far.
            sigma: The error in rad with which the phase of one loop will be known.
        """
        first, second = patterns = self._candidates()
        by_first, by_second = (np.tensordot(one, self._hessian, (1, 2)) for one in patterns)
        # The mean of sin⁴ over the envelope is 3/8.
        slopes = pi * _TURNS * 3 / 8 * (by_first * second[:, None] - by_second * first[:, None])
        phases = np.sqrt(np.sum(slopes @ covariance * slopes, axis=-1)).max(axis=1)
        areas = _LARGEST_PHASE / np.maximum(phases, _LARGEST_PHASE)
        patterns, slopes = patterns * np.sqrt(areas)[:, None], slopes * areas[:, None, None]
        for _ in range(count):
            variances = np.sum(slopes @ covariance * slopes, axis=-1)
            best = int(np.log1p(variances / sigma**2).sum(axis=1).argmax())
            slopes[best] = 0
            trials = (self._loop(*share * patterns[:, best]) for share in _SHRINKING)
            if loop := next(filter(None, trials), None):
                yield loop
                for row in loop.phase_per_lag:
                    spread = covariance @ row
                    covariance = covariance - np.outer(spread, spread) / (row @ spread + sigma**2)

    def _candidates(self) -> Floats:
        """Random patterns A and B (2, n, C) in volts, each pair as large as the limits allow."""
        wiring = self.wiring
        room = np.minimum(headroom(wiring, self.row), wiring.slew / (2 * self._omega))
        volts = np.minimum(room / 2, _LARGEST_VOLTS)
        moving = ~wiring.static & (volts > 0)
        effects, volts = self._effects_per_volt[:, moving], volts[moving]
        forms = [np.outer(one, one) + np.diag((_MISMATCH * one) ** 2) for one in effects]
        root = np.linalg.cholesky(widest_within(forms, np.diag(volts**-2)))
        draws = np.random.default_rng(0).standard_normal((2, _CANDIDATES, len(volts))) @ root.T
        # On an ellipse, no effect's square exceeds the sum of its squares for A and for B.
        squares = (draws @ effects.T) ** 2 + (_MISMATCH * draws) ** 2 @ effects.T**2
        used = np.dstack([squares, (draws / volts) ** 2]).sum(axis=0).max(axis=1)
        patterns = np.zeros((2, _CANDIDATES, len(moving)))
        patterns[..., moving] = draws / np.sqrt(used)[:, None]
        return patterns

    @cached_property
    def _effects_per_volt(self) -> Floats:
        """(K, C): what a volt does to the ions' places and modes, as a share of what is allowed."""
        slopes, squares = Response(self.crystal), self.omega_squared
        vectors = self.crystal.modes(self.wells.groups, self.wells.ion_frames).vectors
        tunings = slopes.tuning(vectors).reshape(*squares.shape, -1)
        effects = [
            *slopes.displacements / _EXCURSION[:, None],
            *tunings / (_MODULATION * squares[..., None]),
        ]
        # Two modes of one ion must neither come near each other, nor be turned into each other.
        for one, other in combinations(range(3), 2):
            gaps = _MODULATION * np.abs(squares[:, [one]] - squares[:, [other]])
            along, across = vectors[:, one::3], vectors[:, other::3]
            coupling = (slopes.tuning(along + across) - slopes.tuning(along - across)) / 4
            effects += [(tunings[:, one] - tunings[:, other]) / (2 * gaps), coupling / gaps]
        return np.vstack(effects)

    @cached_property
    def _hessian(self) -> Floats:
        """(W, C, C): the second derivatives of each well's ω by the voltages."""
        slopes = self._omega_per_volt(_HESSIAN_VOLTS * np.eye(len(self.row) + 1, len(self.row)))
        assert slopes is not None
        return np.asarray((slopes[:-1] - slopes[-1]).swapaxes(0, 1) / _HESSIAN_VOLTS)

    def _omega_per_volt(self, changes: Floats) -> Floats | None:
        """∂ω/∂V (n, W, C) after `changes` (n, C) in volts, or None if any of them goes too far.

        The limits were set to first order, and a large pattern can break them in the second.
        """
        volts = self.wiring.levels(self.row) + changes
        crystal, held = self.apparatus.try_settling(volts, self.crystal.positions)
        shifts = np.abs(crystal.positions - self.crystal.positions) / _EXCURSION
        if not held.all() or shifts.max() > _LEEWAY:
            return None
        modes = crystal.modes(self.wells.groups, self.wells.ion_frames)
        if np.abs(modes.omega_squared / self.omega_squared - 1).max() > _LEEWAY * _MODULATION:
            return None
        firsts = np.array([group[0] for group in self.wells.groups])
        tuning = Response(crystal).tuning(modes.vectors[..., 3 * firsts])
        return np.asarray(tuning / (2 * np.sqrt(modes.omega_squared[:, firsts, :1])))

    def _loop(self, first: Floats, second: Floats) -> Loop | None:
        """The loop with the patterns A and B (C,), or None if it takes an ion too far."""
        wiring, shares = self.wiring, (np.arange(self._inputs)[:, None] + 0.5) / self._inputs
        angles = tau * _TURNS * shares
        path = np.sin(pi * shares) ** 2 * (np.cos(angles) * first + np.sin(angles) * second)
        exact = self.row + path / wiring.volts_per_code
        seen = self._at_electrodes(self._interpolated(np.rint(exact).astype(int)) - self.row)
        stride = max(len(seen) // _POINTS, 1)
        slopes = self._omega_per_volt(seen[::stride])
        if slopes is None:
            return None
        sums = stride * np.einsum("twc,tc->wc", slopes, np.gradient(seen, axis=0)[::stride])
        # What so few points leave of Σ G = 0 would be read as a lag, so it is shared out.
        parts = np.abs(sums) / np.abs(sums).sum(axis=1, keepdims=True)
        sums -= parts * sums.sum(axis=1, keepdims=True)

        forwards, backwards = self._playable(exact), self._playable(exact[::-1])
        rounding = np.zeros(len(sums))
        if self._rate == 1:
            change = self._at_electrodes(backwards[::-1] - forwards)
            nearest = np.minimum((np.arange(len(change)) + stride // 2) // stride, len(slopes) - 1)
            rounding = wiring.tick * np.einsum("twc,tc->w", slopes[nearest], change)
        return Loop(Segment.ramp(forwards), Segment.ramp(backwards), sums, rounding)

    def _at_electrodes(self, changes: Ints) -> Floats:
        """The volts (T + ringing, C) that the electrodes see of `changes` (T, C) of the codes."""
        volts = np.pad(
            changes * self.wiring.volts_per_code,
            ((0, self._rest.ticks // (3 * self.pause)), (0, 0)),
        )
        slices = Electronics(self.wiring, 1).filtered(np.zeros(len(self.row)), volts)
        return np.asarray(slices[::2] + slices[1::2]) / 2

    def _playable(self, exact: Floats) -> Ints:
        """The codes (T, C) that the DACs make of the inputs `exact` (K, C)."""
        if self._encoder is None or self._rate > 1:
            return self._interpolated(np.rint(exact).astype(int))
        return self._encoder(exact, self.row, self.row, np.zeros((1, *exact.shape)))

    def _interpolated(self, inputs: Ints) -> Ints:
        """What an interpolator, whose kernel is symmetric in time, makes of `inputs` (K, C)."""
        if self._rate == 1:
            return inputs
        columns = zip(np.vstack([inputs, *[self.row] * ORDER]).T, self.row, strict=True)
        return np.transpose([interpolate(one, self._rate, at) for one, at in columns])

    @cached_property
    def _encoder(self) -> Encoder | None:
        return encoder_for(self.wiring)

    @property
    def _rate(self) -> int:
        """The samples that the DACs make of each input."""
        return self._encoder.granularity if self._encoder else 1

    @property
    def _shortest_ticks(self) -> int:
        """The length of the shortest segment, or piece of a spline, that the DACs can play."""
        return self._encoder.min_ticks if self._encoder else 1

    @cached_property
    def _omega(self) -> float:
        """Ω, the angular frequency of the loop."""
        lag = mean_lags(self.wiring)[~self.wiring.static].max(initial=0)
        ticks = max(_INPUTS_A_TURN * self._rate, _PIECES_A_TURN * self._shortest_ticks)
        slowest_mode = float(np.sqrt(self.omega_squared.min()))
        return min(
            _FILTER_ANGLE / float(lag) if lag else np.inf,
            slowest_mode / _SLOWER_THAN_MODES,
            tau / (ticks * self.wiring.tick),
        )

    @property
    def _inputs(self) -> int:
        """The number K of inputs under the envelope."""
        return ceil(_TURNS * tau / self._omega / (self._rate * self.wiring.tick))

    @cached_property
    def _rest(self) -> Segment:
        """The hold between two loops."""
        settling = self.pause * _SETTLING_MARGIN * Electronics(self.wiring, 1).settling_ticks
        ticks = max(settling, self._shortest_ticks + self._rate)
        return Segment.hold(self.row, ceil(ticks / self._rate) * self._rate)
