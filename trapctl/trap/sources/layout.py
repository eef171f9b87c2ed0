"""A chip as it is drawn: named regions, which become electrodes once the RF is known."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.trap.polygons import Polygons
from trapctl.trap.sources import outlines
from trapctl.trap.sources.names import GROUND_NAMES, RfChoice, chosen, rf_among
from trapctl.trap.sources.outlines import TOUCH, Region
from trapctl.units import UM

_AXIS_MARGIN = 1.05
"""Edges run along the first axis only if their length along it is this many times that across."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Regions by name, and how a file's shapes became them."""

    regions: Mapping[str, Region]
    unnamed: frozenset[str] = frozenset()
    """The regions that bear only a number."""
    labelled: frozenset[str] = frozenset()
    """The regions that bear the text of a label."""
    grounded: frozenset[str] = frozenset()
    """The regions that are ground for want of a label."""
    layers: Mapping[str, str] = field(default_factory=dict)
    """What each layer of the file was taken to be."""
    joined: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For each region, the numbered pieces that touch it and have become part of it."""

    def renamed(self, groups: Mapping[str, Sequence[str]]) -> "Layout":
        """Join each group of regions under a new name."""
        taken = {new: chosen(old, self.regions) for new, old in groups.items()}
        uses = Counter(name for names in taken.values() for name in names)
        if twice := [name for name, count in uses.items() if count > 1]:
            raise InputError(f"the shape {twice[0]} is given two names. Remove one.")
        regions = {name: region for name, region in self.regions.items() if name not in uses}
        for new, names in taken.items():
            joined = [polygon for name in names for polygon in self.regions[name]]
            regions[new] = [*regions.get(new, ()), *joined]
        labelled = {new for new, names in taken.items() if self.labelled.intersection(names)}
        return replace(
            self,
            regions=regions,
            unnamed=self.unnamed - set(uses) - set(taken),
            labelled=self.labelled - set(uses) | labelled,
        )

    def moved(self, origin: Floats, *, swap: bool) -> "Layout":
        """Count from `origin` (2,), and then exchange the two coordinates if `swap`."""
        regions = {
            name: [(polygon - origin)[:, :: -1 if swap else 1] for polygon in region]
            for name, region in self.regions.items()
        }
        return replace(self, regions=regions)

    def runs_along_first_axis(self, names: Iterable[str]) -> bool:
        """Whether the edges of these regions run mostly along the first coordinate."""
        polygons = [polygon for name in names for polygon in self.regions[name]]
        run = np.zeros(2)
        for polygon in polygons:
            edges = set(map(tuple, np.hstack([polygon, np.roll(polygon, -1, axis=0)]).tolist()))
            # The cut to a hole is walked both ways, and is no edge of the metal.
            for edge in (edge for edge in edges if edge[2:] + edge[:2] not in edges):
                run += np.abs(np.subtract(edge[2:], edge[:2]))
        return bool(run[0] > _AXIS_MARGIN * run[1])

    def ground(self, rf: Collection[str]) -> list[str]:
        """The regions that are grounded, when those in `rf` carry the RF."""
        return [
            name
            for name in self.regions
            if name not in rf and (name in self.grounded or name.upper() in GROUND_NAMES)
        ]

    def polygons(self, rf: RfChoice, cover: float | None) -> Polygons:
        """The trap in which the regions `rf` carry the RF, under a plane at the height `cover`."""
        driven = rf_among(self.regions, rf)
        left_out = {*self.ground(driven), *driven}
        dc = {name: region for name, region in self.regions.items() if name not in left_out}
        shapes = [polygon for name in driven for polygon in self.regions[name]]
        weights = [weight for name, weight in driven.items() for _ in self.regions[name]]
        return Polygons(dc, shapes, cover, weights)


def layout_of(drawn: Iterable[tuple[str, Region]]) -> Layout:
    """Join what is drawn under one name. Regions of different names must not overlap."""
    joined: dict[str, list[Floats]] = {}
    for name, region in drawn:
        joined[name] = outlines.combine(joined.get(name, ()), "or", region)
    names, regions = list(joined), list(joined.values())
    for first, second in outlines.neighbours(regions, -TOUCH):
        if outlines.overlap(regions[first], regions[second]):
            shared = outlines.combine(regions[first], "and", regions[second])
            x, z = outlines.bounds(shared).mean(axis=0) / UM
            raise InputError(
                f"the electrodes {names[first]} and {names[second]} overlap near x = {x:.4g} µm, "
                f"z = {z:.4g} µm. Move one, or cut a hole for it with holes_um."
            )
    return Layout(joined)
