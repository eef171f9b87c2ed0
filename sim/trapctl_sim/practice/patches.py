"""A stray field that varies along the axis: that of random patches of potential on the chip.

A small patch on a grounded plane acts as a dipole, here a charge and its image. Its field is smooth
over about the ions' distance from the electrodes.
"""

import numpy as np

from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.trap import jets
from trapctl.trap.chip_errors import charge_jets, electrode_distance

# Lengths are in units of the ions' distance from the electrodes.
_PER_LENGTH = 16
_HALF_WIDTH = 3.0
_MARGIN = 12
"""Beyond the farthest place that is visited. A patch there has 1/1000 of the field of one below."""
_DIPOLE_LENGTH = 0.1
_RMS_FIELD = 0.2
"""That of each component on average, for patches of unit rms strength at unit distance."""


def draw_patches(
    nominal: Apparatus, span: tuple[float, float], at_sites: Floats, field: float, seed: int
) -> tuple[Floats, Floats]:
    """The places (K, 3) and the strengths (K,) of charges, as in `ChipErrors`.

    Args:
        nominal: The lab without errors.
        span: The lowest and the highest z that an ion visits.
        at_sites: Jets (W, 35) whose field and curvature the patches are to have at the sites.
        field: The rms in V/m of each component of the field elsewhere.
        seed: With the place along z, it picks each patch.
    """
    sites = nominal.sites
    distance = electrode_distance(nominal.local_trap().dc.mT[:1])
    first, last = np.floor((np.array(span) - sites[0, 2]) / distance).astype(int)
    half_width = _HALF_WIDTH + np.ptp(sites[:, 0]) / 2 / distance
    count = round(_PER_LENGTH * half_width / _HALF_WIDTH)
    places, sizes = [], []
    for cell in range(first - _MARGIN, last + _MARGIN + 1):
        rng = np.random.default_rng([seed, abs(cell), cell < 0])
        corner, extent = np.array([-half_width, -1, cell]), np.array([2 * half_width, 0, 1])
        places.append(rng.uniform(corner, corner + extent, (count, 3)))
        sizes.append(rng.standard_normal(count))
    middle = np.array([(sites[:, 0].min() + sites[:, 0].max()) / 2, *sites[0, 1:]])
    upper = middle + distance * np.vstack(places)
    lower = upper - [0, _DIPOLE_LENGTH * distance, 0]
    strengths = np.concatenate(sizes) * field * distance**2 / _RMS_FIELD

    sources, strengths = np.vstack([upper, lower]), np.append(strengths, -strengths)
    lacking = at_sites - strengths @ charge_jets(sites, sources)
    more, weights = _making(lacking, sites, distance)
    return np.vstack([sources, more]), np.append(strengths, weights)


def _making(wanted: Floats, sites: Floats, distance: float) -> tuple[Floats, Floats]:
    """The least dipoles that have the field and the curvature of `wanted` (W, 35) at the `sites`.

    They stand all round each site, since patches on one side alone would have to be very strong.
    """
    angles, along = np.meshgrid(np.arange(6) * np.pi / 3, [-0.5, 0.0, 0.5])
    around = distance * np.stack([np.sin(angles), np.cos(angles), along], axis=-1).reshape(-1, 3)
    inner, outer = ((sites[:, None] + k * around).reshape(-1, 3) for k in (1, 1 + _DIPOLE_LENGTH))
    given = slice(1, jets.size(2))
    units = distance ** jets.EXPONENTS[given].sum(axis=1)
    dipoles = (charge_jets(sites, inner) - charge_jets(sites, outer))[..., given] * units
    rows, aims = dipoles.mT.reshape(-1, len(inner)), (wanted[:, given] * units).ravel()
    strengths = np.linalg.lstsq(rows, aims, rcond=1e-9)[0]
    return np.vstack([inner, outer]), np.append(strengths, -strengths)
