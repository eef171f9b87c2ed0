"""How a crystal answers a small change of the voltages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.interval import block_diagonal
from trapctl.trap import jets
from trapctl.trap.coulomb import pair_jets
from trapctl.trap.crystal import Crystal
from trapctl.trap.tensors import entries_first, entries_last
from trapctl.units import ANGULAR_MHZ, NM

_STEP = 0.1 * NM
"""For derivatives by an ion's place. They are then right to 1e-5, in spite of round-off."""
_SOFTEST = 0.05 * ANGULAR_MHZ
"""A mode that passes below this frequency gets no correction of its X, which would be 0/0."""
_WEAK_COUPLING = 0.02
"""Below this share of the least stiffness, the coupling between ions is taken to first order. That
leaves 4e-4 of a correction which is itself small, and spares a long chain a large linear system."""
_CACHED_VALUES = 2**17
"""The channels' potentials are read for a few ions at a time, about so many numbers. Those then
stay in the processor's cache while they serve every row of voltages."""


@dataclass(frozen=True, eq=False)
class Response:
    """Derivatives about `crystal`, whose leading axes are free.

    X stands for the ions' mass-weighted secular coordinates, and K for their stiffness.
    """

    crystal: Crystal

    @cached_property
    def per_volt(self) -> Floats:
        """(..., N, 9, C): the gradient and curvature per mass of each channel at each ion."""
        return self.weighted_per_volt(np.eye(9))

    def weighted_per_volt(self, weights: Floats, kind: type[np.floating] = np.float64) -> Floats:
        """(..., N, R, C): the combinations `weights` (..., R, 9) of the rows of `per_volt`.

        They are summed in this `kind` of number.
        """
        trap, taylor = self.crystal.trap, jets.taylor_rows(self.crystal.offsets, 2)[..., 1:, :]
        rows = (weights @ taylor * trap.charge_to_mass[:, None, None]).astype(kind, copy=False)
        found = np.empty((*rows.shape[:-1], trap.dc.shape[-1]), kind)
        count = max(1, _CACHED_VALUES // trap.dc[..., 0, :, :].size)
        for first in range(0, len(trap.masses), count):
            ions = np.s_[..., first : first + count, :, :]
            np.matmul(rows[ions], trap.dc[ions].astype(kind, copy=False), out=found[ions])
        return found

    @cached_property
    def force_by_gradient(self) -> Floats:
        """(..., N, 3, 3): the mass-weighted acceleration of X is this times the gradient."""
        weights = self.crystal.trap.mass_weights[:, None, None]
        return -weights * self.crystal.secular.amplitude.mT

    @cached_property
    def x_by_position(self) -> Floats:
        """(..., 3N, 3N): the X that stands for a slow displacement of an ion by one metre.

        That is the X at which the secular stiffness K pulls back as hard as the trap and the other
        ions do there. It is nearly the inverse of the modes' amplitude. The rest keeps a swing at
        its Floquet frequency whether it is counted in the ions' path or in X.
        """
        crystal, weights = self.crystal, self.crystal.trap.mass_weights[:, None, None]
        nearly, joint = np.linalg.inv(crystal.secular.amplitude) * weights, crystal.joint_stiffness
        pulled = _blocks_times(self.force_by_gradient, crystal.hessian)
        lacking = -pulled - _blocks_times(nearly.mT, joint).mT
        own, mutual = crystal.secular.stiffness, crystal.mutual
        if np.abs(mutual).sum(axis=-1).max() < _WEAK_COUPLING * np.linalg.eigvalsh(own).min():
            yielding = np.linalg.inv(own)
            rest = _blocks_times(yielding, lacking - mutual @ _blocks_times(yielding, lacking))
        else:
            damped = joint @ joint + _SOFTEST**4 * np.eye(joint.shape[-1])
            rest = np.linalg.solve(damped, joint @ lacking)
        return np.asarray(block_diagonal(nearly) + rest)

    @cached_property
    def stiffness_by_curvature(self) -> Floats:
        """(..., N, 3, 3, 6): a static curvature H adds Σ_n c_nᵀ H c_n to K."""
        harmonics = self.crystal.secular.harmonics
        flat = harmonics.reshape(*harmonics.shape[:-2], 9)
        products = (flat.mT @ flat).reshape(*flat.shape[:-2], 3, 3, 3, 3)
        by_entry = np.moveaxis(products, (-4, -2), (-2, -1)).reshape(*products.shape[:-2], 9)
        return jets.weights_of(by_entry, 2)[..., jets.span(2)]

    @cached_property
    def stiffness_by_position(self) -> Floats:
        """(..., N, 3, 3, 3): how K changes as an ion moves into another part of the trap.

        A change of Mathieu's A and Q adds Σ_n c_nᵀ δA c_n + (c_nᵀ δQ c_n+1 + its transpose)/2.
        """
        crystal, harmonics = self.crystal, self.crystal.secular.harmonics
        moved = crystal.nudged(_STEP)
        own = np.asarray([crystal.static, crystal.driven])[:, None]
        static, driven = (np.asarray([moved.static, moved.driven]) - own) / _STEP
        # The second sidebands follow from the first: ((ω ± 2Ω)² − A) c_±2 = Q c_±1/2.
        first, omega = harmonics[..., ::2, :, :], crystal.trap.rf_omega
        slow = np.sqrt(np.abs(np.diagonal(crystal.secular.stiffness, axis1=-2, axis2=-1)))
        rates = slow[..., None, None, :] + 2 * omega * np.array([-1, 1])[:, None, None]
        second = crystal.driven[..., None, :, :] @ first / (2 * rates**2)
        neighbours = harmonics[..., 1:2, :, :] + second
        beats = _sandwiched(neighbours, driven, first)
        return _sandwiched(harmonics, static, harmonics) + (beats + beats.swapaxes(-3, -2)) / 2

    @cached_property
    def displacements(self) -> Floats:
        """(..., N, 3, C): how far a volt on each channel moves each ion, all ions being free."""
        gradients = self.per_volt[..., :3, :]
        flat = gradients.reshape(*gradients.shape[:-3], -1, gradients.shape[-1])
        return -np.linalg.solve(self.crystal.hessian, flat).reshape(gradients.shape)

    def force(self, vectors: Floats, harmonic: int = 0) -> Floats:
        """The acceleration per volt (..., M, C) of the modes with these `vectors` (..., 3N, M).

        With a `harmonic` n = ±1, it is that which acts through their micromotion at ω + nΩ.
        """
        motion = self.crystal.secular.harmonics[..., 1 + harmonic, :, :]
        weights = self.crystal.trap.mass_weights[:, None, None]
        each = -weights * motion.mT @ self.per_volt[..., :3, :]
        return np.asarray(vectors.mT @ each.reshape(*each.shape[:-3], -1, each.shape[-1]))

    def tuning(self, vectors: Floats) -> Floats:
        """dω²/dV (..., M, C) of the modes with these `vectors` (..., 3N, M).

        It is vᵀ dK v. A volt changes K by its curvature, and by moving the ions: into other parts
        of the trap, and towards each other.
        """
        by_curvature, by_position = self.slopes(vectors)
        return _summed(by_curvature, self.per_volt[..., 3:, :]) + _summed(
            by_position, self.displacements
        )

    def slopes(self, vectors: Floats) -> tuple[Floats, Floats]:
        """dω² of the modes with these `vectors` (..., 3N, M), by two things at each ion.

        They are the static curvature per mass (..., M, N, 6), and the ion's place (..., M, N, 3).
        """
        parts = vectors.mT.reshape(*vectors.shape[:-2], vectors.shape[-1], -1, 3)
        squared = "...mja,...mjb,...jabk->...mjk"
        by_curvature = np.einsum(squared, parts, parts, self.stiffness_by_curvature)
        by_position = np.einsum(squared, parts, parts, self.stiffness_by_position)
        return by_curvature, by_position + self._by_coulomb(parts)

    def _by_coulomb(self, parts: Floats) -> Floats:
        """∂ω²/∂r (..., M, N, 3), from ω² ∋ Σ_(j<k) (u_j − u_k)ᵀ ∇∇E_jk (u_j − u_k)."""
        crystal, trap = self.crystal, self.crystal.trap
        third = jets.tensor(pair_jets(crystal.positions, trap.charges, 3), 3)
        harmonics = crystal.secular.harmonics / np.sqrt(trap.masses)[:, None, None, None]
        motion = np.einsum("...jhua,...mja->...mjhu", harmonics, parts)
        slopes = np.zeros(parts.shape)
        moving = np.asarray(parts.reshape(-1, *parts.shape[-3:]).any(axis=(0, 3)))
        for mode, ion in np.argwhere(moving):
            apart = motion[..., mode, ion, None, :, :] - motion[..., mode, :, :, :]
            pulls = np.einsum(
                "...kuv,...kuvw->...kw", apart.mT @ apart, third[..., ion, :, :, :, :]
            )
            pulls *= np.where(moving[mode], 0.5, 1.0)[:, None]  # Such a pair comes up twice.
            slopes[..., mode, :, :] -= pulls
            slopes[..., mode, ion, :] += pulls.sum(axis=-2)
        return slopes


def trap_slopes(
    crystal: Crystal, directions: Floats, entries: Sequence[tuple[int, int]]
) -> tuple[Floats, Floats]:
    """How the force and the stiffness in `crystal` change with the voltage of each of C channels.

    Args:
        crystal: The ions, with any leading axes.
        directions: (..., 3N, Q): unit vectors in the ions' mass-weighted coordinates.
        entries: E pairs (j, k) of directions.

    Returns:
        The acceleration (..., Q, C) along each direction, and the entries K_jk (..., E, C), per
        volt. The stiffness changes by the channel's curvature, and because the ions move.
    """
    response, (first, second) = Response(crystal), np.transpose(entries)
    one, other, crossed = directions[..., first], directions[..., second], first != second
    # `tuning` is the quadratic form vᵀ δK v. Its entries follow by polarisation.
    stiffness = response.tuning(one + other)
    if crossed.any():
        stiffness[..., crossed, :] -= response.tuning((one - other)[..., crossed])
    return response.force(directions), stiffness / 4


def _blocks_times(blocks: Floats, matrices: Floats) -> Floats:
    """The block-diagonal matrix of `blocks` (..., N, 3, 3) times `matrices` (..., 3N, K)."""
    rows = matrices.reshape(*matrices.shape[:-2], -1, 3, matrices.shape[-1])
    return np.reshape(blocks @ rows, matrices.shape)


def _summed(weights: Floats, per_volt: Floats) -> Floats:
    """Σ over ions and entries of `weights` (..., M, N, K) times `per_volt` (..., N, K, C)."""
    rows = per_volt.reshape(*per_volt.shape[:-3], -1, per_volt.shape[-1])
    return np.asarray(weights.reshape(*weights.shape[:-2], -1) @ rows)


def _sandwiched(left: Floats, changes: Floats, right: Floats) -> Floats:
    """Σ_h left_hᵀ · change · right_h (..., 3, 3, D), for each of D `changes` (D, ..., 3, 3).

    `left` and `right` (..., H, 3, 3) hold H harmonics of a motion.
    """
    ends = entries_first(left, 3), entries_first(right, 3)
    middle = entries_first(np.moveaxis(changes, 0, -3), 3)
    half = np.einsum("duvn,hvbn->dhubn", middle, ends[1])
    return entries_last(np.einsum("huan,dhubn->abdn", ends[0], half), left.shape[:-3])
