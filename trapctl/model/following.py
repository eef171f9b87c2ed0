"""The ions' classical path while the voltages change, and the Hamiltonian of swings about it.

Take any smooth path r(t). The distance X from it obeys Ẍ = −K(r, V) X + a(r, V) − r̈ to first order.
Adding that X to the path is a step of Newton's method, and one or two steps are nearly always
enough. A long span of time is followed one stretch after the other, so that the memory needed does
not grow with it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import ceil, gcd

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import UnreachableError
from trapctl.gaussian.accuracy import FINEST, Accuracy
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.slices import from_gauss, spline_at_gauss, to_gauss
from trapctl.model.expansions import Expansions
from trapctl.model.first_path import ESCAPED, first_path
from trapctl.model.linearisation import Linearisation, Windows
from trapctl.trap.crystal import Crystal, IonsLostError
from trapctl.trap.response import Response
from trapctl.units import UM, US

_TRAVELLED = 1.5 * UM
"""The trap is no longer harmonic over this distance, so a longer step of Newton's method says only
that the guess was wrong."""
_MAX_STEPS = 24
"""A swing of some micrometres takes a dozen steps of Newton's method. One that takes more is so
anharmonic that the ion is all but out of its well."""
_WIDE_SWING, _MOST_TOGETHER = 0.1 * UM, 24
"""A step of Newton's method leaves out the weak couplings between ions. After a step this long they
pass on too much for that, so up to this many coordinates are then solved together."""
_ALIKE = 0.02
"""Voltages that differ by less than this share of their swing lead the ions along a like path."""
_PROBES = 32
"""Two sets of voltages are compared at about this many times."""
_STEADY_COUPLING = 1e-6
"""A coupling counts as constant while its change turns the state by less than this, in rad."""
_MAX_COUPLINGS = 2**27
"""The most entries of the coupling that one interval may hold, which take 1 GB."""


@dataclass(frozen=True, eq=False)
class _Stretch:
    """T steps of time, through which the ions of `start` are to be followed."""

    start: Crystal
    """The ions at rest before the first stretch."""
    duration: float
    """The length of all stretches together, in seconds."""
    slices: Floats
    """(2T, C): the voltages on the electrodes in each half of a step."""
    elapsed: int
    """The steps of the stretches before."""
    place: Floats
    """(N, 3): where the ions are at first."""
    velocity: Floats
    """(N, 3): how fast they are then."""


@dataclass(frozen=True, eq=False)
class _Known:
    """A path that was found before. Tuning and rounding play nearly the same voltages again."""

    probes: Floats
    """The voltages at some times."""
    linear: Floats | None
    """The path to first order in the voltages, if the ions stayed near their places."""
    path: Floats


@dataclass(frozen=True, eq=False)
class Follower:
    """Follows the ions of a lab through steps of time."""

    expansions: Expansions
    """Gives the model about any path in that lab."""
    step: float
    """In seconds."""
    accuracy: Accuracy
    _known: dict[tuple[Crystal, int, int], _Known] = field(default_factory=dict)

    def follow(
        self,
        start: Crystal,
        before: Floats,
        stretches: Iterable[Floats],
        duration: float,
        settle: Callable[[Floats], Crystal],
        tail: Floats | None = None,
    ) -> tuple[Interval, Crystal]:
        """Find the Hamiltonian of the ions while the voltages change.

        Args:
            start: The ions at rest under the voltages `before` (C,).
            before: The voltages on the electrodes up to now.
            stretches: The voltages (2T, C) in each half of a step. All stretches but the last hold
                a whole number of the expansions' longest windows.
            duration: How long the stretches last together, in seconds.
            settle: Finds the ions' last equilibrium near given places (N, 3).
            tail: If the filters have not settled when the stretches end: the voltages (2T, C) that
                follow until they have.

        Returns:
            The Hamiltonian, and that equilibrium. At the end, X counts from there, or from the path
            on which the `tail` leads the ions there. So X is the swing that they are left with.
        """
        parts: list[Interval] = []
        elapsed, place, velocity = 0, start.positions, np.zeros_like(start.positions)
        remaining = iter(stretches)
        slices = next(remaining)
        while True:
            stretch = _Stretch(start, duration, slices, elapsed, place, velocity)
            following = next(remaining, None)
            path = self._path(stretch, before)
            if following is None:
                break
            parts.append(self._about(stretch, path))
            _check_size(parts)
            elapsed, slices = elapsed + len(path) - 1, following
            place, velocity = path[-1], self._last_velocity(path)
        end = settle(path[-self.expansions.half_period :].mean(axis=0))
        rest = self._coming_to_rest(end, tail)
        interval = Interval.joined([*parts, self._about(stretch, path, rest)])
        _check_confined(interval, self.expansions.half_period)
        if not self.expansions.replays:
            self._known.clear()
            self.expansions.forget()
        return interval, end

    def _coming_to_rest(self, end: Crystal, tail: Floats | None) -> tuple[Floats, Floats]:
        """The place and the velocity (N, 3) from which the voltages `tail` leave ions as `end`.

        Newton's equations hold backwards in time too, so the tail is played in reverse from rest.
        """
        still = np.zeros_like(end.positions)
        if tail is not None:
            reverse = _Stretch(end, len(tail) * self.step / 2, tail[::-1], 0, end.positions, still)
            if (path := self._linear_path(reverse, tail[-1])) is not None:
                return path[-1], -self._last_velocity(path)
        return end.positions, still

    def _path(self, stretch: _Stretch, before: Floats) -> Floats:
        """The ions' places (T + 1, N, 3) at the edges of the steps of `stretch`."""
        key = stretch.start, stretch.elapsed, len(stretch.slices)
        probes = stretch.slices[:: ceil(len(stretch.slices) / _PROBES)].copy()
        known, swing = self._known.get(key), np.abs(probes - before).max()
        if known and np.abs(probes - known.probes).max() > _ALIKE * swing:
            known = None
        travelled = stretch.elapsed or (known and known.linear is None)
        linear = None if travelled else self._linear_path(stretch, before)

        guess = None if known is None else known.path + (stretch.place - known.path[0])
        if linear is not None:
            still: Floats = np.broadcast_to(stretch.place, linear.shape)
            last, guess = still, linear
            if known is not None and known.linear is not None:
                last, guess = known.path, known.path + (linear - known.linear)
            # What a linear path lacks goes as its square, so a small change hardly alters that.
            change = np.abs(guess - last).max()
            if max(change, np.abs(guess - still).max()) * change < self.accuracy.path_tolerance**2:
                return guess
        path = self._refined(stretch, guess)
        self._known[key] = _Known(probes, linear, path)
        return path

    def _linear_path(self, stretch: _Stretch, before: Floats) -> Floats | None:
        """The path to first order in the change from the voltages `before`, unless ions travel.

        One slice for each step is enough for this, and the weak couplings are left out.
        """
        start, slices = stretch.start, stretch.slices
        model = self.expansions.at_rest(start, before)
        still = np.broadcast_to(start.positions, (1, len(slices) // 2, *start.positions.shape))
        volts = (slices[None, ::2] + slices[None, 1::2]) / 2
        terms = model.about(still, 0 * still, volts, self.step)
        size = self.expansions.half_period // 2
        groups = Windows(ceil(len(slices) / 2 / size), size, 1)
        terms = groups.cut(terms[0])
        coupling = np.broadcast_to(start.mutual, (groups.count, *start.mutual.shape))
        interval = _interval(np.full(terms.shape[:2], self.step), terms, coupling)
        with np.errstate(over="ignore", invalid="ignore"):
            swing = interval.displacement(interval.strong_clusters())[: len(slices) // 2 + 1]
            moved = _in_metres(start, swing)
        return start.positions + moved if np.abs(moved).max() < _TRAVELLED else None

    def _refined(self, stretch: _Stretch, guess: Floats | None) -> Floats:
        """The true path, by Newton's method from `guess` or, if that fails, from a first path."""
        path = self._first_path(stretch) if guess is None else guess
        size = 0.0
        for _ in range(_MAX_STEPS):
            with np.errstate(over="ignore", invalid="ignore"):
                interval = self._about(stretch, path)
                together = size > _WIDE_SWING and interval.size <= _MOST_TOGETHER
                swing = interval.displacement(np.arange(interval.size)[None] if together else None)
                correction = _in_metres(stretch.start, swing[: len(stretch.slices) + 1 : 2])
            size = np.abs(correction).max()
            if path is guess and not size < _TRAVELLED:
                path = self._first_path(stretch)
                continue
            if not size < ESCAPED:
                break
            path = path + correction
            if size < self.accuracy.path_tolerance:
                return path
        ion = int(np.nan_to_num(np.abs(correction), nan=np.inf).max(axis=(0, 2)).argmax())
        raise IonsLostError(f"ion {ion} is lost: it swings out of its well on the way.")

    def _first_path(self, stretch: _Stretch) -> Floats:
        lab, now = self.expansions.apparatus, stretch.elapsed * self.step
        return first_path(lab, stretch.slices, self.step, stretch.place, stretch.velocity, now)

    def _about(
        self, stretch: _Stretch, path: Floats, rest: tuple[Floats, Floats] | None = None
    ) -> Interval:
        """The Hamiltonian of swings about `path` (T + 1, N, 3).

        `rest` may give a place and a velocity (N, 3) at which the path is to end. It is then bent
        there within its last step, and X takes over the ions' swing.
        """
        volts, velocities = to_gauss(stretch.slices), (stretch.velocity, self._last_velocity(path))
        positions, acceleration = spline_at_gauss(path, self.step, velocities)
        expanded = positions
        if rest is not None:
            place, velocity = rest
            swing = np.abs(place - path[-1]).max()
            path, velocities = np.vstack([path[:-1], place[None]]), (stretch.velocity, velocity)
            positions, acceleration = spline_at_gauss(path, self.step, velocities)
            # A small bend is within reach of the expansions that the unbent path already has.
            expanded = expanded if swing < _TRAVELLED else positions
        spans = list(self.expansions.along(stretch.start, volts, expanded, stretch.duration))
        size = gcd(*(self._group_size(model) for _, model in spans))
        return Interval.joined(
            [
                self._within(model, size, positions[k], acceleration[k], volts[k])
                for k, model in spans
            ]
        )

    def _within(
        self,
        model: Linearisation,
        size: int,
        positions: Floats,
        acceleration: Floats,
        volts: Floats,
    ) -> Interval:
        """The Hamiltonian in the slices that one `model` covers, in groups of this `size`.

        The path's `positions` and `acceleration` (2T, N, 3), and the `volts` (2T, C), are given at
        the Gauss points of each step.
        """
        cut, count = model.windows.cut, len(volts)
        terms = model.about(cut(positions), cut(acceleration), cut(volts), self.step)
        coupling, shifts = model.coulomb(cut(positions), size)
        terms[..., 3:] += np.repeat(shifts, size, axis=1)
        groups = Windows(ceil(count / size), size, 1)
        terms = groups.cut(from_gauss(terms.reshape(-1, *terms.shape[2:])[:count]))
        coupling = coupling[: groups.count]
        durations = np.where(np.arange(groups.count * size) < count, self.step / 2, 0)
        return _interval(
            durations.reshape(-1, size),
            terms,
            from_gauss(coupling) if size == 1 else coupling,
            volts=groups.cut(volts).mean(axis=1),
            positions=groups.cut(positions).mean(axis=1),
            accuracy=self.accuracy,
        )

    def _group_size(self, model: Linearisation) -> int:
        """The most slices of `model` over which the coupling between ions counts as constant.

        One step always does. What it misses of the coupling's change is resonant with no mode.
        """
        windows = model.windows
        if windows.points == 1:
            return min(windows.size, self.expansions.group)
        omega = np.sqrt(np.abs(model.terms[..., 3:6]).max())
        change_per_slice = np.abs(np.diff(model.coupling, axis=0)).max() / windows.size
        angle = change_per_slice / omega * self.step / 2
        sizes = (size for size in range(windows.size, 1, -2) if windows.size % size == 0)
        return next((size for size in sizes if angle * size**2 < _STEADY_COUPLING), 2)

    def _last_velocity(self, path: Floats) -> Floats:
        """The velocity (N, 3) at the end of `path`, from the polynomial through its last places."""
        differences, velocity = path[-5:], np.zeros_like(path[-1])
        for order in range(1, len(differences)):
            differences = np.diff(differences, axis=0)
            velocity += differences[-1] / (order * self.step)
        return np.asarray(velocity)


def _interval(
    durations: Floats,
    terms: Floats,
    coupling: Floats,
    *,
    volts: Floats | None = None,
    positions: Floats | None = None,
    accuracy: Accuracy = FINEST,
) -> Interval:
    """An `Interval` from the nine `terms` (G, S, N, 9) of each ion, as `Linearisation` has them."""
    acceleration, diagonal = (terms[..., k : k + 3].reshape(*durations.shape, -1) for k in (0, 3))
    tilts = np.ascontiguousarray(terms[..., 6:])
    return Interval(durations, diagonal, acceleration, coupling, volts, positions, tilts, accuracy)


def _in_metres(start: Crystal, swing: Floats) -> Floats:
    """How far (T, N, 3) the ions of `start` move for a `swing` (T, 3N) of their coordinates X."""
    to_metres = np.linalg.inv(Response(start).x_by_position)
    return np.asarray(swing @ to_metres.T).reshape(len(swing), -1, 3)


def _check_size(parts: list[Interval]) -> None:
    """Refuse to go on if the couplings of these `parts` of one interval no longer fit in memory."""
    slices, size = sum(part.durations.size for part in parts), parts[0].size
    if slices // min(part.durations.shape[1] for part in parts) * size**2 > _MAX_COUPLINGS:
        raise UnreachableError(
            f"{size // 3} ions that travel so near each other can be simulated for less than "
            f"{sum(part.duration for part in parts) / US:.0f} µs. Use a shorter duration_us."
        )


def _check_confined(interval: Interval, half_period: int) -> None:
    """Each ion must be held along each axis, on average over every `half_period` slices."""
    assert interval.positions is not None
    squares = interval.omega_squared.reshape(-1, interval.size)
    sums = np.add.reduceat(squares, np.arange(0, len(squares), half_period))
    if not (sums > 0).all():
        when, coordinate = np.argwhere(~(sums > 0))[0]
        group, ion = when * half_period // interval.durations.shape[1], coordinate // 3
        raise IonsLostError(
            f"ion {ion} is lost near z = {interval.positions[group, ion, 2] / UM:.1f} µm: the "
            "voltages on the way do not confine it."
        )
