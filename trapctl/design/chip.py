"""A designed chip: its RF pattern, its DC electrodes, and the wells that it really makes."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from trapctl.arrays import Floats
from trapctl.design.pattern import rf_pattern
from trapctl.design.spec import MARGIN, DcTiles, RfSpec
from trapctl.display import Display, Displayed, Listing
from trapctl.errors import InputError
from trapctl.files.atomic import atomic_path
from trapctl.survey.summary import null_report, position_text
from trapctl.trap import jets
from trapctl.trap.null import WEAK
from trapctl.trap.polygons import Polygons
from trapctl.trap.pseudopotential import Null, find_nulls, starts_above
from trapctl.trap.sources import outlines
from trapctl.trap.sources.gds import write_gds
from trapctl.trap.sources.layout import Layout
from trapctl.trap.sources.outlines import Region
from trapctl.units import UM

RF = "RF"
_PROMISING = 1.0
"""A search for nulls starts only where Newton's step is shorter than this many heights."""
_ARC_STEP = np.radians(5)
_SETUP_HEADER = """\
# A chip from `trapctl design-rf`. Add [rf], [confinement] and the wiring of your lab.
"""


@dataclass(frozen=True, eq=False)
class Design(Displayed):
    """A chip from `design_chip`."""

    layout: Layout
    electrodes: Polygons
    wells: tuple[Null, ...]
    """At the sites, in their order."""
    spurious: tuple[Null, ...]
    """Other nulls, in which an ion could be caught."""
    cover_um: float | None = None

    @property
    def kappa(self) -> float:
        """The strength κ of the weakest site."""
        return min(well.kappa for well in self.wells)

    def to_dict(self) -> dict[str, Any]:
        """JSON values, as `trapctl design-rf --json` prints them."""
        return {
            "kappa": self.kappa,
            "rf_area_um2": outlines.area(self.layout.regions[RF]) / UM**2,
            "electrodes": list(self.electrodes.names),
            "sites": [null_report(well) for well in self.wells],
            "spurious_wells": [null_report(well) for well in self.spurious],
        }

    def display(self) -> Display:
        report = self.to_dict()
        facts = {
            "κ": f"{self.kappa:.4f}",
            "RF area": f"{report['rf_area_um2']:.0f} µm²",
            "DC electrodes": len(self.electrodes.names),
            "spurious wells": len(self.spurious),
        }
        rows = [
            (f"{label} {number}", position_text(well), f"{well['kappa']:.4f}")
            for label, key in (("site", "sites"), ("spurious", "spurious_wells"))
            for number, well in enumerate(report[key], 1)
        ]
        return Display(facts, [Listing(("well", "x, y, z (µm)", "κ"), rows)])

    def save(self, path: str | Path) -> Path:
        """Write a setup, and beside it the GDSII file that it names.

        Args:
            path: The setup, ending in `.toml`.

        Returns:
            The path of the GDSII file.
        """
        path = Path(path)
        drawing = layout_beside(path)
        trap: dict[str, object] = {"kind": "gds", "file": drawing.name, "axis": "y", "rf": [RF]}
        trap["split_gaps_um"] = 0  # The design has no gaps: all that it leaves undrawn is ground.
        trap |= {} if self.cover_um is None else {"cover_um": self.cover_um}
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
    """Design the strongest RF electrode. Its wells are then found anew from the polygons.

    Args:
        spec: The sites, and the area that the electrode may take.
    """
    rf = rf_pattern(spec)
    layout = Layout({RF: rf, **_dc_electrodes(spec, rf)})
    electrodes = layout.polygons([RF], spec.cover)
    wells = tuple(Null.at(electrodes, site) for site in spec.positions)
    return Design(layout, electrodes, wells, _spurious(electrodes, spec), spec.cover_um)


def _spurious(electrodes: Polygons, spec: RfSpec) -> tuple[Null, ...]:
    """Search from a quarter of the lowest height upwards, over the whole pattern."""
    lowest = spec.positions[:, 1].min()
    highest = spec.radius if spec.cover is None else min(spec.radius, spec.cover / 2)
    layers = max(3, round(2.2 * np.log(3 * highest / lowest)))
    starts = [_starts(electrodes, spec, y) for y in np.geomspace(lowest / 3, highest, layers)]
    return tuple(
        null
        for null in find_nulls(electrodes, np.concatenate(starts))
        if np.linalg.norm(spec.positions - null.position, axis=1).min() > 1e-3 * lowest
        and null.position[1] > lowest / 4
    )


def _starts(electrodes: Polygons, spec: RfSpec, height: float) -> Floats:
    """A lattice of points (S, 3) at this height, above the RF and somewhat beyond it."""
    boxes = np.array([outlines.bounds([piece]) for piece in electrodes.rf_shapes])
    centre = np.insert(spec.centre, 1, 0)[None]
    near_sites = MARGIN * spec.positions[:, 1].max() + height
    if len(spec.sites) * near_sites**2 < spec.radius**2:  # the sites are far apart
        points = starts_above(spec.positions, np.array([height]), near_sites / height)
    else:
        points = starts_above(centre, np.array([height]), spec.radius / height)
    feet = points[:, None, ::2]
    over = (boxes[:, 0] - 2 * height < feet) & (feet < boxes[:, 1] + 2 * height)
    points = points[np.any(np.all(over, axis=2), axis=1)]
    # Every null has a start within one height, from which Newton's step is about that long.
    jet = electrodes.rf(points, 2)
    steps = np.linalg.pinv(jets.tensor(jet, 2), rtol=WEAK) @ jets.tensor(jet, 1)[..., None]
    return np.asarray(points[np.linalg.norm(steps, axis=(1, 2)) < _PROMISING * height])


def _dc_electrodes(spec: RfSpec, rf: Region) -> dict[str, Region]:
    """The rings around the centre, or those of each site with its number before: S2_A1, ..."""
    if spec.dc is None:
        return {}
    if spec.dc.around == "centre":
        return _dc_tiles(spec.dc, spec.centre, rf, spec.pixel)
    return {
        f"S{number}_{name}": region
        for number, site in enumerate(spec.positions, 1)
        for name, region in _dc_tiles(spec.dc, site[::2], rf, spec.pixel).items()
    }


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
