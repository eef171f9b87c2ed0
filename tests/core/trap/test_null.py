import numpy as np
import pytest

from trapctl.trap import jets
from trapctl.trap.null import find_sites
from trapctl.trap.polygons import Polygons
from trapctl.trap.sources.outlines import rectangle
from trapctl.units import UM


@pytest.mark.parametrize("bulge_um", [0.5, 1.0, 1.2])
def test_ions_keep_their_z_between_rails_that_widen_beside_them(bulge_um):
    rails = [(28, 66, -2000, 2000), (28 - bulge_um, 28, -36, 80), (66, 66 + bulge_um, -22, 66)]
    rails += [(-right, -left, *z) for left, right, *z in rails]
    dc = {"C": [rectangle(*np.array([-9, 9, -9, 9]) * UM)]}
    chip = Polygons(dc, [rectangle(*np.array(rail) * UM) for rail in rails])
    asked = np.array([[3, 0, 0], [0, 0, 43.8]]) * UM
    sites = find_sites(chip, asked, np.array([True, True]))
    assert sites[:, [0, 2]] / UM == pytest.approx(np.array([[0, 0], [0, 43.8]]), abs=0.05)
    jet = chip.rf(sites, 2)
    off_the_null = jets.tensor(jet, 1)[:, 1] / jets.tensor(jet, 2)[:, 1, 1]
    assert np.abs(off_the_null).max() < 0.05 * UM
