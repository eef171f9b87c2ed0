"""The ions' classical path while the voltages change, and the Hamiltonian of swings about it.

Take any smooth path r(t). The distance X from it obeys Ẍ = −K(r, V) X + a(r, V) − r̈ to first order.
Adding that X to the path is a step of Newton's method, and two steps are nearly always enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import ceil

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import UnreachableError
from trapctl.gaussian.interval import TILTS, Interval, RoughInterval
from trapctl.gaussian.slices import from_gauss, spline_at_gauss, to_gauss
from trapctl.model.linearisation import Linearisations
from trapctl.trap import jets
from trapctl.trap.coulomb import pair_jets
from trapctl.trap.crystal import Crystal, IonsLostError
from trapctl.units import NM, UM, US

_CONVERGED = 20 * NM
"""After a step this short, the path is right to 0.02 nm, and a frequency to about a hertz."""
_TRAVELLED = 1.5 * UM
"""A first step longer than this says only that the ions leave their places."""
_MAX_STEPS = 8
_LINEAR_REACH = 100 * NM
_LINEAR_SHARE = 2e-3
"""One expansion serves while no ion strays farther than this share of the least distance."""
_SAME_PATH, _FAR_APART = 4 * NM, 40 * UM
"""It is used again for a path this near, which changes a hopping rate by 0.2 Hz. That change goes
as 1/d⁴, so the path must be nearer for ions that are less far apart."""
_ESCAPED = 15 * UM
"""An ion this far from the RF null is lost."""
_COARSENESS = 8
_BATCH_VALUES = 2**23
_MAX_COUPLINGS = 2**27


@dataclass(frozen=True, eq=False)
class Follower:
    """Follows the ions of the lab of `models` through steps that last `step` seconds."""

    models: Linearisations
    step: float
    group: int
    """The slices in one group of an `Interval`."""
    expansion: int
    """The slices that share one expansion while the ions stay put: a multiple of `group`."""
    leniency: float = 1.0
    """The factor by which the last step of a path may be longer than usual."""
    _last: dict[object, tuple[Floats, Floats]] = field(default_factory=dict)
    """A rough path, and the exact one. Tuning and rounding play nearly the same voltages again."""

    def follow(
        self, start: Crystal, before: Floats, slices: Floats, settle: Callable[[Floats], Crystal]
    ) -> tuple[Interval, Crystal]:
        """The interval for electrode voltages `slices` (2T, C), and the crystal that it leaves.

        Under the voltages `before` (C,), the ions are at rest in `start`. `settle` finds their last
        equilibrium near given places (N, 3), and from there X counts at the end.
        """
        path = self._path(start, before, slices)
        end = settle(start.positions + path[-self.group :].mean(axis=0))
        path[-1] = end.positions - start.positions
        interval = self._about(start, path, slices)
        _check_confined(interval, self.group)
        return interval, end

    def _path(self, start: Crystal, before: Floats, slices: Floats) -> Floats:
        """The path (T + 1, N, 3) for the arguments of `follow`, from the places in `start`."""
        with np.errstate(over="ignore", invalid="ignore"):
            swing = self._roughly(start, before, slices).displacement()
            rough = _in_metres(start, swing[: len(slices) // 2 + 1])
        key, still = (start, len(slices)), np.zeros_like(rough)
        stays = np.abs(rough).max() < _TRAVELLED
        rough = rough if stays else still
        last_rough, last = self._last.get(key, (still, still))
        guess = last + rough - last_rough
        # What a rough path lacks goes as its square, so a small change hardly alters that.
        change = np.abs(rough - last_rough).max()
        if stays and max(change, np.abs(guess).max()) * change < (_CONVERGED * self.leniency) ** 2:
            return guess
        path = self._refined(start, slices, guess)
        self._last[key] = rough, path.copy()
        return path

    def _refined(self, start: Crystal, slices: Floats, guess: Floats) -> Floats:
        """The true path, by Newton's method. A `guess` of no motion stands for none at all."""
        path = guess if guess.any() else self._integrated(start, slices)
        for _ in range(_MAX_STEPS):
            with np.errstate(over="ignore", invalid="ignore"):
                swing = self._about(start, path, slices).displacement()
                step = _in_metres(start, swing[: len(slices) + 1 : 2])
            size = np.abs(step).max()
            if path is guess and not size < _TRAVELLED:
                path = self._integrated(start, slices)
                continue
            if not size < _ESCAPED:
                ion = int(np.nan_to_num(np.abs(step), nan=np.inf).max(axis=(0, 2)).argmax())
                raise IonsLostError(f"ion {ion} is lost: it swings out of its well on the way.")
            path = path + step
            if size < _CONVERGED * self.leniency:
                break
        return path

    def _roughly(self, start: Crystal, before: Floats, slices: Floats) -> Interval:
        """The interval about `start`, linear in the change from the voltages `before` (C,).

        It has only one slice for each step, which is enough to find the path.
        """
        size, still = self.group // 2, np.zeros((1, len(slices) // 2, *start.positions.shape))
        at_rest = self.models.at_rest(start, before)
        terms = at_rest.terms(still, still, (slices[None, ::2] + slices[None, 1::2]) / 2)
        own, push = _in_groups(terms.own, size), _in_groups(terms.acceleration, size)
        return RoughInterval(
            np.full(own.shape[:2], self.step),
            np.diagonal(own, axis1=-2, axis2=-1).reshape(len(own), size, -1),
            push.reshape(len(own), size, -1),
            np.broadcast_to(start.mutual, (len(own), *start.mutual.shape)),
            tilts=own[..., *TILTS],
        )

    def _about(self, start: Crystal, path: Floats, slices: Floats) -> Interval:
        """The interval about `path` (T + 1, N, 3), which counts from the places in `start`."""
        moved, speeding = spline_at_gauss(path, self.step)
        distance = _least_distance(start.positions)
        reach = min(_LINEAR_REACH, _LINEAR_SHARE * distance)
        slack = _SAME_PATH * min(distance / _FAR_APART, 1) ** 4
        sizes = self.expansion, self.group
        size = next((n for n in sizes if np.ptp(_in_groups(moved, n), axis=1).max() < 2 * reach), 1)
        group = min(size, self.group)
        if size == 1:
            _check_size(len(slices), len(start.positions), self.step)
        points = _BATCH_VALUES // (start.trap.dc.size + 40 * start.pairs.size)
        batch = max(2, size * max(1, points) // 2 * 2)  # Whole groups, and whole steps.
        found = []
        for first in range(0, len(slices), batch):
            part = slice(first, first + batch)
            places, volts = _in_groups(moved[part], size), _in_groups(to_gauss(slices[part]), size)
            model = self.models.near(start, volts, places, slack)
            found.append(model.terms(places, _in_groups(speeding[part], size), volts))
        own = from_gauss(np.concatenate([one.own for one in found])[: len(slices)])
        push = from_gauss(np.concatenate([one.acceleration for one in found])[: len(slices)])
        coupling = np.concatenate([one.coupling for one in found])
        groups = ceil(len(slices) / group)
        return Interval(
            np.where(np.arange(groups * group) < len(slices), self.step / 2, 0).reshape(-1, group),
            _in_groups(np.diagonal(own, axis1=-2, axis2=-1).reshape(len(own), -1), group),
            _in_groups(push.reshape(len(push), -1), group),
            from_gauss(coupling) if size == 1 else coupling[np.arange(groups) * group // size],
            _group_means(slices if size > 1 else to_gauss(slices), group),
            start.positions + _group_means(moved, group),
            _in_groups(own[..., *TILTS], group),
        )

    def _integrated(self, start: Crystal, slices: Floats) -> Floats:
        """A first path (T + 1, N, 3), by Verlet's method in the pseudopotential."""
        means = (slices[::2] + slices[1::2]) / 2
        volts = (np.vstack([means[:1], means[:-1]]) + means) / 2
        path = np.empty((len(volts) + 1, *start.positions.shape))
        path[0], velocity = start.positions, np.zeros_like(start.positions)
        ratio = start.trap.charge_to_mass[:, None]
        for index, row in enumerate(volts):
            places = path[index]
            trap = self.models.apparatus.trap_near(places, _COARSENESS)
            taylor = jets.taylor_rows(places - trap.sites, 2)
            dc, rf = ratio * np.vecdot(taylor, np.array([trap.potential(row), trap.rf])[:, :, None])
            field, curvature = jets.tensor(rf, 1), jets.tensor(rf, 2)
            coulomb = pair_jets(places, trap.charges, 1).sum(axis=1) / trap.masses[:, None]
            pseudo = np.vecdot(curvature, field[:, None]) / (2 * trap.rf_omega**2)
            velocity = velocity - self.step * (
                jets.tensor(dc, 1) + jets.tensor(coulomb, 1) + pseudo
            )
            path[index + 1] = places + self.step * velocity
            off_null = np.linalg.norm(field, axis=1) / np.linalg.norm(curvature, axis=(1, 2))
            if not off_null.max() < _ESCAPED:
                ion = int(off_null.argmax())
                raise IonsLostError(
                    f"ion {ion} is lost near z = {places[ion, 2] / UM:.1f} µm, "
                    f"{index * self.step / US:.1f} µs after the voltages begin to change."
                )
        return path - start.positions


def _in_groups(values: Floats, size: int) -> Floats:
    """(G, size, ...), with the last value repeated to fill the last group."""
    if missing := -len(values) % size:
        values = np.concatenate([values, np.repeat(values[-1:], missing, axis=0)])
    return values.reshape(-1, size, *values.shape[1:])


def _group_means(values: Floats, size: int) -> Floats:
    """The mean (G, ...) of each of `_in_groups`."""
    sums = np.add.reduceat(values, np.arange(0, len(values), size))
    sums[-1] += -len(values) % size * values[-1]
    return np.asarray(sums / size)


def _in_metres(start: Crystal, swing: Floats) -> Floats:
    """How far (T, N, 3) the ions of `start` move for a `swing` (T, 3N) of their coordinates X."""
    to_metres = start.secular.amplitude / start.trap.mass_weights[:, None, None]
    return np.asarray((to_metres @ swing.reshape(len(swing), -1, 3, 1))[..., 0])


def _least_distance(positions: Floats) -> float:
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    return float(distances[distances > 0].min(initial=np.inf))


def _check_size(slices: int, ions: int, step: float) -> None:
    most = _MAX_COUPLINGS // (3 * ions) ** 2
    if slices > most:
        raise UnreachableError(
            f"ions travel for {slices * step / 2 / US:.0f} µs, and with {ions} ions at most "
            f"{most * step / 2 / US:.0f} µs of that can be simulated. Use a shorter duration_us."
        )


def _check_confined(interval: Interval, group: int) -> None:
    """Each ion must be held along each axis, on average over every `group` slices."""
    assert interval.positions is not None
    means = _group_means(interval.omega_squared.reshape(-1, interval.size), group)
    if not (means > 0).all():
        when, coordinate = np.argwhere(~(means > 0))[0]
        z = interval.positions[when * group // interval.durations.shape[1], coordinate // 3, 2]
        raise IonsLostError(
            f"ion {coordinate // 3} is lost near z = {z / UM:.1f} µm: the voltages on the way do "
            "not confine it."
        )
