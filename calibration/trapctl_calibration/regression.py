"""Linear least squares that finds its outliers, and knows what the data leave open."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from trapctl.arrays import Bools, Floats

FALSE_ALARM = 0.005
"""The chance that clean data are said to hold an outlier."""
MAX_OUTLIERS = 200
_TRUST = 10
"""Stated errors count as this many readings when an outlier is held against the scatter."""
_EXACT = 1e-7


@dataclass(frozen=True, eq=False)
class Regression:
    """The solution for P unknowns from M rows, each of which was divided by its error."""

    mean: Floats
    covariance: Floats
    """(P, P), for errors of one."""
    blind: Floats
    """(P, P): the projector onto the combinations that nothing determines."""
    residuals: Floats
    outliers: Bools
    freedom: float
    """The degrees of freedom that are left."""

    @property
    def chi_squared(self) -> float:
        return float(np.sum(self.residuals[~self.outliers] ** 2))

    @property
    def determined(self) -> Bools:
        return np.asarray(np.diag(self.blind) < _EXACT)

    def error_scale(self, stated: bool) -> float | None:
        """The factor on all errors with which two sigma cover 95 %. None if nothing tells it."""
        if self.freedom < 0.5:
            return 1.0 if stated else None
        scatter = float(np.sqrt(self.chi_squared / self.freedom))
        return max(1.0, scatter) if stated else scatter * float(stdtrit(self.freedom, ndtr(2))) / 2


def solve(design: Floats, values: Floats, outliers: Bools, *, prior: bool = False) -> Regression:
    """Fit all rows but the `outliers`. With `prior`, each unknown is 0 ± 1 beforehand."""
    kept, size = design[~outliers], design.shape[1]
    left, singular, right = np.linalg.svd(kept, full_matrices=False)
    seen = singular > (0 if prior else 1e-9 * singular.max(initial=0))
    left, singular, right = left[:, seen], singular[seen], right[seen]
    precision = singular**2 + prior
    mean = right.T @ (singular / precision * (values[~outliers] @ left))
    unseen = np.eye(size) - right.T @ right
    covariance = right.T / precision @ right + prior * unseen
    freedom = len(kept) - float(np.sum(singular**2 / precision))
    blind = unseen * (not prior)
    return Regression(mean, covariance, blind, values - design @ mean, outliers, freedom)


def solve_robustly(
    design: Floats, values: Floats, *, stated: bool, prior: bool = False
) -> Regression:
    """Fit without the outliers. `stated` says that the rows' errors are known, not just alike."""
    everything = solve(design, values, np.zeros(len(values), bool), prior=prior)
    outliers = _outliers(design, everything, stated)
    return solve(design, values, outliers, prior=prior) if outliers.any() else everything


def _outliers(design: Floats, fit: Regression, stated: bool) -> Bools:
    """Rosner's generalised ESD test: strike out the worst row, again and again.

    All rows up to the last one that stood out are outliers, so that they cannot hide each other.
    """
    residuals, covariance = fit.residuals.copy(), fit.covariance.copy()
    slack = 1 - np.sum(design @ covariance * design, axis=1)
    struck = np.zeros(len(residuals), bool)
    outliers, trust = struck.copy(), _TRUST * stated
    for step in range(min(MAX_OUTLIERS, max(1, int(fit.freedom / 3)))):
        checked = ~struck & (slack > _EXACT)
        freedom = fit.freedom - step - 1 + trust
        if not checked.any() or freedom < 0.5:
            break
        scores = np.where(checked, residuals**2 / np.maximum(slack, _EXACT), 0)
        worst = int(scores.argmax())

        change = covariance @ design[worst]
        pull = design @ change / slack[worst]
        residuals += pull * residuals[worst]
        covariance += np.outer(change, change) / slack[worst]
        slack -= pull**2 * slack[worst]
        # A row that only this one could check is just as likely to be the wrong one.
        struck |= checked & (slack <= _EXACT)
        struck[worst] = True

        variance = (np.sum(residuals[~struck] ** 2) + trust) / freedom
        limit = stdtrit(freedom, 1 - FALSE_ALARM / 2 / checked.sum())
        if scores[worst] > limit**2 * max(variance, 1.0 if stated else _EXACT):
            outliers = struck.copy()
    return outliers
