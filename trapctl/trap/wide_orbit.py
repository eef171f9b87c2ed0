"""The mean force and the Mathieu equation of an ion whose micromotion is not small.

On the barrier of a junction the RF swings an ion by a micrometre, and terms in the square of that
shift its modes by tens of kilohertz. So the periodic orbit r + Σ ξ_n cos nΩt is solved in the full
Taylor series of the potentials. Along it the ion feels the curvature H(t) = Σ H_n cos nΩt, and
small swings obey Hill's equation ẍ + H(t) x = 0. H_0 and H_1 are Mathieu's A and Q. What H_2 and
H_3 do to the modes is small, and is added to A.
"""

from typing import NamedTuple

import numpy as np

from trapctl.arrays import Floats
from trapctl.trap import jets
from trapctl.trap.electrodes import Electrodes
from trapctl.trap.tensors import IDENTITY, applied, contracted, inverse, product, transposed
from trapctl.units import NM

_HARMONICS = np.arange(4)
"""Each harmonic of the orbit is less than the last by a factor of q/8 or more."""
_PHASES = np.pi * (np.arange(5) + 0.5) / 5
"""Of the RF. The orbit is even in time, so these give its harmonics as ten phases would."""
_COSINES = np.cos(np.outer(_PHASES, _HARMONICS))
_TO_HARMONICS = np.linalg.pinv(_COSINES)
_ITERATIONS = 3
"""The first guess is right to 1e-3, and each step gains a factor of about q/4."""
_WIDE = 50 * NM
"""Below this micromotion, the fifth derivatives change a frequency by less than a hertz."""
_STEP = 0.02
"""The share of ξ over which they are taken."""


class Orbit(NamedTuple):
    """The fields of a `Crystal` that depend on the RF-driven orbits of its n ions.

    As in `tensors`, a vector is (3, n) and a matrix is (3, 3, n).
    """

    micromotion: Floats
    gradient: Floats
    static: Floats
    driven: Floats
    compliance: Floats


def on_wide_orbit(dc: Floats, rf: Floats, xi: Floats, omega: float) -> Orbit:
    """Average over the RF cycle of n ions that have about the micromotion `xi` (3, n).

    Args:
        dc: (35, n): jets of the static potential per mass at the ions' mean places. It includes
            the other ions, which count as standing still.
        rf: (35, n): jets of the RF's amplitude.
        xi: (3, n).
        omega: The RF's Ω.
    """
    potential = dc[:, None] + np.cos(_PHASES)[:, None] * rf[:, None]
    first, second, third, fourth = (potential[jets.places(order)] for order in (1, 2, 3, 4))
    inertia = np.square(_HARMONICS[1:, None] * omega)

    doubled = applied(rf[jets.places(2)], xi) / (8 * omega**2)
    orbit = np.stack([xi, doubled, 0 * xi], axis=1)
    for _ in range(_ITERATIONS + 1):
        away = _COSINES[:, 1:] @ orbit
        bend, twist = contracted(third, away), contracted(contracted(fourth, away), away)
        slopes = _TO_HARMONICS @ (first + applied(second + bend / 2 + twist / 6, away))
        orbit = slopes[:, 1:] / inertia
    hill = np.moveaxis(_TO_HARMONICS @ (second + bend + twist / 2), 2, 0)

    static, driven = hill[0] + _beats(hill, omega), hill[1]
    compliance = product(harmonic_balance(static, driven, omega)[1], driven)
    return Orbit(orbit[:, 0], slopes[:, 0], static, driven, compliance)


def harmonic_balance(static: Floats, driven: Floats, omega: float) -> tuple[Floats, Floats]:
    """Solve for the orbit ξ cos Ωt + (doubling · ξ) cos 2Ωt that an RF field E drives.

    With Mathieu's A = `static` and Q = `driven` (3, 3, n), and Ω = `omega`, the two harmonics obey
    (4Ω² − A) doubling = Q/2 and (Ω² − A − Q·doubling/2) ξ = E.

    Returns:
        The doubling, and the matrix that takes E to ξ. Both are (3, 3, n).
    """
    doubling = product(inverse(4 * omega**2 * IDENTITY - static), driven) / 2
    return doubling, inverse(omega**2 * IDENTITY - static - product(driven, doubling) / 2)


def _beats(hill: Floats, omega: float) -> Floats:
    """The static curvature that does to the modes what H_2 and H_3 of `hill` (4, 3, 3, n) do.

    In units of Ω, a swing c_0 of frequency ω has the sidebands c_±1 = H_1 c_0/2(1 ± ω)² and
    c_±2 = H_1 c_±1/2(2 ± ω)². To first order, H_n/2 joins each two of those that lie n apart.
    """
    h0, h1, h2, h3 = hill / omega**2
    pseudo = product(h1, h1) / 2
    squared = h0 + pseudo
    first = product(inverse(IDENTITY - h0 - pseudo / 8), h1) / 2
    # To the order ω², these are the geometric mean of c_±1, and the mean of c_±2.
    upper = product(first, IDENTITY + squared)
    second = product(inverse(4 * IDENTITY - h0), h1, first, IDENTITY + 23 / 4 * squared) / 2
    mixed = product(h2 + product(transposed(upper), h3), second)
    beats = product(transposed(upper), h2, upper) + mixed + transposed(mixed) + product(h2, h2) / 8
    # A static curvature also acts on the sidebands, which these terms have counted already.
    return np.asarray(omega**2 * (beats - 2 * product(transposed(first), beats, first)))


def fifth_order_curvature(
    electrodes: Electrodes, points: Floats, rf: Floats, swing_per_field: Floats
) -> Floats:
    """The mean curvature (P, 3, 3), per volt of RF, that jets of fourth order lack on the orbit.

    It is (ξ·∇)³ ∇∇φ/16, taken from the change of the fourth derivatives along ξ.

    Args:
        electrodes: The trap.
        points: (P, 3).
        rf: (P, 35): the jets of its RF at those.
        swing_per_field: (P,): eV/mΩ², which takes the RF's gradient per volt to ξ.
    """
    xi, curvature = swing_per_field[:, None] * jets.tensor(rf, 1), np.zeros((len(points), 3, 3))
    if (wide := np.linalg.norm(xi, axis=1) > _WIDE).any():
        xi, ahead = xi[wide], points[wide] + _STEP * xi[wide]
        change = jets.tensor(electrodes.rf(ahead, jets.MAX_ORDER) - rf[wide], 4) / _STEP
        curvature[wide] = np.einsum("pabcd,pc,pd->pab", change, xi, xi) / 16
    return curvature
