"""Whether samples can be those of a potential, which obeys ∇²φ = 0 between the electrodes.

A field's magnitude and a pseudopotential do not. Both are positive, and since ∇²|E|² = 2|∂∂φ|²
they curve upwards on the whole everywhere. A solver's errors change sign from place to place.
"""

from itertools import product
from math import factorial, prod

import numpy as np

from trapctl.arrays import Floats
from trapctl.trap import jets
from trapctl.trap.sources.sampled import Cloud

_NEIGHBOURS = 150
"""The samples in each local fit, about four for each of the 35 terms up to the fourth order."""
_SIGMAS = 3.0
"""Only that part of ∇²φ counts which exceeds this many of its standard errors."""
_PROBES = np.array([(0.5, 0.5, 0.5), *product((0.27, 0.71), repeat=3)])
"""Where the samples are tried, as fractions of their box."""


def upward_curvature(cloud: Cloud) -> Floats:
    """For each of a cloud's E potentials, the ∇²φ/|∂∂φ| that most places exceed beyond doubt.

    It is 0 for a potential, and about 1 for a pseudopotential or for the RF's |E|.
    """
    if cloud.values.ndim == 3 or not cloud.fills_a_volume:
        return np.zeros(len(cloud.names))
    places = cloud.box[0] + _PROBES * np.ptp(cloud.box, axis=0)
    near = (cloud.neighbours(place, _NEIGHBOURS) for place in places)
    shares = [_share_of_trace(cloud.points[rows], cloud.values[rows]) for rows in near]
    is_positive = np.nanmin(cloud.values, axis=0) >= 0
    return np.asarray(is_positive * np.maximum(np.quantile(shares, 0.25, axis=0), 0))


def _share_of_trace(points: Floats, values: Floats) -> Floats:
    """∇²φ/|∂∂φ| (E,) less its error, from a polynomial that need not be harmonic."""
    if len(points) < 27 or not np.ptp(points, axis=0).all():
        return np.zeros(values.shape[1])
    offsets = points - points.mean(axis=0)
    offsets /= np.abs(offsets).max()
    for order in (4, 2):
        exponents = jets.EXPONENTS[: jets.size(order)]
        factorials = [prod(map(factorial, powers)) for powers in exponents.tolist()]
        design = (offsets[:, None] ** exponents).prod(axis=2) / factorials
        if len(design) > 2 * len(exponents) and np.linalg.matrix_rank(design) == len(exponents):
            break
    else:
        return np.zeros(values.shape[1])
    inverse = np.linalg.pinv(design)
    jet = inverse @ values
    scatter = np.linalg.norm(values - design @ jet, axis=0) / np.sqrt(len(design) - len(jet))
    # Rounding leaves a flat potential a curvature, but no scatter to show it.
    scatter += 1e-12 * np.abs(values).max(axis=0)
    trace = inverse[[jets.index(axes) for axes in ("xx", "yy", "zz")]].sum(axis=0)
    sure = trace @ values - _SIGMAS * np.linalg.norm(trace) * scatter
    size = np.linalg.norm(jets.tensor(jet.T, 2), axis=(1, 2))
    return np.asarray(sure / np.where(size > 0, size, np.inf))
