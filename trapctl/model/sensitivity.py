"""What a small change of the voltages does to the ions, to first order.

A change δV adds an acceleration δa and a stiffness δK, so that δH/m = −δa·X + X·δK X/2. Under the
unchanged motion X(t) = Σ_j √(ħ/2mω_j) (u_j(t) a_j + h.c.), with the mode functions u_j. The change
then acts as if, before the motion, it had taken a → a + α − i(A a + B a†), where

    α_j  = i ∫ u_j*·δa dt / √(2ħω_j/m)            is the kick,
    A_jk =   ∫ u_j*·δK u_k dt / 2√(ω_j ω_k)       is the phase for j = k, and else the hopping,
    B_jj =   ∫ u_j*·δK u_j* dt / 2ω_j             is the squeezing.

`trap_slopes` gives δa and δK per volt at one moment. `Sensitivity` integrates them over a span of
changing voltages, back through the filters to the DAC's samples. Rounding, tuning and the noise
model all use these two.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.hamiltonian import ModeBasis
from trapctl.gaussian.maps import AffineMap
from trapctl.model.electronics import Electronics
from trapctl.model.mode_functions import (
    ModeFunctions,
    Pairs,
    integrands,
)
from trapctl.model.moments import rotation_angles
from trapctl.trap.crystal import Crystal
from trapctl.trap.response import trap_slopes

_UNFELT = 5e-4
"""A combination of channels that has less than this share of an effect is left out of it."""


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The K effects of each code in a span of changing voltages, as if they came before the span.

    The effects are, in this order: the kicks α of all Q modes, the phases of the M computing modes,
    their squeezing, and the hopping of each of P `pairs`.

    Each effect is a sum of a few terms ∫ shape(t) · slope(t) · δV(t) dt. The shape is a product of
    mode functions, and the slope is one of `trap_slopes`.
    """

    electronics: Electronics
    modes: int
    """M."""
    pairs: Pairs
    samples: int
    """T: the effects are known for so many samples from the start of the span."""
    shapes: Complexes
    """(S, terms): in each slice of time, with its duration and the factors of the effect."""
    firsts: Ints
    """(K,): the first term of each effect."""
    knots: Floats
    """(J,): the slices in which the slopes are known. With only one, they are steady."""
    slopes: Floats
    """(J, terms, C), per volt."""

    @classmethod
    def along(
        cls,
        electronics: Electronics,
        amplitudes: ModeFunctions,
        basis: ModeBasis,
        count: int,
        pairs: Pairs,
        knots: Floats,
        crystal: Crystal,
    ) -> "Sensitivity":
        """Put the sensitivity together from the modes' motion and the trap along the way.

        Args:
            electronics: Its steps are those of the mode functions.
            amplitudes: The mode functions of `basis`, in each slice of time.
            basis: The modes at the start. Their vectors (..., 3N, Q) may differ from knot to knot.
            count: How many of them, from the first, have their phase and squeezing counted.
            pairs: The modes whose hopping is to be among the effects.
            knots: (J,): the slices in which the ions are known.
            crystal: The ions in those slices.
        """
        terms = integrands(amplitudes, basis.omega, count, pairs, crystal.trap.masses[0])
        flat = [term for effect in terms for term in effect]
        entries = sorted({where for where, _ in flat if isinstance(where, tuple)})
        shape = *crystal.offsets.shape[:-2], *basis.vectors.shape[-2:]
        slopes = np.concatenate(
            trap_slopes(crystal, np.broadcast_to(basis.vectors, shape), entries), axis=-2
        )
        rows = {where: row for row, where in enumerate([*range(len(basis.omega)), *entries])}
        shapes = np.stack([shape for _, shape in flat], axis=1) * (electronics.step / 2)
        return cls(
            electronics,
            count,
            pairs,
            len(shapes) // (2 * electronics.substeps),
            shapes,
            np.cumsum([0, *map(len, terms[:-1])]),
            knots,
            slopes.reshape(len(knots), len(rows), -1)[:, [rows[where] for where, _ in flat]],
        )

    @property
    def size(self) -> int:
        """K."""
        return len(self.firsts)

    @property
    def kicks(self) -> slice:
        return slice(self.size - 2 * self.modes - len(self.pairs))

    @property
    def spectator_kicks(self) -> slice:
        """The kicks of the modes that carry no state."""
        return slice(self.modes, self.kicks.stop)

    @property
    def phases(self) -> slice:
        return slice(self.kicks.stop, self.kicks.stop + self.modes)

    @property
    def hops(self) -> slice:
        return slice(self.size - len(self.pairs), self.size)

    @cached_property
    def gains(self) -> Floats:
        """(K, C): a code at sample t, channel c adds gains[k, c] · kernel[t, k, c] to effect k."""
        lsb = self.electronics.wiring.volts_per_code
        return np.asarray(
            self.slopes[0] * lsb if self._factorises else np.tile(lsb, (self.size, 1))
        )

    @cached_property
    def kernels(self) -> tuple[tuple[Ints, Complexes], ...]:
        """The channels that share a filter, with their kernel (T, K, channels): see `gains`.

        Where the modes keep their places and shapes, these channels share one kernel (T, K, 1).
        """
        found = []
        for channels in self.electronics.paths.values():
            if self._factorises:
                kernel = self._through_filter(self.electronics, channels[0], self.shapes[..., None])
                found.append((channels, kernel[: self.samples]))
                continue
            series, patterns, effects = self.factors(channels)
            kernel = np.empty((self.samples, self.size, len(channels)), complex)
            for effect in range(self.size):
                kernel[:, effect] = series[:, effects == effect] @ patterns[effects == effect]
            found.append((channels, kernel))
        return tuple(found)

    def factors(self, channels: Ints, count: int | None = None) -> tuple[Complexes, Floats, Ints]:
        """The effects per volt on n `channels` that share a filter, as R products of two factors.

        An ion feels only a few combinations of the channels, so R is far less than K·n.

        Args:
            channels: (n,).
            count: Only so many effects, from the first, are wanted.

        Returns:
            Series in time (T, R), patterns over the channels (R, n), and the effect (R,) to which
            each product adds.
        """
        return self._factors(self.electronics, channels, count, self.samples)

    def _factors(
        self, clock: Electronics, channels: Ints, count: int | None = None, ticks: int | None = None
    ) -> tuple[Complexes, Floats, Ints]:
        """The `factors` of `count` effects on `channels`, for the first `ticks` of any `clock`."""
        series, patterns = [], []
        for terms in np.split(np.arange(self.shapes.shape[1]), self.firsts[1:])[:count]:
            slopes = self.slopes[:, terms][..., channels]
            patterns.append(_felt_patterns(slopes * self._peaks[terms, None]))
            felt = np.tensordot(self._between_knots, slopes @ patterns[-1].T, 1)
            series.append(np.einsum("st,str->sr", self.shapes[:, terms[0] : terms[-1] + 1], felt))
        weights = np.concatenate(series, axis=1)[..., None]
        filtered = self._through_filter(clock, channels[0], weights)[:ticks]
        effects = np.repeat(np.arange(len(patterns)), [len(one) for one in patterns])
        return filtered[..., 0], np.concatenate(patterns), effects

    def of(self, change: Floats | Ints) -> Complexes:
        """The effects (K,) of a `change` (at most T, C) to the codes of the first samples."""
        total = np.zeros(self.size, complex)
        for channels, kernel in self.kernels:
            gains, own, shapes = self.gains[:, channels], change[:, channels], kernel[: len(change)]
            if kernel.shape[-1] == 1:
                total += (own @ gains.T * shapes[..., 0]).sum(axis=0)
            else:
                total += np.einsum("tc,tkc,kc->k", own, shapes, gains)
        return total

    def at(self, samples: Ints, channels: Ints) -> Complexes:
        """(K, n): the effects of one code on each of n `samples` of as many `channels`."""
        table = np.zeros((self.size, len(samples)), complex)
        for members, kernel in self.kernels:
            picks, places = np.nonzero(channels[:, None] == members)
            table[:, picks] = kernel[samples[picks], :, places % kernel.shape[-1]].T
        table *= self.gains[:, channels]
        return table

    def dense(self, samples: int) -> Complexes:
        """(K, samples, C): the effects of one code on each of the first `samples`."""
        table = np.zeros((self.size, samples, self.gains.shape[1]), complex)
        for channels, kernel in self.kernels:
            table[..., channels] = kernel[:samples].swapaxes(0, 1) * self.gains[:, None, channels]
        return table

    def stepwise_factors(self, channels: Ints) -> tuple[Complexes, Floats, Ints]:
        """The `factors` of a volt that lasts for only one step of the forward model.

        Each tick has `substeps` of those, so the series have the shape (ticks, substeps, R).
        """
        clock = Electronics(replace(self.electronics.wiring, tick=self.electronics.step), 1)
        effects: Ints
        if self._factorises:
            series = self._through_filter(clock, channels[0], self.shapes[..., None])[..., 0]
            patterns, effects = self.slopes[0][:, channels], np.arange(self.size)
        else:
            series, patterns, effects = self._factors(clock, channels)
        return series.reshape(-1, self.electronics.substeps, len(effects)), patterns, effects

    def steady(self, channel: int) -> Complexes:
        """The effects (K,) of a volt that lies on the electrodes of `channel` all along."""
        return np.add.reduceat(
            (self._at_knots * self.slopes[..., channel]).sum(axis=0), self.firsts
        )

    def of_smooth(self, volts: Floats, stride: int) -> Complexes:
        """The effects (E, K, C) of E smooth voltages on the electrodes of each channel by itself.

        The `volts` (E, S/`stride`, C) are given in only one of so many slices, from the first on.
        """
        shapes, weights = stride * self.shapes[::stride], self._between_knots[::stride]
        # Real and imaginary parts go apart, since NumPy would make the voltages complex too.
        parts = np.ascontiguousarray(shapes.real), np.ascontiguousarray(shapes.imag)
        terms = np.empty((len(volts), shapes.shape[1], volts.shape[-1]), complex)
        for channel, own in enumerate(np.ascontiguousarray(volts.transpose(2, 0, 1))):
            slopes = weights @ np.ascontiguousarray(self.slopes[..., channel])
            terms[..., channel] = own @ (parts[0] * slopes) + 1j * (own @ (parts[1] * slopes))
        return np.add.reduceat(terms, self.firsts, axis=1)

    def effects_in(self, error: AffineMap) -> Complexes:
        """The effects (K,) that a map `error` on all Q modes has, if it is near the identity."""
        u, v, kicks = error.ladder()
        phases, squeezing = rotation_angles(error)[: self.modes], 1j * np.diag(v)[: self.modes]
        return np.concatenate([kicks, phases, squeezing, [1j * u[pair] for pair in self.pairs]])

    @property
    def _factorises(self) -> bool:
        """Whether each effect is one shape in time, times one steady gain for each channel."""
        return len(self.knots) == 1 and self.shapes.shape[1] == self.size

    @cached_property
    def _between_knots(self) -> Floats:
        """(S, J): what the slopes at each knot count for in each slice, or (1, 1) if steady."""
        count = len(self.knots)
        if count == 1:
            return np.ones((1, 1))
        spline = make_interp_spline(self.knots, np.eye(count), k=min(3, count - 1))
        return np.asarray(spline(np.arange(len(self.shapes)).clip(*self.knots[[0, -1]])))

    @cached_property
    def _peaks(self) -> Floats:
        """(terms,): the largest size of each shape."""
        return np.asarray(np.abs(self.shapes).max(axis=0))

    @cached_property
    def _at_knots(self) -> Complexes:
        """(J, terms): the integral of each shape with what each knot counts for."""
        weights = np.broadcast_to(self._between_knots, (len(self.shapes), len(self.knots)))
        return weights.T @ self.shapes

    def _through_filter(self, clock: Electronics, channel: int, weights: Complexes) -> Complexes:
        """Take `weights` (S, K, n) back through the filter of `channel` to the ticks of `clock`."""
        path = next(path for path, members in self.electronics.paths.items() if channel in members)
        kernel = clock.per_sample(path, weights.reshape(len(weights), -1))
        return kernel.reshape(-1, *weights.shape[1:])


def _felt_patterns(slopes: Floats) -> Floats:
    """The few orthonormal patterns (R, n) over n channels that make up `slopes` (J, terms, n)."""
    if slopes.shape[-1] == 1:
        return np.ones((1, 1))
    _, sizes, patterns = np.linalg.svd(np.concatenate(slopes), full_matrices=False)
    return np.asarray(patterns[sizes >= _UNFELT * sizes[0]])
