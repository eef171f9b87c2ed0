"""Galerkin's equations A q = b for many electrodes at once, by block conjugate gradients.

The preconditioner is a sparse approximation to the inverse of A's Cholesky factor, as in Vecchia's
method for Gaussian processes. The error that is left is measured by its electrostatic energy,
which bounds its field everywhere.
"""

import numpy as np
from scipy.linalg import solve_triangular

from trapctl.arrays import Floats, Ints
from trapctl.errors import InputError
from trapctl.trap.solids.matrix import Matrix, PanelCluster
from trapctl.trap.solids.workers import on_all_cores

# The preconditioner treats clusters of up to so many panels, each with so many neighbours. It then
# takes about six steps, and costs as much to set up as they do.
_GROUP = 200
_NEIGHBOURS = 250
# Opposite charges on the two faces of very thin metal have almost no energy, and the entries' own
# error of some 1e-6 could make it negative. This share of the diagonal is added to prevent that.
_SHIFT = 1e-5
_MOST_STEPS = 300
# Search directions are dropped once they are this nearly a combination of the others.
_DEPENDENT = 1e-11


def solved(matrix: Matrix, sides: Floats, guess: Floats, energies: Floats) -> Floats:
    """The charges (3P, K) that make the mean potentials `sides` (3P, K) on the panels.

    Args:
        matrix: A.
        sides: The right-hand sides b.
        guess: Where to start.
        energies: (K,): how large δqᵀA δq may stay for the error δq of each column.
    """
    shift = _SHIFT * matrix.diagonal[:, None]
    clusters = matrix.tree.parts(_GROUP)
    factors = on_all_cores(lambda cluster: _inverse_rows(matrix, cluster), clusters)

    def preconditioned(residual: Floats) -> Floats:
        single, total = residual.astype(np.float32), np.zeros_like(residual)

        def through(factor: tuple[Ints, Floats]) -> Floats:
            unknowns, rows = factor
            return rows.T @ (rows @ single[unknowns])

        for (unknowns, _), part in zip(factors, on_all_cores(through, factors), strict=True):
            total[unknowns] += part
        return total

    charges = guess.copy()
    residual = sides - matrix @ charges - shift * charges
    directions = images = np.zeros((len(sides), 0))
    for _ in range(_MOST_STEPS):
        step = preconditioned(residual)
        left = np.einsum("ik,ik->k", step, residual)
        if (left <= energies).all():
            return charges
        step = step[:, left > 0] / np.sqrt(left[left > 0])
        directions = step - directions @ (images.T @ step)
        images = matrix @ directions + shift * directions
        values, vectors = np.linalg.eigh(directions.T @ images)
        kept = values > _DEPENDENT * values[-1]
        basis = vectors[:, kept] / np.sqrt(values[kept])
        directions, images = directions @ basis, images @ basis
        amounts = directions.T @ residual
        charges += directions @ amounts
        residual -= images @ amounts
    raise _ill_posed()


def _inverse_rows(matrix: Matrix, cluster: PanelCluster) -> tuple[Ints, Floats]:
    """The rows of L⁻¹ that belong to `cluster`, where A = L Lᵀ, and the columns that they fill.

    Nearby metal screens the rest, so they follow from the matrix among the cluster and the panels
    before it that couple to it most. Single precision is enough for a preconditioner.
    """
    nearest = np.argsort(-matrix.couplings_before(cluster), kind="stable")[:_NEIGHBOURS]
    panels = np.append(np.sort(nearest), np.arange(cluster.start, cluster.stop))
    unknowns = (3 * panels[:, None] + np.arange(3)).ravel()
    block = matrix.among(unknowns)
    block[np.diag_indices_from(block)] *= 1 + _SHIFT
    try:
        factor = np.linalg.cholesky(block).astype(np.float32)
    except np.linalg.LinAlgError:
        raise _ill_posed() from None
    own = np.eye(len(block), len(block) - 3 * len(nearest), -3 * len(nearest), np.float32)
    return unknowns, solve_triangular(factor, own, trans="T", lower=True, check_finite=False).T


def _ill_posed() -> InputError:
    return InputError(
        "the charges cannot be found, because some faces lie almost on top of each other. "
        "Draw very thin metal as a sheet, and remove faces that are drawn twice."
    )
