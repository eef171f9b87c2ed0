"""A Kalman filter for quantities that drift, which learns how restless they are.

Each of D quantities x has a rate v, and both wander: dx = v dt + √a dW and dv = √b dW′. So the
filter follows a straight line without lag, and a curve or a random walk with the error that the
last readings leave. Over a time t, the pair (x, v) gains the covariance

    Q = s · [[a t + b t³/3, b t²/2], [b t²/2, b t]].

The restlessness s is shared by the quantities of one kind, and is fitted to each batch of readings.
Time is in hours, and each quantity is in units of its usual change in an hour. The state has the
quantities first, then their rates, and then any number of constants.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import Bounds, minimize
from scipy.special import chdtrc

from trapctl.arrays import Floats, Ints

_WALK = 0.1**2
"""The a above. Apart from its rate, a quantity wanders by a tenth of its usual change an hour."""
_RATE_WALK = 0.5
"""The b above. A rate changes by its own usual size in two hours, as a room's temperature does."""
_RESTLESSNESS = 1e-3, 1e2
"""The range of s, which is a thirtieth to ten times the usual in amplitude."""
_RESTLESSNESS_STEP = 0.7
"""The prior of log s is this wide about its last value, so s follows within a few batches."""
_MOST_GROWTH = 5.0
"""One batch raises s by at most this factor. A lone step in a quantity would otherwise pass for
restlessness, and so for a sudden change of its rate."""


def wander(hours: Floats | float) -> Floats:
    """The variance a t + b t³/3 that a quantity gains beyond its straight line, for s = 1."""
    return np.asarray(_WALK * np.abs(hours) + _RATE_WALK * np.abs(hours) ** 3 / 3)


@dataclass(frozen=True, eq=False)
class DriftFilter:
    """A Gaussian over a state of size S, at one time."""

    kinds: Ints
    """(D,): the kind of each drifting quantity, counted from zero."""
    mean: Floats
    covariance: Floats
    restlessness: Floats
    """The s of each kind."""
    hours: float = 0.0

    def at(self, hours: float) -> "DriftFilter":
        """The forecast for a later time."""
        span, size = max(hours - self.hours, 0.0), len(self.kinds)
        x, v = slice(size), slice(size, 2 * size)
        mean, covariance = self.mean.copy(), self.covariance.copy()
        mean[x] += span * mean[v]
        covariance[x] += span * covariance[v]
        covariance[:, x] += span * covariance[:, v]
        covariance[: 2 * size, : 2 * size] += self._gained(span, self.restlessness)
        return replace(self, mean=mean, covariance=covariance, hours=self.hours + span)

    def widened(self, variances: Floats) -> "DriftFilter":
        """The filter after each part of the state has taken a random step of `variances` (S,)."""
        return replace(self, covariance=self.covariance + np.diag(variances))

    def unsettled(self) -> "DriftFilter":
        """The filter with a higher restlessness, after readings that it could not have foreseen."""
        raised = np.minimum(_MOST_GROWTH * self.restlessness, _RESTLESSNESS[1])
        return replace(self, restlessness=raised)

    def sigmas(self, design: Floats) -> Floats:
        """The standard errors (M,) of quantities with the derivatives `design` (M, S)."""
        return np.asarray(np.sqrt(np.abs(np.vecdot(design @ self.covariance, design))))

    def given(
        self, hours: float, design: Floats, values: Floats, variances: Floats
    ) -> tuple["DriftFilter", float]:
        """Take in M readings, which are `design` (M, S) times the state, and noise.

        Args:
            hours: The time of the state on which they depend.
            design: (M, S).
            values: (M,): what was read.
            variances: (M,): those of the noise.

        Returns:
            The new filter, and the chance that readings would miss its forecast by so much.
        """
        still = replace(self, restlessness=0 * self.restlessness).at(hours)
        misses = values - design @ still.mean
        spread = design @ still.covariance @ design.T + np.diag(variances)
        moving = design[:, : 2 * len(self.kinds)]
        gained = map(partial(self._gained, still.hours - self.hours), np.eye(self.kinds.max() + 1))
        spreads = np.array([moving @ one @ moving.T for one in gained])
        restlessness = self._likeliest_restlessness(misses, spread, spreads)

        forecast = replace(self, restlessness=restlessness).at(hours)
        factor = cho_factor(spread + np.tensordot(restlessness, spreads, 1))
        correlations = design @ forecast.covariance
        gain = cho_solve(factor, correlations).T
        covariance = forecast.covariance - gain @ correlations
        mean, covariance = forecast.mean + gain @ misses, (covariance + covariance.T) / 2
        chance = float(chdtrc(len(misses), misses @ cho_solve(factor, misses)))
        return replace(forecast, mean=mean, covariance=covariance), chance

    def _gained(self, span: float, restlessness: Floats) -> Floats:
        """The covariance Q (2D, 2D) that the quantities and their rates gain in `span` hours."""
        cross = _RATE_WALK * span**2 / 2
        block = np.array([[wander(span), cross], [cross, _RATE_WALK * span]])
        return np.kron(block, np.diag(restlessness[self.kinds]))

    def _likeliest_restlessness(self, misses: Floats, spread: Floats, spreads: Floats) -> Floats:
        """The s (K,) that best explain `misses` (M,) of the covariance spread + Σ s · spreads."""
        before = np.log(self.restlessness)

        def cost(logs: Floats) -> tuple[float, Floats]:
            """Minus twice the logarithm of the posterior, and its gradient."""
            parts = np.exp(logs)[:, None, None] * spreads
            total = spread + parts.sum(axis=0)
            inverse, steps = np.linalg.inv(total), (logs - before) / _RESTLESSNESS_STEP
            weighted = inverse @ misses
            gradient = np.tensordot(parts, inverse - np.outer(weighted, weighted))
            value = np.linalg.slogdet(total)[1] + misses @ weighted + steps @ steps
            return float(value), gradient + 2 * steps / _RESTLESSNESS_STEP

        bounds = Bounds(np.log(_RESTLESSNESS[0]), np.log(self.unsettled().restlessness))
        return np.asarray(np.exp(minimize(cost, before, jac=True, bounds=bounds).x))
