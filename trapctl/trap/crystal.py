"""Where the ions come to rest for given voltages, and how they swing there."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import UnreachableError
from trapctl.trap import jets
from trapctl.trap.coulomb import curvature_slopes, dipole_coupling, mutual_stiffness, repulsion
from trapctl.trap.floquet import Mode, secular_mode
from trapctl.trap.local import LocalTrap
from trapctl.units import NM, UM

_AT_REST = 1e-5 * NM
"""An ion this near its equilibrium has its frequency right to a few mHz."""
_LONGEST_STEP = 2 * UM
_FARTHEST = 20 * UM
_MAX_ITERATIONS = 60


class IonsLostError(UnreachableError):
    """The voltages do not confine every ion."""

    def __init__(self, ion: int) -> None:
        super().__init__(f"ion {ion} is lost: these voltages do not confine it near its site.")


@dataclass(frozen=True, eq=False)
class Crystal:
    """The potential per mass that each ion feels, about its position. Leading axes are free."""

    trap: LocalTrap
    offsets: Floats
    """(..., N, 3): from the sites to the ions, on average over the RF cycle."""
    dc: Floats
    """(..., N, 35): jets of the static potential at the ions, times e/m."""
    rf: Floats
    """(..., N, 35): the same for the RF amplitude."""
    micromotion: Floats
    """(..., N, 3): the amplitude ξ of the motion ξ cos Ωt of an ion off the RF null."""
    gradient: Floats
    """(..., N, 3): minus the mean acceleration. It vanishes in equilibrium."""
    static: Floats
    """(..., N, 3, 3): A of the Mathieu equation, with the Coulomb shift."""
    driven: Floats
    """(..., N, 3, 3): Q of the Mathieu equation."""
    compliance: Floats
    """(..., N, 3, 3): the micromotion that each metre of displacement adds."""

    @property
    def positions(self) -> Floats:
        return self.trap.sites + self.offsets

    @cached_property
    def stiffness(self) -> Floats:
        """(..., N, 3, 3): how `gradient` grows with a slow displacement."""
        return self.static + self.driven @ self.compliance / 2

    @cached_property
    def mode(self) -> Mode:
        """The computing modes (..., N)."""
        return secular_mode(self.static, self.driven, self.trap.rf_omega, self.trap.axes[:, 0])

    @cached_property
    def modes(self) -> Mode:
        """The three local modes (3, ..., N), in the order of each ion's own x, y and z."""
        _, vectors = np.linalg.eigh(self.stiffness)
        orders = np.array(list(permutations(range(3))))
        overlaps = np.square(self.trap.axes @ vectors)[..., np.arange(3), orders]
        best = orders[(overlaps @ [100.0, 1.0, 1.0]).argmax(axis=-1)]
        guides = np.take_along_axis(vectors.mT, best[..., None], axis=-2)
        guides *= np.copysign(1.0, (guides * self.trap.axes).sum(axis=-1, keepdims=True))
        guides = np.moveaxis(guides, -2, 0)
        return secular_mode(self.static, self.driven, self.trap.rf_omega, guides)

    @property
    def omega_squared(self) -> Floats:
        """(..., N), of the computing modes."""
        return self.mode.omega_squared

    @cached_property
    def coupling(self) -> Floats:
        """c_jk (..., N, N) between the computing modes, micromotion included."""
        strength = self.trap.species.coulomb_strength
        return dipole_coupling(self.positions, strength, self.mode.harmonics)

    def response(self, mode: Mode) -> tuple[Floats, Floats]:
        """How a mode's ω², and the force per mass on it, change with each channel: (..., N, C).

        A voltage also moves the ion into another curvature, and that is counted. What the ions'
        motion does to each other, about 0.1 % of that, is not: see `tuning`.
        """
        by_static, by_position = self._slopes(mode)
        by_gradient = -np.linalg.solve(self.stiffness, by_position[..., None])[..., 0]
        tuning = _on_hessian(by_static) + jets.contraction(by_gradient)
        omega_squared, force = self._per_volt(np.stack([tuning, -jets.contraction(mode.carrier)]))
        return omega_squared, force

    @cached_property
    def displacements(self) -> Floats:
        """(N, 3, C): how far a volt on each channel moves each ion. For one row of voltages."""
        ions = np.arange(len(self.offsets))
        stiffness = mutual_stiffness(self.positions, self.trap.species.coulomb_strength)
        stiffness[ions, :, ions] = self.stiffness
        gradients = self._per_volt(jets.contraction(np.eye(3)[:, None])).swapaxes(0, 1)
        flat = np.linalg.solve(stiffness.reshape(3 * len(ions), -1), np.vstack([*gradients]))
        return -flat.reshape(gradients.shape)

    @cached_property
    def tuning(self) -> Floats:
        """dω²/dV (N, C) of the computing modes, with every ion free to move. For one row."""
        by_static, by_position = self._slopes(self.mode)
        slopes = curvature_slopes(self.positions, self.trap.species.coulomb_strength, by_static)
        slopes[np.diag_indices(len(slopes))] += by_position
        moved = np.tensordot(slopes, self.displacements, 2)
        return np.asarray(self._per_volt(_on_hessian(by_static)) + moved)

    def _slopes(self, mode: Mode) -> tuple[Floats, Floats]:
        """The derivatives of a mode's ω² by A (..., N, 3, 3), and by the ion's own position."""
        lower, carrier, upper = np.moveaxis(mode.harmonics, -2, 0)
        by_static = mode.harmonics.mT @ mode.harmonics
        # Q ties each harmonic to the next. The second sidebands are about sideband/4 of the first.
        sideband, first = self.driven / (2 * self.trap.rf_omega**2), mode.harmonics[..., ::2, :]
        by_driven = carrier[..., :, None] * (lower + upper)[..., None, :]
        by_driven = by_driven + first.mT @ first @ sideband / 4
        dc, rf = jets.tensor(self.dc, 3), jets.tensor(self.rf, 3)
        by_micromotion = (
            _contract(by_static + _beat(by_static, sideband), rf) / 2
            + _contract(by_driven, dc)
            + (sideband @ _contract(by_driven, rf)[..., None])[..., 0] / 8
        )
        carried = (self.compliance.mT @ by_micromotion[..., None])[..., 0]
        # Off the null, the curvature that the micromotion adds changes with the position too.
        swept = np.einsum("...ijkl,...l->...ijk", jets.tensor(self.rf, 4), self.micromotion)
        return by_static, _contract(by_static, dc + swept / 2) + _contract(by_driven, rf) + carried

    def _per_volt(self, weights: Floats) -> Floats:
        """How weights · (the jet per mass at each ion) changes with each channel."""
        ratio = self.trap.species.charge_to_mass
        return self.trap.per_volt(ratio * jets.unshifted(weights, self.offsets))


def find_crystal(trap: LocalTrap, volts: Floats) -> Crystal:
    """The equilibrium of all ions together, for each row of `volts` (..., C)."""
    potential = trap.potential(volts)
    offsets = np.zeros((*potential.shape[:-1], 3))
    for _ in range(_MAX_ITERATIONS):
        # Each ion takes a Newton step of its own. The others' steps matter a thousand times less.
        wells = crystal_at(trap, potential, offsets)
        step = -np.linalg.solve(wells.stiffness, wells.gradient[..., None])[..., 0]
        size = np.linalg.norm(step, axis=-1, keepdims=True)
        if size.max() < _AT_REST or np.abs(offsets).max() > _FARTHEST:
            break
        offsets = offsets + step * _LONGEST_STEP / np.maximum(size, _LONGEST_STEP)
    confined = (size[..., 0] < _AT_REST) & (np.linalg.eigvalsh(wells.stiffness)[..., 0] > 0)
    if not confined.all():
        strayed = np.where(confined, -1.0, np.abs(offsets).max(axis=-1))
        raise IonsLostError(int(strayed.argmax()) % strayed.shape[-1])
    return wells


def crystal_at(trap: LocalTrap, potential: Floats, offsets: Floats) -> Crystal:
    """The wells of the static `potential` (..., N, 35) about given offsets, at rest or not."""
    ratio, rf_squared = trap.species.charge_to_mass, trap.rf_omega**2 * np.eye(3)
    dc, rf = ratio * jets.shifted(np.stack(np.broadcast_arrays(potential, trap.rf)), offsets)
    push, squeeze = repulsion(trap.sites + offsets, trap.species.coulomb_strength)
    static, driven = jets.tensor(dc, 2) + squeeze, jets.tensor(rf, 2)

    # The driven orbit r + ξ cos Ωt + doubling · ξ cos 2Ωt.
    doubling = np.linalg.solve(4 * rf_squared - static, driven) / 2
    yielding = np.linalg.inv(rf_squared - static - driven @ doubling / 2)
    xi = yielding @ jets.tensor(rf, 1)[..., None]
    dc_bend, rf_bend, doubled_bend = (
        (jets.tensor(jet, 3) @ motion[..., None, :, :])[..., 0]
        for jet, motion in ((dc, xi), (rf, xi), (rf, doubling @ xi))
    )
    gradient = jets.tensor(dc, 1) + push + ((driven / 2 + dc_bend / 4) @ xi)[..., 0]

    # Along that orbit the curvature gains rf_bend · cos² Ωt. Its part at 2Ω beats with a mode's
    # first and second sidebands, which is worth 0.2 Hz for each 10 nm off the null.
    beat = _beat(rf_bend, driven / (2 * trap.rf_omega**2))
    static, driven = static + (rf_bend + beat) / 2, driven + dc_bend + doubled_bend / 2
    return Crystal(trap, offsets, dc, rf, xi[..., 0], gradient, static, driven, yielding @ driven)


def _beat(curvature: Floats, sideband: Floats) -> Floats:
    mixed = curvature @ sideband @ sideband / 4
    return sideband @ curvature @ sideband + mixed + mixed.mT


def _on_hessian(matrix: Floats) -> Floats:
    return jets.weights_of(matrix.reshape(*matrix.shape[:-2], 9), 2)


def _contract(matrix: Floats, third_derivatives: Floats) -> Floats:
    return np.asarray(np.einsum("...ij,...ijk->...k", matrix, third_derivatives))
