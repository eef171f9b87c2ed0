"""Electrodes whose potentials are known at points, on a grid or on a solver's mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from trapctl.arrays import Bools, Floats, Ints
from trapctl.errors import InputError
from trapctl.trap import jets
from trapctl.trap.sources.harmonics import Fit, fit_harmonics
from trapctl.units import UM

# More samples average more noise, until the polynomial no longer follows the potential.
_SAMPLE_COUNTS = (64, 256, 1024, 4096, 32768)
_MOST_FITTED = 4096
"""A larger neighbourhood is thinned to this many samples, which bounds the time of a fit."""
_MAX_STEP_RATIO = 4
"""In the search for neighbours, no axis of a grid counts as more than this many times coarser."""
_FLAT = 1e-5
"""Points that spread less than this share of their length do so only by rounded digits."""
# Each point uses the fit about its nearest sample. Nulls often lie exactly between two samples,
# where a search would jump from one fit to the other, so the borders are moved by these odd steps.
_TIE_BREAK = np.array([0.0137, 0.0211, 0.0173])


@dataclass(frozen=True, eq=False)
class Cloud:
    """The potentials (M, E) or fields (M, 3, E) of E electrodes at M points (M, 3), in SI."""

    source: str
    names: tuple[str, ...]
    points: Floats
    values: Floats
    _fits: dict[int, Fit] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def box(self) -> Floats:
        """The lowest and the highest corner (2, 3) of the points that have data."""
        if not self._known.any():
            raise InputError(f"{self.source}: there is no point at which every value is a number.")
        known = self.points[self._known]
        return np.array([known.min(axis=0), known.max(axis=0)])

    @property
    def dimensions(self) -> int:
        """1 if the points lie on a line, 2 if in a plane, and else 3. The line may be oblique."""
        spreads = np.linalg.svd(self.points - self.points.mean(axis=0), compute_uv=False)
        return int((spreads > _FLAT * spreads.max()).sum())

    @property
    def fills_a_volume(self) -> bool:
        return bool(self._known.any() and np.ptp(self.box, axis=0).all())

    def neighbours(self, centre: Floats, count: int) -> Ints:
        """The rows that have data, among the `count` points nearest to `centre` (3,)."""
        near = np.atleast_1d(
            self._tree.query(centre / self._scale, min(count, len(self.points)))[1]
        )
        return np.asarray(near[self._known[near]])

    def fit_near(self, point: Floats) -> Fit:
        """The fit that holds at a `point` (3,) inside the box."""
        steps = self._steps
        beyond = (self.box - point) * [[1], [-1]] - 1e-9 * np.ptp(self.box, axis=0)
        if not (beyond <= 0).all():
            side, axis = np.unravel_index(np.argmax(beyond), beyond.shape)
            spans = ", ".join(
                f"{name} = {low:.4g} to {high:.4g}"
                for name, (low, high) in zip("xyz", self.box.T / UM, strict=True)
            )
            raise InputError(
                f"{self.source}: the point {_shown(point)} is outside the grid, past its edge at "
                f"{'xyz'[axis]} = {self.box[side, axis] / UM:.4g} µm. The grid spans {spans} µm. "
                "Export a larger region, or check unit_um, axis, up and origin_um."
            )
        nearest = int(self._tree.query((point + _TIE_BREAK * steps) / self._scale)[1])
        if not self._known[nearest]:
            raise InputError(
                f"{self.source}: there is no data at {_shown(point)}. Is it inside a conductor?"
            )
        if nearest not in self._fits:
            self._fits[nearest] = self._fit_about(self.points[nearest])
        return self._fits[nearest]

    def _fit_about(self, centre: Floats) -> Fit:
        best = None
        for count in sorted({min(count, len(self.points)) for count in _SAMPLE_COUNTS}):
            near = self.neighbours(centre, count)[:: -(-count // _MOST_FITTED)]
            fit = fit_harmonics(centre, self.points[near], self.values[near])
            if fit is None:
                continue
            if best is not None and (fit.curvature_error >= best.curvature_error).all():
                break
            best = fit if best is None else best.or_better(fit)
        if best is None:
            raise InputError(
                f"{self.source}: the points near {_shown(centre)} do not fix a curvature. "
                "Export a volume with at least three points along each axis."
            )
        return best

    @cached_property
    def _known(self) -> Bools:
        return np.asarray(np.isfinite(self.values.reshape(len(self.points), -1)).all(axis=1))

    @cached_property
    def _steps(self) -> Floats:
        """The grid's spacing (3,) along each axis, or a mesh's mean spacing."""
        extent = np.ptp(self.points, axis=0)
        levels = np.array([len(np.unique(np.round(a, 6))) for a in (self.points / extent).T])
        if levels.prod(dtype=float) <= 2 * len(self.points):
            return np.asarray(extent / (levels - 1))
        return np.full(3, np.cbrt(extent.prod() / len(self.points)))

    @cached_property
    def _scale(self) -> Floats:
        """Factors (3,) that shrink a coarse axis, so that a neighbourhood spans several steps."""
        return np.asarray(np.maximum(1, self._steps / (_MAX_STEP_RATIO * self._steps.min())))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points / self._scale, balanced_tree=False)


@dataclass(frozen=True)
class FitQuality:
    """How well one electrode's fit holds at one point, per volt."""

    radius: float
    residual: float
    curvature: float
    curvature_error: float


@dataclass(frozen=True, eq=False)
class SampledElectrodes:
    """Electrodes from a field solver. Derivatives come from a harmonic fit around each point."""

    clouds: Sequence[Cloud]
    names: tuple[str, ...]
    rf_weights: Mapping[str, float]
    """The share of the RF voltage on each RF electrode."""
    doubts: tuple[str, ...] = ()
    """Warnings about what the files hold."""
    files: Mapping[str, Path] = field(default_factory=dict)
    """The file that each electrode came from."""

    @property
    def box(self) -> Floats:
        """The lowest and the highest corner (2, 3) of the region that every cloud covers."""
        boxes = np.array([cloud.box for cloud in self.clouds])
        return np.array([boxes[:, 0].max(axis=0), boxes[:, 1].min(axis=0)])

    @property
    def heights(self) -> tuple[float, float]:
        return float(self.box[0, 1]), float(self.box[1, 1])

    def dc(self, points: Floats, order: int) -> Floats:
        return self.of(self.names, points, order)

    def rf(self, points: Floats, order: int) -> Floats:
        each = self.of(tuple(self.rf_weights), points, order)
        return np.asarray(np.array([*self.rf_weights.values()]) @ each)

    def quality(self, point: Floats) -> Mapping[str, FitQuality]:
        """The fit of every electrode at a point (3,)."""
        found: dict[str, FitQuality] = {}
        for cloud in self.clouds:
            fit = cloud.fit_near(point)
            curvature = np.linalg.norm(jets.tensor(fit.jets(point, 2), 2), axis=(1, 2))
            rows = np.column_stack([fit.radius, fit.residual, curvature, fit.curvature_error])
            found |= {
                n: FitQuality(*row) for n, row in zip(cloud.names, rows.tolist(), strict=True)
            }
        return {name: found[name] for name in (*self.rf_weights, *self.names)}

    def of(self, names: Sequence[str], points: Floats, order: int) -> Floats:
        """Jets (P, len(names), size(order)) of these electrodes, whether RF or DC."""
        result = np.empty((len(points), len(names), jets.size(order)))
        for cloud in self.clouds:
            own = [place for place, name in enumerate(cloud.names) if name in names]
            places = [names.index(cloud.names[place]) for place in own]
            for row, point in enumerate(points if own else ()):
                result[row, places] = cloud.fit_near(point).jets(point, order)[own]
        return result


def _shown(point: Floats) -> str:
    return "({:.4g}, {:.4g}, {:.4g}) µm".format(*point / UM)
