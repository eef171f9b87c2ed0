"""The kinds of `[trap]` table that give a chip's geometry: polygons, or a GDSII file."""

import re
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from trapctl.arrays import Floats
from trapctl.errors import located
from trapctl.files.spec import Count, DataFile, NonNegative, Positive, Real, Spec, listed
from trapctl.trap.polygons import Polygons
from trapctl.trap.reading import ChipReading
from trapctl.trap.solids.electrodes import SolvedElectrodes
from trapctl.trap.sources import outlines
from trapctl.trap.sources.layout import Layout, layout_of
from trapctl.trap.sources.names import called_rf, chosen, listing, rf_among
from trapctl.trap.sources.narrow import widest_gap
from trapctl.units import UM

if TYPE_CHECKING:
    from trapctl.trap.solids.faces import Conductor
    from trapctl.trap.solids.stacks import MetalPiece, Stack
    from trapctl.trap.sources.artwork import Artwork


def _as_names(value: object) -> object:
    names = listed(value)
    return [str(n) if type(n) is int else n for n in names] if isinstance(names, list) else names


Names = Annotated[tuple[str, ...], BeforeValidator(_as_names)]
"""One name or a list of them. A number stands for the shape of that number."""


def _some_weight(weights: dict[str, float]) -> dict[str, float]:
    if not any(weights.values()):
        raise ValueError("at least one RF electrode needs a weight other than 0")
    return weights


RfElectrodes = Annotated[
    Annotated[Names, Tag("Names")]
    | Annotated[dict[str, Real], AfterValidator(_some_weight), Tag("Weights")],
    Discriminator(lambda given: "Weights" if isinstance(given, Mapping) else "Names"),
]
"""Names, or each name with its share of the RF voltage: −1 is in antiphase."""


def _as_layer(value: object) -> object:
    if isinstance(value, str) and value.strip().isdecimal():
        return int(value)
    if type(value) is int and value >= 0:
        return value
    if isinstance(value, str) and re.fullmatch("[0-9]+/[0-9]+", value.strip()):
        return value.strip()
    raise ValueError('expected a layer such as 4, or with its datatype, such as "4/1"')


Layers = Annotated[
    tuple[Annotated[int | str, BeforeValidator(_as_layer)], ...], BeforeValidator(listed)
]
Coordinate = Annotated[Real, Field(ge=-1e6, le=1e6)]
Pair = tuple[Coordinate, Coordinate]
Outline = Annotated[tuple[Pair, ...], Field(min_length=3)]


def _in_order(heights: tuple[float, float]) -> tuple[float, float]:
    if heights[0] > heights[1]:
        raise ValueError("give [bottom, top], the lower first")
    return heights


Heights = Annotated[Pair, AfterValidator(_in_order)]
"""The bottom and the top of some metal. If they are equal, it is a sheet."""


class Drawing(Spec):
    """The keys of every trap that is given by its geometry."""

    rf: RfElectrodes = ()
    """The names of the RF electrodes, or a table of each one's share of the amplitude. By default
    they are those whose names start with RF."""
    heights_um: Pair | None = None
    """The lowest and the highest y at which to look for RF nulls. It chooses among several nulls
    above one site."""
    tolerance: Annotated[Real, Field(ge=1e-4, le=0.1)] | None = None
    """For solids, the relative error to which the fields and curvatures at the ions are solved. By
    default it is 0.003, or 0.0005 while that takes under 2000 panels."""
    ions_near_um: tuple[Pair, ...] = ()
    """For solids, further points [x, z] at which the tolerance must hold."""
    memory_gb: Positive = 8.0
    """For solids, the most memory that solving may take. If the tolerance needs more, the refusal
    says what was reached."""

    @model_validator(mode="after")
    def _heights_are_a_range(self) -> Self:
        if self.heights_um is not None and self.heights_um[0] >= self.heights_um[1]:
            raise ValueError("heights_um must be [lowest, highest]")
        return self

    def _solved(
        self,
        parts: Mapping[str, "Conductor"],
        notes: Sequence[str] = (),
        grounded: Collection[str] = (),
    ) -> SolvedElectrodes:
        from trapctl.trap.solids.refinement import Goal  # Numba is slow to import
        from trapctl.trap.solids.source import solved_electrodes

        heights = self.heights_um and _in_metres(self.heights_um)
        places = tuple(map(_in_metres, self.ions_near_um))
        goal = Goal(self.tolerance, heights, places, self.memory_gb * 1e9)
        return solved_electrodes(parts, self.rf, goal, notes, grounded)


def _in_metres(pair: tuple[float, float]) -> tuple[float, float]:
    return pair[0] * UM, pair[1] * UM


class Chip(Drawing):
    """A trap drawn from above. Unless its metal has heights, the rest of its plane is ground."""

    cover_um: Positive | None = None
    """The height of a grounded plane above the chip."""
    split_gaps_um: NonNegative | None = None
    """The widest gap that the electrodes on either side share. By default it is half the ions'
    height, and 0 grounds all gaps."""

    @model_validator(mode="after")
    def _keys_suit_the_chip(self) -> Self:
        if self.is_solid and self.split_gaps_um is not None:
            raise ValueError("with y_um the gaps are solved as drawn. Remove split_gaps_um")
        if self.heights_um is not None:
            low, high = self.heights_um
            if (low <= 0 and not self.is_solid) or high > (self.cover_um or high):
                raise ValueError(
                    "heights_um must be [lowest, highest], above the chip and below any cover"
                )
        return self

    @property
    @abstractmethod
    def is_solid(self) -> bool:
        """Whether the metal has heights, so that the chip is solved in three dimensions."""

    @abstractmethod
    def _solids(self) -> tuple[Sequence["MetalPiece"], Collection[str]]:
        """The pieces of metal in (x, z), and the names of those that are ground for lack of a
        label.
        """

    @abstractmethod
    def layout(self) -> Layout:
        """The chip as drawn, in (x, z)."""

    def electrodes(self, positions: Floats) -> Polygons | SolvedElectrodes:
        if self.is_solid:
            from trapctl.trap.solids.stacks import conductors_from

            pieces, grounded = self._solids()
            cover = None if self.cover_um is None else self.cover_um * UM
            return self._solved(conductors_from(pieces, cover), grounded=grounded)
        layout, gap_limit, gap_width = self._sharing_gaps(self.layout())
        rf = rf_among(layout.regions, self.rf)
        reading = ChipReading(
            rf, layout.ground(rf), layout.layers, layout.joined, gap_limit, gap_width
        )
        return replace(self._polygons(layout), reading=reading)

    def _polygons(self, layout: Layout) -> Polygons:
        chip = layout.polygons(self.rf, None if self.cover_um is None else self.cover_um * UM)
        if self.heights_um is None:
            return chip
        return replace(chip, null_heights=_in_metres(self.heights_um))

    def _sharing_gaps(self, layout: Layout) -> tuple[Layout, float, float | None]:
        """Share each gap of `layout` between the electrodes on either side.

        Return the new layout, the widest space that counts as a gap, and the gaps' usual width.
        """
        from trapctl.trap.sources.gaps import share_gaps  # Shapely is slow to import

        if self.split_gaps_um is None:
            widest = widest_gap(self._polygons(layout), layout.regions.values())
        else:
            widest = self.split_gaps_um * UM
        if not widest:
            return layout, widest, None
        shared = share_gaps(list(layout.regions.values()), widest)
        regions = dict(zip(layout.regions, shared.regions, strict=True))
        return replace(layout, regions=regions), widest, shared.usual_width


class DrawnShape(Spec):
    """A rectangle or a polygon. Shapes of one name make one electrode."""

    name: str = Field(min_length=1)
    """The electrode to which the shape belongs. GND and GROUND are grounded."""
    x_um: Pair | None = None
    """The two edges of a rectangle along x."""
    z_um: Pair | None = None
    """The two edges of a rectangle along z."""
    polygon_um: Outline | None = None
    """In place of a rectangle, the vertices [x, z] of a polygon, in either winding."""
    holes_um: tuple[Outline, ...] = ()
    """Polygons that are cut out of the shape."""
    y_um: Heights | None = None
    """The bottom and the top of the metal. With them the shape is a solid, and the chip is solved
    in three dimensions."""

    @model_validator(mode="after")
    def _has_an_area(self) -> Self:
        given = [key is not None for key in (self.x_um, self.z_um, self.polygon_um)]
        if given not in ([True, True, False], [False, False, True]):
            raise ValueError("give either x_um and z_um, for a rectangle, or polygon_um")
        if any(map(outlines.crosses_itself, self._outlines())):
            raise ValueError("an outline crosses itself. List its vertices in order around it")
        if not self.region():
            raise ValueError("the shape has no area")
        return self

    def region(self) -> list[Floats]:
        outline, *holes = self._outlines()
        return outlines.combine([outline], "not", holes)

    def _outlines(self) -> list[Floats]:
        outer = outlines.rectangle(*self.x_um, *self.z_um) if self.x_um and self.z_um else None
        drawn = (self.polygon_um if outer is None else outer, *self.holes_um)
        return [np.array(outline) * UM for outline in drawn]


class PolygonTrap(Chip):
    """Electrodes written out in the setup."""

    kind: Literal["polygons"] = "polygons"
    shapes: tuple[DrawnShape, ...] = Field(alias="electrode", min_length=1)
    """The shapes of which the electrodes are made."""

    @model_validator(mode="after")
    def _all_or_none_are_solid(self) -> Self:
        flat = [shape.name for shape in self.shapes if shape.y_um is None]
        if flat and self.is_solid:
            raise ValueError(
                f"some electrodes have y_um, but not {listing(dict.fromkeys(flat))}. Give each its "
                "[bottom, top], or [0, 0] for a thin sheet"
            )
        return self

    @property
    def is_solid(self) -> bool:
        return any(shape.y_um for shape in self.shapes)

    def _solids(self) -> tuple[Sequence["MetalPiece"], Collection[str]]:
        from trapctl.trap.solids.stacks import MetalPiece

        return [
            MetalPiece(x.name, x.region(), _in_metres(x.y_um)) for x in self.shapes if x.y_um
        ], ()

    def layout(self) -> Layout:
        return layout_of((shape.name, shape.region()) for shape in self.shapes)


class GdsTrap(Chip):
    """Electrodes from a GDSII file."""

    kind: Literal["gds"] = "gds"
    file: DataFile
    """The GDSII file."""
    cell: str | None = None
    """The top cell, if the file has several."""
    layer: Layers = ()
    """The layers of the electrodes, as in [3, 4], or "3/1" for one datatype. By default every layer
    is judged by its shapes and labels."""
    label_layer: Annotated[tuple[Count, ...], BeforeValidator(listed)] | None = None
    """The layers whose labels name the electrodes. By default all labels count."""
    gap_layer: Layers = ()
    """Shapes on these layers are cut out of the electrodes."""
    names: dict[str, Annotated[Names, Field(min_length=1)]] = Field(default_factory=dict)
    """New names, each for one shape or for several that are wired together, as in { RF = [2, 3, 5],
    centre = 1 }."""
    touching: Literal["joined", "apart"] | None = None
    """Whether shapes that share an edge are one electrode. By default that is judged from the
    drawing."""
    axis: Literal["x", "y"] | None = None
    """The file's axis that runs along the chain. By default it is the one that the RF edges follow,
    or else "y"."""
    origin_um: Pair = (0.0, 0.0)
    """The point of the file that becomes the origin."""
    y_um: dict[Annotated[str, BeforeValidator(lambda key: str(_as_layer(key)))], Heights] = Field(
        default_factory=dict
    )
    """The bottom and the top of each layer of metal. With them, the chip is a solid."""

    @model_validator(mode="after")
    def _layers_are_chosen_once(self) -> Self:
        if self.y_um and self.layer and set(map(str, self.layer)) != set(self.y_um):
            raise ValueError("y_um already lists the layers of metal. Remove layer")
        if self.y_um and self.touching == "apart":
            raise ValueError('solids that touch are one conductor. Remove touching = "apart"')
        return self

    @property
    def is_solid(self) -> bool:
        return bool(self.y_um)

    def layout(self) -> Layout:
        with located(self.file):
            if self.is_solid:
                drawn = self._stack().from_above()
            else:
                pieces = self._pieces(self._artwork()).renamed(self.names)
                drawn = self._conductors(pieces, self._rf_in(pieces))
            return drawn.moved(np.array(self.origin_um) * UM, swap=self._runs_along_x(drawn))

    def _solids(self) -> tuple[Sequence["MetalPiece"], Collection[str]]:
        stack = self._stack()
        origin = np.array(self.origin_um) * UM
        order = [1, 0] if self._runs_along_x(stack.from_above()) else [0, 1]
        return [
            replace(piece, region=[(polygon - origin)[:, order] for polygon in piece.region])
            for piece in stack.pieces
        ], stack.unlabelled_ground

    def _stack(self) -> "Stack":
        from trapctl.trap.solids.stacks import stack_of

        heights = {layer: _in_metres(pair) for layer, pair in self.y_um.items()}
        return stack_of(self._artwork(), heights, self.gap_layer, self.names, self.rf)

    def _artwork(self) -> "Artwork":
        from trapctl.trap.sources.gds import read_gds  # slow to import, and seldom needed

        return read_gds(self.file, cell=self.cell, label_layers=self.label_layer)

    def _rf_in(self, drawn: Layout) -> list[str]:
        return chosen(self.rf, drawn.regions) or called_rf(drawn.regions)

    def _runs_along_x(self, drawn: Layout) -> bool:
        return self.axis == "x" if self.axis else drawn.runs_along_first_axis(self._rf_in(drawn))

    def electrodes(self, positions: Floats) -> Polygons | SolvedElectrodes:
        with located(self.file):
            return super().electrodes(positions)

    def _pieces(self, artwork: "Artwork") -> Layout:
        from trapctl.trap.sources.layers import metal_of

        return metal_of(artwork, self.layer, self.gap_layer, list(self.rf))

    def _conductors(self, pieces: Layout, rf: list[str]) -> Layout:
        from trapctl.trap.sources.conductors import conductors_of

        return conductors_of(pieces, rf, self.touching)
