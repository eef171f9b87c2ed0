"""What a map does to some of its modes, when the others start in the vacuum and are traced out."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import sqrtm

from trapctl.arrays import Floats
from trapctl.gaussian.maps import AffineMap, quadratures

_SLIGHT = 1e-3
"""Below this defect, two terms of the series for its root are exact to 1e-9."""
_SINGULAR = 1e-6
"""A mode that keeps less than this share of its phonons leaves the polar form ill-defined."""


@dataclass(frozen=True, eq=False)
class GaussianChannel:
    """A Gaussian channel on M modes, as a leak that is followed by a unitary.

    The leak takes the mean r to damping @ r, and the covariance Σ to damping Σ dampingᵀ + noise.
    A mode that keeps the share η of its phonons has damping = √η and noise = (1 − η)/2.
    """

    unitary: AffineMap
    damping: Floats
    noise: Floats

    @classmethod
    def of(cls, whole: AffineMap, modes: int) -> Self:
        """The channel of the first `modes` modes of the map `whole`."""
        kept = whole.block(range(modes))
        if modes == whole.modes:
            return cls(kept, np.eye(2 * modes), np.zeros((2 * modes, 2 * modes)))
        rows = quadratures(range(modes), whole.modes)
        inflow = np.delete(whole.matrix[rows], rows, axis=1)
        unitary = nearest_symplectic(kept)
        back = unitary.inverse().matrix
        return cls(unitary, back @ kept.matrix, back @ inflow @ (back @ inflow).T / 2)

    def own_leaks(self) -> tuple[Floats, Floats]:
        """The damping and the noise (M, 2, 2) of each mode by itself."""
        shape = 2, self.unitary.modes, 2, self.unitary.modes
        damping, noise = (
            np.einsum("ajbj->jab", m.reshape(shape)) for m in (self.damping, self.noise)
        )
        return damping, noise


def nearest_symplectic(block: AffineMap) -> AffineMap:
    """What the modes of `block` do to themselves, with their leakage into others divided out.

    This is the symplectic polar form X = S·√(X⁻X), where X⁻ = JᵀXᵀJ would invert a symplectic X.
    """
    identity = np.eye(2 * block.modes)
    inverse_root: Floats
    defect = block.inverse().matrix @ block.matrix - identity
    if np.abs(defect).sum(axis=1).max() < _SLIGHT:
        inverse_root = identity - defect / 2 + 3 * defect @ defect / 8
    elif np.linalg.eigvals(identity + defect).real.min() > _SINGULAR:
        inverse_root = np.linalg.inv(sqrtm(identity + defect).real)
    else:
        # A mode has lost all that it had, so only the passive part has a meaning.
        left, _, right = np.linalg.svd(block.ladder()[0])
        return AffineMap(AffineMap.from_ladder(left @ right).matrix, block.shift)
    return AffineMap(block.matrix @ inverse_root, block.shift)
