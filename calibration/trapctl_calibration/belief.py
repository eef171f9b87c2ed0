"""What is known of a trap: its setup as the prior, corrected by readings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.model.apparatus import Apparatus
from trapctl.model.deviation import deviated
from trapctl.setup.table import Reading
from trapctl.trap.crystal import IonsLostError
from trapctl_calibration.parameters import WIDTHS, Parameters
from trapctl_calibration.places import Place, carried
from trapctl_calibration.predictor import Predictor, Probes
from trapctl_calibration.regression import Regression, solve_robustly, solve_with_prior
from trapctl_calibration.results import hours_before_last

_MAX_ITERATIONS = 25
_FREE_ITERATIONS = 6
_SETTLED = 0.2
"""The fit has settled when no prediction is off its linear forecast by this share of its error."""
_NEARLY_THERE = 0.5
"""In widths of the prior."""
_ADAPTED = ("shape", "shift", "electrode shift", "drift", "common drift")
"""Labs differ by orders of magnitude in these, so their priors' widths are fitted too."""
_DOUBT = 1.5
"""The logarithm of such a width has a Cauchy prior of this half width."""
_MAX_ADAPTATIONS = 4


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian over the `parameters`, at the time of the last reading."""

    parameters: Parameters
    predictor: Predictor
    mean: Floats
    covariance: Floats
    readings: tuple[Reading, ...] = ()
    """With their residuals."""
    misfit: float = 1.0
    """How many times their stated errors the readings scatter. The covariance allows for it."""
    settled: bool = True
    place: Place = ()
    """Where the wells are for `apparatus` and `linearise`, if not at home."""

    @classmethod
    def prior(cls, parameters: Parameters) -> Self:
        size = parameters.size
        return cls(parameters, Predictor(parameters.nominal), np.zeros(size), np.eye(size))

    @cached_property
    def apparatus(self) -> Apparatus:
        """The likeliest lab."""
        return deviated(self.nominal, self.parameters.deviation(self.mean))

    @cached_property
    def nominal(self) -> Apparatus:
        """The lab without errors."""
        nominal = self.parameters.nominal
        return nominal.starting_from(carried(nominal, self.place)) if self.place else nominal

    def linearise(self, probes: Probes) -> tuple[Floats, Floats]:
        """The likeliest values (M,) of `probes`, and their derivatives (M, P)."""
        if self.place:
            probes = replace(probes, places=[self.place] * len(probes.ions))
        return self.predictor.linearise(self.parameters, self.mean, probes)

    def sigmas(self, jacobian: Floats) -> Floats:
        """The uncertainties (M,) of quantities with these derivatives (M, P)."""
        return np.asarray(np.sqrt(np.abs(np.sum(jacobian @ self.covariance * jacobian, axis=1))))

    def given(
        self, readings: Sequence[Reading], points: Sequence[Floats], places: Sequence[Place] = ()
    ) -> "Belief":
        """The prior, corrected by all `readings`.

        They count from the operating `points` (C,), with the wells at `places` or else at home.
        """
        parameters, mean, hours = self.parameters, self.mean, hours_before_last(readings)
        names = parameters.nominal.wiring.names
        probes = Probes.of([(volts_of(r, points, names), r.ion, r.observable) for r in readings])
        if places:
            probes = replace(probes, places=[places[reading.point] for reading in readings])
        measured, errors = np.array([(r.value, r.sigma) for r in readings], float).T
        values, jacobian = self.predictor.linearise(parameters, mean, probes, hours)
        for iteration in range(_MAX_ITERATIONS):  # Gauss-Newton steps
            aim = (measured - values + jacobian @ mean) / errors
            design = jacobian / errors[:, None]
            parameters, factors, fit = _solve(parameters, design, aim)
            if fit.outliers.all():
                raise InputError(
                    "the readings differ by far more than their errors, and are too few to tell "
                    "which is wrong. Measure again, or correct the errors."
                )
            # What the readings leave loose can swing to and fro, so it is held ever more firmly.
            mean, hold = mean / factors, 1 - 0.6 ** max(0, iteration - _FREE_ITERATIONS)
            goal = fit.mean + hold * fit.covariance @ (mean - fit.mean)
            forecast = aim - design @ (factors * goal)
            misfit, settled = fit.error_scale(stated=True) or 1.0, False
            if (stepped := self._step(parameters, mean, goal, probes, hours)) is None:
                break
            mean, values, jacobian = stepped
            surprise = np.abs((measured - values) / errors - forecast)[~fit.outliers].max()
            if settled := bool(surprise < _SETTLED * misfit):
                break
        judged = tuple(
            reading.model_copy(update={"residual": float(residual), "outlier": bool(outlier)})
            for reading, residual, outlier in zip(
                readings, measured - values, fit.outliers, strict=True
            )
        )
        covariance = fit.covariance * misfit**2
        return Belief(
            parameters, self.predictor, mean, covariance, judged, misfit, settled, self.place
        )

    def _step(
        self, parameters: Parameters, start: Floats, end: Floats, probes: Probes, hours: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        """As far towards `end` as still holds the ions, and the values and derivatives there.

        A reading from a well that barely held its ion can bar the last of the way. That gives None.
        """
        for share in 0.5 ** np.arange(8):
            mean = start + share * (end - start)
            try:
                return mean, *self.predictor.linearise(parameters, mean, probes, hours)
            except IonsLostError:
                continue
        if np.linalg.norm(end - start) < _NEARLY_THERE:
            return None
        raise InputError(
            "no trap like the setup's gives these readings. Check that the program, the setup and "
            "the electrodes' names are those of the measurement. Or fit the data alone."
        )


def volts_of(reading: Reading, points: Sequence[Floats], names: Sequence[str]) -> Floats:
    """The voltages (C,) at which a reading was taken."""
    offsets = [reading.offsets_v.get(name, 0.0) for name in names]
    return np.asarray(points[reading.point] + offsets)


def _solve(
    parameters: Parameters, design: Floats, aim: Floats
) -> tuple[Parameters, Floats, Regression]:
    """One linear fit, with the `_ADAPTED` priors as wide as the readings say that they are.

    The factors (P,) are those by which each unknown's width has grown.
    """
    fit = solve_robustly(design, aim, stated=True, solver=solve_with_prior)
    widths, factors = dict(parameters.widths), np.ones(parameters.size)
    for _ in range(_MAX_ADAPTATIONS):
        growth = {
            name: _growth(fit, parameters.places[name], widths[name] / WIDTHS[name])
            for name in _ADAPTED
            if widths[name] and name in parameters.places
        }
        if all(abs(np.log(factor)) < 0.1 for factor in growth.values()):
            break
        for name, factor in growth.items():
            widths[name] *= factor
            factors[parameters.places[name]] *= factor
        fit = solve_with_prior(design * factors, aim, fit.outliers)
    return replace(parameters, widths=widths), factors, fit


def _growth(fit: Regression, place: slice, ratio: float) -> float:
    """MacKay's step towards the most probable width of a prior that is `ratio` of its usual."""
    pulled, learnt = np.sum(fit.mean[place] ** 2), np.sum(1 - np.diag(fit.covariance)[place])
    habit = 2 * np.log(ratio) / (_DOUBT**2 + np.log(ratio) ** 2)
    return float(np.sqrt((pulled + max(0, -habit) + 0.1) / (learnt + max(0, habit) + 0.1)))
