"""Choosing bursts that are as strong as the present uncertainty allows.

A burst is a sum of tones, one at the frequency of each mode, with an amplitude and a phase of their
own on every channel. The ions must end within about |α| = 1 of rest, or they say nothing but
"excited". The channels' terms can be far larger than that if they cancel, and the larger they are,
the finer an error shows. So this is a null measurement, which grows as its errors shrink.

The D amplitudes u of a burst are drawn from a Gaussian. Every limit on a burst is a quadratic form,
⟨uᵀ L_k u⟩ ≤ 1, and the widest Gaussian within them has the covariance (Σ_k λ_k L_k)⁻¹.
"""

from dataclasses import dataclass
from functools import cached_property
from math import pi, tau

import numpy as np
from scipy import fft

from trapctl.arrays import Floats, Ints
from trapctl.trap.response import Response
from trapctl.units import ANGULAR_KHZ, UM
from trapctl_calibration.inference.signal_paths.bursts import BurstResponse, Terms
from trapctl_calibration.inference.signal_paths.limits import headroom, widest_within
from trapctl_calibration.inference.signal_paths.posterior import PathPosterior

_OFFSET = 0.9
"""The rms |α| that a burst is expected to leave. The chance exp(−|α|²) is steepest near there."""
_UNCERTAINTY = 0.45
"""The rms by which α may differ from that. It then seldom crosses zero and hides its sign."""
_LARGEST_VOLTS = 1.5
"""The rms amplitude of all tones on a channel. Amplifiers are linear to well beyond it."""
_CREST = 3.0
"""A channel's rms amplitude stays this factor within its limits of voltage and of slew."""
_EXCURSION = 0.06 * UM
"""The rms by which a burst may shift a well."""
_MODULATION = 2 * ANGULAR_KHZ
"""The rms by which a burst may detune an ion's modes or couple them to each other. An ion that one
tone moves and another detunes feels the sum and the difference of the two, which may be resonant.
Within these two limits that adds about 0.02 to an α."""
_SLOW_GAIN_ERROR = 0.05
"""The share of each channel's effect on the wells that is not trusted to cancel another's."""
_FAINTEST = 0.1
"""A channel plays no tone that would leave an |α| below this even at its largest amplitude."""
_SHAPE_CODES = 2000
"""A tone is rounded to what splines can play at this amplitude, which every DAC has room for."""
_EMPTY_BURSTS = 2
"""So many bursts of a round change nothing. They show how well the lab cools and reads."""
_CANDIDATES = 6
"""So many bursts are drawn for each that is played."""


@dataclass(frozen=True, eq=False)
class BurstDesigner:
    """Draws bursts for the ions at one place."""

    response: BurstResponse
    place: int
    """The index of `response` in the posterior."""

    @property
    def can_drive(self) -> bool:
        """Whether any channel can move any mode by enough to be seen."""
        return len(self._tones[1]) > 0

    def bursts(self, posterior: PathPosterior, count: int, rng: np.random.Generator) -> Ints:
        """The codes (`count`, T, C) of bursts that `posterior` expects to leave |α| near 1."""
        response, (shapes, channels, _) = self.response, self._tones
        covariance = widest_within(
            [*self._limits_on_alpha(posterior), *self._limits_on_wells], self._limits_on_channels
        )
        draws = rng.standard_normal((count * _CANDIDATES, len(channels)))
        amplitudes = draws @ np.linalg.cholesky(covariance).T
        changes = np.zeros((len(amplitudes), response.ticks, len(response.row)))
        for channel in np.unique(channels):
            own = channels == channel
            changes[..., channel] = amplitudes[:, own] @ shapes[own]
        changes = self._within_limits(changes) / response.wiring.volts_per_code

        # A shot says most near |α| = 1, so the draws whose modes are nearest to that are played.
        rounded = changes if response.encoder else np.rint(changes)
        terms = response.terms_of_volts(rounded * response.wiring.volts_per_code)
        phonons = np.abs(posterior.displacements(self.place, terms)[0]) ** 2
        best = np.argsort(-np.sum(phonons * np.exp(-phonons), axis=1))[: count - _EMPTY_BURSTS]
        empty = np.broadcast_to(response.row, (_EMPTY_BURSTS, *changes.shape[1:]))
        return np.array([*empty, *map(response.playable, changes[best])])

    @cached_property
    def _tones(self) -> tuple[Floats, Ints, Floats]:
        """The D tones: the samples (D, T) of each, its channel (D,), and its largest volts (D,)."""
        response, wiring = self.response, self.response.wiring
        room = np.minimum(headroom(wiring, response.row) / _CREST, _LARGEST_VOLTS) * ~wiring.static
        shapes, channels, largest = [], [], []
        for omega in self._played_frequencies():
            pair = self._tone_pair(omega)
            volts = np.minimum(room, wiring.slew / (_CREST * max(omega, 1e-9)))
            reach = np.abs(response.terms_of_volts(pair * volts).alpha).max(axis=1)
            for phase, channel in np.argwhere(reach > _FAINTEST):
                shapes.append(pair[phase, :, channel])
                channels.append(channel)
                largest.append(volts[channel])
        return np.array(shapes), np.array(channels, int), np.array(largest)

    def _played_frequencies(self) -> list[float]:
        """The ω of the tones. A DAC too slow for a mode drives it by a lower tone's image."""
        response = self.response
        rate = tau / (response.granularity * response.wiring.tick)
        width = pi / (response.driven_ticks * response.wiring.tick)
        distinct: list[float] = []
        for omega in np.abs(response.omega - rate * np.round(response.omega / rate)).tolist():
            if all(abs(omega - other) > width for other in distinct):
                distinct.append(omega)
        return distinct

    def _tone_pair(self, omega: float) -> Floats:
        """(2, T, C): a cosine and a sine under a sin² envelope, as each channel can play them."""
        response = self.response
        samples = np.arange(response.ticks) + 0.5
        envelope = np.sin(pi * np.minimum(samples / response.driven_ticks, 1)) ** 2
        phase = omega * samples * response.wiring.tick
        tones = envelope * np.array([np.cos(phase), np.sin(phase)])
        pair = np.repeat(tones[..., None], len(response.row), axis=-1)
        for channel, spline in (response.encoder.splines if response.encoder else {}).items():
            played = [spline.closest(_SHAPE_CODES * tone, 0, 0) for tone in tones]
            pair[..., channel] = np.divide(played, _SHAPE_CODES)
        return pair

    @cached_property
    def _terms(self) -> Terms:
        """The terms (D, M, C) of one volt of each tone."""
        shapes, channels, _ = self._tones
        on_own_channel = np.eye(len(self.response.row))[channels]
        return self.response.terms_of_volts(shapes[..., None] * on_own_channel[:, None])

    def _limits_on_alpha(self, posterior: PathPosterior) -> list[Floats]:
        """The forms (D, D) that limit each mode's expected α, and the uncertainty of that."""
        alpha, jacobian = posterior.displacements(self.place, self._terms)
        forms = []
        for expected, slopes in zip(alpha.T, jacobian.swapaxes(0, 1), strict=True):
            forms.append(np.outer(expected, expected.conj()).real / _OFFSET**2)
            felt = slopes.any(axis=0)
            covariance, slopes = posterior.covariance[np.ix_(felt, felt)], slopes[:, felt]
            spread = sum(part @ covariance @ part.T for part in (slopes.real, slopes.imag))
            forms.append(np.asarray(spread) / _UNCERTAINTY**2)
        return forms

    @cached_property
    def _limits_on_wells(self) -> list[Floats]:
        """The forms (D, D) that limit how far a burst shifts each well and changes its curvature.

        They matter where the filters pass the tones, and keep α linear in the voltages.
        """
        response, (shapes, channels, _) = self.response, self._tones
        size = 2 * response.ticks
        gains = response.gains(fft.rfftfreq(size, response.wiring.tick))
        filtered = fft.irfft(fft.rfft(shapes, size) * gains.T[channels], size)
        # The mean of sin⁴ is 3/8, so this is the mean product at the top of the envelope.
        overlaps = filtered @ filtered.T / (3 / 8 * response.driven_ticks)
        overlaps *= 1 + _SLOW_GAIN_ERROR**2 * np.equal.outer(channels, channels)
        slopes = Response(response.crystal)
        # A curvature δK detunes and couples modes at the rate δK/2ω.
        rates = slopes.per_volt[:, 3:] / (2 * np.median(response.omega))
        effects = [*slopes.displacements / _EXCURSION, *rates / _MODULATION]
        return [overlaps * (one[:, channels].T @ one[:, channels]) for one in effects]

    @cached_property
    def _limits_on_channels(self) -> Floats:
        """The diagonals (K, D) of the forms that limit the amplitude on each of K channels."""
        _, channels, largest = self._tones
        return np.asarray((np.unique(channels)[:, None] == channels) / largest**2)

    def _within_limits(self, changes: Floats) -> Floats:
        """Scale down the rare draws (n, T, C), in volts, that come near a limit of the wiring."""
        wiring, row = self.response.wiring, self.response.row
        room = headroom(wiring, row)
        used = np.maximum(
            np.abs(changes).max(axis=1) / np.maximum(room, np.finfo(float).tiny),
            np.abs(np.diff(changes, axis=1)).max(axis=1) / (wiring.slew * wiring.tick),
        )
        return np.asarray(changes / np.maximum(used.max(axis=1) / 0.9, 1)[:, None, None])
