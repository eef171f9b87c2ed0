"""Which ions are coupled too strongly for perturbation theory, and must be solved together."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from trapctl.arrays import Floats, Ints

_ALWAYS_TOGETHER = 9
"""Up to this many coordinates, one cluster is also the fastest."""
_WEAK = 6e-4
"""Below this c/ω², the step between clusters errs by less than 2e-5 rad over a ramp."""
_TOLERABLE = 2e-2
_AFFORDABLE = 24
"""A long chain of close ions is cut into clusters of this many coordinates, at any link that is
below `_TOLERABLE`."""


def find_clusters(strengths: Floats, axes: int) -> Ints:
    """The coordinates (B, m) of B clusters of one size.

    `strengths` (D, D) holds |c|/ω² between coordinates, of which each ion has `axes` in a row.
    Clusters are filled up with the number D, which stands for no coordinate.
    """
    size = len(strengths)
    if size <= _ALWAYS_TOGETHER:
        return np.arange(size)[None]
    between_ions = strengths.reshape(size // axes, axes, -1, axes).max(axis=(1, 3))
    threshold = _WEAK
    while True:
        count, labels = connected_components(between_ions > threshold, directed=False)
        width = np.bincount(labels).max() * axes
        if width <= _AFFORDABLE or threshold > _TOLERABLE:
            break
        threshold *= 2

    clusters: list[list[int]] = [[]]
    for label in range(count):
        coordinates = np.flatnonzero(np.repeat(labels == label, axes)).tolist()
        if len(clusters[-1]) + len(coordinates) > width:
            clusters.append([])
        clusters[-1] += coordinates
    return np.array([cluster + [size] * (width - len(cluster)) for cluster in clusters])
