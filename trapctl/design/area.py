"""The part of the chip that a design may give to the RF."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from trapctl.arrays import Floats


@dataclass(frozen=True, eq=False)
class Area:
    """What lies within `radius` of the origin, and in any of D discs."""

    radius: float
    centres: Floats
    """(D, 2)."""
    radii: Floats
    """(D,)."""

    @classmethod
    def disc(cls, radius: float) -> "Area":
        """All that lies within `radius` of the origin."""
        return cls(radius, np.zeros((1, 2)), np.array([radius]))

    @property
    def size(self) -> float:
        """The area, or somewhat more where discs overlap."""
        return np.pi * min(self.radius**2, float(np.sum(self.radii**2)))

    def depth(self, points: Floats) -> Floats:
        """About how far `points` (M, 2) lie inside. It is negative outside."""
        in_discs = (self.radii - cdist(points, self.centres)).max(axis=1)
        return np.asarray(np.minimum(in_discs, self.radius - np.linalg.norm(points, axis=1)))

    def patches(self, step: float) -> Iterator[tuple["Area", Floats]]:
        """Each connected part, with points (m, n, 2) `step` apart that cover it with a margin."""
        touching = cdist(self.centres, self.centres) < self.radii[:, None] + self.radii + 4 * step
        count, labels = connected_components(touching)
        for label in range(count):
            centres, radii = self.centres[labels == label], self.radii[labels == label]
            low = np.floor((centres - radii[:, None]).min(axis=0) / step) - 1
            high = np.ceil((centres + radii[:, None]).max(axis=0) / step) + 1
            lines = (step * np.arange(low[axis], high[axis] + 1) for axis in range(2))
            yield Area(self.radius, centres, radii), np.stack(np.meshgrid(*lines), axis=-1)

    def points(self, step: float) -> Floats:
        """The points (M, 2) of a lattice of this `step` that lie inside."""
        lattices = ((part, lattice.reshape(-1, 2)) for part, lattice in self.patches(step))
        return np.concatenate([points[part.depth(points) >= 0] for part, points in lattices])
