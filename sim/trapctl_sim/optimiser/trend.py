"""What the forecasts of a search so far say about keys that it has not yet tried.

Most moves of a pattern search lead uphill, and the keys nearby have often shown that already. So
the logarithm y of each forecast quantity is fitted as a quadratic in the keys' logarithms x,

    y = a + b·x + x·C x,

around the keys in question. This is a Bayesian linear regression, in which a point counts for less
the farther away it lies. It gives a standard deviation too, so that only hopeless keys are skipped.
"""

from collections.abc import Sequence
from math import exp, log, sqrt

import numpy as np

_SIGMAS = 1.0
"""A quantity is taken to lie no more than so many standard deviations below its fit."""
_UNKNOWN_LEVEL = 1e3
"""The prior standard deviation of a. It is so large that only the points decide the level."""


class Trend:
    """The course of one positive quantity over the keys of a step.

    Args:
        steepness: The usual size of the slopes b and the curvatures C.
        scatter: The rms by which y departs from any smooth function of the keys.
    """

    def __init__(self, steepness: float, scatter: float) -> None:
        self._steepness, self._scatter = steepness, scatter
        self._places: list[Sequence[float]] = []
        self._logarithms: list[float] = []

    def add(self, place: Sequence[float], value: float) -> None:
        """Note that the quantity has this `value` at the `place` x. A zero tells nothing."""
        if value > 0:
            self._places.append(place)
            self._logarithms.append(log(value))

    def least(self, place: Sequence[float]) -> float:
        """The lowest value that the quantity is likely to have at the `place` x."""
        if not self._places:
            return 0.0
        x = np.subtract(self._places, place)
        first, second = np.triu_indices(len(place))
        terms = np.column_stack([np.ones(len(x)), x, x[:, first] * x[:, second]])
        priors = np.append(_UNKNOWN_LEVEL, np.full(terms.shape[1] - 1, self._steepness))
        # The cubic terms, which the fit leaves out, count as an error of each point.
        errors = np.hypot(self._scatter, self._steepness * np.linalg.norm(x, axis=1) ** 3)
        rows, data = terms / errors[:, None], self._logarithms / errors
        covariance = np.linalg.inv(rows.T @ rows + np.diag(priors**-2.0))
        fitted = covariance @ rows.T @ data
        # A resonance or a jump spoils the fit, and then it is trusted less.
        misfit = max(1.0, float(np.mean(np.square(rows @ fitted - data))))
        sigma = sqrt(misfit * (covariance[0, 0] + self._scatter**2))
        return exp(fitted[0] - _SIGMAS * sigma)
