"""What is known of the channels' filters and delays, given how often bursts left the modes cold.

Channel c has the gain H_c(ω/r_c) exp(−iωτ_c), where H_c is the setup's, r_c is the ratio of the
cut-offs, and τ_c is an extra delay. The field that a volt makes and the frequencies of the modes
are not known exactly either, and neither are the lab's cooling and readout. All of these are fitted
together, so that the errors of r and τ allow for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import tau
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.setup.signal_paths import SignalPathError, SignalPathErrors
from trapctl.units import NS
from trapctl_calibration.inference.signal_paths.bursts import BurstResponse, Terms

PRIOR_WIDTHS = {
    "common cutoff": 0.05,  # of ln r, for capacitors that come from one reel
    "cutoff": 0.05,  # of ln r, for each channel by itself
    "delay": 20 * NS,  # four metres of cable
    "gain": 0.01,  # of each channel, after the fit of the static trap
    "field": 0.01,  # of a channel's field along one mode, as a share of its whole field there
    "frequency": 0.015,  # of ln ω of a mode that carries no state, which is never measured
    "response": 0.15,  # of ln α in such a mode: a tone that misses it by 50 kHz loses a sixth
    "thermal": 1.5,  # of ln n̄ in each mode after cooling
    "readout": 1.0,  # of ln of the chances that a cold mode is read as excited, and the reverse
}
"""The standard deviation of each Gaussian prior."""
_COMPUTING_SHARE = 0.1
"""A computing mode's frequency has been measured, and gets this share of those two priors."""
_USUAL_THERMAL, _USUAL_MISREAD = 0.03, 0.015
"""The middles of the priors of cooling and readout. All others have their middle at no error."""
_FITTED_WIDTHS: Sequence[tuple[str, ...]] = ("cutoff",), ("delay",), ("gain", "field")
"""Labs differ widely in these errors, so the widths of their priors are fitted too. Gains and
fields share one, since the fit of the static trap leaves both about equally uncertain."""
_USUAL_UNKNOWNS = 0.5
"""A width is fitted as if so many further unknowns had the usual size, which keeps it from zero."""
_CUTOFF_STEP = 1e-4
"""The step in ln r with which a filter's gain is differentiated."""
_MAX_ITERATIONS = 20
_CONVERGED = 0.25
"""The fit ends when a step moves no unknown by more than this share of its error."""
_STEP_SHARE = 0.8
"""The fit takes this share of each step, since whole steps can swing about the best values."""
_LONGEST_STEP = 1.0
"""No unknown moves by more widths of its prior than this at once, since α is not linear in it."""
_SIGNIFICANT = 2.0
"""The readings show an error clearly if it is so many times its standard error."""
_MODEL_VARIANCE = 0.02**2
"""The |δα|² that is allowed for what the linear model leaves out, such as anharmonicity."""


@dataclass(frozen=True, eq=False)
class Readings:
    """How often each of n bursts at one place left each of its M modes cold."""

    place: int
    """An index into the posterior's `responses`."""
    terms: Terms
    converter_variance: Floats
    """(n, M): the mean |δα|² from what is unknown about the DACs."""
    cold: Floats
    """(n, M): the share of the shots in which the mode was in its ground state."""
    shots: Ints
    """(n, M): the number of shots, which is zero for a mode that was not read."""


class _Linearised(NamedTuple):
    """R readings near the present unknowns, in units of each reading's standard error."""

    residuals: Floats
    jacobian: Floats


@dataclass(frozen=True, eq=False)
class PathPosterior:
    """A Gaussian over P unknowns, each in units of the usual width of its prior."""

    responses: tuple[BurstResponse, ...]
    """One for each place at which bursts are played. They have the same C channels."""
    mean: Floats
    covariance: Floats
    readings: tuple[Readings, ...] = ()
    widths: dict[tuple[str, ...], float] = field(default_factory=dict)
    """The fitted width of some priors, as a share of the usual one."""
    scatter: float = 1.0
    """The rms of the residuals in standard errors. It is about 1 if the model explains them."""

    @classmethod
    def prior(cls, responses: Sequence[BurstResponse]) -> Self:
        """What is known before any burst is played at the places of these `responses`."""
        size = sum(indices.size for indices in _layout(responses).values())
        return cls(tuple(responses), np.zeros(size), np.eye(size))

    def given(self, readings: Sequence[Readings]) -> Self:
        """Add `readings`, and fit the unknowns to all readings so far by Gauss-Newton steps."""
        found = replace(self, readings=(*self.readings, *readings))
        for _ in range(_MAX_ITERATIONS):
            before, found = found, found._stepped()
            if np.all(np.abs(found.mean - before.mean) < _CONVERGED * found._sigmas):
                break
        return found

    def displacements(self, place: int, terms: Terms) -> tuple[Complexes, Complexes]:
        """Predict what n bursts with these `terms` (n, M, C) do at one `place`.

        Returns:
            The most probable α (n, M), and its derivatives (n, M, P) by the unknowns.
        """
        index, value = self._index, self._value
        omega = self.responses[place].omega
        factors, by_cutoff = self._factors[place]
        doubt = np.where(self.responses[place].modes % 3, 1.0, _COMPUTING_SHARE)[:, None]
        factors = factors * np.exp(value("response", place) * doubt)
        shifts = value("frequency", place) * doubt
        parts = terms.alpha + value("field", place) * terms.by_field + shifts * terms.by_frequency
        parts = parts * factors
        derivatives: dict[str, Complexes] = {
            "common cutoff": np.sum(parts * by_cutoff, axis=-1, keepdims=True),
            "cutoff": parts * by_cutoff,
            "delay": parts * -1j * omega[:, None],
            "gain": parts,
            "response": np.sum(parts, axis=-1, keepdims=True) * doubt,
            "field": terms.by_field * factors,
            "frequency": np.sum(terms.by_frequency * factors, -1, keepdims=True) * doubt,
        }
        jacobian = np.zeros((*parts.shape[:2], len(self.mean)), complex)
        modes = np.arange(len(omega))[:, None]
        for kind, derivative in derivatives.items():
            jacobian[:, modes, index(kind, place)] = derivative * PRIOR_WIDTHS[kind]
        return parts.sum(axis=-1), jacobian

    def errors(self) -> SignalPathErrors:
        """The cut-off and the delay of every channel that can change, as a table lists them.

        An error that all filters share cannot be nulled, and so is known far less well than their
        differences. Unless the readings show it clearly, the values are those without one.
        """
        wiring, rows = self.responses[0].wiring, np.eye(len(self.mean))
        cutoffs = sum(rows[self._index(k)] * PRIOR_WIDTHS[k] for k in ("common cutoff", "cutoff"))
        delays = rows[self._index("delay")] * PRIOR_WIDTHS["delay"]
        # A delay of all channels does nothing. Those that the ions feel the most set the zero.
        weights = sum(np.square(response.strengths).sum(axis=0) for response in self.responses)
        delays -= np.average(delays, axis=0, weights=weights)
        mismatches = cutoffs - np.average(cutoffs, axis=0, weights=weights)
        covariance, mean = self.covariance * max(self.scatter, 1.0) ** 2, self.mean
        (common,) = self._index("common cutoff")
        if abs(mean[common]) < _SIGNIFICANT * np.sqrt(covariance[common, common]):
            mean = mean - covariance[common] * mean[common] / covariance[common, common]
        covariance = covariance + np.outer(mean - self.mean, mean - self.mean)
        ratios = np.exp(cutoffs @ mean)
        sigma_logs, sigma_mismatches, sigma_delays = (
            np.sqrt(np.sum(one @ covariance * one, axis=1)) for one in (cutoffs, mismatches, delays)
        )
        return {
            wiring.names[channel]: SignalPathError(
                cutoff_ratio=ratios[channel],
                sigma_cutoff_ratio=ratios[channel] * sigma_logs[channel],
                sigma_cutoff_mismatch=ratios[channel] * sigma_mismatches[channel],
                delay_s=delays[channel] @ mean,
                sigma_delay_s=sigma_delays[channel],
            )
            for channel in np.flatnonzero(~wiring.static)
        }

    def _stepped(self) -> Self:
        """Make one step of the fit, and bring the widths of the priors up to date."""
        parts = [self._linearised(readings) for readings in self.readings]
        residuals, jacobian = (np.concatenate(one) for one in zip(*parts, strict=True))
        precision = np.ones(len(self.mean))
        for kinds, width in self.widths.items():
            precision[self._all_of(kinds)] = width**-2
        factor = cho_factor(jacobian.T @ jacobian + np.diag(precision))
        covariance = cho_solve(factor, np.eye(len(precision)))
        step = covariance @ (jacobian.T @ residuals - precision * self.mean)
        mean = self.mean + _STEP_SHARE * step.clip(-_LONGEST_STEP, _LONGEST_STEP)

        # MacKay's evidence update: a prior's variance becomes Σx²/γ, where γ counts the unknowns
        # that the readings determine.
        determined, widths = 1 - np.diag(covariance) * precision, {}
        for kinds in _FITTED_WIDTHS:
            own = self._all_of(kinds)
            squares, count = np.sum(mean[own] ** 2), determined[own].sum()
            widths[kinds] = float(np.sqrt((squares + _USUAL_UNKNOWNS) / (count + _USUAL_UNKNOWNS)))
        freedom = max(len(residuals) - determined.sum(), 1.0)
        scatter = float(np.linalg.norm(residuals - jacobian @ step) / np.sqrt(freedom))
        return replace(self, mean=mean, covariance=covariance, widths=widths, scatter=scatter)

    def _linearised(self, readings: Readings) -> _Linearised:
        """Compare `readings` with the chance P that a mode is cold, averaged over what is unknown.

        A mode with n̄ thermal phonons has P = exp(−|α|²/w)/w, with w = 1 + n̄. An uncertain α of
        variance s only widens that Gaussian, to w + s. The part of P's spread that its slope does
        not explain counts as noise, so that a burst is trusted only as far as it is understood.
        """
        place, shots = readings.place, readings.shots
        alpha, by_unknowns = self.displacements(place, readings.terms)
        quadratures = np.stack([by_unknowns.real, by_unknowns.imag]).reshape(-1, len(self.mean))
        uncertain = np.sum(quadratures @ self.covariance * quadratures, axis=1)
        uncertain = uncertain.reshape(2, *alpha.shape).sum(axis=0)
        blur = uncertain + readings.converter_variance + _MODEL_VARIANCE
        thermal = 1 + _USUAL_THERMAL * np.exp(self._value("thermal", place))
        phonons, width = np.abs(alpha) ** 2, thermal + blur
        cold = np.exp(-phonons / width) / width
        mean_square = np.exp(-2 * phonons / (width + blur)) / (thermal * (width + blur))
        by_alpha = -2 * cold * alpha.conj() / width
        unexplained = mean_square - cold**2 - np.abs(by_alpha) ** 2 * uncertain / 2

        false_excited, false_cold = misread = _USUAL_MISREAD * np.exp(self._value("readout"))
        contrast = 1 - false_excited - false_cold
        expected = false_cold + contrast * cold
        jacobian = contrast * np.real(by_alpha[..., None] * by_unknowns)
        by_thermal = contrast * cold * (phonons / width - 1) * (thermal - 1) / width
        modes = np.arange(alpha.shape[1])
        jacobian[:, modes, self._index("thermal", place)[:, 0]] = (
            by_thermal * PRIOR_WIDTHS["thermal"]
        )
        by_readout = np.stack([-cold, 1 - cold], axis=-1) * misread
        jacobian[..., self._index("readout")] = by_readout * PRIOR_WIDTHS["readout"]

        # Laplace's rule keeps the variance of a share that is expected to be 0 or 1 above zero.
        read = shots > 0
        chance = (expected.clip(0, 1) * shots + 1) / (shots + 2)
        sigma = np.sqrt((chance * (1 - chance))[read] / shots[read] + unexplained[read].clip(0))
        return _Linearised(
            (readings.cold - expected)[read] / sigma, jacobian[read] / sigma[:, None]
        )

    @cached_property
    def _factors(self) -> list[tuple[Complexes, Complexes]]:
        """For each place: the factor (M, C) on each channel's term, and d ln factor/d ln r."""
        logs = self._value("common cutoff") + self._value("cutoff")
        found: list[tuple[Complexes, Complexes]] = []
        for response in self.responses:
            frequency = response.omega / tau
            stretches = np.exp(-np.stack([0 * logs, logs, logs + _CUTOFF_STEP]))
            gains = np.empty((3, len(logs), len(frequency)), complex)
            filters = [path.filter for path in response.paths]
            for one in set(filters):
                own = np.array([one == other for other in filters])
                gains[:, own] = one.transfer(stretches[:, own, None] * frequency)
            stated, true, stepped = gains.mT
            rest = np.exp(self._value("gain") - 1j * np.outer(response.omega, self._value("delay")))
            by_cutoff = np.log(stepped / true) / _CUTOFF_STEP
            factors = np.asarray(true / stated * rest, complex)
            found.append((factors, np.asarray(by_cutoff, complex)))
        return found

    @property
    def _sigmas(self) -> Floats:
        return np.asarray(np.sqrt(np.diag(self.covariance)))

    @cached_property
    def _indices(self) -> dict[tuple[str, int | None], Ints]:
        return _layout(self.responses)

    def _index(self, kind: str, place: int | None = None) -> Ints:
        """Where the unknowns of one `kind` stand in the vector. Some depend on the `place`."""
        return self._indices[(kind, place) if (kind, place) in self._indices else (kind, None)]

    def _all_of(self, kinds: Sequence[str]) -> Ints:
        own = [indices.ravel() for (name, _), indices in self._indices.items() if name in kinds]
        return np.concatenate(own)

    def _value(self, kind: str, place: int | None = None) -> Floats:
        """The most probable unknowns of one `kind`, in SI units."""
        values = self.mean[self._index(kind, place)] * PRIOR_WIDTHS[kind]
        return np.asarray(values[:, 0] if kind == "thermal" else values)


def _layout(responses: Sequence[BurstResponse]) -> dict[tuple[str, int | None], Ints]:
    """The indices of the unknowns in the vector, by their kind and by their place, if any."""
    channels = len(responses[0].row)
    shapes: dict[tuple[str, int | None], tuple[int, ...]] = {
        ("common cutoff", None): (1,),
        ("cutoff", None): (channels,),
        ("delay", None): (channels,),
        ("gain", None): (channels,),
        ("readout", None): (2,),
    }
    for place, response in enumerate(responses):
        modes = len(response.modes)
        shapes["field", place] = modes, channels
        for kind in ("frequency", "response", "thermal"):
            shapes[kind, place] = modes, 1
    layout: dict[tuple[str, int | None], Ints] = {}
    start = 0
    for key, shape in shapes.items():
        layout[key] = start + np.arange(np.prod(shape)).reshape(shape)
        start += layout[key].size
    return layout
