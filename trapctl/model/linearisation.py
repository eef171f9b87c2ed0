"""The full model at a few points of the ions' path, and its response about them.

A Floquet analysis in every slice of time would be too slow. So the slices are taken in windows, and
the stiffness and the force are expanded about the mean voltages and places in each. While the ions
travel, these expansions are also interpolated from one window to the next.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.interval import block_diagonal
from trapctl.gaussian.slices import gauss_times
from trapctl.model.apparatus import Apparatus
from trapctl.trap import jets
from trapctl.trap.crystal import IonsLostError, why_lost
from trapctl.trap.response import Response

INTERPOLATED = 5
"""The number of windows through which a polynomial is laid while the ions travel."""
_ENTRIES = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2])
"""The rows and columns of xx, yy, zz, xy, xz and yz, which make up a symmetric matrix."""
_MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
"""The place among those six of each entry of the matrix."""
_BATCH_VALUES = 2**23
"""The trap is expanded in batches of windows whose series have about this many numbers."""


@dataclass(frozen=True)
class Windows:
    """G windows of S slices each. A value at their centres is interpolated through P of them."""

    count: int
    size: int
    points: int

    @cached_property
    def neighbours(self) -> Ints:
        """(G, P): the windows that are nearest to each."""
        first = np.clip(np.arange(self.count) - self.points // 2, 0, self.count - self.points)
        return np.asarray(first[:, None] + np.arange(self.points))

    @cached_property
    def weights(self) -> Floats:
        """(G, S, P): what each neighbour's value counts for in each slice."""
        places = np.arange(self.count) - self.neighbours[:, 0]
        return np.asarray(_lagrange(self.size, self.points)[places])

    def cut(self, values: Floats) -> Floats:
        """The slices' `values` (T, ...) as (G, S, ...), with the last repeated to fill up."""
        if missing := self.count * self.size - len(values):
            values = np.concatenate([values, np.repeat(values[-1:], missing, axis=0)])
        return values.reshape(self.count, self.size, *values.shape[1:])

    def interpolated(self, values: Floats, run: int = 1) -> Floats:
        """The centres' `values` (G, ...) on average over each `run` of slices: (G, S/run, ...).

        Without interpolation, the second axis has only one entry.
        """
        if self.points == 1:
            return values[:, None]
        weights = self.weights.reshape(self.count, -1, run, self.points).mean(axis=2)
        flat = weights @ values.reshape(self.count, -1)[self.neighbours]
        return np.asarray(flat.reshape(self.count, -1, *values.shape[1:]))

    def applied(self, rows: Floats, matrices: Floats) -> Floats:
        """`rows` (G, S, I) times the centres' `matrices` (G, I, O), interpolated to each slice."""
        rows = rows.astype(matrices.dtype, copy=False)
        if self.points == 1:
            return np.asarray(rows @ matrices, float)
        # The windows at either end share their neighbours. In between, those move along.
        half, inner = self.points // 2, self.count - self.points + 1
        products = np.empty((self.points, *rows.shape[:2], matrices.shape[-1]), matrices.dtype)
        for point, product in enumerate(products):
            own = matrices[point : point + inner]
            np.matmul(rows[:half], own[0], out=product[:half])
            np.matmul(rows[half:-half], own, out=product[half:-half])
            np.matmul(rows[-half:], own[-1], out=product[-half:])
        return np.asarray(np.einsum("gsp,pgso->gso", self.weights, products))


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The model at the centres of G windows, for N ions and C channels.

    An ion's nine terms are the acceleration of its X, and then the `_ENTRIES` of its own stiffness.
    """

    windows: Windows
    volts: Floats
    """(G, C)."""
    positions: Floats
    """(G, N, 3)."""
    terms: Floats
    """(G, N, 9)."""
    coupling: Floats
    """(G, 3N, 3N): the stiffness between different ions."""
    metres_to_x: Floats
    """(G, 3N, 3N): a row of the ions' displacements times this is their coordinates X."""
    by_volt: Floats
    """(G, C, 9N): the terms' derivatives by each channel's voltage."""
    by_position: Floats
    """(G, N, 3, 6): the derivatives of an ion's stiffness by its place in the trap."""
    coulomb_shifts: Floats
    """(G, N, N, 6): what each other ion adds to an ion's stiffness."""

    @classmethod
    def at(
        cls,
        apparatus: Apparatus,
        windows: Windows,
        volts: Floats,
        positions: Floats,
        precision: type[np.floating],
    ) -> "Linearisation":
        """Expand the model about the ions' `positions` (G, N, 3) under `volts` (G, C).

        The derivatives by the voltages, which are the largest array, are kept in this `precision`.

        Raises:
            IonsLostError: If the RF drive pumps a mode at one of these points.
        """
        ions, channels = positions.shape[1], volts.shape[1]
        # Each pair has a series. So has each channel at each ion, unless the ions stay in place.
        series = ions if windows.points == 1 and windows.size > 1 else 4 * ions + channels
        size = max(1, _BATCH_VALUES // (ions * series * jets.size(jets.MAX_ORDER)))
        batches = [slice(first, first + size) for first in range(0, len(volts), size)]
        found = [_expanded(apparatus, volts[one], positions[one], precision) for one in batches]
        joined = found[0] if len(found) == 1 else map(np.concatenate, zip(*found, strict=True))
        return cls(windows, volts, positions, *joined)

    @property
    def nbytes(self) -> int:
        """The memory that its large arrays take."""
        return 2 * self.coupling.nbytes + self.by_volt.nbytes + self.coulomb_shifts.nbytes

    def about(self, positions: Floats, acceleration: Floats, volts: Floats, step: float) -> Floats:
        """The terms (G, S, N, 9) for swings about a path that keeps near the windows' centres.

        Args:
            positions: (G, S, N, 3): the path r.
            acceleration: (G, S, N, 3): its r̈, which swings about it feel as a force.
            volts: (G, S, C).
            step: The time h between the knots of the path, which is a cubic spline.

        The stiffness lacks the small correction that `coulomb` gives.
        """
        windows, (count, size, ions, _) = self.windows, positions.shape
        terms = windows.applied(volts - windows.interpolated(self.volts), self.by_volt)
        terms = terms.reshape(count, size, ions, -1)
        terms += self._between_centres
        away = positions - windows.interpolated(self.positions)
        if not (away.any() or acceleration.any()):
            return terms

        # Over the distance x from the centre, the stiffness K gains `bend`. The force is −∫K dx.
        x, inertia = (
            windows.applied(one.reshape(count, size, -1), self.metres_to_x).reshape(away.shape)
            for one in (away, acceleration)
        )
        bend = (away.swapaxes(1, 2) @ self.by_position).swapaxes(1, 2)
        push, stiffness = terms[..., :3], terms[..., 3:]
        push -= _symmetric_times(stiffness + bend / 2, x)
        # On a spline with two slices a step, a swing in the path lacks the force (ωh)⁴ r̈/2160, and
        # would be some 10 Hz off. The factor is that of a free oscillator, found numerically.
        push -= inertia * (1 - (step**2 * stiffness[..., :3]) ** 2 / 2160)
        if ions > 1:
            push -= windows.applied(x.reshape(count, size, -1), self.coupling).reshape(x.shape)
        stiffness += bend
        return terms

    def coulomb(self, positions: Floats, run: int) -> tuple[Floats, Floats]:
        """The Coulomb terms on the path `positions` (G, S, N, 3), for each `run` of slices.

        Returns:
            The coupling (G·S/`run`, 3N, 3N), and what each ion's own stiffness gains
            (G, S/`run`, N, 6) because the ions are not quite as far apart as at the centres.
        """
        windows, (count, _, ions, _) = self.windows, positions.shape
        means = positions.reshape(count, -1, run, ions, 3).mean(axis=2)
        gains = _coulomb_gains(windows.interpolated(self.positions, run), means)
        coupling = windows.interpolated(self.coupling, run).reshape(count, -1, ions, 3, 3 * ions)
        coupling = coupling * np.repeat(1 + gains[..., None, :], 3, axis=-1)
        shifts = (gains.swapaxes(1, 2) @ self.coulomb_shifts).swapaxes(1, 2)
        return coupling.reshape(-1, 3 * ions, 3 * ions), shifts

    @cached_property
    def _between_centres(self) -> Floats:
        """The terms (G, S, N, 9) at the voltages and places that are interpolated to each slice.

        For a term F of the voltages and places y, and weights w, that is
        Σ_j w_j [F_j + F′_j (Σ_i w_i y_i − y_j)/2]. The second part makes it exact for any quadratic
        F, so that the rounding noise in the centres y_j leaves no trace.
        """
        windows, (count, ions, _) = self.windows, self.positions.shape
        plain, near = windows.interpolated(self.terms), windows.neighbours
        if windows.points == 1:
            return plain
        # Axes: the window, its neighbour j, and its neighbour i.
        places = self.positions[near][:, None] - self.positions[near][:, :, None]
        changes = np.empty((*places.shape[:-1], 9))
        for point, own in enumerate(near.T):
            volts = self.volts[near] - self.volts[own, None]
            changes[:, point] = (volts @ self.by_volt[own]).reshape(changes[:, point].shape)
        x = places.reshape(*places.shape[:3], -1) @ self.metres_to_x[near]
        joint = self.coupling + block_diagonal(self.terms[..., 3:][..., _MATRIX])
        changes[..., :3] -= (x @ joint[near]).reshape(places.shape)
        changes[..., 3:] += (places.swapaxes(2, 3) @ self.by_position[near]).swapaxes(2, 3)
        products = windows.weights[..., :, None] * windows.weights[..., None, :] / 2
        second = products.reshape(count, windows.size, -1) @ changes.reshape(count, -1, ions * 9)
        return np.asarray(plain + second.reshape(plain.shape))


def _expanded(
    apparatus: Apparatus, volts: Floats, positions: Floats, precision: type[np.floating]
) -> tuple[Floats, ...]:
    """The arrays of a `Linearisation` from `terms` on, for one batch of windows."""
    crystal = apparatus.on_path(volts, positions)
    if not (stable := crystal.secular.stable.all(axis=-1)).all():
        raise IonsLostError(f"on the way, {why_lost(crystal, (stable.argmin(),))}")
    response, secular, trap = Response(crystal), crystal.secular, crystal.trap
    push = np.einsum("...ab,...b->...a", response.force_by_gradient, crystal.gradient)
    by_curvature = response.stiffness_by_curvature[..., *_ENTRIES, :]
    by_jet = np.zeros((*positions.shape[:2], 9, 9))
    by_jet[..., :3, :3], by_jet[..., 3:, 3:] = response.force_by_gradient, by_curvature
    by_volt = response.weighted_per_volt(by_jet, precision)
    return (
        np.concatenate([push, secular.stiffness[..., *_ENTRIES]], axis=-1),
        crystal.mutual,
        response.x_by_position.mT.astype(precision, copy=False),
        by_volt.reshape(len(volts), -1, volts.shape[1]).mT,
        response.stiffness_by_position[..., *_ENTRIES, :].mT,
        crystal.pairs[..., jets.span(2)] / trap.masses[:, None, None] @ by_curvature.mT,
    )


def _coulomb_gains(expected: Floats, positions: Floats) -> Floats:
    """(..., N, N): the share by which each pair couples more strongly than it would if `expected`.

    Both are places (..., N, 3). The coupling goes as 1/d³, and a pair hardly turns between them.
    """
    squares = [
        sum(np.square(axis[..., None] - axis[..., None, :]) for axis in np.moveaxis(places, -1, 0))
        + np.eye(places.shape[-2])
        for places in (expected, positions)
    ]
    ratio = squares[0] / squares[1]
    return np.asarray(ratio * np.sqrt(ratio) - 1)


def _symmetric_times(entries: Floats, vectors: Floats) -> Floats:
    """The symmetric matrices with these `_ENTRIES` (..., 6), times `vectors` (..., 3)."""
    (xx, yy, zz, xy, xz, yz), (x, y, z) = np.moveaxis(entries, -1, 0), np.moveaxis(vectors, -1, 0)
    rows = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
    return np.stack(rows, axis=-1)


@lru_cache(maxsize=64)
def _lagrange(size: int, points: int) -> Floats:
    """(P, S, P): for the slices of each of P windows in a row, the weights of the P centres."""
    within = gauss_times(np.linspace(-0.5, 0.5, size // 2 + 1))
    centres = np.arange(points) - points // 2
    powers = np.polynomial.polynomial.polyvander(centres[:, None] + within, points - 1)
    return np.asarray(powers @ np.linalg.inv(np.vander(centres, increasing=True)))
