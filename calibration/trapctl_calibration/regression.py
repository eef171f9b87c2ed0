"""Linear least squares that finds its outliers, and knows what the data leave open."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr
from scipy.special import chdtrc, ndtr, stdtrit

from trapctl.arrays import Bools, Floats

FALSE_ALARM = 0.005
"""The chance that clean data are said to hold an outlier."""
MAX_OUTLIERS = 200
TRUST = 10
"""Stated errors count as this many readings when something is held against the scatter."""
_DISBELIEVED = 0.02
"""Stated errors are widened if chance would scatter the readings as much only this seldom."""
_EXACT = 1e-7


@dataclass(frozen=True, eq=False)
class Regression:
    """The solution for P unknowns from M rows, each of which was divided by its error."""

    mean: Floats
    covariance: Floats
    """(P, P), for errors of one."""
    determined: Bools
    """(P,): the unknowns that are the same in every solution."""
    residuals: Floats
    outliers: Bools
    freedom: float
    """The degrees of freedom that are left."""
    basis: Floats
    """(K, R): orthonormal columns that span the K rows that were fitted."""
    following: Floats
    """(R, R): how the fitted values follow the measured ones, in that basis."""

    @property
    def chi_squared(self) -> float:
        return float(np.sum(self.residuals[~self.outliers] ** 2))

    def error_scale(self, stated: bool) -> float | None:
        """The factor on all errors with which two sigma cover 95 %. None if nothing tells it."""
        if self.freedom < 0.5:
            return 1.0 if stated else None
        scatter = float(np.sqrt(self.chi_squared / self.freedom))
        if stated:
            return scatter if chdtrc(self.freedom, self.chi_squared) < _DISBELIEVED else 1.0
        return scatter * widening(self.freedom)


def widening(freedom: float) -> float:
    """Student's factor on an error that was taken from the scatter, for 2σ to cover 95 %."""
    return float(stdtrit(freedom, float(ndtr(2.0)))) / 2


def solve(design: Floats, values: Floats, outliers: Bools) -> Regression:
    """Fit all rows but the `outliers`, with nothing known beforehand."""
    left, singular, right = np.linalg.svd(design[~outliers], full_matrices=False)
    seen = singular > 1e-9 * singular.max(initial=0)
    left, singular, right = left[:, seen], singular[seen], right[seen]
    mean = right.T @ (values[~outliers] @ left / singular)
    determined = np.sum(right**2, axis=0) > 1 - _EXACT
    covariance, freedom = right.T / singular**2 @ right, len(left) - len(singular)
    residuals, fully = values - design @ mean, np.eye(len(singular))
    return Regression(mean, covariance, determined, residuals, outliers, freedom, left, fully)


def solve_with_prior(design: Floats, values: Floats, outliers: Bools) -> Regression:
    """Fit all rows but the `outliers`, with each unknown 0 ± 1 beforehand."""
    kept, aims, size = design[~outliers], values[~outliers], design.shape[1]
    if len(kept) > size:
        orthogonal, kept = np.linalg.qr(kept)
        aims = aims @ orthogonal
    else:
        orthogonal = np.eye(len(kept))
    # Woodbury's identity by a QR factorisation, which keeps its digits: readings are precise,
    # and they are fewer than the unknowns.
    basis, _ = qr(np.vstack([kept.T, np.eye(len(kept))]), mode="economic")
    learnt, inverse = basis[:size], basis[size:]
    mean, covariance = learnt @ (aims @ inverse), np.eye(size) - learnt @ learnt.T
    freedom = np.count_nonzero(~outliers) - float(np.sum(learnt**2))
    known, residuals = np.ones(size, bool), values - design @ mean
    # design @ covariance @ design.T is the same, but loses the digits that outliers are told by.
    following = np.eye(len(kept)) - inverse @ inverse.T
    return Regression(mean, covariance, known, residuals, outliers, freedom, orthogonal, following)


def solve_robustly(
    design: Floats,
    values: Floats,
    *,
    stated: bool,
    solver: Callable[[Floats, Floats, Bools], Regression] = solve,
) -> Regression:
    """Fit without the outliers. `stated` says that the rows' errors are known, not just alike."""
    everything = solver(design, values, np.zeros(len(values), bool))
    outliers = _outliers(everything, stated)
    return solver(design, values, outliers) if outliers.any() else everything


def _outliers(fit: Regression, stated: bool) -> Bools:
    """Rosner's generalised ESD test: strike out the worst row, again and again.

    All rows up to the last one that stood out are outliers, so that they cannot hide each other.
    """
    residuals, basis, following = fit.residuals.copy(), fit.basis, fit.following.copy()
    slack = 1 - np.sum(basis @ following * basis, axis=1)
    struck = np.zeros(len(residuals), bool)
    outliers, trust = struck.copy(), TRUST * stated
    for step in range(min(MAX_OUTLIERS, max(1, int(fit.freedom / 3)))):
        checked = ~struck & (slack > _EXACT)
        freedom = fit.freedom - step - 1 + trust
        if not checked.any() or freedom < 0.5:
            break
        scores = np.where(checked, residuals**2 / np.maximum(slack, _EXACT), 0)
        worst, limit = int(scores.argmax()), stdtrit(freedom, 1 - FALSE_ALARM / 2 / checked.sum())
        if stated and scores[worst] < limit**2:
            break

        change = following @ basis[worst]
        pull = basis @ change / slack[worst]
        residuals += pull * residuals[worst]
        following += np.outer(change, change) / slack[worst]
        slack -= pull**2 * slack[worst]
        # A row that only this one could check is just as likely to be the wrong one.
        struck |= checked & (slack <= _EXACT)
        struck[worst] = True

        variance = (np.sum(residuals[~struck] ** 2) + trust) / freedom
        if scores[worst] > limit**2 * max(variance, _EXACT):
            outliers = struck.copy()
    return outliers
