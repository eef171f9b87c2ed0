"""The Bargmann kernel of a Gaussian unitary, from which all of its matrix elements follow."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from trapctl.arrays import Complexes
from trapctl.gaussian.maps import AffineMap


@dataclass(frozen=True, eq=False)
class Kernel:
    """⟨0| e^(z·a) U e^(w·a†) |0⟩ = exp(½ yᵀ quadratic y + linear·y + constant) with y = (z, w).

    A map fixes U only up to a global phase, so the constant is taken real.
    """

    quadratic: Complexes
    linear: Complexes
    constant: float

    @classmethod
    def of(cls, heisenberg: AffineMap) -> Self:
        """The kernel of the U with U† a U = u a + v a† + α."""
        u, v, alpha = heisenberg.ladder()
        mixing = np.linalg.inv(u.conj())
        pairs = v @ mixing
        kicked = pairs @ alpha.conj()
        return cls(
            np.block([[pairs, mixing.T], [mixing, -mixing @ v.conj()]]),
            np.concatenate([alpha - kicked, -mixing @ alpha.conj()]),
            float(np.vdot(alpha, kicked - alpha).real - np.linalg.slogdet(u).logabsdet) / 2,
        )
