"""Profiles that push ions or carry them along, and leave their frequency alone.

Times count from the start of the profile.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from trapctl.arrays import Floats
from trapctl.ramps.profiles import step_and_slopes

PEAK_SPEED, PEAK_ACCELERATION = 2.46, 9.4
"""The largest first and second derivative of a path's progress, in one unit of time."""
_SPLINE_DEGREE = 5
"""Voltages follow a path's acceleration, and pre-distortion differentiates them twice more."""


@dataclass(frozen=True)
class Drive:
    """A resonant force H = −ħ g(t) (a + a†) that displaces a mode by α, in its frame at the start.

    With a smooth step s(t), g = 2 Im(α ṡ e^(−iωt)) gives α(t) = α s(t). The part that
    counter-rotates averages away, since ṡ is smooth.
    """

    omega: float
    duration: float
    alpha_real: float
    alpha_imag: float
    kind: Literal["drive"] = "drive"

    @property
    def alpha(self) -> complex:
        """The displacement that the force leaves."""
        return complex(self.alpha_real, self.alpha_imag)

    def rate(self, t: Floats) -> Floats:
        """The coupling g, in rad/s, at the times `t`."""
        slope = step_and_slopes(np.clip(t, 0, self.duration), self.duration)[1]
        return np.asarray(2 * slope * (self.alpha * np.exp(-1j * self.omega * t)).imag)


class Pose(NamedTuple):
    """Where a well lies above the chip, in metres, and which way it points.

    Its height is not given, since that follows from the RF field.
    """

    x: float
    z: float
    heading: float = 0.0
    """The angle about y from the chip's z axis to the line along which a crystal lies, in rad."""


@dataclass(frozen=True)
class Path:
    """The way q(t) along which a well leads its ions, from rest to rest.

    Ions follow it exactly, whatever their state, if the trap adds the force m q̈ at q. This is the
    Lewis-Riesenfeld invariant of a moving well: see Torrontegui et al., "Fast atomic transport
    without vibrational heating".
    """

    waypoints: tuple[Pose, ...]
    """Poses at even steps of `progress`. Two make a straight line, and more a smooth curve, which
    the well passes more slowly where they lie closer."""
    duration: float
    kind: Literal["path"] = "path"
    heights: tuple[float, ...] = ()
    """The y of each waypoint. By default the well keeps to the RF null above its path."""

    @property
    def is_guided(self) -> bool:
        """Whether the well turns or leaves the null, so that its frequencies have to give way."""
        return bool(self.heights) or any(p.heading != self.start.heading for p in self.waypoints)

    @property
    def start(self) -> Pose:
        """The pose from which the well sets out."""
        return self.waypoints[0]

    @property
    def end(self) -> Pose:
        """The pose at which the well arrives."""
        return self.waypoints[-1]

    @property
    def length(self) -> float:
        """The distance from waypoint to waypoint in the plane of the chip, in metres."""
        return float(np.hypot(*np.diff(self.waypoints, axis=0).T[:2]).sum())

    def progress(self, t: Floats) -> Floats:
        """The share of the way that is done at the times `t`."""
        return step_and_slopes(np.clip(t, 0, self.duration), self.duration)[0]

    def poses(self, t: Floats) -> Floats:
        """The x, z and heading (T, 3) of the well at the times `t` (T,)."""
        return np.asarray(self.start + self._offsets(self.progress(t)))

    def points(self, t: Floats) -> Floats:
        """The x, y and z (T, 3) of a well whose path has `heights`, at the times `t` (T,)."""
        heights = _through(np.array(self.heights))(self.progress(t))
        return np.insert(self.poses(t)[:, :2], 1, heights, axis=1)

    @cached_property
    def _offsets(self) -> BSpline:
        """The pose less that at the start, so that a coordinate which stays does so exactly."""
        return _through(np.subtract(self.waypoints, self.start))


def _through(values: Floats) -> BSpline:
    """The smooth curve through `values` (K, ...), which lie at even steps from 0 to 1."""
    if len(values) == 2:  # A straight line, of which the tuner makes thousands, needs no fit.
        return BSpline.construct_fast(np.array([0.0, 0.0, 1.0, 1.0]), np.asarray(values, float), 1)
    degree = min(len(values) - 1, _SPLINE_DEGREE)
    return make_interp_spline(np.linspace(0, 1, len(values)), values, degree)
