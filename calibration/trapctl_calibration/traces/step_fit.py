"""Fitting a filter to the trace of one step.

The DAC changes by the share u_k of the step at the times t₀ + t_k. The electrode then follows

    v(t) = baseline + height · Σ_k u_k s(t − t₀ − t_k),

where s is the filter's step response. At first only the scale of the setup's filter is fitted. If
that leaves a clear misfit, its poles are fitted one by one, and then filters of other orders.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.hardware.filters import (
    DesignedFilter,
    Filter,
    MeasuredFilter,
    NoFilter,
    PoleZeroFilter,
)
from trapctl.units import ANGULAR_MHZ
from trapctl_calibration.files.scope import Trace

_MOST_POINTS = 600
"""A trace is averaged down to so many points, which also makes their noise nearly independent."""
_RISES_BEFORE, _RISES_AFTER = 4, 10
"""The fit takes so many rise times before the middle of the edge and after it. By then a filter of
the fifth order has stopped ringing."""
_LEAST_STEP = 10.0
"""A step must be so many times the noise of one sample."""
_GOOD_ENOUGH = 1e-3
"""A misfit below this share of the step may well be the probe's or the scope's own."""
_WORST_MISFIT = 0.01
"""A filter that misses the trace by more than this share of the step is refused."""
_HIGHEST_ORDER = 6
_POLE_SPLIT = 1e-3
"""Equal poles are moved apart by this share, so that the response is a sum of exponentials."""
_DIGITS = 6


@dataclass(frozen=True)
class Stimulus:
    """What the DAC plays: the share (K,) of the step that it makes at each of some times (K,)."""

    times: Floats
    shares: Floats


@dataclass(frozen=True, eq=False)
class StepFit:
    """The filter that explains one trace."""

    filter: Filter
    """Without what the instrument itself adds, as a `[[channel]]` states it."""
    start: float
    """The time t₀ at which the DAC began its step, on the scope's clock, in seconds."""
    sigma_start: float
    sigma_log_cutoff: float
    times: Floats
    """(T,): the times of the points that were fitted."""
    measured: Floats
    """(T,): those points, scaled to go from 0 to 1."""
    fitted: Floats
    """(T,): the fit on the same scale."""

    @property
    def misfit(self) -> float:
        """The rms share of the step by which the fit misses, beyond the noise of the points."""
        residuals = self.measured - self.fitted
        # Noise is independent from point to point, so only a misfit adds to this product.
        return float(np.sqrt(np.mean(residuals[2:] * residuals[:-2]).clip(0)))


@dataclass(frozen=True, eq=False)
class Edge:
    """The first edge of a trace, scaled to go from about 0 to 1."""

    times: Floats
    values: Floats
    middle: float
    """The time at which it is half way."""
    rise: float
    """The time that it takes from a fifth to four fifths of the way."""


def first_crossing(trace: Trace) -> float:
    """The time at which a trigger's `trace` is first half way to its other level."""
    values = _from_zero_to_one(trace.values, *np.sort(trace.values)[[0, -1]])
    after = max(int(np.argmax(values > 0.5)), 1)
    return float(np.interp(0.5, values[after - 1 : after + 1], trace.times[after - 1 : after + 1]))


def _from_zero_to_one(values: Floats, low: float, high: float) -> Floats:
    """Scale `values` (T,) that step between `low` and `high`, so that they start near zero."""
    noise = np.percentile(np.abs(np.diff(values)), 68) / np.sqrt(2)
    if not high - low > _LEAST_STEP * noise:
        raise InputError("it shows no step that stands out from the noise. Check the probe.")
    scaled = (values - low) / (high - low)
    return 1 - scaled if scaled[: max(len(values) // 200, 1)].mean() > 0.5 else scaled


def first_edge(trace: Trace) -> Edge:
    """Find the first step in a `trace`, and cut out the part that shows its filter."""
    times, values = (
        trace.times,
        _from_zero_to_one(trace.values, *np.percentile(trace.values, [1, 99])),
    )
    top = int(np.argmax(values > 0.8))
    foot = int(np.flatnonzero(values[:top] < 0.2).max(initial=-1))
    rise = max(times[top] - times[foot], np.ptp(times) / len(times))
    middle = float(times[foot] + rise * np.mean(values[foot : top + 1] < 0.5)) if foot >= 0 else 0.0
    if foot < 0 or middle - times[0] < 1.5 * rise:
        raise InputError("it starts too near the step. Record some of the level before it too.")
    # The next edge may have begun up to two rise times before it is half way back.
    back = times[top:][values[top:] < 0.4]
    end = min(middle + _RISES_AFTER * rise, back[0] - 2 * rise if len(back) else times[-1])
    if end - middle < 2 * rise:
        raise InputError("it ends before the step has settled. Record it for longer.")
    inside = (times >= middle - _RISES_BEFORE * rise) & (times <= end)
    size = -(-int(inside.sum()) // _MOST_POINTS)
    whole = inside.sum() // size * size
    means = (one[inside][:whole].reshape(-1, size).mean(axis=1) for one in (times, values))
    return Edge(next(means), next(means), middle, float(rise))


def fit_step(
    edge: Edge, stated: Filter, whole: Callable[[Filter], Filter], stimuli: Sequence[Stimulus]
) -> StepFit:
    """Find the simplest filter that explains an `edge`.

    Args:
        edge: The trace.
        stated: The channel's filter as the setup has it.
        whole: Adds the instrument's own filter to a channel's.
        stimuli: What the DAC may have played, the likeliest first.
    """
    best: StepFit | None = None
    for family, size in _families(stated, edge.rise):
        for stimulus in stimuli:
            found = _fit(edge, family, size, whole, stimulus)
            if best is None or found.misfit < best.misfit / 2:
                best = found
            if best.misfit < _GOOD_ENOUGH:
                return best
    assert best is not None
    if best.misfit > _WORST_MISFIT:
        raise InputError(
            f"no low-pass filter explains it: the best misses by {100 * best.misfit:.1f} % of the "
            "step. Check that the trace stays on the screen and that the probe is compensated, or "
            'give it to the setup as it is, with filter = { kind = "measured", file = ... }.'
        )
    return best


_Family = Callable[[Floats], Filter]
"""Makes a filter of some parameters, of which the first is the logarithm of its scale."""


def _families(stated: Filter, rise: float) -> Iterator[tuple[_Family, int]]:
    """The families of filters to try, from the simplest on, each with its number of parameters."""
    if not isinstance(stated, NoFilter):
        yield (lambda logs: stated.scaled(float(np.exp(logs[0])))), 1
    if not isinstance(stated, NoFilter | MeasuredFilter) and len(stated.roots()[1]) > 1:
        yield partial(_with_free_poles, stated), len(stated.roots()[1])
    for order in range(1, _HIGHEST_ORDER + 1):
        guess = DesignedFilter(
            kind="butterworth", order=order, cutoff_mhz=1.5 / (rise * ANGULAR_MHZ)
        )
        yield partial(_with_free_poles, guess), order


def _with_free_poles(near: Filter, logs: Floats) -> Filter:
    """A filter `near` another, with its scale and the inner terms of its denominator varied.

    Those terms let two real poles turn into a complex pair without a jump.
    """
    assert not isinstance(near, NoFilter | MeasuredFilter)
    zeros, poles = near.roots()
    poles = np.roots(np.poly(poles).real * np.exp([0, *logs[1:], 0])).astype(complex)
    poles = -np.abs(poles.real) + 1j * poles.imag
    free = PoleZeroFilter.model_construct(poles_mhz=tuple(poles), zeros_mhz=tuple(zeros))
    return free.scaled(float(np.exp(logs[0])))


def _fit(
    edge: Edge, family: _Family, size: int, whole: Callable[[Filter], Filter], stimulus: Stimulus
) -> StepFit:
    """Fit a `family` with so many parameters to an `edge`. Its levels follow by linear algebra."""

    def shape(unknowns: Floats) -> Floats:
        since = edge.times - edge.middle - unknowns[0] * edge.rise
        response = _step_response(whole(family(unknowns[1:])), since[:, None] - stimulus.times)
        return np.asarray(response @ stimulus.shares)

    def levels(curve: Floats) -> Floats:
        return np.linalg.lstsq(np.column_stack([np.ones_like(curve), curve]), edge.values)[0]

    def residuals(unknowns: Floats) -> Floats:
        curve = shape(unknowns)
        baseline, height = levels(curve)
        return np.asarray(baseline + height * curve - edge.values)

    # Each trial scale starts with its mean delay at the middle of the edge.
    lag = whole(family(np.zeros(size))).lag()
    delay, centre = float(lag.integrate(0, lag.x[-1])), stimulus.times @ stimulus.shares
    starts = [
        np.array([-(centre + delay * np.exp(-log)) / edge.rise, log, *np.zeros(size - 1)])
        for log in np.arange(-3, 3.1, 0.5)
    ]
    start = min(starts, key=lambda unknowns: np.linalg.norm(residuals(unknowns)))
    fit = least_squares(residuals, start, bounds=(start - 5, start + 5), ftol=1e-6, max_nfev=40)
    spread = np.sqrt(2 * fit.cost / max(len(edge.times) - size - 3, 1))
    sigmas = spread * np.linalg.norm(np.linalg.pinv(np.asarray(fit.jac)), axis=1)
    curve = shape(fit.x)
    baseline, height = levels(curve)
    return StepFit(
        _rounded(family(fit.x[1:])),
        edge.middle + fit.x[0] * edge.rise,
        sigmas[0] * edge.rise,
        sigmas[1],
        edge.times,
        (edge.values - baseline) / height,
        curve,
    )


def _step_response(filter: Filter, times: Floats) -> Floats:
    """s(t) = 1 + Σ_k r_k exp(p_k t), where r_k is the residue of H(s)/s at the pole p_k."""
    if isinstance(filter, NoFilter | MeasuredFilter):
        lag = filter.lag()
        return np.asarray((times > 0) * (1 - lag(times.clip(0, lag.x[-1]))))
    zeros, poles = filter.roots()
    repeats = np.tril(np.abs(poles[:, None] / poles - 1) < _POLE_SPLIT / 10, -1).sum(axis=1)
    poles = poles * (1 + _POLE_SPLIT * repeats)
    others = 1 - poles[:, None] / poles + np.eye(len(poles))
    residues = -np.prod(1 - poles[:, None] / zeros, axis=1) / np.prod(others, axis=1)
    decays = np.exp(times.clip(0)[..., None] * poles * ANGULAR_MHZ)
    return np.asarray((times > 0) * (1 + (decays @ residues).real))


def _rounded(filter: Filter) -> Filter:
    """A checked copy of `filter` with no more digits than a setup file needs."""

    def short(value: object) -> object:
        if isinstance(value, tuple):
            return tuple(map(short, value))
        if isinstance(value, complex):
            return complex(*(float(f"{part:.{_DIGITS}g}") for part in (value.real, value.imag)))
        return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value

    return type(filter)(**{key: short(value) for key, value in filter if value != ()})
