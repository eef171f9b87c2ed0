"""Chips whose electrodes are outlines with a range of heights, on one layer or on several."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.cluster.hierarchy import DisjointSet

from trapctl.errors import InputError
from trapctl.trap.solids.faces import Conductor, Prism, touching
from trapctl.trap.sources import outlines
from trapctl.trap.sources.artwork import Artwork, GdsLayer
from trapctl.trap.sources.geometry import as_geometry
from trapctl.trap.sources.layout import Layout
from trapctl.trap.sources.names import GROUND_NAMES, RfChoice, chosen, names_dc, numbered
from trapctl.trap.sources.outlines import TOUCH, Region

# A cover reaches this many times its height beyond the chip, so that its rim does not matter.
_COVER_MARGIN = 10


@dataclass(frozen=True, eq=False)
class MetalPiece:
    """An outline in the chip's plane, filled with metal between two heights."""

    name: str
    region: Region
    heights: tuple[float, float]

    @property
    def prism(self) -> Prism:
        return Prism(as_geometry(self.region), *self.heights)


def conductors_from(pieces: Iterable[MetalPiece], cover: float | None) -> dict[str, Conductor]:
    """The metal under each name, with a grounded sheet at the height `cover` if there is one."""
    prisms: dict[str, list[Prism]] = {}
    for piece in pieces:
        prisms.setdefault(piece.name, []).append(piece.prism)
    if cover is not None:
        bounds = shapely.total_bounds([prism.region for own in prisms.values() for prism in own])
        sheet = shapely.box(*(bounds + _COVER_MARGIN * cover * np.array([-1, -1, 1, 1])))
        prisms.setdefault(GROUND_NAMES[0], []).append(Prism(sheet, cover, cover))
    return {name: Conductor(prisms=own) for name, own in prisms.items()}


@dataclass(frozen=True, eq=False)
class Stack:
    """The metal of a layout with several layers, in the file's own (x, y)."""

    pieces: Sequence[MetalPiece]
    """Each bears the name of its conductor."""
    unlabelled_ground: frozenset[str]
    """The conductors that are ground for want of a label."""

    def from_above(self) -> Layout:
        """Each conductor's outlines, those of the lowest layers first."""
        regions: dict[str, Region] = {}
        for piece in sorted(self.pieces, key=lambda piece: piece.heights[::-1]):
            regions[piece.name] = [*regions.get(piece.name, ()), *piece.region]
        return Layout(regions, grounded=self.unlabelled_ground)


def stack_of(
    artwork: Artwork,
    heights: Mapping[str, tuple[float, float]],
    gap_layers: Sequence[int | str],
    names: Mapping[str, Sequence[str]],
    rf: RfChoice,
) -> Stack:
    """The conductors of a layout. Metal that hangs together, as through a via, is one of them.

    Args:
        artwork: The file's content.
        heights: The bottom and the top of each layer of metal.
        gap_layers: The layers to cut out of the topmost metal.
        names: New names, each for one piece or for several that are wired together.
        rf: The names that the user gave for the RF.
    """
    pieces, labelled = _labelled_pieces(artwork, heights, gap_layers)
    known = dict.fromkeys(piece.name for piece in pieces)
    new_names: dict[str, str] = {}
    for new, olds in names.items():
        for old in chosen(olds, known):
            if new_names.setdefault(old, new) != new:
                raise InputError(f"the shape {old} is given two names. Remove one.")
    pieces = [replace(piece, name=new_names.get(piece.name, piece.name)) for piece in pieces]
    labelled = {new_names.get(name, name) for name in labelled}
    driven = chosen(rf, dict.fromkeys(piece.name for piece in pieces))
    given = {*labelled, *names, *driven}
    pieces = _joined(pieces, given)
    # If the labels name any DC electrode they name them all, and a shape without one is ground.
    numbers = {piece.name for piece in pieces} - given
    return Stack(pieces, frozenset(numbers if names_dc(labelled, driven) else ()))


def _labelled_pieces(
    artwork: Artwork, heights: Mapping[str, tuple[float, float]], gap_layers: Sequence[int | str]
) -> tuple[list[MetalPiece], set[str]]:
    """The pieces of each layer from the top down, and those of their names that are labels.

    A label on a layer of metal names the metal of that layer. Any other names the topmost metal at
    its place. Pieces without a label are numbered on from one layer to the next.
    """
    levels: dict[tuple[float, float], list[GdsLayer]] = {}
    for choice in sorted(heights, key=lambda choice: heights[choice][::-1], reverse=True):
        levels.setdefault(heights[choice], []).extend(artwork.matching(choice))
    metal_numbers = {layer.number for layers in levels.values() for layer in layers}
    gaps = artwork.on(layer for choice in gap_layers for layer in artwork.matching(choice))
    waiting = list(zip(artwork.labels, artwork.label_layers, strict=True))
    pieces: list[MetalPiece] = []
    labelled: set[str] = set()
    count = 0
    for level, layers in levels.items():
        metal = artwork.on(layers)
        shapes = [artwork.shapes[place] for place in metal]
        area = as_geometry(outlines.combine(shapes, "not", [artwork.shapes[k] for k in gaps]))
        elsewhere = metal_numbers - {layer.number for layer in layers}
        is_own = [
            layer not in elsewhere and shapely.dwithin(area, shapely.Point(place), TOUCH)
            for (_, place), layer in waiting
        ]
        own = [label for (label, _), taken in zip(waiting, is_own, strict=True) if taken]
        waiting = [entry for entry, taken in zip(waiting, is_own, strict=True) if not taken]
        layout = replace(artwork, labels=own).layout(metal, gaps)
        for name, region in layout.regions.items():
            number = numbered(count + int(name[1:])) if name in layout.unnamed else None
            pieces.append(MetalPiece(number or name, region, level))
        labelled |= layout.labelled
        count += sum(map(len, layout.regions.values()))
        gaps = []
    return pieces, labelled


def _joined(pieces: Sequence[MetalPiece], given: Collection[str]) -> list[MetalPiece]:
    """Give each numbered piece the name of the metal that it touches.

    Two `given` names stay apart, so that a short between them is refused with its place.
    """
    nets = DisjointSet(piece.name for piece in pieces)
    for i, j in touching([piece.prism for piece in pieces], TOUCH):
        nets.merge(pieces[i].name, pieces[j].name)
    # A net takes the first of its given names, or else the first of its numbers.
    in_order = sorted(pieces, key=lambda piece: piece.name not in given)
    names = {nets[piece.name]: piece.name for piece in reversed(in_order)}
    return [x if x.name in given else replace(x, name=names[nets[x.name]]) for x in pieces]
