import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from trapctl.gaussian.slices import gauss_times, spline_at_gauss


@pytest.mark.parametrize("steps", [1, 2, 40])
def test_the_spline_from_rest_to_rest_is_scipys_clamped_one(steps):
    step = 2e-8
    knots, edges = np.random.default_rng(steps).normal(size=(steps + 1, 2, 3)), np.arange(steps + 1)
    spline, times = CubicSpline(edges * step, knots, bc_type="clamped"), gauss_times(edges * step)
    places, accelerations = spline_at_gauss(knots, step)
    assert places == pytest.approx(spline(times), abs=1e-12)
    assert accelerations * step**2 == pytest.approx(spline(times, 2) * step**2, abs=1e-12)
