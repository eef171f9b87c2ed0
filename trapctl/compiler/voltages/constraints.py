"""What the voltages must do at each well, as linear constraints: three fields and five curvatures.

The fields put the well in its place, two curvatures set its frequencies, and the three cross
curvatures keep its modes along the axes of its frame. Holds, ramps and transports all use these.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from trapctl.arrays import Bools, Floats
from trapctl.errors import UnreachableError
from trapctl.schedule.wells import Well
from trapctl.setup.confinement import Confinement
from trapctl.trap import jets
from trapctl.trap.chip_errors import TRACELESS_CURVATURES
from trapctl.trap.crystal import Crystal, crystal_at
from trapctl.trap.floquet import effective_curvature, mathieu_q, secular_motion
from trapctl.trap.local import LocalTrap
from trapctl.trap.modes import NormalModes
from trapctl.units import ANGULAR_MHZ, UM

NAMES = ("x", "y", "z", "xx", "zz", "xy", "xz", "yz")
"""The derivatives that are set, along each well's own axes. Laplace's equation then fixes yy."""
FIELDS, COMPUTING, SECOND, CROSS = slice(3), 3, 4, slice(5, 8)
"""Places in `NAMES`. The second mode is the axial one, or a radial one if the computing mode is."""
CURVATURE_UNIT = ANGULAR_MHZ**2
FIELD_UNIT = CURVATURE_UNIT * 20 * UM
"""With these units, a volt does about as much to a field as to a curvature."""
_NODES = chebyshev.chebpts1(7)
"""The targets are nearly linear in ω², so a series through seven points has them to 0.01 Hz."""
_MAX_ITERATIONS = 200
"""Finding the targets takes five steps at a usual q, and a hundred near the edge of stability."""
_EXACT = 1e-9
"""The share of ω² to which the targets are found, which is about a millihertz."""
_FASTEST = 0.47
"""No mode is asked to be faster than this share of the RF frequency. At 0.5 it is unstable."""
_AXIAL = 0.3
"""A direction is axial if it has less than this share of the RF curvature across it."""
_RADIAL_SHARE = 0.475
"""The second mode's share of the confinement that an axial computing mode leaves. The two radial
modes then lie 5 % apart, so that no small tilt mixes them."""
_SHARED_TILT = 0.005
"""The xy curvature, in MHz², that ions in a shared well may have. It tilts modes by 1 mrad."""
_FREE = 1e3
"""A slack, in MHz², that no electrodes can use up."""


@dataclass(frozen=True, eq=False)
class Reach:
    """What the RF allows each of W wells, and what is asked of their second modes."""

    total: Floats
    """(W,): the sum of the three ω², which static potentials only share out."""
    axial: Bools
    """(W,): whether the computing mode runs along the RF null."""
    second: Floats
    """(W, 2): the range of the second mode's ω², or NaN if it is left to the RF."""

    @classmethod
    def of(cls, trap: LocalTrap, wells: Sequence[Well], confinement: Confinement) -> Self:
        """Find what the RF allows `wells`, each of which is one particle of `trap`.

        Raises:
            UnreachableError: If the RF cannot hold one with the setup's `confinement`.
        """
        driven = trap.charge_to_mass[:, None, None] * jets.tensor(trap.rf, 2)
        alone = secular_motion(np.zeros_like(driven), driven, trap.rf_omega)
        if not alone.stable.all():
            well = int(alone.stable.argmin())
            q = mathieu_q(driven[well], trap.rf_omega)
            raise UnreachableError(
                f"the RF drive makes ion {wells[well].ions[0]} unstable: q = {q:.3g} "
                "(limit 0.908). Lower [rf] amplitude_v, or raise its frequency_mhz."
            )
        total = np.trace(alone.stiffness, axis1=1, axis2=2)
        along, _, across = np.linalg.norm(trap.axes @ driven, axis=-1).T
        # A crystal that has turned across the null still has its softest mode along its own line.
        is_crossways = [len(w.ions) > 1 and w.heading and not w.direction[2] for w in wells]
        axial = (along < _AXIAL * across) & ~np.array(is_crossways, bool)
        asked = [
            confinement.radial_range
            if is_axial
            else (well.axial, well.axial)
            if well.axial
            else confinement.axial_range
            for well, is_axial in zip(wells, axial, strict=True)
        ]
        reach = cls(total, axial, np.square(asked))
        if (reach.ceiling <= 0).any():
            well = int(reach.ceiling.argmin())
            kind = "radial" if axial[well] else "axial"
            alone = np.sqrt(total[well].clip(0) / 2)
            raise UnreachableError(
                f"the RF is too weak to hold ion {wells[well].ions[0]} at the {kind} frequency "
                f"asked for: alone it gives {alone / ANGULAR_MHZ:.2g} MHz. "
                f"Raise [rf] amplitude_v, or lower [confinement] {kind}_mhz."
            )
        return reach

    @property
    def ceiling(self) -> Floats:
        """(W,): about the computing ω² at which the RF no longer confines the third mode."""
        return self.total - np.nan_to_num(self.second[:, 0])

    def second_squared(self, omega_squared: Floats) -> Floats:
        """The second mode's ω² (..., W) that is aimed at, for the computing `omega_squared`."""
        middle = self.second.mean(axis=1)
        return np.where(np.isnan(middle), _RADIAL_SHARE * (self.total - omega_squared), middle)


@dataclass(frozen=True, eq=False)
class Constraints:
    """|rows @ volts − targets(ω²)| ≤ slack, for K = 8W rows, well by well."""

    wells: tuple[Well, ...]
    trap: LocalTrap
    """With each well lumped into one particle."""
    reach: Reach
    rows: Floats
    """(K, C)."""
    slack: Floats
    """(K,): zero where a quantity is held exactly."""
    series: Floats
    """(degree + 1, W, 8): each well's targets as a Chebyshev series in its ω², up to `top`."""
    top: Floats
    """(W,): the highest ω² that each well's computing mode can have."""

    @classmethod
    def of(cls, trap: LocalTrap, wells: tuple[Well, ...], confinement: Confinement) -> Self:
        """The constraints on `wells`, which are the particles of `trap`, under `confinement`."""
        reach = Reach.of(trap, wells, confinement)
        top = np.minimum(reach.ceiling, (_FASTEST * trap.rf_omega) ** 2)
        nodes = (_NODES[:, None] + 1) / 2 * top
        targets = exact_targets(trap, nodes, reach.second_squared(nodes))
        series = chebyshev.chebfit(_NODES, targets.reshape(len(_NODES), -1), len(_NODES) - 1)
        slack = np.zeros((len(wells), len(NAMES)))
        slack[:, SECOND] = np.nan_to_num(np.ptp(reach.second, axis=1)) / 2 / CURVATURE_UNIT
        slack[:, CROSS] = confinement.xy_mhz2, confinement.xz_mhz2, confinement.yz_mhz2
        series = series.reshape(targets.shape)
        for place, well in enumerate(wells):
            if well.is_shared:
                # The fields at the two ions already fix the curvatures along the line between them.
                slack[place, CROSS] = np.maximum(slack[place, CROSS], (_SHARED_TILT, _FREE, _FREE))
                slack[place, SECOND], series[:, place, SECOND] = _FREE, 0.0
                series[0, place, SECOND] = _FREE + reach.second[place, 0] / CURVATURE_UNIT
        rows = constraint_rows(trap).reshape(slack.size, -1)
        return cls(wells, trap, reach, rows, slack.ravel(), series, top)

    def targets(self, omega_squared: Floats) -> Floats:
        """The targets (T, K) for `omega_squared` (T, W). They are exact for lone ions."""
        powers = chebyshev.chebvander(2 * omega_squared.T / self.top[:, None] - 1, len(_NODES) - 1)
        values = powers @ self.series.swapaxes(0, 1)
        return values.swapaxes(0, 1).reshape(len(omega_squared), -1)

    def residuals(self, crystal: Crystal, omega_squared: Floats) -> tuple[Floats, Floats]:
        """How far (T, W, 3) the wells' centres lie off in `crystal`, and their ω² (T, W, 3).

        Of a lone ion's modes only the computing one counts, which is to have `omega_squared`.
        """
        firsts = [well.ions[0] for well in self.wells]
        found = self._modes(crystal).omega_squared[:, firsts]
        sizes = self._members.sum(axis=1)
        exact = (sizes > 1) & (self.slack[SECOND :: len(NAMES)] == 0)
        squares = np.zeros_like(found)
        squares[..., 0] = found[..., 0] - omega_squared
        squares[..., 2] = (found[..., 2] - self.reach.second_squared(omega_squared)) * exact
        return self._members @ crystal.positions / sizes[:, None] - self.trap.sites, squares

    def excess(self, crystal: Crystal, offsets: Floats, squares: Floats) -> Floats:
        """How far (T, K) the targets for `crystal` were too high, given its `residuals`."""
        members, trap = self._members, crystal.trap
        excess = np.zeros((*offsets.shape[:-1], len(NAMES)))
        # To shift a well rigidly takes a field against the trap's part of the stiffness alone.
        forces = crystal.stiffness * trap.masses[:, None, None]
        forces = forces - jets.tensor(crystal.pairs.sum(axis=-2), 2)
        rigid = np.einsum("wj,tjab->twab", members / self.trap.masses[:, None], forces)
        excess[..., FIELDS] = -(self.trap.axes @ rigid @ offsets[..., None])[..., 0] / FIELD_UNIT
        # A curvature H adds (e/m) Σ c_nᵀ H c_n to each ion's ω², by its share in the mode.
        modes = self._modes(crystal)
        for axis, row in ((0, COMPUTING), (2, SECOND)):
            motion = crystal.secular.harmonics @ modes.in_phase(axis)[..., None, :, None]
            shares = np.square(motion).sum(axis=(-3, -2, -1)) * trap.charge_to_mass
            gain = shares @ members.T / self.trap.charge_to_mass
            excess[..., row] = squares[..., axis] / gain / CURVATURE_UNIT
        return excess.reshape(len(excess), -1)

    def without(self, *names: str) -> Self:
        """A copy in which the constraints of these `names` are left free at every well."""
        freed = np.tile(np.isin(NAMES, names), len(self.wells))
        return replace(self, slack=np.where(freed, 1e6, self.slack))

    def _modes(self, crystal: Crystal) -> NormalModes:
        """The modes of `crystal`, known by the frames of the wells."""
        frames = self.trap.axes[self._members.argmax(axis=0)]
        return crystal.modes([well.ions for well in self.wells], frames)

    @property
    def _members(self) -> Floats:
        """(W, N): 1 for each ion of each well."""
        members = np.zeros((len(self.wells), sum(len(well.ions) for well in self.wells)))
        for row, well in zip(members, self.wells, strict=True):
            row[list(well.ions)] = 1
        return members


def constraint_rows(trap: LocalTrap) -> Floats:
    """(..., W, 8, C): what a volt on each channel does to each of `NAMES` in `trap`."""
    return constraint_weights(trap) @ trap.dc


def curvature_changes(trap: LocalTrap, steps: Floats) -> Floats:
    """(..., W, 10, C): how much a volt changes each curvature of `NAMES` over `steps` (..., W, 3).

    First come the five terms that are linear in the step, and then the quadratic ones.
    """
    weights = [
        jets.contraction(*_directions(trap, name), *[steps] * order) / order
        for order in (1, 2)
        for name in NAMES[COMPUTING:]
    ]
    per_mass = np.stack(weights, axis=-2) * trap.charge_to_mass[:, None, None] / CURVATURE_UNIT
    return np.asarray(per_mass @ trap.dc)


def exact_targets(trap: LocalTrap, omega_squared: Floats, second_squared: Floats) -> Floats:
    """The values (T, W, 8) of `NAMES` that hold each particle of `trap` at its site.

    Its modes then lie along its own axes, with `omega_squared` along x and `second_squared` along
    z, both (T, W). That needs D(ω) e = ω² e for each of the two, where D is `effective_curvature`.
    """
    gradient, curvature = (
        np.zeros((*omega_squared.shape, 3)),
        np.zeros((*omega_squared.shape, 3, 3)),
    )
    omega = np.sqrt(np.abs([omega_squared, second_squared]))
    axes, still = trap.axes, np.zeros(trap.sites.shape)
    for _ in range(_MAX_ITERATIONS):
        potential = jets.from_tensors(gradient, axes.mT @ curvature @ axes)
        potential /= trap.charge_to_mass[:, None]
        crystal = crystal_at(trap, potential, still)
        found, growth = effective_curvature(crystal.static, crystal.driven, trap.rf_omega, omega)
        at_x, error = axes @ found @ axes.mT
        error[..., 0, :] = error[..., :, 0] = at_x[..., 0, :]
        error[..., 0, 0] -= omega_squared
        error[..., 2, 2] -= second_squared
        error[..., 1, 1] = -error[..., 0, 0] - error[..., 2, 2]
        if np.abs(error).max() < _EXACT * omega_squared.max():
            break
        # Near the edge of stability D grows faster than A, and a full step would overshoot.
        damping = np.maximum(1, growth.max(axis=0) - 0.1)
        gradient, curvature = (
            gradient - crystal.gradient,
            curvature - error / damping[..., None, None],
        )
    return np.asarray(
        np.vecdot(constraint_weights(trap), (potential - trap.background)[..., None, :])
    )


def constraint_weights(trap: LocalTrap) -> Floats:
    """(..., W, 8, 35): the weights that take each of `NAMES` from a jet in volts."""
    units = {1: FIELD_UNIT, 2: CURVATURE_UNIT}
    weights = [jets.contraction(*_directions(trap, name)) / units[len(name)] for name in NAMES]
    return np.stack(weights, axis=-2) * trap.charge_to_mass[:, None, None]


def unit_potentials(trap: LocalTrap) -> Floats:
    """(..., W, 35, 8): solutions of Laplace's equation that add 1 to one of `NAMES` each."""
    fields = jets.from_tensors(trap.axes * FIELD_UNIT, np.zeros((3, 3)))
    axes = trap.axes[..., None, :, :]
    curvatures = jets.from_tensors(np.zeros(3), axes.mT @ TRACELESS_CURVATURES @ axes)
    both = np.concatenate([fields, curvatures * CURVATURE_UNIT], axis=-2)
    return np.asarray(both.mT / trap.charge_to_mass[:, None, None])


def _directions(trap: LocalTrap, name: str) -> list[Floats]:
    """The wells' own axes (..., W, 3) along which the derivative of this `name` is taken."""
    return [trap.axes[..., "xyz".index(letter), :] for letter in name]
