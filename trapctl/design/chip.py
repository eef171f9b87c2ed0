"""A designed chip: its RF pattern, its DC electrodes, and the wells that it really makes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w

from trapctl.arrays import Floats
from trapctl.design.pattern import rf_pattern
from trapctl.design.spec import DcTiles, RfSpec
from trapctl.errors import InputError
from trapctl.files.atomic import atomic_path
from trapctl.trap.polygons import Polygons
from trapctl.trap.pseudopotential import Null, find_nulls, starts_above
from trapctl.trap.sources import outlines
from trapctl.trap.sources.gds import write_gds
from trapctl.trap.sources.layout import Layout
from trapctl.trap.sources.outlines import Region
from trapctl.units import UM

RF = "RF"
_ARC_STEP = np.radians(5)
_SETUP_HEADER = """\
# A chip from `trapctl design-rf`. Add [rf], [confinement] and the wiring of your lab.
"""


@dataclass(frozen=True, eq=False)
class Design:
    layout: Layout
    electrodes: Polygons
    wells: tuple[Null, ...]
    """At the sites, in their order."""
    spurious: tuple[Null, ...]
    """Other nulls, in which an ion could be caught."""

    @property
    def kappa(self) -> float:
        """That of the weakest site."""
        return min(well.kappa for well in self.wells)

    def save(self, path: str | Path) -> Path:
        """Write a setup, and beside it the GDSII file that it names. Return the latter's path."""
        path = Path(path)
        drawing = layout_beside(path)
        trap = {"kind": "gds", "file": drawing.name, "axis": "y", "rf": [RF]}
        with atomic_path(path) as scratch:
            text = _SETUP_HEADER + tomli_w.dumps({"trap": trap})
            scratch.write_text(text, encoding="utf-8", newline="\n")
            write_gds(drawing, self.layout)
        return drawing


def layout_beside(setup: Path) -> Path:
    """Where `Design.save` writes the GDSII file of the setup at `setup`."""
    if setup.suffix.lower() != ".toml":
        raise InputError(f"{setup}: end the setup's name in .toml. The .gds goes beside it.")
    return setup.with_suffix(".gds")


def design_chip(spec: RfSpec) -> Design:
    """The strongest RF electrode for the sites. Its wells are found anew from the polygons."""
    rf = rf_pattern(spec)
    tiles = {} if spec.dc is None else _dc_tiles(spec.dc, spec.centre, rf, spec.pixel)
    layout = Layout({RF: rf, **tiles})
    electrodes = layout.polygons([RF], None)
    wells = tuple(Null.at(electrodes, site) for site in spec.positions)
    return Design(layout, electrodes, wells, _spurious(electrodes, spec))


def _spurious(electrodes: Polygons, spec: RfSpec) -> tuple[Null, ...]:
    """Search from a quarter of the lowest height upwards, over the whole pattern."""
    lowest = spec.positions[:, 1].min()
    centre = np.insert(spec.centre, 1, 0)[None]
    starts = [
        starts_above(centre, height[None], spec.radius / height)
        for height in np.geomspace(lowest / 3, spec.radius, 6)
    ]
    return tuple(
        null
        for null in find_nulls(electrodes, np.concatenate(starts))
        if np.linalg.norm(spec.positions - null.position, axis=1).min() > 1e-3 * lowest
        and null.position[1] > lowest / 4
    )


def _dc_tiles(tiles: DcTiles, centre: Floats, rf: Region, pixel: float) -> dict[str, Region]:
    """A1, A2, ... in the innermost ring, B1, ... in the next. Scraps join the ground."""
    cuts = np.radians(tiles.turn_deg) + np.linspace(0, 2 * np.pi, tiles.sectors + 1)
    steps = int(np.ceil((cuts[1] - cuts[0]) / _ARC_STEP))
    radii = np.array([0, *tiles.radii_um]) * UM
    found: dict[str, Region] = {}
    for ring, sector in np.ndindex(len(tiles.radii_um), tiles.sectors):
        angles = np.linspace(cuts[sector], cuts[sector + 1], steps + 1)
        arc = np.column_stack([np.cos(angles), np.sin(angles)])
        tile = centre + np.vstack([radii[ring + 1] * arc, radii[ring] * arc[::-1]])
        pieces = outlines.combine([tile], "not", rf)
        if kept := [piece for piece in pieces if outlines.grown([piece], -pixel / 8)]:
            found[f"{chr(ord('A') + ring)}{sector + 1}"] = kept
    return found
