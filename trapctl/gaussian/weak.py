"""The weak coupling between clusters, by first-order Magnus steps in the interaction picture.

Without that coupling the motion is X(t) = P(t) r, for r = (X, Ẋ/OMEGA_UNIT, 1) at the start. The
part k(t) of the stiffness that lies between clusters then moves r itself, by exp(J ∫ Pᵀ k P dt).

Here r lists the first of the 2m inputs of all B clusters, then the second, and so on, and then 1.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from trapctl.arrays import Floats, Ints
from trapctl.gaussian.accuracy import Accuracy
from trapctl.gaussian.oscillators import OMEGA_UNIT

_NEGLIGIBLE = 1e-7
"""Couplings along axes that are this much weaker than the strongest are left out."""


def exposures(
    motion: Floats,
    durations: Floats,
    coupling: Floats,
    links: tuple[Ints, Ints],
    values: Floats,
    kind: type[np.floating],
) -> Floats:
    """∫ Pᵀ k P dt/OMEGA_UNIT (G, 2mB + 1, 2mB + 1) over each group, by the trapezoidal rule.

    Args:
        motion: (G, S + 1, B, m, 2m + 1): P at the edges of the slices.
        durations: (G, S): those of the slices.
        coupling: (G, B, m, B, m): the part of k that is constant within a group.
        links: Two arrays (L,) of places among the B·m coordinates.
        values: (G, S, L): the entries of k at `links`, which change from slice to slice.
        kind: The number type of the sums. An exposure is at most 1e-2, so single precision errs
            by 1e-9.
    """
    groups, _, count, width, _ = motion.shape
    size = 2 * width * count
    # Axes: the group, the coordinate within a cluster, the slice, the input, and the cluster.
    rows = np.ascontiguousarray(motion.transpose(0, 3, 1, 4, 2), kind)
    weights = _on_edges(durations / OMEGA_UNIT)[:, None, :, None, None]
    rooted = rows[..., :-1, :] * np.sqrt(weights).astype(kind)
    flat, between = rooted.reshape(groups, width, -1, size), coupling.astype(kind)

    found = np.zeros((groups, size + 1, size + 1), kind)
    strengths = np.abs(between).max(axis=(0, 1, 3))
    for a, b in np.argwhere(strengths > _NEGLIGIBLE * strengths.max()):
        products = (flat[:, a].mT @ flat[:, b]).reshape(groups, 2 * width, count, 2 * width, count)
        products *= between[:, None, :, a, None, :, b]
        found[:, :-1, :-1] += products.reshape(groups, size, size)
    driven = motion[..., -1].reshape(groups, -1, count * width).astype(kind)
    pulls = (driven @ between.reshape(groups, count * width, -1)).reshape(motion.shape[:-1])
    pulls = pulls.transpose(0, 3, 1, 2) * weights[..., 0].astype(kind)
    pushed = np.einsum("gasib,gasb->gib", rows[..., :-1, :], pulls)
    found[:, :-1, -1] = pushed.reshape(groups, size)

    inputs = np.minimum(np.arange(2 * width + 1)[:, None] * count + np.arange(count), size)
    by_place = rows.transpose(0, 2, 3, 4, 1).reshape(groups, -1, 2 * width + 1, count * width)
    first, second = (np.take(by_place, places, axis=-1) for places in links)
    first *= _on_edges(values * (durations / OMEGA_UNIT)[..., None]).astype(kind)[:, :, None]
    blocks = np.einsum("gsil,gsjl->gijl", first, second)
    left, right = inputs[:, None, links[0] // width], inputs[None, :, links[1] // width]
    for row, column in ((left, right), (right, left)):
        entries = (np.arange(groups)[:, None, None, None] * (size + 1) + row) * (size + 1) + column
        np.add.at(found.reshape(-1), entries.ravel(), blocks.ravel())
    return found


def interaction(parts: Iterable[tuple[Floats, float]], size: int, accuracy: Accuracy) -> Floats:
    """The map of r, which has `size` entries, from each group's exposure and largest angle.

    Groups are joined into Magnus steps as far as `accuracy` allows.
    """
    # The map is counted from the identity, which keeps the digits of its small entries.
    change = np.zeros((size, size), accuracy.precision)
    for number, exposure in enumerate(_in_steps(parts, accuracy.hopping_angle)):
        positions, velocities = np.split(exposure[:-1], 2)
        generator = np.vstack([velocities, -positions, np.zeros(size)], dtype=accuracy.precision)
        # The exponential to fourth order takes two products.
        square = generator @ generator
        step = generator + square / 2 + square @ (generator / 6 + square / 24)
        change += step + step @ change if number else step
    return np.eye(size) + change


def _in_steps(parts: Iterable[tuple[Floats, float]], most: float) -> Iterator[Floats]:
    """Sums of consecutive exposures, whose angles add up to no more than `most`."""
    pending, turned = None, 0.0
    for exposure, angle in parts:
        if pending is not None and turned + angle <= most:
            pending += exposure
            turned += angle
            continue
        if pending is not None:
            yield pending
        pending, turned = exposure, angle
    if pending is not None:
        yield pending


def _on_edges(values: Floats) -> Floats:
    """(G, S + 1, ...): half of each slice's `values` (G, S, ...) goes to either of its edges."""
    shared = np.zeros((len(values), values.shape[1] + 1, *values.shape[2:]))
    shared[:, :-1] = values / 2
    shared[:, 1:] += values / 2
    return shared
