from importlib.resources import files

import numpy as np
import pytest
from scipy.constants import elementary_charge, epsilon_0
from scipy.optimize import minimize_scalar

from trapctl import Program, Setup, UnreachableError
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.model.assembly import assemble
from trapctl.survey.survey import survey_trap
from trapctl.trap.crystal import find_crystal
from trapctl.units import ANGULAR_MHZ, UM

EXAMPLES = files("trapctl_cli") / "examples"
HOM = Program.load(EXAMPLES / "hom.toml")


def rails(inner, outer, length, x=0, **rf):
    spans = [x - outer, x - inner], [x + inner, x + outer]
    shapes = [{"name": "RF", "x_um": span, "z_um": [-length / 2, length / 2]} for span in spans]
    return Setup.from_dict({"trap": {"kind": "polygons", "electrode": shapes}, "rf": rf})


@pytest.fixture(scope="module")
def pair():
    return survey_trap(Setup(), HOM)


def test_the_reference_trap_has_its_stated_height_q_and_frequency():
    (well,) = survey_trap(Setup()).rf_wells
    assert well.null.position / UM == pytest.approx([0, 42.53, 0], abs=0.005)
    assert well.q == pytest.approx([0, 0.1474, 0.1474], abs=1e-4)
    assert well.omega[1:] / ANGULAR_MHZ == pytest.approx(3.139, abs=1e-3)


def test_long_rails_far_from_the_origin_have_the_height_and_depth_of_houses_formulas():
    survey = survey_trap(rails(85, 155, 1e6, x=3000, amplitude_v=250, frequency_mhz=40))
    well, (a, b) = survey.rf_wells[0], (170 * UM, 70 * UM)
    escape = np.sqrt(2 * a * b + a**2 + 2 * (a + b) * np.sqrt(2 * a * b + a**2)) / 2
    shape = 2 * b / ((a + b) ** 2 + (a + b) * np.sqrt(2 * a * b + a**2)) / 2
    depth = survey.species.charge_to_mass * (250 * shape / (np.pi * survey.rf_omega)) ** 2
    assert well.null.position / UM == pytest.approx([3000, np.sqrt(85 * 155), 0], abs=1e-3)
    assert well.saddle.position[1] / UM == pytest.approx(escape / UM, rel=1e-3)
    assert well.depth == pytest.approx(depth, rel=1e-4)
    assert any("set origin_um" in warning for warning in survey.warnings)


def test_golden_gate_rails_of_the_length_that_gives_its_height_also_give_its_q():
    survey = survey_trap(rails(85, 155, 1070, amplitude_v=250, frequency_mhz=40))
    assert survey.height / UM == pytest.approx(110.0, abs=0.05)
    assert survey.rf_wells[0].q[1:].mean() == pytest.approx(0.291, abs=1e-3)


def test_a_ring_has_the_depth_of_its_closed_form_on_the_axis():
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    ring = {
        "name": "RF",
        "polygon_um": (150 * circle).tolist(),
        "holes_um": [(30 * circle).tolist()],
    }
    (well,) = survey_trap(
        Setup.from_dict({"trap": {"kind": "polygons", "electrode": [ring]}})
    ).rf_wells

    def slope(y):
        return 30**2 / (30**2 + y**2) ** 1.5 - 150**2 / (150**2 + y**2) ** 1.5

    assert not well.null.is_line
    assert slope(well.null.position[1] / UM) == pytest.approx(0, abs=2e-6)
    assert well.saddle.field * UM == pytest.approx(-minimize_scalar(slope, (50, 90)).fun, rel=1e-3)


@pytest.mark.parametrize(("q", "stable"), [(0.89, True), (0.92, False)])
def test_the_motion_turns_unstable_at_the_edge_of_mathieus_first_region(q, stable):
    survey = survey_trap(rails(27, 67, 2e4, amplitude_v=32 * q / 0.1474))
    assert survey.rf_wells[0].stable == stable
    assert any("unstable" in warning for warning in survey.warnings) != stable


def test_one_strip_has_no_null():
    strip = {"name": "RF", "x_um": [-50, 50], "z_um": [-900, 900]}
    with pytest.raises(UnreachableError, match="no RF null"):
        survey_trap(Setup.from_dict({"trap": {"kind": "polygons", "electrode": [strip]}}))


def test_the_axial_normal_modes_split_by_the_coulomb_coupling(pair):
    coupling = elementary_charge**2 / (4 * np.pi * epsilon_0 * pair.species.mass * (43.8 * UM) ** 3)
    squares = (0.8 * ANGULAR_MHZ) ** 2 + np.array([-2, 2]) * coupling
    assert pair.ions.normal_omega[:2] == pytest.approx(np.sqrt(squares), rel=1e-6)
    assert pair.ions.normal_vectors[0, :, 2].prod() == pytest.approx(0.5, abs=1e-3)


def test_the_hz_per_volt_of_a_lone_ion_is_the_slope_of_its_frequency():
    ions = survey_trap(Setup()).ions
    nudges = 1e-4 * np.eye(len(ions.volts))
    up, down = (
        find_crystal(ions.wells.trap, ions.volts + n).omega_squared for n in (nudges, -nudges)
    )
    expected = (np.sqrt(up) - np.sqrt(down)).T / (2 * np.pi * 2e-4)
    assert ions.hz_per_volt == pytest.approx(expected, abs=2e-3 * np.abs(expected).max())


def test_the_tuning_range_ends_where_a_voltage_meets_its_limit():
    setup = Setup.from_dict({"limits": {"min_v": -2, "max_v": 2}})
    solver = VoltageSolver(assemble(setup, HOM))
    low, high = survey_trap(setup, HOM).ions.reach[1]
    for edge, beyond in ((low, 0.999 * low), (high, 1.001 * high)):
        volts = solver.solve(np.array([[HOM.omega[0], edge]]) ** 2)
        assert np.abs(volts).max() == pytest.approx(2, abs=0.05)
        with pytest.raises(UnreachableError):
            solver.solve(np.array([[HOM.omega[0], beyond]]) ** 2)


def test_ions_of_a_triangle_couple_through_the_dipole_tensor():
    program = Program.load(EXAMPLES / "triangle_hom.toml")
    survey = survey_trap(Setup.load(EXAMPLES / "triangle_setup.toml"), program)
    wells, q = survey.ions.wells, survey.rf_wells[0].q[1]
    assert wells.local_modes.in_phase(0) == pytest.approx(np.tile([1, 0, 0], (3, 1)), abs=1e-3)
    # Outward modes at 30° to their common side give cos 120° + 3 cos² 30°.
    expected = 1.75 * survey.species.coulomb_strength / (40 * UM) ** 3 * (1 + q**2 / 2)
    assert wells.coupling[np.triu_indices(3, 1)] == pytest.approx(expected, rel=3e-3)
