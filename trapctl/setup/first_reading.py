"""Chips as they are read for the calibration tables of versions 1 and 2.

A table holds the differences between a real trap and the model that it was fitted against, so it
gives the right voltages only on top of that same model. In the model of those tables gaps are
ground unless `split_gaps_um` is set, shapes that touch are separate electrodes, a layout has a
single layer, and a solver's files are taken as they come.
Any change to this file would change the voltages that those tables give.
"""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from trapctl.setup.chips import Chip, GdsTrap, PolygonTrap
from trapctl.setup.traps import AnyTrap, SimulatedTrap
from trapctl.trap.sources import outlines
from trapctl.trap.sources.layout import Layout
from trapctl.trap.sources.outlines import TOUCH
from trapctl.trap.sources.sampled import SampledElectrodes
from trapctl.units import NM, UM

if TYPE_CHECKING:
    from trapctl.trap.sources.artwork import Artwork

_EXACT_GAPS = 8
_GROWTH_STEPS = 8


def first_reading(trap: AnyTrap) -> AnyTrap:
    """Copy `trap` into a class that reads its chip as it was read for tables of version 1 or 2."""
    first = _FIRST_READINGS.get(type(trap))
    return trap if first is None else first.model_construct(trap.model_fields_set, **dict(trap))


class _FirstChip(Chip):
    def _sharing_gaps(self, layout: Layout) -> tuple[Layout, float, float | None]:
        widest = (self.split_gaps_um or 0) * UM
        return _with_split_gaps(layout, widest) if widest else layout, widest, None


class _FirstPolygonTrap(_FirstChip, PolygonTrap):
    pass


class _FirstGdsTrap(_FirstChip, GdsTrap):
    def _pieces(self, artwork: "Artwork") -> Layout:
        """The shapes of the layer on which labels name the most, or else of the lowest."""
        from trapctl.trap.sources.labels import labelled_shapes

        def on(*numbers: int | str) -> list[int]:
            return [
                place
                for number in numbers
                for place, layer in enumerate(artwork.layers)
                if layer.number == number
            ]

        def labelled(number: int) -> int:
            return labelled_shapes([artwork.shapes[place] for place in on(number)], artwork.labels)

        candidates = sorted({layer.number for layer in artwork.layers} - set(self.gap_layer))
        layers = self.layer or [max(candidates, key=labelled)]
        layout = artwork.layout(on(*layers), on(*self.gap_layer))
        return replace(layout, layers=dict.fromkeys(map(str, layers), "electrodes"))

    def _conductors(self, pieces: Layout, rf: list[str]) -> Layout:
        """Keep touching pieces apart. If any piece has a label, ground those that have none."""
        if not pieces.labelled:
            return pieces
        ground = pieces.unnamed - set(rf)
        return replace(pieces, grounded=ground)


class _FirstSimulatedTrap(SimulatedTrap):
    def _checked(self, electrodes: SampledElectrodes) -> SampledElectrodes:
        return electrodes


_FIRST_READINGS: dict[type, type[PolygonTrap | GdsTrap | SimulatedTrap]] = {
    PolygonTrap: _FirstPolygonTrap,
    GdsTrap: _FirstGdsTrap,
    SimulatedTrap: _FirstSimulatedTrap,
}


def _with_split_gaps(layout: Layout, widest: float) -> Layout:
    """Give each half of every gap up to `widest` to the region beside it.

    All regions grow together, a step at a time, into what is left of the gaps. A step ends at
    the middle of each of the eight most common gap widths, so those gaps are split exactly.
    Any other is split to within 1/16 of `widest`.
    """
    regions = list(layout.regions.values())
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
    return replace(layout, regions=dict(zip(layout.regions, grown, strict=True)))
