"""The potential of polygons in a grounded plane, as a sum of closed forms over their edges.

A patch at 1 V makes the potential Ω/2π, where Ω is the solid angle that it subtends. By
Biot-Savart, ∇Ω is a sum over the edges of the curl of t ∫ds/R, with t the edge's direction. All
derivatives of that line integral have closed forms, so the jets are exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from trapctl.arrays import Floats
from trapctl.trap import jets

# The arrays of one batch stay in the processor's cache.
_BATCH_PAIRS = 8192


@dataclass(frozen=True, eq=False)
class Edges:
    """K directed edges, and the sign (E, K) with which each counts for each electrode."""

    starts: Floats
    ends: Floats
    signs: csr_array

    @classmethod
    def around(cls, electrodes: Sequence[Sequence[Floats]]) -> "Edges":
        """The edges of each electrode's polygons (V, 2). One that two share is kept once."""
        rows = [np.empty((0, 6))]
        for owner, polygons in enumerate(electrodes):
            for start in polygons:
                tags = np.broadcast_to([owner, np.sign(signed_area(start))], start.shape)
                rows.append(np.hstack([start, np.roll(start, -1, axis=0), tags]))
        table = np.concatenate(rows)
        dx, dz = (table[:, 2:4] - table[:, :2]).T
        sense = np.sign(np.where(dx != 0, dx, dz))
        table[sense < 0, :4] = table[sense < 0][:, [2, 3, 0, 1]]
        table, sense = table[sense != 0], sense[sense != 0]
        edges, columns = np.unique(table[:, :4], axis=0, return_inverse=True)
        places = table[:, 4].astype(int), columns.ravel()
        signs = csr_array((table[:, 5] * sense, places), shape=(len(electrodes), len(edges)))
        return cls(edges[:, :2], edges[:, 2:], signs)

    def summed(self, weights: Sequence[float]) -> "Edges":
        """The one electrode that these make together, each with its share of `weights` (E,)."""
        return Edges(self.starts, self.ends, csr_array(np.array([weights]) @ self.signs))

    def jets(self, points: Floats, order: int) -> Floats:
        """Jets (P, E, size(order)) at points (P, 3) above the plane."""
        result = np.empty((len(points), self.signs.shape[0], jets.size(order)))
        batch = max(1, _BATCH_PAIRS // max(1, len(self.starts)))
        for first in range(0, len(points), batch):
            terms = _edge_jets(self.starts, self.ends, points[first : first + batch], order)
            summed = self.signs @ terms.reshape(len(terms) * terms.shape[1], terms.shape[2]).T
            result[first : first + batch] = summed.reshape(-1, *terms.shape[:2]).transpose(2, 0, 1)
        return result


def signed_area(polygon: Floats) -> float:
    """The area of a polygon (V, 2), positive if it winds from its first axis to its second."""
    first, second = (polygon - polygon[0]).T
    return float(first[:-1] @ second[1:] - second[:-1] @ first[1:]) / 2


def _edge_jets(starts: Floats, ends: Floats, points: Floats, order: int) -> Floats:
    """Each edge's term (size(order), P, K) in the jet of a polygon of positive area."""
    length = np.linalg.norm(ends - starts, axis=1)
    tx, tz = (ends - starts).T / length
    dx, dz = points[:, :1] - starts[:, 0], points[:, 2:] - starts[:, 1]
    along, inward, height = dx * tx + dz * tz, dz * tx - dx * tz, points[:, 1:2]

    terms = np.empty((jets.size(order), *along.shape))
    across = inward**2 + height**2
    near, far = np.sqrt(along**2 + across), np.sqrt((along - length) ** 2 + across)
    spread = near * far + along * (along - length) + across + height * (near + far)
    terms[0] = 2 * np.arctan2(length * inward, spread)

    line = _line_derivatives(np.array([along, along - length]), inward, height, order)
    for place, (i, j, k) in enumerate(jets.EXPONENTS[1 : len(terms)].tolist(), 1):
        if i + k == 0:
            terms[place] = line[0, 1, j - 1]
            continue
        # The curl takes up one derivative in the plane. The others, ∂x = tx ∂s − tz ∂p and
        # ∂z = tz ∂s + tx ∂p, multiply out to a polynomial in ∂p.
        weights = [tz if i else -tx]
        for on_s, on_p in ([(tx, -tz)] * i + [(tz, tx)] * k)[1:]:
            pairs = zip([*weights, 0], [0, *weights], strict=True)
            weights = [same * on_s + lower * on_p for same, lower in pairs]
        terms[place] = sum(w * line[i + k - 1 - b, b, j + 1] for b, w in enumerate(weights))
    return terms / (2 * np.pi)


def _line_derivatives(
    s: Floats, p: Floats, y: Floats, order: int
) -> dict[tuple[int, int, int], Floats]:
    """∂s^a ∂p^b ∂y^c ∫ds/R by (a, b, c), for those that a jet of this order needs.

    s (2, P, K) runs along the edge from either end, p (P, K) across it, and y (P, 1) upwards.
    """
    across = p**2 + y**2
    inverse_square = 1 / (s**2 + across)
    radial = [np.sqrt(inverse_square)]  # (d/RdR)^k of 1/R
    integrals = [np.zeros_like(p)]  # of the same, along the edge
    for k in range(1, order + 1):
        ends = s * radial[-1]
        integrals.append((ends[1] - ends[0] - (2 * k - 2) * integrals[-1]) / across)
        radial.append((1 - 2 * k) * inverse_square * radial[-1])

    found = {}
    for a in range(order):
        by_s = [ends[0] - ends[1] for ends in _chain(radial[:order], s, a - 1)] if a else integrals
        for b in range(max(2, order - a)):
            by_p = _chain(by_s, p, b)
            for c in range(len(by_p)):
                found[a, b, c] = _chain(by_p[: c + 1], y, c)[0]
    return found


def _chain(radial: list[Floats], u: Floats, times: int) -> list[Floats]:
    """∂u^times of each f_k, where f_k depends on u so that ∂u f_k = u f_(k+1)."""
    # Leibniz: ∂u^(n+1) f_k = u ∂u^n f_(k+1) + n ∂u^(n−1) f_(k+1).
    before, now = radial, radial
    for n in range(times):
        following: list[Floats] = [u * term for term in now[1:]]
        if n:
            following = [term + n * before[k + 1] for k, term in enumerate(following)]
        before, now = now, following
    return now
