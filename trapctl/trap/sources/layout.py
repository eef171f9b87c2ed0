"""A chip as it is drawn: named regions, which become electrodes once the RF is known."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.trap.polygons import Polygons
from trapctl.trap.sources import outlines
from trapctl.trap.sources.names import RfChoice, chosen, rf_among
from trapctl.trap.sources.outlines import TOUCH, Region
from trapctl.units import NM, UM

_GROUND_NAMES = ("GND", "GROUND")
_EXACT_GAPS = 8
_GROWTH_STEPS = 8
# Outlines whose directions differ by less than this share belong to no one axis.
_AXIS_MARGIN = 1.05


@dataclass(frozen=True, eq=False)
class Layout:
    """Regions by name. Those in `unnamed` bear a number only, and count as ground."""

    regions: Mapping[str, Region]
    unnamed: frozenset[str] = frozenset()

    def renamed(self, groups: Mapping[str, Sequence[str]]) -> "Layout":
        """Join each group of regions under a new name."""
        taken = {new: chosen(old, self.regions) for new, old in groups.items()}
        uses = Counter(name for names in taken.values() for name in names)
        for name in (name for name, count in uses.items() if count > 1):
            raise InputError(f"the shape {name} is given two names. Remove one.")
        regions = {name: region for name, region in self.regions.items() if name not in uses}
        for new, names in taken.items():
            joined = [polygon for name in names for polygon in self.regions[name]]
            regions[new] = [*regions.get(new, ()), *joined]
        return Layout(regions, self.unnamed - set(uses) - set(taken))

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

    def with_split_gaps(self, widest: float) -> "Layout":
        """Give each half of every gap up to `widest` to the region beside it.

        All regions grow together, a step at a time, into what is left of the gaps. A step ends at
        the middle of each of the eight most common gap widths, so those gaps are split exactly.
        Any other is split to within 1/16 of `widest`.
        """
        regions = list(self.regions.values())
        pieces = [[polygon] for region in regions for polygon in region]
        widths = Counter(
            round(outlines.separation(pieces[first], pieces[second]) / NM)
            for first, second in outlines.neighbours(pieces, widest)
        )
        common = [w * NM for w, _ in widths.most_common() if TOUCH < w * NM <= widest]
        steps = np.union1d(common[:_EXACT_GAPS], np.linspace(0, widest, _GROWTH_STEPS + 1)[1:]) / 2

        reach = widest / 2 + TOUCH
        metal = [polygon for region in regions for polygon in region]
        closed = outlines.grown(outlines.grown(metal, reach), -reach)
        beside: list[list[int]] = [[] for _ in regions]
        for first, second in outlines.neighbours(regions, widest):
            beside[first].append(second)
            beside[second].append(first)
        grown = list(regions)
        for distance in steps:
            for place, region in enumerate(regions):
                others = [polygon for other in beside[place] for polygon in grown[other]]
                wanted = outlines.combine(outlines.grown(region, distance), "and", closed)
                grown[place] = outlines.combine(wanted, "not", others)
        return replace(self, regions=dict(zip(self.regions, grown, strict=True)))

    def polygons(self, rf: RfChoice, cover: float | None) -> Polygons:
        """The trap in which the regions `rf` carry the RF, under a plane at the height `cover`."""
        driven = rf_among(self.regions, rf)
        left_out = self.unnamed | set(driven)
        dc = {
            name: region
            for name, region in self.regions.items()
            if name not in left_out and name.upper() not in _GROUND_NAMES
        }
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
