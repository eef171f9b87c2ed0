"""Secular motion under the three-dimensional Mathieu equation r̈ + (A + Q cos Ωt) r = 0.

A solution is r = e^(iωt) Σ_n c_n e^(inΩt). Eliminating the sidebands c_n by a continued fraction
leaves D(ω) c_0 = ω² c_0, where D is the pseudopotential's curvature made exact. Two solutions are
orthogonal under the Wronskian W = Σ_n c_n·c′_n [1 + 2nΩ/(ω + ω′)], which is also 1 − dD/dω².
"""

from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Bools, Floats
from trapctl.trap.tensors import (
    IDENTITY,
    applied,
    entries_first,
    entries_last,
    inverse,
    product,
    transposed,
)

_SIDEBANDS = 3
"""The next would change a frequency by less than a hertz, even at q = 0.85."""
_ORDERS = np.ravel(np.arange(1, _SIDEBANDS + 1)[:, None] * [-1, 1])
_MAX_ITERATIONS = 30
"""One is usual, and a few near the edge of stability. A mode that needs more is beyond it."""
_SLOWEST, _FASTEST = 1e-4, 0.499
"""In units of Ω. Sidebands of slower modes are taken at the first, which avoids 0/0. The second is
the edge of stability."""
_SETTLED = 1e-6
"""After a Newton step below this share of Ω², the frequencies are right to a millihertz."""
_ORTHOGONAL = 2e-4
"""The Wronskian that two modes may still share before the last step, which squares it."""


@dataclass(frozen=True, eq=False)
class Secular:
    """An ion's slow motion, as an oscillator Ẍ = −K X of its own mass. Leading axes are free."""

    stiffness: Floats
    """(..., 3, 3): K, whose eigenvalues are the ω² of the Floquet modes."""
    harmonics: Floats
    """(..., 3, 3, 3): the matrices that take X to c_−1, c_0 and c_1."""
    stable: Bools
    """(...,): false where the RF drive makes a mode grow."""

    @property
    def amplitude(self) -> Floats:
        """(..., 3, 3): takes X to how far the ion moves, on average over the RF cycle."""
        return self.harmonics[..., 1, :, :]


def secular_motion(static: Floats, driven: Floats, rf_omega: float) -> Secular:
    """Solve the Mathieu equation for A = `static`, Q = `driven` (..., 3, 3) and Ω = `rf_omega`."""
    # Here the matrices are (3, 3, n), as in `tensors`, and frequencies are in units of Ω.
    leading = static.shape[:-2]
    a, q = (entries_first(one, 2) / rf_omega**2 for one in (static, driven))
    # The first guess is the series of D up to q⁴, which is nearly always near enough.
    pseudo = product(q, q) / 2
    lowest = a + pseudo
    inner = product(q, a + pseudo / 8, q) / 2
    stiffness: Floats = lowest + inner + 3 * _symmetric(product(pseudo, lowest))
    amplitude: Floats = IDENTITY + 1.5 * pseudo
    for iteration in range(_MAX_ITERATIONS):
        values, vectors = np.linalg.eigh(stiffness.transpose(2, 0, 1))
        squares, vectors = entries_first(values, 1), entries_first(vectors, 2)
        omega = np.sqrt(np.clip(squares, _SLOWEST**2, _FASTEST**2))
        # From here on, the columns of `secular` and of each sideband count the three modes.
        secular = product(amplitude, vectors)
        orders = [secular[:, None]]
        for ratio in _sideband_ratios(a[:, :, None], q[:, :, None], omega):
            orders.append(applied(ratio, orders[-1]))
        sidebands = np.concatenate(orders[1:], axis=1)
        wronskian = _wronskian(secular, sidebands, omega)
        own = np.einsum("jjn->jn", wronskian)
        scale = np.maximum(own, _SLOWEST) ** -0.5
        scales = scale[:, None] * scale

        # A Newton step on D(ω) c_0 = ω² c_0, for all three modes at once.
        pulled = product(a, secular) + product(q, sidebands[:, 0] + sidebands[:, 1]) / 2
        error = _symmetric(product(transposed(secular), pulled - omega**2 * secular)) * scales
        skew = np.clip(wronskian * scales * (1 - IDENTITY), -0.5, 0.5)
        share = _mixing_share(np.square(secular).sum(axis=0) * scale**2) if iteration else 1.0
        better = omega**2 * IDENTITY + np.clip(share * error, -1, 1)
        stiffness = product(vectors, better, transposed(vectors))
        orthonormal = product(scale[:, None] * (IDENTITY - share * skew / 2), transposed(vectors))
        amplitude = product(secular, orthonormal)
        step = np.abs(better - squares * IDENTITY) * scales**2
        settled = ((step < _SETTLED) & (np.abs(skew) < _ORTHOGONAL)).all(axis=(0, 1))
        stable = settled & (own > 0).all(axis=0) & (squares[-1] < _FASTEST**2)
        if settled.all():
            break
    lower, upper = (product(sidebands[:, side], orthonormal) for side in (0, 1))
    return Secular(
        entries_last(stiffness * rf_omega**2, leading),
        entries_last(np.array([lower, amplitude, upper]), leading),
        stable.reshape(leading),
    )


def mathieu_q(driven: Floats, rf_omega: float) -> float:
    """The largest Mathieu parameter q = 2|Q|/Ω² of one ion, for Q = `driven` and Ω = `rf_omega`."""
    return float(2 * np.abs(np.linalg.eigvalsh(driven)).max() / rf_omega**2)


def effective_curvature(
    static: Floats, driven: Floats, rf_omega: float, omega: Floats
) -> tuple[Floats, Floats]:
    """D(ω) (..., 3, 3) at `omega` (...,), and about the most (...,) that it grows with A.

    `static` and `driven` (..., 3, 3) are A and Q of the Mathieu equation, and `rf_omega` is Ω.
    """
    leading = np.broadcast_shapes(static.shape[:-2], driven.shape[:-2], np.shape(omega))
    a, q = (entries_first(np.broadcast_to(one, (*leading, 3, 3)), 2) for one in (static, driven))
    rates = np.broadcast_to(omega / rf_omega, leading).ravel()
    first = _sideband_ratios(a / rf_omega**2, q / rf_omega**2, rates)[0]
    growth = 1 + np.square(first).sum(axis=(0, 2)).max(axis=0)
    return entries_last(a + product(q, first.sum(axis=2)) / 2, leading), growth.reshape(leading)


def _sideband_ratios(static: Floats, driven: Floats, omega: Floats) -> list[Floats]:
    """For n = 1, 2, ...: the matrices (3, 3, 2, ...) that take c_∓(n−1) to c_∓n.

    A = `static` and Q = `driven` are (3, 3, ...), and `omega` is (...,), all in units of Ω.
    """
    a, half = static[:, :, None], driven[:, :, None] / 2
    identity = np.eye(3).reshape(3, 3, *[1] * (omega.ndim + 1))
    ratios: list[Floats] = []
    for order in range(_SIDEBANDS, 0, -1):
        stiffness = np.square([omega - order, omega + order]) * identity - a
        if ratios:
            stiffness -= product(half, ratios[0])
        ratios.insert(0, product(inverse(stiffness), half))
    return ratios


def _mixing_share(sizes: Floats) -> Floats:
    """(3, 3, n): the share of Newton's step that is taken in the mixing of each two modes.

    `sizes` (3, n) is |c_0|²/W of each mode. It grows without bound at the edge of stability. A
    full step would then overshoot by about the ratio of the two modes' sizes.
    """
    ratios = sizes[:, None] / sizes
    return np.asarray(np.minimum(1, 2 * np.minimum(ratios, 1 / ratios)))


def _wronskian(secular: Floats, sidebands: Floats, omega: Floats) -> Floats:
    """W (3, 3, n) between three modes, whose `omega` (3, n) is in units of Ω.

    Their c_0 are the columns of `secular` (3, 3, n). `sidebands` (3, orders, 3, n) has the others.
    """
    plain, signed = (
        np.einsum("asjn,askn->jkn", weighted, sidebands)
        for weighted in (sidebands, _ORDERS[:, None, None] * sidebands)
    )
    mean = (omega[:, None] + omega) / 2
    return np.asarray(product(transposed(secular), secular) + plain + signed / mean)


def _symmetric(matrices: Floats) -> Floats:
    return (matrices + transposed(matrices)) / 2
