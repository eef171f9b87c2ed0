"""Where the ions come to rest for given voltages, and how they swing there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.errors import UnreachableError
from trapctl.gaussian.interval import block_diagonal
from trapctl.trap import jets
from trapctl.trap.coulomb import dipole_coupling, pair_jets
from trapctl.trap.floquet import Secular, mathieu_q, secular_motion
from trapctl.trap.local import LocalTrap
from trapctl.trap.modes import Groups, NormalModes, normal_modes
from trapctl.trap.tensors import (
    applied,
    contracted,
    entries_first,
    entries_last,
    product,
    transposed,
)
from trapctl.trap.wide_orbit import Orbit, harmonic_balance, on_wide_orbit
from trapctl.units import NM, UM

_AT_REST = 1e-5 * NM
"""An ion this near its equilibrium has its frequency right to a few mHz."""
_LONGEST_STEP = 2 * UM
"""Newton's method steps no farther than this, which is less than the distance between two ions."""
_FARTHEST = 20 * UM
"""The Taylor series of the trap is of no use this far from its point, so the search gives up."""
_SMALL_MICROMOTION = 5 * NM
"""Below this amplitude ξ, the terms in ξ² change a frequency by less than 0.02 Hz."""
_MAX_ITERATIONS = 60
"""Enough for every ion to go `_FARTHEST` in the longest steps, and then to converge."""


class IonsLostError(UnreachableError):
    """The voltages do not hold every ion in a stable line."""


@dataclass(frozen=True, eq=False)
class Crystal:
    """All the ions at given places, and the potential per mass that each feels there.

    Leading axes are free. Tensors are along the chip's axes, unless they say otherwise.
    """

    trap: LocalTrap
    offsets: Floats
    """(..., N, 3): from the trap's sites to the ions, on average over the RF cycle."""
    dc: Floats
    """(..., N, 35): jets of the static potential at the ions, times e/m."""
    rf: Floats
    """(..., N, 35): jets of the RF potential's amplitude at the ions, times e/m."""
    pairs: Floats
    """(..., N, N, 10): jets of the Coulomb energy of each pair."""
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
        """(..., N, 3): where the ions are, on average over the RF cycle."""
        return self.trap.sites + self.offsets

    @cached_property
    def stiffness(self) -> Floats:
        """(..., N, 3, 3): how an ion's `gradient` grows when it alone moves slowly."""
        return self.static + self.driven @ self.compliance / 2

    @cached_property
    def hessian(self) -> Floats:
        """(..., 3N, 3N): how every `gradient` grows when any ion moves slowly."""
        between = (
            jets.tensor(self.pairs, 2).swapaxes(-3, -2) / self.trap.masses[:, None, None, None]
        )
        size = 3 * len(self.trap.masses)
        return block_diagonal(self.stiffness) - between.reshape(*between.shape[:-4], size, size)

    @cached_property
    def secular(self) -> Secular:
        """Each ion's secular motion with the others held still. X is along its own axes."""
        axes, found = self.trap.axes, secular_motion(self.static, self.driven, self.trap.rf_omega)
        harmonics = found.harmonics @ axes.mT[..., None, :, :]
        return Secular(axes @ found.stiffness @ axes.mT, harmonics, found.stable)

    @cached_property
    def mutual(self) -> Floats:
        """(..., 3N, 3N): the mass-weighted coupling between the ions' X, micromotion included."""
        return dipole_coupling(jets.tensor(self.pairs, 2), self.trap.masses, self.secular.harmonics)

    @property
    def joint_stiffness(self) -> Floats:
        """K (..., 3N, 3N): each ion's `secular` stiffness, and the `mutual` coupling."""
        return block_diagonal(self.secular.stiffness) + self.mutual

    def modes(self, wells: Groups, frames: Floats | None = None) -> NormalModes:
        """The normal modes of the ions in each of `wells`.

        `frames` (N, 3, 3) holds the axes of each ion's well as rows along the chip's axes. It is
        needed for wells that have turned away from their ions' own axes.
        """
        turns = None if frames is None else frames @ self.trap.axes.mT
        return normal_modes(self.secular.stiffness, lambda: self.mutual, wells, turns)

    @cached_property
    def local_modes(self) -> NormalModes:
        """The three modes of each ion, with all the others held still."""
        return self.modes([[ion] for ion in range(len(self.trap.masses))])

    @cached_property
    def omega_squared(self) -> Floats:
        """(..., N): the ω² of each ion's local mode along its own x, or NaN if it is unstable."""
        return np.where(self.secular.stable, self.local_modes.omega_squared[..., 0], np.nan)

    @cached_property
    def harmonics(self) -> Floats:
        """(..., N, 3, 3): the Fourier components c_−1, c_0, c_1 of each ion's local x mode."""
        return (self.secular.harmonics @ self.local_modes.in_phase(0)[..., None, :, None])[..., 0]

    @cached_property
    def coupling(self) -> Floats:
        """The coupling c_jk (..., N, N) between the ions' local modes along their own x."""
        hessians = jets.tensor(self.pairs, 2)
        return dipole_coupling(hessians, self.trap.masses, self.harmonics[..., None])

    def nudged(self, step: float) -> "Crystal":
        """Three copies along a new first axis, with all ions moved by `step` along x, y and z.

        The step must be so small that only its first order matters.
        """
        dc, rf = (jet + step * jets.derivatives(jet) for jet in (self.dc, self.rf))
        offsets = self.offsets + step * np.eye(3).reshape(3, *[1] * (self.dc.ndim - 1), 3)
        return _averaged(self.trap, offsets, dc, rf, self.pairs)


def find_crystal(trap: LocalTrap, volts: Floats) -> Crystal:
    """The equilibrium in `trap` for each row of `volts` (..., C)."""
    crystal, held = settle(trap, volts)
    if not held.all():
        raise IonsLostError(why_lost(crystal, np.unravel_index(held.argmin(), held.shape)))
    return crystal


def settle(trap: LocalTrap, volts: Floats, offsets: Floats | None = None) -> tuple[Crystal, Bools]:
    """Seek the equilibrium in `trap` for each row of `volts` (..., C), from `offsets` (N, 3).

    Returns:
        The ions where the search has ended, and whether (...,) each row holds them there.
    """
    potential = trap.potential(volts)
    offsets = np.zeros((*potential.shape[:-1], 3)) + (0.0 if offsets is None else offsets)
    for _ in range(_MAX_ITERATIONS):
        crystal = crystal_at(trap, potential, offsets)
        gradient = crystal.gradient.reshape(*offsets.shape[:-2], -1, 1)
        step = -np.linalg.solve(crystal.hessian, gradient).reshape(offsets.shape)
        size = np.abs(step).max(axis=(-2, -1))
        seeking = (size >= _AT_REST) & (np.abs(offsets).max(axis=(-2, -1)) < _FARTHEST)
        if not seeking.any():
            break
        share = seeking * _LONGEST_STEP / np.maximum(size, _LONGEST_STEP)
        offsets = offsets + step * share[..., None, None]
    return crystal, (size < _AT_REST) & _is_a_minimum(crystal) & crystal.secular.stable.all(axis=-1)


def crystal_at(trap: LocalTrap, potential: Floats, offsets: Floats) -> Crystal:
    """The ions at `offsets` in the static `potential` (..., N, 35) of `trap`, at rest or not."""
    both = jets.shifted(np.stack(np.broadcast_arrays(potential, trap.rf)), offsets)
    dc, rf = trap.charge_to_mass[:, None] * both
    return _averaged(trap, offsets, dc, rf, pair_jets(trap.sites + offsets, trap.charges, 2))


def why_lost(crystal: Crystal, row: tuple[np.intp, ...] = ()) -> str:
    """What is wrong with one `row` of a `crystal` that does not hold its ions."""
    unstable = ~crystal.secular.stable[row]
    if unstable.any():
        ion = int(unstable.argmax())
        q = mathieu_q(crystal.driven[row][ion], crystal.trap.rf_omega)
        return (
            f"ion {ion} is unstable: at q = {q:.3g} the RF drive pumps one of its modes. "
            "Lower [rf] amplitude_v, or raise its frequency_mhz."
        )
    offsets = np.broadcast_to(crystal.offsets, crystal.gradient.shape)[row]
    strayed = np.abs(offsets).max(axis=-1)
    ion = int(strayed.argmax())
    if strayed[ion] < _FARTHEST:
        squares, vectors = np.linalg.eigh(_weighted(crystal)[row])
        soft = vectors[:, 0].reshape(-1, 3)
        sizes = np.linalg.norm(soft, axis=1)
        ion, across = int(sizes.argmax()), np.square(soft[:, :2]).sum() > 0.5
        if squares[0] < 0 and across and np.linalg.norm(soft.sum(axis=0)) < sizes.sum() / 2:
            return (
                f"the ions around ion {ion} buckle into a zigzag: their axial frequency is too "
                "high for the radial ones."
            )
    return f"ion {ion} is lost: these voltages do not confine it near its site."


def _averaged(trap: LocalTrap, offsets: Floats, dc: Floats, rf: Floats, pairs: Floats) -> Crystal:
    """The ions at `offsets`, with the potentials' jets there averaged over their micromotion."""
    leading, coulomb = dc.shape[:-1], pairs.sum(axis=-2) / trap.masses[:, None]
    with_ions = dc.copy()
    with_ions[..., : coulomb.shape[-1]] += coulomb
    potentials = entries_first(with_ions, 1), entries_first(rf, 1)
    orbit = _on_small_orbit(*potentials, trap.rf_omega)
    if np.abs(orbit.micromotion).max(initial=0) >= _SMALL_MICROMOTION:
        orbit = on_wide_orbit(*potentials, orbit.micromotion, trap.rf_omega)
    return Crystal(trap, offsets, dc, rf, pairs, *(entries_last(one, leading) for one in orbit))


def _on_small_orbit(dc: Floats, rf: Floats, omega: float) -> Orbit:
    """Average the jets `dc` and `rf` (35, n) over the orbit ξ cos Ωt + (doubling · ξ) cos 2Ωt.

    With Q the gradient of the RF field, the mean force gains Q ξ/2, which is the pseudopotential's.
    The curvatures are right to first order in ξ. `omega` is the RF's Ω.
    """
    (dc_slope, static, dc_third), (field, driven, rf_third) = (
        [jet[jets.places(order)] for order in (1, 2, 3)] for jet in (dc, rf)
    )
    doubling, yielding = harmonic_balance(static, driven, omega)
    xi = applied(yielding, field)
    dc_bend, rf_bend = contracted(dc_third, xi), contracted(rf_third, xi)
    gradient = dc_slope + applied(driven / 2 + dc_bend / 4, xi)

    # Along that orbit the curvature gains rf_bend · cos² Ωt. Its part at 2Ω beats with a mode's
    # first and second sidebands, which is worth 0.2 Hz for each 10 nm off the null.
    sideband = driven / (2 * omega**2)
    once = product(rf_bend, sideband)
    mixed = product(once, sideband) / 4
    beat = product(sideband, once) + mixed + transposed(mixed)
    static = static + (rf_bend + beat) / 2
    driven = driven + dc_bend + contracted(rf_third, applied(doubling, xi)) / 2
    return Orbit(xi, gradient, static, driven, product(yielding, driven))


def _weighted(crystal: Crystal) -> Floats:
    """`Crystal.hessian` in mass-weighted coordinates, where it is symmetric."""
    weights = np.repeat(crystal.trap.mass_weights, 3)
    return crystal.hessian * weights[:, None] / weights


def _is_a_minimum(crystal: Crystal) -> Bools:
    """Whether (...,) every small displacement of the ions of `crystal` is pulled back."""
    # Far-apart ions need no large eigenproblem: each is held more firmly than all others can pull.
    pulls = np.abs(crystal.pairs[..., jets.size(1) :]).sum(axis=(-2, -1)) / crystal.trap.masses
    firm = (np.linalg.eigvalsh(crystal.stiffness)[..., 0] > pulls).all(axis=-1)
    return np.asarray(firm if firm.all() else np.linalg.eigvalsh(_weighted(crystal))[..., 0] > 0)
