from importlib.resources import files

import gdstk
import numpy as np
import pytest

from trapctl.trap.reference import reference_trap
from trapctl.units import UM

EXAMPLES = files("trapctl_cli") / "examples"
ONE_ION = """
[[ion]]
z_um = 0.0
frequency_mhz = 2.8
state = { fock = 1 }
"""
RETUNE_AND_PHASE = """
[[ion]]
z_um = 0.0
frequency_mhz = 2.8
state = { gkp = 0, delta = 0.3, epsilon = 0.3 }

[[step]]
gate = "frequency"
ions = [0]
frequency_mhz = 2.4

[[step]]
gate = "phase"
ions = [0]
phi_pi = 0.5
"""


def write_chip(path, *, labelled):
    """The reference trap with its axis along the file's x. The rails are shapes 1 and 2."""
    trap, library = reference_trap(1), gdstk.Library()
    cell = library.new_cell("CHIP")
    shapes = {"A": trap.rf_shapes[:1], "B": trap.rf_shapes[1:], **trap.dc_shapes}
    for name, (polygon,) in shapes.items():
        cell.add(gdstk.Polygon(polygon[:, ::-1] / UM))
        if labelled:
            cell.add(gdstk.Label(name, polygon.mean(axis=0)[::-1] / UM))
    library.write_gds(path)


def test_a_labelled_layout_needs_only_the_names_of_its_rf(cli, tmp_path):
    write_chip(tmp_path / "chip.gds", labelled=True)
    report = cli("trap", "chip.gds", "--rf", "A, B", "--json", "--plot", "chip.png").json
    assert report["ion_height_um"] == pytest.approx(42.53, abs=0.005)
    assert report["q"] == pytest.approx(0.1474, abs=1e-4)
    (ion,) = report["ions"]
    assert ion["secular_mhz"][2] == pytest.approx(0.8)
    assert ion["tuning_range_mhz"][0] < ion["secular_mhz"][0] < ion["tuning_range_mhz"][1]
    assert set(ion["hz_per_v"]) == set(reference_trap(1).names)
    assert (tmp_path / "chip.png").read_bytes().startswith(b"\x89PNG")


def test_an_unlabelled_layout_is_drawn_with_numbers_to_choose_from(cli, tmp_path):
    write_chip(tmp_path / "chip.GDS", labelled=False)
    listing = cli("trap", "chip.GDS", "--plot", "shapes.svg")
    assert (listing.status, listing.out.split("\n")[0]) == (0, "19 shapes")
    assert "--rf" in listing.err
    assert "S19" in (tmp_path / "shapes.svg").read_text(encoding="utf-8")
    assert "42.53 µm" in cli("trap", "chip.GDS", "--rf", "1,2").out


def test_the_report_says_what_the_chip_was_taken_to_be(cli, tmp_path):
    library = gdstk.Library()
    cell = library.new_cell("CHIP")
    for left, right, layer in (
        (25, 120, 3),
        (-120, -25, 3),
        (-20, 20, 4),
        (125, 200, 4),
        (200, 500, 4),
    ):
        cell.add(gdstk.rectangle((left, -1500), (right, 1500), layer))
    library.write_gds(tmp_path / "chip.db")
    refused = cli("trap", "chip.db", "--rf", "1,2")
    assert refused.status == 2
    assert "layer 4" in refused.err
    options = "trap", "chip.db", "--rf", "1,2", "--layer", "3,4"
    lines = [" ".join(line.split()) for line in cli(*options).out.split("\n")]
    assert {"taken as DC S3, S4", "joined S4 + S5", "layer 4 electrodes"} <= set(lines)
    chip = cli(*options, "--touching", "apart", "--json").json["chip"]
    assert (chip["joined"], chip["gap_um"]) == ({}, 5)


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("top.gtl", "%FSLAX46Y46*%\n%MOMM*%\nG36*\nX0Y0D02*\nM02*\n", "a Gerber file"),
        ("F_Cu.gbr", "G04 #@! TF.GenerationSoftware,KiCad*\r\n%FSLAX46Y46*%\r\n", "a Gerber file"),
        ("top.txt", "%TF.FileFunction,Copper,L1,Top*%\n%FSLAX25Y25*%\n", "a Gerber file"),
        ("trap.kicad_pcb", "(kicad_pcb (version 20221018)\n)", "a circuit board"),
        ("trap.brd", '<?xml version="1.0"?>\n<eagle version="9">', "a circuit board"),
        ("trap.cif", "(CIF file);\nDS 1 1 10;\nL L1;\nB 10 10 0,0;\nDF;\nE", "a CIF layout"),
    ],
)
def test_a_drawing_in_another_format_is_named_with_those_that_are_read(
    cli, tmp_path, name, text, kind
):
    (tmp_path / name).write_text(text)
    refused = cli("trap", name)
    assert refused.status == 2
    assert f"this is {kind}" in refused.err
    assert "as GDSII or as polygons" in refused.err


def test_options_stand_in_for_the_setups_keys(cli):
    plain = cli("trap", EXAMPLES / "five_wire.toml", "--json").json
    options = "--rf-volts", 64, "--rf-mhz", 120, "--json"
    assert cli("trap", EXAMPLES / "five_wire.toml", *options).json["q"] == pytest.approx(
        plain["q"] / 2
    )
    covered = cli("trap", EXAMPLES / "five_wire.toml", "--cover-um", 300, "--json").json
    assert covered["ion_height_um"] < plain["ion_height_um"] - 1
    assert "does not suit" in cli("trap", EXAMPLES / "five_wire.toml", "--layer", 1).err


def test_a_file_of_potentials_is_pointed_to_a_setup(cli):
    refused = cli("trap", "DC1.vtk")
    assert refused.status == 2
    assert 'kind = "potentials"' in refused.err


def test_a_program_adds_its_ions_and_their_normal_modes(cli):
    report = cli("trap", "--program", EXAMPLES / "hom.toml", "--json").json
    assert [ion["secular_mhz"][0] for ion in report["ions"]] == pytest.approx([2.8, 2.4])
    assert len(report["normal_modes"]) == 6
    assert "-0.71 z" in cli("trap", "--program", EXAMPLES / "hom.toml", "-v").out


def test_too_few_electrodes_are_refused_with_the_constraint_to_relax(cli, tmp_path):
    (tmp_path / "ion.toml").write_text(ONE_ION.replace("2.8", "3.2"))
    five_wire = (EXAMPLES / "five_wire.toml").read_text(encoding="utf-8")
    tied = (
        five_wire.partition("[confinement]")[0] + '[[channel]]\nelectrodes = ["C1", "C2", "C3"]\n'
    )
    (tmp_path / "few.toml").write_text(tied, encoding="utf-8")
    refused = cli("trap", "few.toml", "--program", "ion.toml")
    assert refused.status == 2
    assert "a range for axial_mhz" in refused.err

    relaxed = tied + "[confinement]\naxial_mhz = [0.2, 2.0]\n"
    (tmp_path / "few.toml").write_text(relaxed, encoding="utf-8")
    (ion,) = cli("trap", "few.toml", "--program", "ion.toml", "--json").json["ions"]
    assert ion["secular_mhz"][0] == pytest.approx(3.2)
    assert 0.2 <= ion["secular_mhz"][2] <= 2


@pytest.fixture
def simulated(tmp_path):
    """A setup of the reference trap's potentials, on a grid and with noise."""
    axes = np.meshgrid(*(np.linspace(-12, 12, 9) + centre for centre in (0, 43, 0)))
    points, trap = np.stack(axes, axis=-1).reshape(-1, 3) * UM, reference_trap(1)
    values = np.column_stack([trap.rf(points, 0), trap.dc(points, 0)[..., 0]])
    values += 1e-6 * np.random.default_rng(0).normal(size=values.shape)
    names = ("X", "Y", "Z", "RF", *trap.names)
    np.savez(
        tmp_path / "all.npz", **dict(zip(names, np.hstack([points / UM, values]).T, strict=True))
    )
    (tmp_path / "lab.toml").write_text(
        '[trap]\nkind = "potentials"\nfiles = "all.npz"\nunit_um = 1'
    )
    return "lab.toml"


def test_simulated_potentials_report_their_fit(cli, simulated):
    report = cli("trap", simulated, "--json").json
    assert report["ion_height_um"] == pytest.approx(42.53, abs=0.005)
    assert report["depth_mev"] is None
    assert report["fits"]["RF"]["residual"] == pytest.approx(1e-6, rel=0.5)


def test_simulated_potentials_on_the_wrong_axes_are_refused(cli, simulated, tmp_path):
    assert "runs along" not in cli("trap", simulated).err
    with (tmp_path / simulated).open("a", encoding="utf-8") as setup:
        setup.write('\naxis = "x"\n')
    refused = cli("trap", simulated)
    assert refused.status == 2
    assert "runs along x, not z" in refused.err


def test_simulated_potentials_give_the_true_traps_voltages_and_run_a_gate(cli, simulated, tmp_path):
    (tmp_path / "ion.toml").write_text(ONE_ION)
    fitted = cli("trap", simulated, "--program", "ion.toml", "--json").json
    exact = cli("trap", "--program", "ion.toml", "--json").json
    assert fitted["idle_volts"] == pytest.approx(exact["idle_volts"], abs=2e-3)
    (tmp_path / "gates.toml").write_text(RETUNE_AND_PHASE)
    assert cli("dry-run", "gates.toml", "--setup", simulated, "--json").json["infidelity"] < 1e-4


def test_a_layout_goes_through_the_dac_to_a_gate(cli, tmp_path):
    write_chip(tmp_path / "chip.gds", labelled=True)
    (tmp_path / "lab.toml").write_text('[trap]\nkind = "gds"\nfile = "chip.gds"\nrf = ["A", "B"]')
    (tmp_path / "gates.toml").write_text(RETUNE_AND_PHASE)
    assert cli("dry-run", "gates.toml", "--setup", "lab.toml", "--json").json["infidelity"] < 1e-4


def test_the_bundled_triangle_runs_its_beamsplitter(cli):
    setup = EXAMPLES / "triangle_setup.toml"
    report = cli("dry-run", EXAMPLES / "triangle_hom.toml", "--setup", setup, "--json").json
    assert report["infidelity"] < 1e-3


def test_a_designed_ring_opens_as_a_setup_and_as_a_layout(cli, tmp_path):
    design = cli(
        "design-rf", EXAMPLES / "ring.toml", "-o", "a.toml", "--plot", "a.png", "--json"
    ).json
    assert design["kappa"] > 0.29
    assert design["files"] == ["a.toml", "a.gds"]
    for name in design["files"]:
        (null,) = cli("trap", name, "--json").json["nulls"]
        assert null["position_um"] == pytest.approx([0, 50, 0], abs=0.002)
        assert null["kappa"] == pytest.approx(design["kappa"], rel=1e-4)


def test_a_design_never_replaces_its_spec(cli, tmp_path):
    (tmp_path / "ring.toml").write_text(text := "[[site]]\nheight_um = 50")
    assert cli("design-rf", "ring.toml", "-o", "./ring.toml").status == 2
    assert (tmp_path / "ring.toml").read_text() == text


def test_the_innsbruck_five_wire_chip_has_its_height_and_runs_a_gate(cli, shared, tmp_path):
    chip = shared / "data/innsbruck_gds/fivewire_A_50um.gds"
    report = cli("trap", chip, "--rf", "RF_1,RF_2", "--json").json
    assert report["ion_height_um"] == pytest.approx(46.08, abs=0.005)
    assert report["chip"]["layers"] == {"0": "electrodes", "1": "the gaps of layer 0, left out"}
    as_drawn = cli("trap", chip, "--split-gaps-um", 0, "--json").json
    assert as_drawn["ion_height_um"] == pytest.approx(48.64, abs=0.005)
    assert len(report["electrodes"]) == 18

    (tmp_path / "lab.toml").write_text(f'[trap]\nkind = "gds"\nfile = "{chip.as_posix()}"')
    (tmp_path / "gates.toml").write_text(RETUNE_AND_PHASE)
    report = cli("dry-run", "gates.toml", "--setup", "lab.toml", "--json").json
    assert report["harmonic_infidelity"] < 1e-5


def test_the_bem_set_holds_an_ion(cli, shared, tmp_path):
    pattern = (shared / "data/bem_simpletrap/*.vtk").as_posix()
    keys = f'kind = "potentials"\nfiles = "{pattern}"\nunit_um = 40\naxis = "x"\nup = "z"'
    (tmp_path / "lab.toml").write_text(f"[trap]\n{keys}")
    report = cli("trap", "lab.toml", "--json").json
    # The file's own weakest RF field lies on the grid points nearest to this null.
    assert report["nulls"][0]["position_um"][:2] == pytest.approx([2, 38], abs=4)
    assert report["depth_mev"] > 0
    assert min(report["ions"][0]["secular_mhz"]) > 0.4


@pytest.mark.slow
def test_a_real_junction_has_the_symmetry_of_its_layout(cli, shared):
    chip = shared / "data/innsbruck_gds/spline_junction_A_50um.gds"
    centre, *arms = cli("trap", chip, "--json").json["nulls"][:5]
    assert centre["position_um"][::2] == pytest.approx([0, 0], abs=1e-3)
    assert [arm["depth_mev"] for arm in arms] == pytest.approx([arms[0]["depth_mev"]] * 4, rel=1e-2)


def test_the_rf_option_takes_weights(cli, tmp_path):
    shapes = ", ".join(
        f'{{ name = "{name}", x_um = [-{a}, {a}], z_um = [-{a}, {a}], '
        f"holes_um = [[[-{b}, -{b}], [{b}, -{b}], [{b}, {b}], [-{b}, {b}]]] }}"
        for name, a, b in (("outer", 60, 20), ("inner", 20, 8))
    )
    (tmp_path / "lab.toml").write_text(f'[trap]\nkind = "polygons"\nelectrode = [{shapes}]\n')
    report = cli("trap", "lab.toml", "--rf", "outer,inner=-1", "--json").json
    heights = sorted(null["position_um"][1] for null in report["nulls"])
    assert heights == pytest.approx([5.68, 39.45], abs=0.01)  # from the closed form for squares
