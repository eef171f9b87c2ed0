"""Coordinates that are coupled too strongly for perturbation theory, and their exact motion."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.oscillators import OMEGA_UNIT, SERIES, accumulated, carried

_WEAK = 6e-4
"""Below this c/ω², the step between clusters errs by less than 2e-5 rad over a ramp."""
_TOLERABLE = 2e-2
_AFFORDABLE = 24
"""A long chain of close ions is cut into clusters of this many coordinates, at any link that is
below `_TOLERABLE`."""


def find_clusters(strengths: Floats, axes: int) -> Ints:
    """The coordinates (B, m) of B clusters of one size.

    `strengths` (D, D) holds |K|/ω² between coordinates, of which each ion has `axes` in a row.
    Clusters are filled up with the number D, which stands for no coordinate.
    """
    size = len(strengths)
    if (strengths <= _WEAK).all():
        return np.arange(size)[:, None]
    between_ions = strengths.reshape(size // axes, axes, -1, axes).max(axis=(1, 3))
    threshold = _WEAK
    while True:
        labels = connected_components(between_ions > threshold, directed=False)[1]
        if np.bincount(labels).max() * axes <= _AFFORDABLE or threshold > _TOLERABLE:
            break
        threshold *= 2

    # Such ions swing together along each axis. Their axes join only where something links them.
    label, axis = np.repeat(labels, axes), np.arange(size) % axes
    linked = (label[:, None] == label) & ((axis[:, None] == axis) | (strengths > _WEAK))
    count, labels = connected_components(linked, directed=False)
    width = np.bincount(labels).max()
    clusters: list[list[int]] = [[]]
    for one in range(count):
        coordinates = np.flatnonzero(labels == one).tolist()
        if len(clusters[-1]) + len(coordinates) > width:
            clusters.append([])
        clusters[-1] += coordinates
    return np.array([cluster + [size] * (width - len(cluster)) for cluster in clusters])


def cluster_paths(durations: Floats, stiffness: Floats, push: Floats) -> Floats:
    """Homogeneous maps (G, S + 1, B, 2m + 1, 2m + 1) from each group's start to its slices' edges.

    The slices have short `durations` (G, S), and in each the clusters have a constant `stiffness`
    (G, S, B, m, m) and acceleration `push` (G, S, B, m). Their maps are series in θ² = K t².
    """
    width, time = stiffness.shape[-1], durations[..., None, None, None]
    powers = np.empty((SERIES.shape[1], *stiffness.shape))
    powers[0] = np.eye(width)
    np.multiply(stiffness, time**2, out=powers[1])
    for order in range(2, len(powers)):
        np.matmul(powers[order - 1], powers[1], out=powers[order])
    # θ sin θ is θ² times sin θ/θ.
    series = np.vstack([SERIES, np.append(0, SERIES[1, :-1])])
    cos, sinc, versine, pull = np.tensordot(series, powers, axes=1)
    turn = time * OMEGA_UNIT
    flows = np.zeros((*stiffness.shape[:-2], 2 * width + 1, 2 * width + 1))
    x, v = slice(width), slice(width, -1)
    flows[..., x, x] = flows[..., v, v] = cos
    flows[..., x, v] = sinc * turn
    flows[..., v, x] = pull * (-1 / np.where(turn > 0, turn, np.inf))
    flows[..., x, -1:] = versine @ push[..., None] * time**2
    flows[..., v, -1:] = sinc @ push[..., None] * (time / OMEGA_UNIT)
    flows[..., -1, -1] = 1
    return accumulated(flows)


def cluster_motion(paths: Floats, starts: Floats) -> tuple[Floats, Floats]:
    """X (G, S + 1, B, m, K) along the `paths` of `cluster_paths`, and the states at their end.

    `starts` (B, 2m + 1, K) holds K states (X, Ẋ/OMEGA_UNIT, 1) of each cluster.
    """
    states = carried(paths[:, -1], starts)
    return paths[..., : paths.shape[-1] // 2, :] @ states[:-1, None], states[-1]
