"""What is known of each channel's lag behind a slow ramp, given the phases of loops.

A filter's own lag τ₀ grows to τ₀/r if its cut-off is r times the setup's, and a delay adds to that.
The loops cannot tell these two apart, so a lag is shared out between them as is usual for a card.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import tau
from typing import NamedTuple, Self

import numpy as np

from trapctl.arrays import Floats
from trapctl.hardware.wiring import Wiring
from trapctl.setup.signal_paths import SignalPathError, SignalPathErrors
from trapctl.units import NS
from trapctl_calibration.inference.signal_paths.loops import mean_lags
from trapctl_calibration.inference.signal_paths.posterior import PRIOR_WIDTHS

_SLOPE_ERROR = 0.03
"""The share by which the fitted trap may be wrong about each channel's G."""
_SHARED_SLOPE_ERROR = 0.06
"""The share of the lags' spread by which all loops are wrong alike, since a filter is not quite a
plain lag, and the phase is not quite linear in it. More readings do not lessen this."""
_USUAL_DELAY = 3 * NS
"""The outputs of one card and the wires of one loom seldom differ by more than this. So a lag is
put down to the filter, if there is one. A false delay would do harm: 6 ns turn the image of a ramp
at 2.55 MHz by 0.1 rad, and the channels' images then no longer cancel at the ions."""
_AMBIGUOUS = 1.3
"""A phase that is less certain than this before it is read, in rad, may be off by a whole turn."""


class PhaseReading(NamedTuple):
    """A phase that is linear in the lags."""

    slopes: Floats
    """(C,): its derivatives by the lags, in rad/s."""
    phase: float
    """In rad, and only up to whole turns."""
    sigma: float


@dataclass(frozen=True, eq=False)
class LagPosterior:
    """A Gaussian over the lags (C,) in seconds, beyond those that the setup states."""

    wiring: Wiring
    mean: Floats
    covariance: Floats
    scatter: float = 1.0
    """The rms by which the readings missed their predictions, in standard errors."""

    @classmethod
    def prior(cls, wiring: Wiring) -> Self:
        """What is known of the lags of a `wiring` before any loop."""
        variances = (PRIOR_WIDTHS["cutoff"] * mean_lags(wiring)) ** 2 + PRIOR_WIDTHS["delay"] ** 2
        return cls(wiring, np.zeros(len(variances)), np.diag(variances))

    def sigma_of(self, slopes: Floats) -> float:
        """The standard error of a phase that has these `slopes` (C,) by the lags."""
        return float(np.sqrt(slopes @ self.covariance @ slopes))

    def given(self, readings: Sequence[PhaseReading], expected_lags: Floats) -> Self:
        """Add `readings` in turn by Kalman's update, and leave out those that are ambiguous.

        Args:
            readings: Each is taken to have the whole turns that those before it predict.
            expected_lags: (C,): about the lags beyond the setup's, which scale the errors of G.
        """
        stated = self._stated_lags
        mean, covariance, squares = self.mean, self.covariance, []
        for slopes, phase, sigma in readings:
            spread = covariance @ slopes
            if not 0 < slopes @ spread < _AMBIGUOUS**2:
                continue
            residual = (phase - slopes @ (stated + mean) + tau / 2) % tau - tau / 2
            lags = stated + expected_lags
            unmatched = _SLOPE_ERROR * slopes * (lags - np.average(lags, weights=slopes**2))
            variance = slopes @ spread + sigma**2 + unmatched @ unmatched
            mean = mean + spread * residual / variance
            covariance = covariance - np.outer(spread, spread) / variance
            squares.append(residual**2 / variance)
        scatter = float(np.sqrt(np.mean(squares))) if squares else np.inf
        return replace(self, mean=mean, covariance=covariance, scatter=scatter)

    def errors(self, weights: Floats) -> SignalPathErrors:
        """The errors as a table lists them.

        Args:
            weights: (C,): how much each channel counts in the mean lag, which does nothing.
        """
        less_mean = np.eye(len(weights)) - weights / weights.sum()
        lags = less_mean @ (self._stated_lags + self.mean)
        unaveraged = _SHARED_SLOPE_ERROR**2 * np.average(lags**2, weights=weights)
        sigmas = np.sqrt(np.sum(less_mean @ self.covariance * less_mean, axis=1) + unaveraged)
        own, cutoff = self._filter_lags, PRIOR_WIDTHS["cutoff"]
        prior = np.diag(self.prior(self.wiring).covariance)
        # The lag grows by the share 1/r − 1 of the filter's own, and the rest of it is a delay.
        per_lag = cutoff**2 * own / ((cutoff * own) ** 2 + _USUAL_DELAY**2)
        ratios, delay_shares = 1 / (1 + per_lag * self.mean), 1 - per_lag * own
        # The stated errors allow for any delay that the prior does.
        undecided = cutoff * PRIOR_WIDTHS["delay"] / np.sqrt(prior)
        return {
            self.wiring.names[c]: SignalPathError(
                cutoff_ratio=ratios[c],
                sigma_cutoff_ratio=np.linalg.norm(
                    [per_lag[c] * sigmas[c], undecided[c], PRIOR_WIDTHS["common cutoff"]]
                ),
                sigma_cutoff_mismatch=per_lag[c] * sigmas[c],
                delay_s=delay_shares[c] * self.mean[c],
                sigma_delay_s=np.hypot(delay_shares[c] * sigmas[c], undecided[c] * own[c]),
                sigma_lag_s=sigmas[c],
            )
            for c in np.flatnonzero(~self.wiring.static)
        }

    @cached_property
    def _filter_lags(self) -> Floats:
        return mean_lags(self.wiring)

    @property
    def _stated_lags(self) -> Floats:
        return np.asarray(self._filter_lags + [line.delay for line in self.wiring.lines])
