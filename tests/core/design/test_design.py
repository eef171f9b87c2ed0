from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from scipy.special import j1

from trapctl import InputError, Setup, UnreachableError
from trapctl.design.chip import design_chip
from trapctl.design.pattern import rf_pattern
from trapctl.design.spec import RfSpec
from trapctl.trap import jets
from trapctl.trap.polygons import Polygons
from trapctl.trap.sources import outlines
from trapctl.units import NM, UM

EXAMPLES = files("trapctl_cli") / "examples"


@pytest.fixture(scope="module")
def triangle():
    return design_chip(RfSpec.load(EXAMPLES / "triangle.toml"))


def test_one_site_gives_the_best_ring():
    design = design_chip(RfSpec.load(EXAMPLES / "ring.toml"))
    radii = np.linalg.norm(np.concatenate(design.electrodes.rf_shapes), axis=1) / (50 * UM)
    assert design.kappa == pytest.approx(0.2979, abs=1e-4)
    assert radii[radii < 2] == pytest.approx(0.678, rel=0.01)
    assert radii[radii > 2] == pytest.approx(3.381, rel=0.01)
    assert design.spurious == ()


def test_a_spec_of_version_1_still_gives_its_chip():
    design = design_chip(RfSpec.load(Path(__file__).parents[2] / "samples/rf_spec_v1.toml"))
    assert design.kappa == pytest.approx(0.2979, abs=2e-4)
    assert design.electrodes.names == ("A1", "A2", "A3", "A4", "B1", "B2", "B3", "B4")


def test_each_site_gets_a_null_and_a_common_multiple_of_its_tensor():
    tilted = np.array([[1, 0.5, 0], [0.5, -2, 0], [0, 0, 1]])
    sites = [
        {"x_um": 500, "height_um": 30, "curvature": tilted.tolist()},
        {"x_um": 500, "z_um": 90, "height_um": 40, "curvature": [1, -1.5, 0.5], "turn_deg": 45},
    ]
    spec = RfSpec.from_dict({"site": sites, "pixel_um": 6})
    jet = Polygons({}, rf_pattern(spec)).rf(spec.positions, 2)
    curvatures = jets.tensor(jet, 2)
    turned = np.array([[0.75, 0, 0.25], [0, -1.5, 0], [0.25, 0, 0.75]])
    assert curvatures / curvatures[0, 0, 0] == pytest.approx(np.array([tilted, turned]), abs=1e-5)
    assert np.abs(np.linalg.solve(curvatures, jet[:, 1:4, None])).max() < 0.1 * NM


def test_distant_sites_each_get_the_best_ring_and_their_own_dc_electrodes():
    sites = [{"x_um": x, "height_um": 50} for x in (-1000, 1000)]
    dc = {"radii_um": [300], "sectors": 3, "around": "sites"}
    design = design_chip(RfSpec.from_dict({"site": sites, "dc": dc}))
    assert [well.kappa for well in design.wells] == pytest.approx([0.2979] * 2, abs=3e-4)
    ring = np.pi * (3.381**2 - 0.678**2) * (50 * UM) ** 2
    assert outlines.area(design.electrodes.rf_shapes) == pytest.approx(2 * ring, rel=0.03)
    assert design.electrodes.names == tuple(f"S{s}_A{n}" for s in (1, 2) for n in (1, 2, 3))


def test_under_a_cover_the_well_is_where_the_bessel_integral_has_it():
    spec = RfSpec.from_dict({"site": [{"height_um": 50}], "cover_um": 200})
    radii = np.linalg.norm(np.concatenate(rf_pattern(spec)), axis=1) / (50 * UM)
    hole, rim = radii[radii < 2].mean(), radii[radii > 2].mean()
    # On a disc's axis, φ = a ∫ J₁(ka) sinh k(H − y)/sinh kH dk. Here y = 1 and H = 4.
    k = np.linspace(1e-6, 40, 40_001)
    ring = (rim * j1(k * rim) - hole * j1(k * hole)) / np.sinh(4 * k)
    field, curvature = (
        np.trapezoid(ring * f, k) for f in (k * np.cosh(3 * k), k**2 * np.sinh(3 * k))
    )
    assert abs(field / curvature) < 3e-3
    assert abs(curvature) / np.cbrt(4) == pytest.approx(0.330, abs=2e-3)


def test_the_cover_of_a_design_is_saved_with_it(tmp_path):
    spec = {"site": [{"height_um": 50}], "cover_um": 300, "radius_um": 120, "pixel_um": 12}
    design_chip(RfSpec.from_dict(spec)).save(tmp_path / "chip.toml")
    site = np.array([[0, 50 * UM, 0]])
    jet = Setup.load(tmp_path / "chip.toml").trap.electrodes(site).rf(site, 2)[0]
    assert np.abs(np.linalg.solve(jets.tensor(jet, 2), jet[1:4])).max() < 2 * NM


def test_the_triangle_has_a_spurious_well_over_its_centre(triangle):
    (well,) = triangle.spurious
    assert np.abs(well.position[::2]).max() < 0.5 * UM
    below, above = triangle.electrodes.rf(well.position + np.outer([-1, 1], [0, UM, 0]), 1)[:, 2]
    assert below * above < 0


def test_the_dc_tiles_fill_what_the_rf_leaves_and_overlap_nothing(triangle):
    regions = list(triangle.layout.regions.values())
    union = outlines.combine([polygon for region in regions for polygon in region], "or")
    assert sum(map(outlines.area, regions)) / outlines.area(union) == pytest.approx(1, abs=1e-6)
    assert outlines.area(union) / (np.pi * (223.094 * UM) ** 2) == pytest.approx(1, abs=2e-3)


def test_the_saved_chip_and_the_bundled_one_are_the_design(triangle, tmp_path):
    triangle.save(tmp_path / "chip.toml")
    sites = np.array([well.position for well in triangle.wells])
    for path in (tmp_path / "chip.toml", EXAMPLES / "triangle_setup.toml"):
        chip = Setup.load(path).trap.electrodes(sites)
        assert chip.names == triangle.electrodes.names
        for part in ("rf", "dc"):
            found, made = (getattr(e, part)(sites, 2)[..., 4:] for e in (chip, triangle.electrodes))
            assert found == pytest.approx(made, abs=1e-3 * np.abs(made).max())


@pytest.mark.parametrize(
    ("sites", "keys", "complaint"),
    [
        ([{"curvature": [1, 1, 1]}], {}, "site 1: .*add up to 3"),
        ([{"curvature": [0, 0, 0]}], {}, "cannot be zero"),
        ([{"curvature": [1, -1]}], {}, "three numbers, or three rows"),
        ([{"curvature": [[1, 1, 0], [0, -1, 0], [0, 0, 0]]}], {}, "symmetric"),
        ([{}, {}], {}, "sites 1 and 2 are in one place"),
        ([{}], {"cover_um": 90}, "Raise cover_um above 100"),
        (
            [{}, {"x_um": 400}],
            {"dc": {"radii_um": [300], "sectors": 4, "around": "sites"}},
            "Keep radii_um within 200",
        ),
        ([{}], {"pixel_um": 0.01}, "Raise pixel_um"),
        ([{}], {"dc": {"radii_um": [50, 20], "sectors": 4}}, "radii_um must rise"),
    ],
)
def test_a_faulty_spec_is_named_with_its_fault(sites, keys, complaint):
    sites = [{"height_um": 50, **site} for site in sites]
    with pytest.raises(InputError, match=complaint):
        rf_pattern(RfSpec.from_dict({"site": sites, **keys}))


def test_wells_that_no_pattern_makes_are_refused():
    with pytest.raises(UnreachableError, match="no RF pattern"):
        rf_pattern(RfSpec.from_dict({"site": [{"height_um": 50}], "radius_um": 20}))
