"""The filter between a DAC and its electrode. Every kind has a gain of one at DC."""

from abc import abstractmethod
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator, PPoly
from scipy.linalg import expm

from trapctl.arrays import Complexes, Floats
from trapctl.files.spec import Complex, Count, Positive, Real, SheetSpec, Spec, listed
from trapctl.units import ANGULAR_MHZ, MHZ, US

SETTLED = 1e-7
"""A step counts as settled once it is within this share of its height.

The rest of its tail would change a ramp's phase by less than 1e-7 rad.
"""


class _Filter(Spec):
    @abstractmethod
    def lag(self) -> PPoly:
        """1 − the step response, from t = 0 until it has settled at its last breakpoint."""

    @abstractmethod
    def transfer(self, frequency: Floats) -> Complexes:
        """The complex gain at frequencies in Hz."""

    @abstractmethod
    def scaled(self, ratio: float) -> Self:
        """A filter of the same shape, with all of its frequencies multiplied by `ratio`."""


class NoFilter(_Filter):
    """The electrode follows the DAC at once."""

    kind: Literal["none"] = "none"

    def lag(self) -> PPoly:
        return PPoly(np.zeros((1, 1)), np.array([0.0, 1e-15]))

    def transfer(self, frequency: Floats) -> Complexes:
        return np.ones(np.shape(frequency), dtype=complex)

    def scaled(self, ratio: float) -> Self:
        return self


class _Rational(_Filter):
    @abstractmethod
    def roots(self) -> tuple[Complexes, Complexes]:
        """Zeros and poles in the s plane, divided by 2π × 1 MHz."""

    def lag(self) -> PPoly:
        zeros, poles = self.roots()
        return _rational_lag(tuple(zeros.tolist()), tuple(poles.tolist()))

    def transfer(self, frequency: Floats) -> Complexes:
        zeros, poles = self.roots()
        s = 1j * np.asarray(frequency)[..., None] / MHZ
        return np.asarray(np.prod(1 - s / zeros, axis=-1) / np.prod(1 - s / poles, axis=-1))


class RcFilter(_Rational):
    """Buffered first-order low-pass stages, one for each cut-off."""

    kind: Literal["rc"] = "rc"
    cutoff_mhz: Annotated[tuple[Positive, ...], Field(min_length=1), BeforeValidator(listed)]
    """The frequency at which a stage is 3 dB down, or a list with one for each stage."""

    def roots(self) -> tuple[Complexes, Complexes]:
        return np.empty(0, complex), -np.array(self.cutoff_mhz, complex)

    def scaled(self, ratio: float) -> Self:
        return self.model_copy(update={"cutoff_mhz": tuple(f * ratio for f in self.cutoff_mhz)})


class DesignedFilter(_Rational):
    """A Butterworth or Bessel low-pass that is 3 dB down at its cut-off."""

    kind: Literal["butterworth", "bessel"]
    order: Count = Field(ge=1, le=10)
    """The number of poles."""
    cutoff_mhz: Positive
    """The frequency at which the whole filter is 3 dB down."""

    def roots(self) -> tuple[Complexes, Complexes]:
        if self.kind == "butterworth":
            # Evenly spaced on the left half of the unit circle.
            angles = np.pi * np.arange(1 - self.order, self.order, 2) / (2 * self.order)
            poles = -np.exp(1j * angles)
        else:
            from scipy.signal import besselap  # slow to import, and seldom needed

            poles = np.asarray(besselap(self.order, "mag")[1])
        return np.empty(0, complex), np.asarray(poles * self.cutoff_mhz, complex)

    def scaled(self, ratio: float) -> Self:
        return self.model_copy(update={"cutoff_mhz": self.cutoff_mhz * ratio})


class PoleZeroFilter(_Rational):
    """Poles and zeros as s/2π in MHz: a pole at −1 is a 1 MHz low-pass. List both of a pair."""

    kind: Literal["poles"] = "poles"
    poles_mhz: tuple[Complex, ...] = Field(min_length=1, max_length=12)
    """The poles, each a number or [real, imaginary] with a negative real part."""
    zeros_mhz: tuple[Complex, ...] = ()
    """The zeros, written like the poles."""

    @model_validator(mode="after")
    def _is_physical(self) -> Self:
        if any(pole.real >= 0 for pole in self.poles_mhz):
            raise ValueError("every pole needs a negative real part: write -1.0 for 1 MHz")
        if len(self.zeros_mhz) > len(self.poles_mhz) or 0 in self.zeros_mhz:
            raise ValueError("the filter must pass DC, and cannot have more zeros than poles")
        if any(np.iscomplexobj(np.poly(roots)) for roots in self.roots()):
            raise ValueError("complex poles and zeros must come in conjugate pairs")
        return self

    def roots(self) -> tuple[Complexes, Complexes]:
        return np.array(self.zeros_mhz, complex), np.array(self.poles_mhz, complex)

    def scaled(self, ratio: float) -> Self:
        zeros, poles = (tuple((roots * ratio).tolist()) for roots in self.roots())
        return self.model_copy(update={"zeros_mhz": zeros, "poles_mhz": poles})


class MeasuredFilter(_Filter, SheetSpec):
    """The response to a step at t = 0, as lists or as a `file` with the columns time and response.

    It may be in any unit: the mean before t = 0 counts as zero, and the last sample as one.
    """

    kind: Literal["measured"] = "measured"
    time_us: tuple[Real, ...] = Field(min_length=3)
    """The times of the samples, counted from the step."""
    response: tuple[Real, ...]
    """The voltage at each of those times, in any unit."""

    @classmethod
    def _keys_from(cls, path: Path, names: object) -> dict[str, list[float]]:
        from trapctl.files.columns import read_columns  # late, since few files name a sheet

        columns = read_columns(path, {"time": "s", "response": ""}, names=names)
        return {"time_us": list(columns["time"] / US), "response": list(columns["response"])}

    @model_validator(mode="after")
    def _is_a_step(self) -> Self:
        if len(self.response) != len(self.time_us):
            raise ValueError("time_us and response must be equally long")
        if any(b <= a for a, b in pairwise(self.time_us)) or self.time_us[-2] <= 0:
            raise ValueError("time_us must increase, with the step at 0 and two samples after it")
        if self.response[-1] == self._baseline:
            raise ValueError("the response ends where it starts, so it is not that of a step")
        return self

    @property
    def _baseline(self) -> float:
        before = [r for t, r in zip(self.time_us, self.response, strict=True) if t <= 0]
        return float(np.mean(before)) if before else 0.0

    def lag(self) -> PPoly:
        times, response = np.array(self.time_us) * US, np.array(self.response)
        lag = (response[-1] - response[times > 0]) / (response[-1] - self._baseline)
        curve = PchipInterpolator(np.append(0.0, times[times > 0]), np.append(1.0, lag))
        return PPoly(curve.c, curve.x)

    def transfer(self, frequency: Floats) -> Complexes:
        lag = self.lag()
        f, widths = np.asarray(frequency)[..., None], np.diff(lag.x)
        delays = np.exp(-2j * np.pi * f * (lag.x[:-1] + widths / 2))
        return np.asarray((np.sinc(f * widths) * delays) @ -np.diff(lag(lag.x)))

    def scaled(self, ratio: float) -> Self:
        return self.model_copy(update={"time_us": tuple(t / ratio for t in self.time_us)})


Filter = Annotated[
    NoFilter | RcFilter | DesignedFilter | PoleZeroFilter | MeasuredFilter,
    Field(discriminator="kind"),
]


@lru_cache(maxsize=4096)
def _rational_lag(zeros: tuple[complex, ...], poles: tuple[complex, ...]) -> PPoly:
    """1 − the step response, in seconds, of a filter with these roots in MHz."""
    # A calibrated lab has dozens of filters that differ only in scale, and they share one curve.
    scale = float(np.exp(np.log(np.abs(poles)).mean()))
    shape = (tuple(np.divide(roots, scale).round(13).tolist()) for roots in (zeros, poles))
    unit, rate = _unit_lag(*shape), scale * ANGULAR_MHZ
    return PPoly(unit.c * rate ** np.arange(len(unit.c))[::-1, None], unit.x / rate)


@lru_cache(maxsize=4096)
def _unit_lag(zeros: tuple[complex, ...], poles: tuple[complex, ...]) -> PPoly:
    """1 − the step response of a filter whose poles have a geometric mean of 1 rad/s."""
    # The lag is the impulse response of (1 − H(s))/s. A companion matrix copes with equal poles.
    denominator = np.poly(poles).real
    numerator = np.atleast_1d(np.poly(zeros).real)
    output = np.polysub(denominator, numerator * denominator[-1] / numerator[-1])[:-1]
    system = np.eye(len(poles), k=-1)
    system[0] = -denominator[1:]

    # Each pole gets samples at its own pace, for as long as it rings.
    decays = 20 + 3 * len(poles)
    grids = [np.arange(0, decays / -p.real, 0.05 / abs(p)) for p in set(poles)]
    times = np.unique(np.concatenate(grids).round(9))
    states = expm(system * times[:, None, None])[..., 0]
    lag, slope = states @ output, states @ (output @ system)
    end = np.flatnonzero(np.abs(lag) > SETTLED).max(initial=0) + 2
    return CubicHermiteSpline(times[:end], lag[:end], slope[:end])
