"""How much a phonon in one mode shifts the frequency of another.

With the third and fourth derivatives C and D of the potential along the normal modes, second-order
perturbation theory gives the energy ħ χ_ab n_a n_b, where

    χ_ab = ħ/(4 m ω_a ω_b) · [D_aabb − Σ_k C_aak C_bbk/ω_k² − Σ_k Σ_± C_abk²/(ω_k² − (ω_a ± ω_b)²)].

The potential is that of the electrodes, the RF's pseudopotential and the Coulomb energy.
"""

from itertools import combinations

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.interval import block_diagonal
from trapctl.trap import jets
from trapctl.trap.anharmonic import LINEWIDTH
from trapctl.trap.coulomb import pair_jets
from trapctl.trap.crystal import Crystal


def cross_kerr(crystal: Crystal, omega: Floats, vectors: Floats, shifted: Ints) -> Floats:
    """χ (M, 3N) in rad/s. A mode's entry for itself is zero.

    Args:
        crystal: The ions at rest, under one row of voltages.
        omega: (3N,): the angular frequencies of its modes.
        vectors: (3N, 3N): those modes as columns, as in `NormalModes`.
        shifted: (M,): the places among them of the modes a.
    """
    trap, ions = crystal.trap, len(crystal.trap.masses)
    # (N, 3, 3N): how far each mode carries each ion along the chip's axes.
    motion = trap.axes.mT @ vectors.reshape(ions, 3, -1) / trap.mass_weights[:, None, None]
    flat = motion.reshape(3 * ions, -1)
    pairs = pair_jets(crystal.positions, trap.charges, jets.MAX_ORDER) / trap.masses[0]
    own = {order: _own_derivatives(crystal, order) for order in (3, 4)}
    between = {order: jets.tensor(pairs, order) for order in (3, 4)}

    def stiffening(*moves: Floats) -> Floats:
        """The derivatives (3N, 3N) along any two modes, and along each of `moves` (N, 3)."""
        local, mutual = own[2 + len(moves)], between[2 + len(moves)]
        for move in moves:
            local = np.einsum("j...a,ja->j...", local, move)
            mutual = np.einsum("jk...a,jka->jk...", mutual, move[:, None] - move)
        hessian = block_diagonal(local + mutual.sum(axis=1))
        hessian -= mutual.swapaxes(1, 2).reshape(hessian.shape)
        return np.asarray(flat.T @ hessian @ flat)

    found = np.empty((len(shifted), len(omega)))
    for row, a in enumerate(shifted):
        swing = motion[..., a]
        cubic = stiffening(swing)
        pushed = motion @ (cubic[a] / omega**2)
        beats = omega[a] + np.array([1, -1])[:, None, None] * omega[:, None] + 1j * LINEWIDTH
        driven = np.sum(cubic**2 / (omega**2 - beats**2), axis=(0, 2)).real
        quartic = np.diag(stiffening(swing, swing) - stiffening(pushed)) - driven
        found[row] = hbar * quartic / (4 * trap.masses[0] * omega[a] * omega)
        found[row, a] = 0
    return found


def _own_derivatives(crystal: Crystal, order: int) -> Floats:
    """(N, 3, ..., 3): of each ion's energy in the trap, over the first ion's mass.

    The pseudopotential is |g|²/4Ω², where the RF field g vanishes at the ion.
    """
    total, slots = jets.tensor(crystal.dc, order), "abcd"[:order]
    for taken in range(1, order):
        first, second = (jets.tensor(crystal.rf, 1 + n) for n in (taken, order - taken))
        for some in combinations(slots, taken):
            rest = "".join(slot for slot in slots if slot not in some)
            product = np.einsum(f"jg{''.join(some)},jg{rest}->j{slots}", first, second)
            total = total + product / (4 * crystal.trap.rf_omega**2)
    return np.asarray(np.einsum("j...,j->j...", total, crystal.trap.mass_weights**2))
