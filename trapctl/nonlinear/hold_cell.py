"""The anharmonic terms integrated over a hold, in which the harmonic motion has a closed form.

Each local mode is a sum of the normal modes of all ions, so its envelope is a beat between those.
Gauss nodes sample the beats, and the detuning of each term is integrated exactly.
"""

from functools import cache, cached_property
from math import ceil

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array
from scipy.special import spherical_jn

from trapctl.arrays import Complexes, Floats
from trapctl.nonlinear.cells import Cell, Quadrature, modes_used_by, worth_keeping
from trapctl.nonlinear.local_modes import (
    frequencies,
    ladder_operators,
)
from trapctl.nonlinear.perturbation import slow_share
from trapctl.nonlinear.polynomial import in_ladder_operators
from trapctl.nonlinear.terms import Occupation

_SMALLEST_PART = 0.005
"""In a hold, a normal mode with a smaller amplitude in a local mode does not set the sampling."""
_NEGLIGIBLE_PART = 1e-5
"""A still smaller amplitude is left out, even if it is sampled."""
_PANEL_ANGLE = 5.0
"""In rad: the most that an envelope may turn in half a panel. Eight nodes then follow it to 1 %,
and integrate it to 1e-6."""
_MOST_ROWS = 8192
"""Nodes times modes in a hold, which bounds the memory. Beyond that the nodes only sample it."""


class HoldCell(Cell):
    """A steady interval, in which the envelopes are beats between the normal modes of all ions."""

    @property
    def omega(self) -> Floats:
        return self.modes.omega[None]

    @property
    def times(self) -> Floats:
        return np.zeros(1)

    def shared(self, contents: Floats) -> Floats:
        shares = np.square(self._normal_modes[2])
        return np.maximum(contents, shares @ (shares.T @ contents))

    def quadrature(self, occupation: Occupation, spans: Floats | float) -> Quadrature:
        duration, (omega, vectors, parts) = self.interval.duration, self._normal_modes
        terms = self._slow_terms(np.zeros(1, int), self.omega, occupation, spans)
        slow_rates = terms.rates[0] * slow_share(terms.detunings(self.modes.omega))
        matters = worth_keeping(terms, np.abs(slow_rates) * duration)
        terms, slow_rates = terms.only(matters), slow_rates[matters]
        used = modes_used_by(terms)
        parts, beats = parts[used], np.abs(omega - self.modes.omega[used, None])
        bands = np.where(np.abs(parts) > _SMALLEST_PART, beats, 0).max(axis=1)
        band = bands.max(initial=0.0)
        # The small parts outside that band average out, and sampling them would only add aliases.
        rows, columns = np.nonzero(
            (beats <= band + 1 / duration) & (np.abs(parts) > _NEGLIGIBLE_PART)
        )

        # A product of four operators beats at up to four times the band.
        angle = 4 * band * duration / 2
        needed = ceil(angle / _PANEL_ANGLE) or 1
        panels = min(needed, max(1, _MOST_ROWS // (8 * max(1, len(used)))))
        count = 8 if panels > 1 or angle > _PANEL_ANGLE else ceil(angle + min(3, 1 + 20 * angle))
        nodes, weights = _filon(count, terms.detunings(self.modes.omega) * duration / (2 * panels))
        times = np.ravel(np.arange(panels)[:, None] + (nodes + 1) / 2) * duration / panels
        weights *= slow_rates * duration / (2 * panels)

        values = parts[rows, columns] * np.exp(-1j * times[:, None] * omega[columns])
        stacked = rows + len(used) * np.arange(len(times))[:, None]
        places = stacked.ravel(), np.tile(columns, len(times))
        at_nodes = csr_array((values.ravel(), places), (len(times) * len(used), len(omega)))

        def operators(flow: Floats) -> Complexes:
            normal = in_ladder_operators(ladder_operators(vectors, omega, self.mass, flow))
            local = at_nodes.astype(normal.dtype, copy=False) @ normal
            return np.asarray(local).reshape(len(times), len(used), flow.shape[1])

        weights = np.tile(weights, (panels, 1))
        hopping = 2 * duration * bands[np.array(occupation.states)[used]].max(initial=0.0)
        return Quadrature(terms, np.zeros(1), used, weights, operators, hopping, panels == needed)

    @cached_property
    def _normal_modes(self) -> tuple[Floats, Floats, Floats]:
        """Their ω (D,), their vectors (D, D), and each local mode's parts (D, D) along them."""
        squares, vectors = np.linalg.eigh(self.stiffness)
        return frequencies(squares), vectors, self.modes.vectors.T @ vectors


@cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss-Legendre quadrature on [−1, 1]."""
    return legendre.leggauss(count)


def _filon(count: int, angles: Floats) -> tuple[Floats, Complexes]:
    """Nodes x_i (n,) and weights (n, T) such that ∫ f dx over [−1, 1] is Σ weights_i · f(x_i).

    It is exact if f is exp(iθx) times a polynomial of degree below n = `count`, for θ = `angles`
    (T,). The weights follow from ∫ P_k(x) exp(iθx) dx = 2 iᵏ j_k(θ).
    """
    (nodes, weights), degrees = _gauss(count), np.arange(count)
    moments = 1j ** degrees[:, None] * spherical_jn(degrees[:, None], angles)
    series = weights[:, None] * legendre.legvander(nodes, count - 1) * (2 * degrees + 1)
    return nodes, np.asarray(series @ moments * np.exp(-1j * np.outer(nodes, angles)))
