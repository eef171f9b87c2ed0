"""What is known of a trap's errors: its setup as the prior, corrected by readings.

The posterior is the Gaussian about the most probable errors, which Gauss-Newton steps find. Each
step is a linear regression that also leaves out outliers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.model.apparatus import Apparatus
from trapctl.model.deviation import deviated
from trapctl.setup.table import Reading
from trapctl.trap.crystal import IonsLostError
from trapctl_calibration.fitting.regression import Regression, solve_robustly, solve_with_prior
from trapctl_calibration.inference.predictor import Predictor, Queries
from trapctl_calibration.inference.readings import hours_before_last, volts_of, with_residuals
from trapctl_calibration.inference.unknowns import DRIFTS, PRIOR_WIDTHS, Unknowns
from trapctl_calibration.itinerary.placements import Placement, configuration_at, home_of

_MAX_ITERATIONS = 25
_UNDAMPED_ITERATIONS = 6
"""A fit nearly always converges within this many steps. After that its steps are damped."""
_DAMPING_RATE = 0.6
"""Each damped step keeps this share of the freedom that the one before it had."""
_LINEAR_ENOUGH = 0.2
"""The fit has converged when a step's linear forecast is right to this share of an error."""
_MOST_READINGS = 0.99
"""That must hold for this share of the readings. The model jumps by a few hertz where an ion passes
from one expansion of the trap to the next, and one of many readings may lie just there."""
_MAX_HALVINGS = 8
"""A step that would lose an ion is halved up to this many times."""
_NEGLIGIBLE_STEP = 0.5
"""A step that is shorter than this many widths of the prior may be left untaken."""
_FITTED_WIDTHS = ("shape", "shift", "electrode shift", *DRIFTS)
"""Labs differ by orders of magnitude in these errors, so the widths of their priors are fitted."""
_LOG_WIDTH_SCALE = 1.5
"""The logarithm of such a width has a Cauchy prior of this half width, which is a factor of 4.5."""
_MAX_WIDTH_UPDATES = 4
_WIDTH_TOLERANCE = 0.1
"""A change of a prior's width by less than this share makes no difference to the fit."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """A Gaussian over the P unknown errors of a trap, at the time of the last reading."""

    unknowns: Unknowns
    predictor: Predictor
    mean: Floats
    covariance: Floats
    placement: Placement
    """Where the wells are for `apparatus`, `nominal` and `linearise`."""
    readings: tuple[Reading, ...] = ()
    """The readings that it rests on, with their residuals."""
    error_scale: float = 1.0
    """How many times their stated errors the readings scatter. The covariance allows for it."""
    converged: bool = True
    _elsewhere: dict[Placement, "Posterior"] = field(default_factory=dict, init=False, repr=False)
    """This knowledge with the wells at other placements. Each keeps the models that it built."""

    @classmethod
    def prior(cls, unknowns: Unknowns) -> Self:
        """What is known of the `unknowns` before any reading, with the wells where they start."""
        size, nominal = unknowns.size, unknowns.nominal
        return cls(unknowns, Predictor(nominal), np.zeros(size), np.eye(size), home_of(nominal))

    def at(self, placement: Placement) -> "Posterior":
        """This posterior with the wells at `placement`."""
        self._elsewhere.setdefault(self.placement, self)
        if placement not in self._elsewhere:
            moved = self._elsewhere[placement] = replace(self, placement=placement)
            object.__setattr__(moved, "_elsewhere", self._elsewhere)
        return self._elsewhere[placement]

    @cached_property
    def apparatus(self) -> Apparatus:
        """The lab with its most probable errors."""
        return deviated(self.nominal, self.unknowns.deviation(self.mean))

    @cached_property
    def nominal(self) -> Apparatus:
        """The lab without errors."""
        nominal = self.unknowns.nominal
        if self.placement == home_of(nominal):
            return nominal
        return nominal.starting_from(configuration_at(nominal, self.placement))

    def linearise(self, queries: Queries) -> tuple[Floats, Floats]:
        """The most probable readings (M,) for `queries`, and their derivatives (M, P)."""
        queries = replace(queries, placements=[self.placement] * len(queries.ions))
        return self.predictor.linearise(self.unknowns, self.mean, queries)

    def sigmas(self, jacobian: Floats) -> Floats:
        """The standard errors (M,) of quantities that have these derivatives (M, P)."""
        return np.asarray(np.sqrt(np.abs(np.sum(jacobian @ self.covariance * jacobian, axis=1))))

    def given(
        self,
        readings: Sequence[Reading],
        points: Sequence[Floats],
        placements: Sequence[Placement] = (),
    ) -> "Posterior":
        """Correct the prior by all `readings`. This posterior only gives the starting point.

        Args:
            readings: Every reading so far, each with its error.
            points: The operating points (C,) from which their offsets count.
            placements: Where the wells were at each point. By default they were at home.
        """
        unknowns, mean, hours = self.unknowns, self.mean, hours_before_last(readings)
        names = unknowns.nominal.wiring.names
        queries = Queries.of([(volts_of(r, points, names), r.ion, r.observable) for r in readings])
        if placements:
            queries = replace(queries, placements=[placements[r.point] for r in readings])
        measured, errors = np.array([(r.value, r.sigma) for r in readings], float).T
        values, jacobian = self.predictor.linearise(unknowns, mean, queries, hours)
        converged = False
        for iteration in range(_MAX_ITERATIONS):
            targets = (measured - values + jacobian @ mean) / errors
            design = jacobian / errors[:, None]
            unknowns, growth, fit = _solve_with_widths(unknowns, design, targets)
            if fit.outliers.all():
                raise InputError(
                    "the readings differ by far more than their errors, and are too few to tell "
                    "which is wrong. Measure again, or correct the errors."
                )
            mean = mean / growth
            error_scale = fit.error_scale(stated=True) or 1.0
            # What the readings leave loose can swing to and fro, so it is held ever more firmly.
            damping = 1 - _DAMPING_RATE ** max(0, iteration - _UNDAMPED_ITERATIONS)
            goal = fit.mean + damping * fit.covariance @ (mean - fit.mean)
            forecast = targets - design @ (growth * goal)
            stepped = self._step(unknowns, mean, goal, queries, hours)
            if stepped is None:
                break
            mean, values, jacobian = stepped
            misses = np.abs((measured - values) / errors - forecast)[~fit.outliers]
            nonlinearity = np.quantile(misses, _MOST_READINGS, method="higher")
            converged = bool(nonlinearity < _LINEAR_ENOUGH * error_scale)
            if converged:
                break
        return replace(
            self,
            unknowns=unknowns,
            mean=mean,
            covariance=fit.covariance * error_scale**2,
            readings=with_residuals(readings, measured - values, fit.outliers),
            error_scale=error_scale,
            converged=converged,
        )

    def _step(
        self, unknowns: Unknowns, start: Floats, end: Floats, queries: Queries, hours: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        """Go as far from `start` towards `end` as leaves the ions trapped at every reading.

        Returns:
            The vector of unknowns that was reached, with the readings and their derivatives there.
            It is None if a reading from a well that barely held its ion bars the last of the way.
        """
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            mean = start + share * (end - start)
            try:
                return mean, *self.predictor.linearise(unknowns, mean, queries, hours)
            except IonsLostError:
                continue
        if np.linalg.norm(end - start) < _NEGLIGIBLE_STEP:
            return None
        raise InputError(
            "no trap like the setup's gives these readings. Check that the program, the setup and "
            "the electrodes' names are those of the measurement. Or fit the data alone."
        )


def _solve_with_widths(
    unknowns: Unknowns, design: Floats, targets: Floats
) -> tuple[Unknowns, Floats, Regression]:
    """Make one linear fit, with some priors as wide as the readings say that they are.

    Returns:
        The unknowns with their new widths, the factor (P,) by which each unknown's width has
        grown, and the fit in those new units.
    """
    fit = solve_robustly(design, targets, stated=True, solver=solve_with_prior)
    widths, growth = dict(unknowns.widths), np.ones(unknowns.size)
    for _ in range(_MAX_WIDTH_UPDATES):
        factors = {
            name: _width_factor(fit, unknowns.slices[name], widths[name] / PRIOR_WIDTHS[name])
            for name in _FITTED_WIDTHS
            if widths[name] and name in unknowns.slices
        }
        if all(abs(np.log(factor)) < _WIDTH_TOLERANCE for factor in factors.values()):
            break
        for name, factor in factors.items():
            widths[name] *= factor
            growth[unknowns.slices[name]] *= factor
        fit = solve_with_prior(design * growth, targets, fit.outliers)
    if widths != unknowns.widths:
        unknowns = replace(unknowns, widths=widths)
    return unknowns, growth, fit


def _width_factor(fit: Regression, kind: slice, ratio: float) -> float:
    """The factor by which to widen the prior of one `kind`, which is now `ratio` of its usual.

    This is MacKay's evidence update from "Bayesian interpolation": the variance becomes Σx²/γ,
    where γ counts the unknowns that the readings determine. The Cauchy prior of the width adds a
    pull towards the usual one, and a tenth of an unknown on both sides keeps 0/0 away.
    """
    squares = np.sum(fit.mean[kind] ** 2)
    determined = np.sum(1 - np.diag(fit.covariance)[kind])
    pull = 2 * np.log(ratio) / (_LOG_WIDTH_SCALE**2 + np.log(ratio) ** 2)
    return float(np.sqrt((squares + max(0, -pull) + 0.1) / (determined + max(0, pull) + 0.1)))
