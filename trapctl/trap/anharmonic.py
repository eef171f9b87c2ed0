"""The cubic and quartic terms that each computing mode sees, and the Kerr effect that they make.

The mode swings as its Floquet solution u(t), micromotion included. The quartic part of the
potential, static and RF, is averaged over that motion. The cubic part drives the ion at rest and at
twice the mode's frequency, in all three directions, and the response acts back. Nothing is expanded
in q: the anharmonicity of the pseudopotential is one of these back-actions.
"""

from dataclasses import dataclass

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Complexes, Floats
from trapctl.trap import jets
from trapctl.trap.coulomb import pair_jets
from trapctl.trap.crystal import Crystal
from trapctl.units import ANGULAR_KHZ

_HARMONICS = np.arange(-2, 3)
"""Of the RF drive. At q = 0.44 the next ones change the Kerr coefficient by under 0.1 %."""
_PHASES = np.linspace(0, 2 * np.pi, 10, endpoint=False)
_WAVES = np.exp(1j * np.outer(_PHASES, _HARMONICS))
LINEWIDTH = 2 * ANGULAR_KHZ
"""Keeps the response finite where a ramp crosses a 2:1 resonance. About 1/(a gate's length)."""


@dataclass(frozen=True, eq=False)
class Anharmonicity:
    """Each mode's potential per mass is ω²X²/2 + cubic·X³/6 + quartic·X⁴/24. Shapes: (..., N)."""

    cubic: Floats
    quartic: Floats
    """With the back-action of the ion's other two modes, which stay near their ground states."""
    kerr: Floats
    """K in rad/s, such that the level n is raised by ħK(n² + n)."""
    slopes: Floats
    """(..., N, 35): how K changes with the third and fourth derivatives in `Crystal.dc`."""


def averaged_quartic(cubic: Floats, quartic: Floats, omega_squared: Floats) -> Floats:
    """The quartic term that would alone make the same Kerr effect as both together."""
    return quartic - 5 * cubic**2 / (3 * omega_squared)


def kerr_coefficient(
    cubic: Floats, quartic: Floats, omega_squared: Floats, mass: Floats | float
) -> Floats:
    """K in rad/s: see `Anharmonicity`."""
    return hbar * averaged_quartic(cubic, quartic, omega_squared) / (16 * mass * omega_squared)


def find_anharmonicity(crystal: Crystal) -> Anharmonicity:
    """The terms of each ion's own computing mode in `crystal`. The others are fixed charges."""
    trap, omega_squared = crystal.trap, crystal.omega_squared
    coulomb = pair_jets(crystal.positions, trap.charges, jets.MAX_ORDER).sum(axis=-2)
    static = crystal.dc + coulomb / trap.masses[:, None]
    omega, u = np.sqrt(omega_squared), _floquet_mode(crystal)
    pumped, rectified = _outer(u, u), _outer(u, u.conj())

    def contracted(order: int, pairs: Complexes) -> Complexes:
        """The derivatives of that order at each RF phase, with `pairs` in two of their slots."""
        steady, driven = (
            pairs @ jets.tensor(jet, order).reshape(*omega.shape, 9, -1)
            for jet in (static, crystal.rf)
        )
        return np.asarray(steady + driven * np.cos(_PHASES)[:, None])

    doubling, shifting = contracted(3, pumped), contracted(3, rectified)
    doubled = _response(crystal, doubling, 2 * omega + 1j * LINEWIDTH)
    shifted = _response(crystal, shifting, 0 * omega)
    cubic = _mean(doubling * u.conj()).sum(axis=-1)
    back_action = _mean(doubling * doubled.conj() + 2 * shifting * shifted).sum(axis=-1)
    averaged = _mean(contracted(4, pumped) * pumped.conj()).sum(axis=-1) - back_action

    by_quartic = jets.weights_of(_mean(_outer(pumped, pumped.conj())), 4)
    by_cubic = _mean(_outer(pumped, doubled.conj()) + 2 * _outer(rectified, shifted))
    scale = kerr_coefficient(0 * omega, np.ones_like(omega), omega_squared, trap.masses)
    return Anharmonicity(
        cubic,
        averaged - averaged_quartic(cubic, 0 * cubic, omega_squared),
        scale * averaged,
        scale[..., None] * (by_quartic - 2 * jets.weights_of(by_cubic, 3)),
    )


def _balance(crystal: Crystal, omega: Complexes | Floats) -> Complexes | Floats:
    """The matrix of r̈ + (A + Q cos Ωt) r on the harmonics of r at ω + nΩ."""
    count = len(_HARMONICS)
    neighbours = (np.eye(count, k=1) + np.eye(count, k=-1)) / 2
    squares = np.repeat((omega[..., None] + _HARMONICS * crystal.trap.rf_omega) ** 2, 3, axis=-1)
    stiffness = np.kron(np.eye(count), crystal.static) + np.kron(neighbours, crystal.driven)
    return np.asarray(stiffness - squares[..., None] * np.eye(3 * count))


def _floquet_mode(crystal: Crystal) -> Complexes:
    """u(t) exp(−iωt) (..., phases, 3), with as many sidebands as the responses have."""
    secular = np.repeat(_HARMONICS == 0, 3)
    balance = _balance(crystal, np.sqrt(crystal.omega_squared))
    given = np.tile(crystal.harmonics[..., 1, :], len(_HARMONICS)) * secular
    system = np.where(secular[:, None], np.eye(len(secular)), balance)
    return _in_time(np.linalg.solve(system, given[..., None]))


def _response(crystal: Crystal, force: Complexes, omega: Complexes | Floats) -> Complexes:
    """The motion in phase with the acceleration force · exp(iωt), both (..., phases, 3)."""
    spectrum = (_WAVES.conj().T @ force).real.reshape(*omega.shape, -1, 1) / len(_PHASES)
    return _in_time(np.linalg.solve(_balance(crystal, omega), spectrum))


def _in_time(harmonics: Complexes | Floats) -> Complexes:
    return np.asarray(_WAVES @ harmonics.real.reshape(*harmonics.shape[:-2], -1, 3))


def _mean(values: Complexes) -> Floats:
    """Over the RF cycle."""
    return np.asarray(values.real.mean(axis=-2))


def _outer(left: Complexes, right: Complexes) -> Complexes:
    return (left[..., None] * right[..., None, :]).reshape(*left.shape[:-1], -1)
