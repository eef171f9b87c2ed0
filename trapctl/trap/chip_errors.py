"""How a real chip's static potential differs from its model.

With the voltage V_c on channel c, the true potential is

    Φ(r) = Σ_c [(1 + g_c) V_c + o_c] φ_c(r − d_c) + Σ_k [b_k + Σ_c s_kc V_c] ψ_k(r).

The first sum is over the channels: φ_c is the model's potential per volt, g_c and o_c are the
errors of the gain and the offset, and d_c is how far the electrodes lie from where they are drawn.
The second is over a list of basis potentials ψ_k, each of which obeys Laplace's equation. Their
amplitudes b_k make the stray field, and the s_kc correct the shape of an electrode's potential.

Potentials are given as jets: the 35 derivatives up to the fourth order, as in `trap/jets.py`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.trap import jets
from trapctl.trap.coulomb import inverse_distance_jets
from trapctl.units import UM

TRACELESS_CURVATURES = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[0, 0, 0], [0, -1, 0], [0, 0, 1]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
)
"""Unit curvatures xx, zz, xy, xz and yz. The yy entry makes each of them traceless."""
_SERIES_RANGE = 10 * UM
"""A potential varies over about an ion's height, so its Taylor series about a site says little
beyond a quarter of a typical height. The series is not followed farther than this."""
_JETS_AT_ONCE = 2**15
"""Points are taken in batches of this many pairs of a point and a potential, which is 9 MB."""


class PotentialBasis(Protocol):
    """A list of K potentials that obey Laplace's equation near the ions."""

    def jets(self, points: Floats) -> Floats:
        """The jets (P, K, 35) of every potential at `points` (P, 3)."""


@dataclass(frozen=True, eq=False)
class SiteMultipoles:
    """Eight potentials about each of W sites: three uniform fields, and five curvatures.

    The fields are 1 V/m along the site's own x, y and z. The curvatures are 1 V/m² in xx, zz, xy,
    xz and yz. Each potential is zero wherever another site is nearer than its own.
    """

    sites: Floats
    """(W, 3) in metres."""
    axes: Floats
    """(W, 3, 3): the rows are each site's own x, y and z."""

    @cached_property
    def at_sites(self) -> Floats:
        """The jets (W, 8, 35) of each site's potentials, at that site."""
        axes = self.axes[:, None]
        fields = jets.from_tensors(-self.axes, np.zeros((3, 3)))
        curvatures = jets.from_tensors(np.zeros(3), axes.mT @ TRACELESS_CURVATURES @ axes)
        return np.concatenate([fields, curvatures], axis=1)

    def jets(self, points: Floats) -> Floats:
        """The jets (P, 8W, 35) at `points` (P, 3), with the potentials ordered site by site."""
        nearest = _nearest_site(points, self.sites)
        found = np.zeros((len(points), *self.at_sites.shape))
        own = _from_site(self.at_sites[nearest], points - self.sites[nearest])
        found[np.arange(len(points)), nearest] = own
        return found.reshape(len(points), -1, found.shape[-1])


@dataclass(frozen=True, eq=False)
class PointCharges:
    """The potentials 1/r about K points. An amplitude is a charge's q/4πε₀, in V·m."""

    positions: Floats
    """(K, 3) in metres."""

    def jets(self, points: Floats) -> Floats:
        """The jets (P, K, 35) at `points` (P, 3)."""
        return inverse_distance_jets(points[:, None] - self.positions, jets.MAX_ORDER)


@dataclass(frozen=True, eq=False)
class StrayPotentials:
    """The K potentials of a basis, with their amplitudes."""

    basis: PotentialBasis
    amplitudes: Floats
    """(K,): the b_k, which are there with every channel at 0 V."""
    per_volt: Floats | None = None
    """(K, C): the s_kc, which a volt on each channel adds."""


@dataclass(frozen=True, eq=False)
class ChipErrors:
    """The errors of a chip with C channels, in the notation of this module's formula."""

    gains: Floats
    """(C,): the relative errors g_c."""
    offsets: Floats
    """(C,): the o_c in volts."""
    sites: Floats
    """(W, 3): points about which `displacements` are given. The nearest one counts."""
    displacements: Floats
    """(W, C, 3): the d_c in metres."""
    strays: tuple[StrayPotentials, ...]
    series: Floats | None = None
    """(W, C, 35): the jets of the φ_c at the sites, for errors that are known only there. The
    errors then act on these Taylor series. Otherwise they act on the φ_c themselves."""

    def corrections(self, points: Floats, per_volt: Floats) -> Floats:
        """What the errors add to each channel's potential per volt, and last to the background.

        Args:
            points: (P, 3): where the jets are taken.
            per_volt: (P, C, 35): the model's jets of the channels at those points.

        Returns:
            Jets (P, C + 1, 35).
        """
        nearest = _nearest_site(points, self.sites)
        if self.series is not None:
            per_volt = _from_site(self.series[nearest], points - self.sites[nearest])
        displaced = jets.shifted(per_volt, -self.displacements[nearest])
        channels = displaced * (1 + self.gains[:, None]) - per_volt
        background = self.offsets @ displaced
        for stray in self.strays:
            step = max(1, _JETS_AT_ONCE // len(stray.amplitudes))
            for first in range(0, len(points), step):
                batch = slice(first, first + step)
                basis = stray.basis.jets(points[batch])
                background[batch] += stray.amplitudes @ basis
                if stray.per_volt is not None:
                    channels[batch] += stray.per_volt.T @ basis
        return np.concatenate([channels, background[:, None]], axis=1)


def _nearest_site(points: Floats, sites: Floats) -> Ints:
    """The index (...) of the site (W, 3) that is nearest to each of `points` (..., 3)."""
    return np.asarray(np.linalg.norm(points[..., None, :] - sites, axis=-1).argmin(axis=-1))


def _from_site(at_site: Floats, offsets: Floats) -> Floats:
    """Carry jets (P, K, 35) from their sites by `offsets` (P, 3), along their Taylor series."""
    within_range = np.clip(offsets, -_SERIES_RANGE, _SERIES_RANGE)
    return np.asarray(at_site @ jets.taylor_rows(within_range, jets.MAX_ORDER).mT)


def electrode_distance(per_volt: Floats) -> float:
    """Estimate how far the nearest electrodes are from a point, from their jets (..., 35) there.

    For a point charge at a distance r, the fourth derivatives are √28/r times the third.
    """
    third = np.linalg.norm(jets.tensor(per_volt, 3).ravel())
    fourth = np.linalg.norm(jets.tensor(per_volt, 4).ravel())
    return float(np.sqrt(28) * third / fourth)
