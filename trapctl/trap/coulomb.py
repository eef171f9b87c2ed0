"""What ions at `positions` (..., N, 3) do to each other. `strength` is e²/(4π ε0 m)."""

import numpy as np

from trapctl.arrays import Floats


def repulsion(positions: Floats, strength: float) -> tuple[Floats, Floats]:
    """The gradient (..., N, 3) and Hessian (..., N, 3, 3) of the energy per mass at each ion."""
    apart, inverse_square = _separations(positions)
    cube = strength * inverse_square * np.sqrt(inverse_square)
    gradient = -(cube[..., None, :] @ apart)[..., 0, :]
    outer = (apart * (3 * cube * inverse_square)[..., None]).mT @ apart
    return gradient, outer - cube.sum(axis=-1)[..., None, None] * np.eye(3)


def dipole_coupling(positions: Floats, strength: float, harmonics: Floats) -> Floats:
    """c_jk (..., N, N) between modes whose motion has the Fourier components (..., N, H, 3)."""
    apart, inverse_square = _separations(positions)
    flat = harmonics.reshape(*harmonics.shape[:-2], -1)
    along = apart @ harmonics.mT
    # The separation from k to j is minus that from j to k, hence the plus sign.
    aligned = np.einsum("...jkh,...kjh->...jk", along, along)
    shape = flat @ flat.mT + 3 * aligned * inverse_square
    return np.asarray(strength * shape * inverse_square * np.sqrt(inverse_square))


def mutual_stiffness(positions: Floats, strength: float) -> Floats:
    """(N, 3, N, 3): how the gradient at each ion changes when another moves."""
    apart, inverse_square = _separations(positions)
    outer = apart[..., None] * apart[..., None, :] * inverse_square[..., None, None]
    blocks = strength * (np.eye(3) - 3 * outer) * inverse_square[..., None, None] ** 1.5
    return np.asarray(blocks.swapaxes(1, 2))


def curvature_slopes(positions: Floats, strength: float, weights: Floats) -> Floats:
    """(N, N, 3): how weights (N, 3, 3) · each ion's Hessian changes as each ion moves."""
    apart, inverse_square = _separations(positions)
    turned, traces = apart @ weights, np.trace(weights, axis1=1, axis2=2)[:, None]
    radial = 3 * traces - 15 * (turned * apart).sum(axis=-1) * inverse_square
    slopes = strength * inverse_square[..., None] ** 2.5 * (radial[..., None] * apart + 6 * turned)
    return np.asarray(np.eye(len(positions))[..., None] * slopes.sum(axis=1)[:, None] - slopes)


def _separations(positions: Floats) -> tuple[Floats, Floats]:
    """r_j − r_k (..., N, N, 3), and its inverse square with a zero diagonal."""
    apart = positions[..., :, None, :] - positions[..., None, :, :]
    itself = np.diag(np.full(positions.shape[-2], np.inf))
    return apart, 1 / (np.einsum("...i,...i", apart, apart) + itself)
