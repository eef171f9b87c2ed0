"""Secular modes of the three-dimensional Mathieu equation r̈ + (A + Q cos Ωt) r = 0.

A solution is r = e^(iωt) Σ_n c_n e^(inΩt). Eliminating the sidebands c_n by a continued fraction
leaves D(ω) c_0 = ω² c_0, where D is the pseudopotential's curvature made exact.
"""

from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Floats

_SIDEBANDS = 3
_MAX_ITERATIONS = 30
_SLOWEST = 1e-4
"""Sidebands of slower modes, in units of Ω, are taken at this frequency, which avoids 0/0."""


@dataclass(frozen=True, eq=False)
class Mode:
    """A secular mode, for any number of leading axes."""

    omega_squared: Floats
    """(...,): negative where the trap repels, and NaN where the RF drive makes it unstable."""
    harmonics: Floats
    """(..., 3, 3): rows c_−1, c_0 and c_1, scaled so that the mode has the ion's mass."""

    @property
    def carrier(self) -> Floats:
        """c_0 (..., 3): how far the ion moves, on average over the RF cycle."""
        return self.harmonics[..., 1, :]

    @property
    def direction(self) -> Floats:
        return np.asarray(self.carrier / np.linalg.norm(self.carrier, axis=-1, keepdims=True))


def secular_mode(static: Floats, driven: Floats, rf_omega: float, guide: Floats) -> Mode:
    """The mode of A = `static` and Q = `driven` (..., 3, 3) that lies nearest `guide` (..., 3)."""
    lowest_order = static + driven @ driven / (2 * rf_omega**2)
    square, _ = _nearest_eigenpair(lowest_order, guide)
    orders = np.array([[-1], [1]]) * np.arange(1, _SIDEBANDS + 1)
    for _ in range(_MAX_ITERATIONS):
        omega = np.sqrt(np.clip(square, (_SLOWEST * rf_omega) ** 2, (0.499 * rf_omega) ** 2))
        ratios = _sideband_ratios(static, driven, rf_omega, omega)
        value, carrier = _nearest_eigenpair(_curvature(static, driven, ratios), guide)
        sidebands = [ratios[0] @ carrier[..., None, :, None]]
        for ratio in ratios[1:]:
            sidebands.append(ratio @ sidebands[-1])
        power = np.square(np.concatenate(sidebands, axis=-1)).sum(axis=-2)
        # The Wronskian is also 1 − dD/dω², so this is a step of Newton's method.
        wronskian = 1 + (power * (1 + orders * rf_omega / omega[..., None, None])).sum((-2, -1))
        step = (value - omega**2) / wronskian
        settled = np.abs(omega**2 + step - square) < 1e-5 * omega**2
        square = omega**2 + step
        if settled.all():
            break
    stable = settled & (wronskian > 0) & (square < (0.499 * rf_omega) ** 2)
    lower, upper = sidebands[0][..., 0, :, 0], sidebands[0][..., 1, :, 0]
    harmonics = np.stack([lower, carrier, upper], axis=-2)
    scale = np.sqrt(np.abs(wronskian))[..., None, None]
    return Mode(np.where(stable, square, np.nan), harmonics / scale)


def effective_curvature(static: Floats, driven: Floats, rf_omega: float, omega: Floats) -> Floats:
    """D(ω) (..., 3, 3)."""
    return _curvature(static, driven, _sideband_ratios(static, driven, rf_omega, omega))


def _curvature(static: Floats, driven: Floats, ratios: list[Floats]) -> Floats:
    return np.asarray(static + driven @ ratios[0].sum(axis=-3) / 2)


def _sideband_ratios(
    static: Floats, driven: Floats, rf_omega: float, omega: Floats
) -> list[Floats]:
    """For n = 1, 2, ...: the matrices (..., 2, 3, 3) that take c_∓(n−1) to c_∓n."""
    a, half = static[..., None, :, :], driven[..., None, :, :] / 2
    ratios: list[Floats] = []
    for order in range(_SIDEBANDS, 0, -1):
        sideband = omega[..., None] + np.array([-order, order]) * rf_omega
        stiffness = sideband[..., None, None] ** 2 * np.eye(3) - a
        if ratios:
            stiffness -= half @ ratios[0]
        ratios.insert(0, np.linalg.solve(stiffness, half))
    return ratios


def _nearest_eigenpair(matrix: Floats, guide: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(matrix)
    overlaps = (guide[..., None, :] @ vectors)[..., 0, :]
    chosen = np.arange(3) == np.abs(overlaps).argmax(axis=-1)[..., None]
    signs = np.where(chosen, np.copysign(1.0, overlaps), 0.0)
    return (values * chosen).sum(axis=-1), (vectors @ signs[..., None])[..., 0]
