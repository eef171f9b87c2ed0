"""How large a trial's voltages may be."""

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.hardware.wiring import Wiring

_WEIGHT_UPDATES = 12
"""So many updates of the λ bring every limit that binds within a few per cent of 1."""


def headroom(wiring: Wiring, row: Ints) -> Floats:
    """(C,): the volts from the codes `row` (C,) to the nearer limit of each channel."""
    return np.asarray(np.abs(wiring.volts(wiring.code_range) - wiring.volts(row)).min(axis=0))


def widest_within(forms: list[Floats], diagonals: Floats) -> Floats:
    """The covariance Σ (D, D) of the largest determinant that has tr(L Σ) ≤ 1 for every form L.

    The forms are given as matrices (D, D), or as the rows of `diagonals` (K, D). At the optimum
    Σ⁻¹ = Σ_k λ_k L_k, and multiplying each λ_k by its tr(L_k Σ) converges to that.
    """
    size = diagonals.shape[1]
    flat = np.reshape(forms, (len(forms), -1))
    weights, diagonal_weights = (
        np.full(len(forms), float(size)),
        np.full(len(diagonals), float(size)),
    )
    for _ in range(_WEIGHT_UPDATES):
        precision = (weights @ flat).reshape(size, size) + np.diag(diagonal_weights @ diagonals)
        covariance = np.linalg.inv(precision)
        weights *= flat @ covariance.ravel()
        diagonal_weights *= diagonals @ np.diag(covariance)
    return covariance
