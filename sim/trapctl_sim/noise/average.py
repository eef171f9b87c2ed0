"""A run's harmonic infidelity, averaged over its noise.

Random displacements are averaged exactly where that is affordable, and the rest is sampled. The
second order of each sample serves as a control variate: its mean is known from `leading_order`, so
the samples have to find only the higher orders.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import hypot
from typing import Literal

import numpy as np

from trapctl.arrays import Floats
from trapctl.evaluation.evaluate import saturated
from trapctl.evaluation.fidelity import infidelities, infidelity
from trapctl.evaluation.fidelity.exact import WORK_LIMIT
from trapctl.evaluation.fidelity.phases import best_angles
from trapctl.evaluation.run import Run
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import Spread, generator
from trapctl.program.states import State
from trapctl.setup.noise import Noise
from trapctl_sim.noise.channel import channel_infidelity, weak_infidelity
from trapctl_sim.noise.ensemble import Ensemble, batch_sizes, standard_error
from trapctl_sim.noise.keys import NAMES
from trapctl_sim.noise.leading_order import SampledMean, cost_of
from trapctl_sim.noise.sources import Exposure
from trapctl_sim.noise.timeline import Timeline

_ON_TARGET = 1e-4
"""Below this infidelity without noise, no rotation changes what the noise adds."""
_ON_TARGET_SHARE = 5e-3
"""Nor does it below this share of what the noise costs."""
_SMALLEST_BATCH = 6
"""Samples whose exact sums are slow get smaller batches, to take seconds in all, but none smaller
than this. The error bar is then twice the usual one."""
_SMALL = 1e-3
"""Below this, the second order of a sample's infidelity is right to about 0.1 %."""
_CELLS_ERROR = 3e-3
"""The share of its effect to which a timeline's cells give a noise, as found against a master
equation. No number of samples makes the error bar smaller."""


@dataclass(frozen=True)
class NoisyRun:
    """The means, over the noise, of the harmonic error of a run's computing modes."""

    infidelity: float
    sigma: float
    """The standard error of `infidelity`."""
    infidelity_after_phases: float
    """The mean after the one rotation of each mode that is best without noise."""
    method: Literal["exact", "sampled", "estimated"]
    """"estimated" is sampled with second-order infidelities, where exact ones cost too much."""
    samples: int
    added_quanta: tuple[float, ...]
    """The phonons that heating, voltage noise and thermal inputs leave on each computing mode."""
    leading: Mapping[str, SampledMean] = field(default_factory=dict)
    """The leading order of each source by itself, by its key."""

    @property
    def exact(self) -> bool:
        return self.method != "estimated"

    @property
    def alone(self) -> dict[str, float]:
        """By the name of each source, about the infidelity if that were the only error."""
        return {NAMES[key]: saturated(cost.value) for key, cost in self.leading.items()}


def average_noise(run: Run, noise: Noise) -> NoisyRun:
    """The mean over the setup's `noise`, and over the units of DACs that `run` leaves open."""
    return average(ensemble_of(run, noise), noise)


def ensemble_of(run: Run, noise: Noise) -> Ensemble:
    """Every source that acts on `run` under the setup's `noise`."""
    timeline = Timeline(run)
    return Ensemble(timeline, Exposure(timeline).sources(noise))


def average(ensemble: Ensemble, noise: Noise, *, perfect: bool = False) -> NoisyRun:
    """Average the harmonic error of a run over some sources of noise.

    Args:
        ensemble: The run and its sources.
        noise: Gives the number of samples and their seed.
        perfect: Leave out the error that the run has without noise.
    """
    timeline, run = ensemble.timeline, ensemble.timeline.run
    quanta = tuple(ensemble.added_quanta.tolist())
    leading = {source.key: cost_of(source, timeline, noise) for source in ensemble.sources}
    errors = [AffineMap.identity(len(run.states)) if perfect else run.error]
    if not perfect:
        turned = AffineMap.rotation(best_angles(run.actual, run.target, run.states)) @ run.actual
        errors.append(run.target.inverse() @ turned)
    exact = _exact(errors, ensemble.covariance, run.states)
    if exact and not ensemble.fluctuations:
        return NoisyRun(exact[0], 0.0, min(exact), "exact", 0, quanta, leading)

    known = np.array(exact or [infidelity(error, run.states).value for error in errors])
    second_order = sum(leading.values(), SampledMean(0.0))
    if exact:
        second_order += SampledMean(-weak_infidelity(ensemble.covariance, run.spread))
    judge, rng = _Judge(run.states), np.random.default_rng(noise.seed)
    if judge(errors[:1])[0] < max(_ON_TARGET, _ON_TARGET_SHARE * saturated(second_order.value)):
        errors = errors[:1]
    sizes = batch_sizes(timeline, noise)
    if noise.samples is None and second_order.value > _SMALL:
        typical = errors[0] @ ensemble.opposites(1, np.random.default_rng(noise.seed))[0]
        most = WORK_LIMIT / max(1.0, infidelity(typical, run.states).work) / len(sizes)
        sizes = [min(size, max(_SMALLEST_BATCH, int(most))) for size in sizes]
    samples = np.array([_batch(ensemble, errors, bool(exact), judge, n, rng) for n in sizes])
    added = [_controlled(samples[:, :, place], second_order) for place in range(len(errors))]
    found = np.clip(known + [one.value for one in added], 0, 1).tolist()
    sigma = hypot(added[0].sigma, _CELLS_ERROR * added[0].value)
    method: Literal["sampled", "estimated"] = "sampled" if judge.exact else "estimated"
    return NoisyRun(found[0], sigma, min(found), method, sum(sizes), quanta, leading)


def _batch(
    ensemble: Ensemble,
    errors: Sequence[AffineMap],
    displacements_known: bool,
    judge: "_Judge",
    runs: int,
    rng: np.random.Generator,
) -> Floats:
    """(runs, errors, 2): what the noise of each of so many `runs` adds to each of `errors`.

    The first column is the infidelity that it adds, and the second is the second order of that. If
    the mean over the displacements is known, they count as part of the error.
    """
    timeline, spread = ensemble.timeline, ensemble.timeline.run.spread
    shifts, disturbance = ensemble.displacements(runs, rng), ensemble.disturbance(runs, rng)
    rests, linear = timeline.errors(disturbance), timeline.generators(disturbance)
    pushed = np.array([generator(shift) for shift in shifts])
    is_known = displacements_known and bool(ensemble.covariance.any())
    change, columns = linear if is_known else linear + pushed, []
    for error in errors:
        start = judge([error @ shift for shift in shifts] if is_known else [error])
        noisy = judge([error @ rest @ shift for rest, shift in zip(rests, shifts, strict=True)])
        base = generator(error) + is_known * pushed
        # Var(base + change) − Var(base), whose cross term has a mean of zero.
        second_order = np.sum((2 * base + change) * spread.gradient(change), axis=(1, 2))
        columns.append(np.column_stack([noisy - start, second_order]))
    return np.stack(columns, axis=1)


def _controlled(samples: Floats, control_mean: SampledMean) -> SampledMean:
    """The mean of `samples` (batches, runs, 2) of a value and its control, whose mean is known.

    The control is subtracted with its least-squares weight, which falls as the error saturates.
    """
    values, controls = np.moveaxis(samples, -1, 0)
    variance = controls.var() + samples[..., 0].size * control_mean.sigma**2
    weight = np.mean((values - values.mean()) * controls) / variance if variance else 0.0
    batches = (values - weight * controls).mean(axis=1)
    residual = SampledMean(float(batches.mean()), standard_error(batches))
    return residual + SampledMean(weight * control_mean.value, weight * control_mean.sigma)


def _exact(
    errors: Sequence[AffineMap], covariance: Floats, states: Sequence[State]
) -> list[float] | None:
    """The mean infidelity of each of `errors` after the random displacement, if affordable."""
    if not covariance.any():
        return [infidelity(error, states).value for error in errors]
    values = []
    for error in errors:
        if (value := channel_infidelity(error, covariance, states)) is None:
            return None
        values.append(value)
    return values


class _Judge:
    """The infidelities of samples: exact until that proves too costly, then of second order."""

    def __init__(self, states: Sequence[State]) -> None:
        self.states, self.spread = states, Spread.of(states)
        self.affordable = self.exact = self.in_one_sum = True

    def __call__(self, errors: Sequence[AffineMap]) -> Floats:
        generators = np.array([generator(error) for error in errors])
        variances = np.sum(generators * self.spread.gradient(generators), axis=(1, 2))
        values = np.array([saturated(variance) for variance in variances])
        large = np.flatnonzero(variances >= _SMALL).tolist()
        if self.affordable and self.in_one_sum and len(large) > 1:
            if found := infidelities([errors[place] for place in large], self.states):
                values[large] = [one.value for one in found]
                return values
            self.in_one_sum = False
        for place in large:
            if not self.affordable:
                self.exact = False
                break
            one = infidelity(errors[place], self.states)
            # Hundreds of samples are to come, so each may take a fiftieth of one sum's limit.
            self.affordable = one.exact and one.work < WORK_LIMIT / 50
            self.exact &= one.exact
            values[place] = one.value
        return values
