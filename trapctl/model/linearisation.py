"""The full model at a few points of a path, and its response about them.

A Floquet analysis at every sample would be too slow. Over a few periods the voltages change little
and the ions hardly move, so the stiffness and the force are expanded about their mean.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Floats, in_quick_precision, quick_product
from trapctl.model.apparatus import Apparatus
from trapctl.trap.crystal import Crystal
from trapctl.trap.response import Response

_OFF_CENTRE = 0.05
"""Voltages may be centred this share of their own swing away from an expansion's."""
_REMEMBERED, _REMEMBERED_BYTES = 96, 2**28


@dataclass(frozen=True, eq=False)
class Terms:
    """The Hamiltonian at P times, from G expansions."""

    own: Floats
    """(P, N, 3, 3)."""
    acceleration: Floats
    """(P, N, 3)."""
    coupling: Floats
    """(G, 3N, 3N)."""


@dataclass(frozen=True, eq=False)
class _Slopes:
    """As in `Response`, with G points along the first axis."""

    per_volt: Floats
    stiffness_by_curvature: Floats
    stiffness_by_position: Floats


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The model at G points, with the ions `moved` (G, N, 3) from `start` under `volts` (G, C)."""

    start: Crystal
    volts: Floats
    moved: Floats
    stiffness: Floats
    """(G, N, 3, 3): each ion's own."""
    coupling: Floats
    """(G, 3N, 3N)."""
    gradient: Floats
    """(G, N, 3)."""
    force_by_gradient: Floats
    """(G, N, 3, 3)."""
    metres_to_x: Floats
    """(G, N, 3, 3): a row of displacements times this is X."""
    slopes: _Slopes | None
    """None if the model serves only at the points themselves."""

    @classmethod
    def at(
        cls, apparatus: Apparatus, start: Crystal, volts: Floats, moved: Floats, sloped: bool
    ) -> "Linearisation":
        """That in `apparatus`, with its `slopes` if it is to be `sloped`."""
        crystal = apparatus.on_path(volts, start.positions + moved)
        response, secular, slopes = Response(crystal), crystal.secular, None
        if sloped:
            rows = response.per_volt.reshape(len(volts), -1, volts.shape[1])
            by_position = response.stiffness_by_position
            slopes = _Slopes(in_quick_precision(rows), response.stiffness_by_curvature, by_position)
        return cls(
            start,
            volts,
            moved,
            secular.stiffness,
            crystal.mutual,
            crystal.gradient,
            response.force_by_gradient,
            np.linalg.inv(secular.amplitude).mT * start.trap.mass_weights[:, None, None],
            slopes,
        )

    @property
    def nbytes(self) -> int:
        """The memory that its large arrays take."""
        return self.coupling.nbytes + (self.slopes.per_volt.nbytes if self.slopes else 0)

    def terms(self, moved: Floats, speeding: Floats, volts: Floats) -> Terms:
        """The Hamiltonian about a path, at S times near each of the G points.

        Args:
            moved: (G, S, N, 3): the path r, from the places in `start`.
            speeding: (G, S, N, 3): its r̈.
            volts: (G, S, C).
        """
        # From here on the axes are (G, N, S, ...), so that each ion's matrices act on many slices.
        groups, size, ions, _ = moved.shape
        own, gradient = self.stiffness[:, :, None], self.gradient[:, :, None]
        push = -speeding.swapaxes(1, 2) @ self.metres_to_x
        away = (moved - self.moved[:, None]).swapaxes(1, 2)
        if slopes := self.slopes:
            felt = quick_product(slopes.per_volt, (volts - self.volts[:, None]).mT)
            felt = felt.reshape(groups, ions, -1, size).mT
            gradient = gradient + felt[..., :3]
            own = own + _contracted(slopes.stiffness_by_curvature, felt[..., 3:])
        if slopes and away.any():
            x, bend = away @ self.metres_to_x, _contracted(slopes.stiffness_by_position, away)
            between = x.swapaxes(1, 2).reshape(groups, size, -1) @ self.coupling
            push -= np.einsum("...ab,...b->...a", own + bend / 2, x)
            push -= between.reshape(moved.shape).swapaxes(1, 2)
            own = own + bend
        push += gradient @ self.force_by_gradient.mT
        return Terms(_in_order_of_time(own), _in_order_of_time(push), self.coupling)


class Linearisations:
    """Those of `apparatus`. For one that `replays` nearly the same voltages, they are kept."""

    def __init__(self, apparatus: Apparatus, replays: bool) -> None:
        self.apparatus, self._replays = apparatus, replays
        self._known: deque[Linearisation] = deque(maxlen=_REMEMBERED)

    def at_rest(self, start: Crystal, volts: Floats) -> Linearisation:
        """That about `start` itself, which rests under `volts` (C,)."""
        return self._within(start, volts[None], 0 * start.positions[None], 0.0, 0.0)

    def near(self, start: Crystal, volts: Floats, moved: Floats, slack: float) -> Linearisation:
        """One about the mean of each group of `volts` (G, S, C) and `moved` (G, S, N, 3).

        It may have been made for places up to `slack` metres from those means.
        """
        mean_volts, mean_moved = volts.mean(axis=1), moved.mean(axis=1)
        sloped = volts.shape[1] > 1
        if not (sloped and self._replays):
            return Linearisation.at(self.apparatus, start, mean_volts, mean_moved, sloped)
        swing = np.abs(volts[:, [0, -1]] - mean_volts[:, None]).max()
        return self._within(start, mean_volts, mean_moved, _OFF_CENTRE * swing, slack)

    def _within(
        self, start: Crystal, volts: Floats, moved: Floats, volts_off: float, metres_off: float
    ) -> Linearisation:
        for known in reversed(self._known):
            if (
                known.start is start
                and known.volts.shape == volts.shape
                and np.abs(known.volts - volts).max() <= volts_off
                and np.abs(known.moved - moved).max() <= metres_off
            ):
                self._known.remove(known)
                break
        else:
            known = Linearisation.at(self.apparatus, start, volts, moved, sloped=True)
        self._known.append(known)
        while sum(one.nbytes for one in self._known) > _REMEMBERED_BYTES:
            self._known.popleft()
        return known


def _contracted(slopes: Floats, changes: Floats) -> Floats:
    """(G, N, S, 3, 3) from `slopes` (G, N, 3, 3, K) and `changes` (G, N, S, K)."""
    flat = changes @ slopes.reshape(*slopes.shape[:2], 9, -1).mT
    return flat.reshape(*flat.shape[:-1], 3, 3)


def _in_order_of_time(values: Floats) -> Floats:
    """(G·S, N, ...) from `values` (G, N, S, ...)."""
    ordered = np.ascontiguousarray(values.swapaxes(1, 2))
    return ordered.reshape(-1, *ordered.shape[2:])
