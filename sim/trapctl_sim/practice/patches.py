"""A stray field that varies along the axis: that of random patches of potential on the chip.

A small patch on a grounded plane acts as a dipole, which is modelled as a charge and its image.
Its field is smooth over about the ions' distance from the electrodes, and the constants of this
module give lengths in units of that distance.
"""

import numpy as np

from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.trap import jets
from trapctl.trap.chip_errors import PointCharges, StrayPotentials, electrode_distance

_HALF_WIDTH = 3.0
"""Patches lie within this distance to either side of the ions."""
_PER_LENGTH = 16
"""The patches in a unit length of that strip. Several then add up at any place of an ion."""
_MARGIN = 12
"""Patches reach this far beyond the ions' path. One there has 1/1000 of the field of one below."""
_DIPOLE_LENGTH = 0.1
"""The distance between a charge and its image, which is short enough to act as a dipole."""
_RMS_FIELD = 0.2
"""The rms of each component of the field, for patches of unit rms strength at unit distance."""


def draw_patches(
    nominal: Apparatus, stops: Floats, at_sites: Floats, field: float, seed: int
) -> StrayPotentials:
    """Draw the point charges that make a random stray field along the ions' path.

    Args:
        nominal: The lab without errors.
        stops: (K, 2): the x and z of the places that the ions visit besides their sites.
        at_sites: Jets (W, 35) whose field and curvature the charges are to have at the sites.
        field: The rms in V/m of each component of the field elsewhere.
        seed: With its place along z it picks each patch, so a longer path has the same ones.
    """
    sites = nominal.sites
    distance = electrode_distance(nominal.local_trap().dc.mT[:1])
    # A stop that lies over the strip about the sites does not widen it.
    across = stops[np.abs(stops[:, :1] - sites[:, 0]).min(axis=1) > distance, 0]
    x, z = np.append(sites[:, 0], across), np.append(sites[:, 2], stops[:, 1])
    first, last = np.floor((np.array([z.min(), z.max()]) - sites[0, 2]) / distance).astype(int)
    half_width = _HALF_WIDTH + np.ptp(x) / 2 / distance
    count = round(_PER_LENGTH * half_width / _HALF_WIDTH)
    places, sizes = [], []
    for cell in range(first - _MARGIN, last + _MARGIN + 1):
        rng = np.random.default_rng([seed, abs(cell), cell < 0])
        corner = np.array([-half_width, -1, cell])
        places.append(rng.uniform(corner, corner + np.array([2 * half_width, 0, 1]), (count, 3)))
        sizes.append(rng.standard_normal(count))
    middle = np.array([(x.min() + x.max()) / 2, *sites[0, 1:]])
    upper = middle + distance * np.vstack(places)
    lower = upper - [0, _DIPOLE_LENGTH * distance, 0]
    strengths = np.concatenate(sizes) * field * distance**2 / _RMS_FIELD

    positions, strengths = np.vstack([upper, lower]), np.append(strengths, -strengths)
    missing = at_sites - strengths @ PointCharges(positions).jets(sites)
    more_positions, more_strengths = _dipoles_for(missing, sites, distance)
    charges = PointCharges(np.vstack([positions, more_positions]))
    return StrayPotentials(charges, np.append(strengths, more_strengths))


def _dipoles_for(wanted: Floats, sites: Floats, distance: float) -> tuple[Floats, Floats]:
    """Find the weakest dipoles that make the field and curvature of the jets `wanted` at `sites`.

    They stand all round each site at the given `distance`, since patches on one side alone would
    have to be very strong. The result is the positions (K, 3) and strengths (K,) of their charges.
    """
    angles, along = np.meshgrid(np.arange(6) * np.pi / 3, [-0.5, 0.0, 0.5])
    around = distance * np.stack([np.sin(angles), np.cos(angles), along], axis=-1).reshape(-1, 3)
    inner = (sites[:, None] + around).reshape(-1, 3)
    outer = (sites[:, None] + (1 + _DIPOLE_LENGTH) * around).reshape(-1, 3)
    field_and_curvature = slice(1, jets.size(2))
    to_volts = distance ** jets.EXPONENTS[field_and_curvature].sum(axis=1)
    dipoles = PointCharges(inner).jets(sites) - PointCharges(outer).jets(sites)
    design = (dipoles[..., field_and_curvature] * to_volts).mT.reshape(-1, len(inner))
    targets = (wanted[:, field_and_curvature] * to_volts).ravel()
    strengths = np.linalg.lstsq(design, targets, rcond=1e-9)[0]
    return np.vstack([inner, outer]), np.append(strengths, -strengths)
