"""What the voltages must do at each ion, as constraints: three fields and five curvatures."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from trapctl.arrays import Floats
from trapctl.errors import UnreachableError
from trapctl.setup.confinement import Confinement
from trapctl.trap import jets
from trapctl.trap.crystal import Crystal, crystal_at
from trapctl.trap.floquet import effective_curvature, secular_mode
from trapctl.trap.local import LocalTrap
from trapctl.units import ANGULAR_MHZ, UM

NAMES = ("x", "y", "z", "xx", "zz", "xy", "xz", "yz")
"""The derivatives that are set, along each ion's own axes. Laplace's equation then fixes yy."""
_CURVATURE_UNIT = ANGULAR_MHZ**2
_FIELD_UNIT = _CURVATURE_UNIT * 20 * UM
"""With these units, a volt does about as much to a field as to a curvature."""
_NODES = chebyshev.chebpts1(7)
_MAX_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class Constraints:
    """|rows @ volts − targets(ω²)| ≤ slack, for K = 8N rows, ion by ion."""

    trap: LocalTrap
    rows: Floats
    """(K, C)."""
    slack: Floats
    """(K,): zero where a quantity is held exactly."""
    series: Floats
    """(degree + 1, N, 8): each ion's targets as a Chebyshev series in its ω²."""
    ceiling: Floats
    """(N,): about the ω² at which the RF no longer confines y. The series holds up to there."""

    @classmethod
    def of(cls, trap: LocalTrap, confinement: Confinement) -> Self:
        axial = np.square(confinement.axial_mhz) * _CURVATURE_UNIT
        driven = trap.species.charge_to_mass * jets.tensor(trap.rf, 2)
        ceiling = _rf_confinement(driven, trap.rf_omega) - np.min(axial)
        for ion in np.flatnonzero(ceiling <= 0)[:1]:
            raise UnreachableError(
                f"the RF is too weak to hold ion {ion} at the axial frequency asked for. "
                "Raise [rf] amplitude_v, or lower [confinement] axial_mhz."
            )
        weights = _weights(trap)
        needed = _potentials(trap, (_NODES[:, None] + 1) / 2 * ceiling, float(np.mean(axial)))
        targets = np.einsum("nkj,tnj->tnk", weights, needed - trap.background)
        series = chebyshev.chebfit(_NODES, targets.reshape(len(_NODES), -1), len(_NODES) - 1)
        cross = confinement.xy_mhz2, confinement.xz_mhz2, confinement.yz_mhz2
        slack = np.tile([0, 0, 0, 0, np.ptp(axial) / 2 / _CURVATURE_UNIT, *cross], len(ceiling))
        rows = (weights @ trap.dc).reshape(len(slack), -1)
        return cls(trap, rows, slack, series.reshape(targets.shape), ceiling)

    def targets(self, omega_squared: Floats) -> Floats:
        """(T, K) for ω² (T, N)."""
        powers = chebyshev.chebvander(
            2 * omega_squared.T / self.ceiling[:, None] - 1, len(_NODES) - 1
        )
        values = powers @ self.series.swapaxes(0, 1)
        return values.swapaxes(0, 1).reshape(len(omega_squared), -1)

    def excess(self, wells: Crystal, omega_squared: Floats) -> Floats:
        """By how much (T, K) the targets that led to `wells` were too high."""
        excess = np.zeros((*omega_squared.shape, len(NAMES)))
        pull = self.trap.axes @ wells.stiffness @ wells.offsets[..., None]
        excess[..., :3] = -pull[..., 0] / _FIELD_UNIT
        excess[..., 3] = (wells.omega_squared - omega_squared) / _CURVATURE_UNIT
        return excess.reshape(len(excess), -1)

    def without(self, *names: str) -> Self:
        """The same, with some of `NAMES` left free at every ion."""
        freed = np.tile(np.isin(NAMES, names), len(self.ceiling))
        return replace(self, slack=np.where(freed, 1e6, self.slack))


def _weights(trap: LocalTrap) -> Floats:
    """(N, 8, 35): the weights that take each of `NAMES` from a jet in volts."""
    own = dict(zip("xyz", trap.axes.swapaxes(0, 1), strict=True))
    units = {1: _FIELD_UNIT, 2: _CURVATURE_UNIT}
    weights = [jets.contraction(*(own[axis] for axis in name)) / units[len(name)] for name in NAMES]
    return np.stack(weights, axis=1) * trap.species.charge_to_mass


def _rf_confinement(driven: Floats, rf_omega: float) -> Floats:
    """The sum (N,) of the three ω², which static potentials only share out."""
    guides = np.linalg.eigh(driven)[1].transpose(2, 0, 1)
    total = secular_mode(np.zeros_like(driven), driven, rf_omega, guides).omega_squared.sum(axis=0)
    for ion in np.flatnonzero(np.isnan(total))[:1]:
        q = 2 * np.abs(np.linalg.eigvalsh(driven[ion])).max() / rf_omega**2
        raise UnreachableError(
            f"the RF drive makes ion {ion} unstable: q = {q:.3g} (limit 0.908). "
            "Lower [rf] amplitude_v, or raise its frequency_mhz."
        )
    return np.asarray(total)


def _potentials(trap: LocalTrap, omega_squared: Floats, axial_squared: float) -> Floats:
    """The static potentials (T, N, 35) that hold the ions at their sites, modes on axis."""
    gradient, curvature = (
        np.zeros((*omega_squared.shape, 3)),
        np.zeros((*omega_squared.shape, 3, 3)),
    )
    omega = np.sqrt([omega_squared, np.full_like(omega_squared, axial_squared)])
    axes, still = trap.axes, np.zeros_like(gradient)
    for _ in range(_MAX_ITERATIONS):
        potential = jets.from_tensors(gradient, axes.mT @ curvature @ axes)
        potential /= trap.species.charge_to_mass
        wells = crystal_at(trap, potential, still)
        at_x, at_z = (
            axes @ effective_curvature(wells.static, wells.driven, trap.rf_omega, omega) @ axes.mT
        )
        miss = at_z - np.diag([0, 0, axial_squared])
        miss[..., 0, :] = miss[..., :, 0] = at_x[..., 0, :]
        miss[..., 0, 0] -= omega_squared
        miss[..., 1, 1] = -miss[..., 0, 0] - miss[..., 2, 2]
        if np.abs(miss).max() < 1e-11 * omega_squared.max():
            break
        gradient, curvature = gradient - wells.gradient, curvature - miss
    return potential
