"""Where ions can be: the points at which the solver watches its error.

They are found from the RF field alone, so that one solution serves every program. Newton's method
finds the nulls from points around the RF electrodes. Each null is then followed, in steps as long
as the distance to the metal, along its line and through any junction, as far as DC electrodes
are near enough to hold an ion.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from trapctl.arrays import Bools, Floats, Ints
from trapctl.trap import jets
from trapctl.trap.null import WEAK
from trapctl.trap.solids.field import ROUGH, clearances, potential_jets
from trapctl.trap.solids.panels import Panels, extent

_STARTS = 240
_MOST_STEPS = 30
_MOST_SITES = 1000
# A trap's RF curvature per volt, times the square of its distance from the metal, is 0.1 to 2.
# Below this it is no trap, but a place far away or inside the metal, where all fields are small.
_WEAKEST_TRAP = 0.02
# Nulls count beside the best one if they are at least this share as strong and as far from metal.
_COMPARABLE = 0.3
# The RF field on the way through a junction is about that at 0.2 heights from a null.
_PASSABLE = 0.3
_SIDEWAYS = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 0, 1], [0, 0, -1]])


@dataclass(frozen=True, eq=False)
class Sites:
    """Points (S, 3) at which the error is watched, the nearest to the y axis first."""

    points: Floats
    clearances: Floats
    """(S,): their distances from the metal."""
    are_nulls: bool
    """If the RF has no null, the points lie all around its electrodes."""


@dataclass(frozen=True)
class _Probe:
    """The RF per volt at some points (N, 3)."""

    points: Floats
    clearances: Floats
    fields: Floats
    hessians: Floats

    @property
    def strengths(self) -> Floats:
        """The largest curvature (N,), times the square of the distance from the metal."""
        return np.asarray(np.linalg.norm(self.hessians, 2, axis=(1, 2)) * self.clearances**2)

    def is_null(self, within: float) -> Bools:
        """Whether the field is as weak as at `within` clearances from a null."""
        fields = np.linalg.norm(self.fields, axis=1) * self.clearances
        return np.asarray(fields < within * self.strengths)

    def __getitem__(self, chosen: Bools | Ints | slice) -> "_Probe":
        return _Probe(*(values[chosen] for values in vars(self).values()))


def find_ion_sites(
    drawn: Panels,
    volts: Floats,
    panels: Panels,
    charges: Floats,
    heights: tuple[float, float] | None,
    places: Sequence[tuple[float, float]],
) -> Sites:
    """Points along the RF nulls of a trap, about as far apart as they are from the metal.

    Args:
        drawn: Panels that cover the conductors.
        volts: (C, K): the voltage of each conductor, with the RF and then each DC electrode at 1 V.
        panels: The panels of a rough solution.
        charges: (P, 3, 1): their charges with the RF at 1 V.
        heights: The range of y in which the ions are, if the user gave one.
        places: Points (x, z) near which the user wants ions too.
    """

    def probe(points: Floats) -> _Probe:
        jet = potential_jets(panels, charges.reshape(-1, 1), points, 2, ROUGH)[:, 0]
        return _Probe(points, clearances(drawn, points), jets.tensor(jet, 1), jets.tensor(jet, 2))

    rf_panels = drawn[volts[drawn["conductor"], 0] != 0]
    feet = np.array([(0.0, 0.0), *places])
    around = _points_around(rf_panels, feet)
    nulls = _trapping(probe(_descended(probe, around)), rf_panels, heights)
    if not len(nulls.points):
        outside = probe(around[clearances(drawn, around) > extent(rf_panels) / 1000])
        outside = outside[outside.strengths >= min(_WEAKEST_TRAP, outside.strengths.max() / 2)]
        clear = outside.clearances >= min(extent(rf_panels) / 8, outside.clearances.max() / 2)
        return Sites(outside.points[clear], outside.clearances[clear], are_nulls=False)

    dc = [drawn[drawn["conductor"] == c] for c in np.flatnonzero(volts[:, 1:].any(axis=1))]
    points = _followed(probe, nulls, _within_reach(dc, nulls, feet))
    found = probe(points[np.argsort(np.linalg.norm(points[:, ::2], axis=1), kind="stable")])
    found = found[_within_reach(dc, found, feet)(found)]
    return Sites(found.points, found.clearances, are_nulls=True)


def _trapping(nulls: _Probe, rf_panels: Panels, heights: tuple[float, float] | None) -> _Probe:
    """Pick the `nulls` that are meant for ions, with the nearest to the y axis first."""
    nulls = nulls[nulls.strengths > _WEAKEST_TRAP]
    if heights is not None:
        nulls = nulls[(heights[0] <= nulls.points[:, 1]) & (nulls.points[:, 1] <= heights[1])]
    # A chip with no ground plane has a mirror image of its trap underneath.
    above = nulls.points[:, 1] > rf_panels["box"][:, 0, 1].min() - nulls.clearances / 2
    nulls = nulls[above] if above.any() else nulls
    if not len(nulls.points):
        return nulls
    nulls = nulls[nulls.strengths >= _COMPARABLE * nulls.strengths.max()]

    # The main null is the one that looks largest from the y axis. Others lie in gaps and slots.
    aside = np.linalg.norm(nulls.points[:, ::2], axis=1)
    main = np.argmax(nulls.clearances**2 / (aside + 5 * nulls.clearances))
    clearance, level = nulls.clearances[main], nulls.points[main, 1]
    alike = (nulls.clearances >= _COMPARABLE * clearance) & (
        np.abs(nulls.points[:, 1] - level) < clearance / 2
    )
    return nulls[alike][np.argsort(aside[alike], kind="stable")]


def _within_reach(dc: Sequence[Panels], known: _Probe, feet: Floats) -> Callable[[_Probe], Bools]:
    """A test of whether the `dc` electrodes are near enough to some nulls to hold an ion there.

    That is so where two are within a few times the ion's height, or where three are not much
    farther than at the best of the `known` nulls. The nulls nearest to the `feet` (F, 2),
    which are points (x, z), always count.
    """

    def ranked(at: _Probe) -> Floats:
        """The distances (3, N) of the three nearest electrodes."""
        distances = np.sort([clearances(own, at.points) for own in dc], axis=0)
        return distances[np.minimum(np.arange(3), len(dc) - 1)]

    best = ranked(known)[2].min() if dc else 0.0
    nearest_aside = cdist(feet, known.points[:, ::2]).min(axis=1, keepdims=True)

    def test(at: _Probe) -> Bools:
        reached = (cdist(feet, at.points[:, ::2]) < nearest_aside + 2.5 * at.clearances).any(axis=0)
        if dc:
            _, second, third = ranked(at)
            reached |= (second < 4 * at.clearances) | (third < 2 * (best + at.clearances))
        return np.asarray(reached)

    return test


def _points_around(panels: Panels, feet: Floats) -> Floats:
    """Points at all distances from the `panels`, and above their middle and the `feet` (F, 2)."""
    corners = panels["corners"].reshape(-1, 3)
    size, count = extent(panels), _STARTS
    random = np.random.default_rng(0)
    weights = np.sqrt(panels["area"])
    chosen = panels[random.choice(len(panels), count, p=weights / weights.sum())]
    distances = np.geomspace(size / 1000, size / 3, count) * random.choice([-1, 1], count)
    around = chosen["centroid"] + distances[:, None] * chosen["normal"]
    rises = np.append(0, np.geomspace(size / 2000, size / 3, 20))
    middle = (corners.min(axis=0) + corners.max(axis=0)) / 2
    bases = (*np.insert(feet, 1, middle[1], axis=1), middle)
    upright = [base + np.outer(rises, [0, 1, 0]) for base in bases]
    return np.concatenate([*upright, around])


def _descended(probe: Callable[[Floats], _Probe], points: Floats) -> Floats:
    """The nulls that Newton's method reaches from `points`."""
    found = [np.empty((0, 3))]
    for _ in range(_MOST_STEPS):
        at = probe(points)
        # Searches that run into metal or fade into the distance are given up.
        at = at[np.isfinite(at.hessians.sum(axis=(1, 2)))]
        at = at[at.strengths > _WEAKEST_TRAP / 4]
        steps = -(np.linalg.pinv(at.hessians, rtol=WEAK) @ at.fields[..., None])[..., 0]
        lengths = np.linalg.norm(steps, axis=1) / at.clearances
        found.append(at.points[(lengths < 1e-3) & at.is_null(0.05)])
        going = (lengths >= 1e-3) & (lengths < 2)
        points = (at.points + steps / np.maximum(1, 2.5 * lengths)[:, None])[going]
        if not len(points):
            break
    return np.concatenate(found)


def _followed(
    probe: Callable[[Floats], _Probe], starts: _Probe, wanted: Callable[[_Probe], Bools]
) -> Floats:
    """The `wanted` points (S, 3) along each channel of weak RF field from the `starts`."""
    sites = np.empty((0, 3))

    def are_new(at: _Probe) -> Bools:
        nonlocal sites
        new = np.zeros(len(at.points), bool)
        for k, (point, clearance) in enumerate(zip(at.points, at.clearances, strict=True)):
            if not (np.linalg.norm(sites - point, axis=1) < 0.6 * clearance).any():
                new[k] = True
                sites = np.vstack([sites, point])
        return new

    starts = starts[wanted(starts)]
    for k in range(len(starts.points)):
        front = start = starts[k : k + 1]
        while len(sites) < _MOST_SITES and len((front := front[are_new(front)]).points):
            along = np.linalg.svd(front.hessians)[2][:, 2:]
            sideways = np.broadcast_to(_SIDEWAYS, (len(along), 4, 3))
            ways = np.concatenate([along, -along, sideways], axis=1)
            points = (front.points[:, None] + front.clearances[:, None, None] * ways).reshape(-1, 3)
            ways = ways.reshape(-1, 3)
            for reach in (2 * _PASSABLE, _PASSABLE):
                at = probe(points)
                hopeful = at.is_null(reach)
                at, ways = at[hopeful], ways[hopeful]
                across = at.hessians @ (np.eye(3) - ways[:, :, None] * ways[:, None])
                points = (
                    at.points - (np.linalg.pinv(across, rtol=0.1) @ at.fields[..., None])[..., 0]
                )
            front = probe(points)
            usable = front.is_null(_PASSABLE) & wanted(front)
            usable &= front.strengths > _COMPARABLE * start.strengths
            usable &= front.clearances > _COMPARABLE * start.clearances
            # At the end of a thin chip, the channel curls round the edge and leads underneath.
            usable &= np.abs(front.points[:, 1] - start.points[0, 1]) < front.clearances / 2
            front = front[usable]
    return sites
